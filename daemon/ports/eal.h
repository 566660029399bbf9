// Starts DPDK, so that users need not know its flags.
#pragma once

#include <cstddef>
#include <memory>
#include <string>
#include <vector>

#include "lib/base/status.h"

namespace roost {

// One for the process. The thread that starts it is pinned to `cpu`.
class Eal {
 public:
  struct Options {
    int cpu = 0;
    size_t memory = 0;                     // The bytes that DPDK will be asked for.
    std::vector<std::string> pci_devices;  // No other is probed.
    std::vector<std::string> arguments;

    bool Has(std::initializer_list<std::string_view> flags) const;
  };

  // Whether Start would take huge pages.
  static bool GetsHugePages(const Options& options);

  static StatusOr<std::unique_ptr<Eal>> Start(const Options& options);
  ~Eal();

  static bool has_huge_pages();
};

// While it lasts, what DPDK logs on this thread is kept, to explain an error.
class DpdkRemarks {
 public:
  DpdkRemarks();
  DpdkRemarks(const DpdkRemarks&) = delete;
  ~DpdkRemarks();  // Logs what has explained nothing.

  Status Explain(const Status& status);

 private:
  std::vector<std::string> lines_;
};

bool IsPciAddress(const std::string& device);

// The CPUs on which this thread may run.
std::vector<int> AllowedCpus();
Status PinThread(int cpu);

}  // namespace roost
