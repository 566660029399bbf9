#include "daemon/ports/eal.h"

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_log.h>
#include <rte_pci.h>
#include <sched.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <filesystem>

#include "daemon/base/log.h"
#include "daemon/ports/dpdk_result.h"
#include "lib/base/pages.h"
#include "lib/base/text.h"

namespace roost {
namespace {

// Asks the kernel, which also knows this process's limits, for pages of either size.
bool CanHaveHugePages(size_t bytes) {
  return std::ranges::any_of(std::array{21, 30}, [&](int bits) {
    const size_t size = ((bytes >> bits) + 1) << bits;
    void* const pages =
        mmap(nullptr, size, PROT_READ | PROT_WRITE,
             MAP_PRIVATE | MAP_ANONYMOUS | MAP_HUGETLB | bits << MAP_HUGE_SHIFT, -1, 0);
    return pages != MAP_FAILED && munmap(pages, size) == 0;
  });
}

thread_local std::vector<std::string>* kept_remarks = nullptr;

ssize_t ForwardToLog(void* /*cookie*/, const char* text, size_t size) {
  const std::string line = Escape(Trim({text, size}));
  // Drivers switch interrupts whether or not there are any. A port checks those that it needs.
  if (line.find("abling MSI-X interrupts") != std::string::npos) {
    LogDebug("DPDK: {}", line);
  } else if (rte_log_cur_msg_loglevel() > static_cast<int>(RTE_LOG_WARNING)) {
    LogInfo("DPDK: {}", line);
  } else if (kept_remarks != nullptr) {
    kept_remarks->push_back(line);
  } else {
    LogWarning("DPDK: {}", line);
  }
  return static_cast<ssize_t>(size);
}

std::vector<std::string> Arguments(const Eal::Options& options) {
  std::vector<std::string> arguments = {"roostd", "--no-telemetry", "--log-level=*:error",
                                        fmt::format("--lcores=0@{}", options.cpu)};
  if (!Eal::GetsHugePages(options)) {
    arguments.insert(arguments.end(), {"--no-huge", "--no-shconf"});
    if (!options.Has({"-m"})) arguments.push_back(fmt::format("-m{}", (options.memory >> 20) + 1));
  } else if (!options.Has({"--legacy-mem", "--huge-unlink", "--file-prefix"})) {
    arguments.emplace_back("--in-memory");
  }
  if (options.pci_devices.empty() && !options.Has({"-a", "--allow"}))
    arguments.emplace_back("--no-pci");
  for (const std::string& device : options.pci_devices) arguments.push_back("--allow=" + device);
  // On Hyper-V one driver claims interfaces unasked.
  if (access("/sys/bus/vmbus/drivers/hv_netvsc", F_OK) == 0 &&
      !options.Has({"--vdev=net_vdev_netvsc"})) {
    arguments.emplace_back("--vdev=net_vdev_netvsc,ignore=1");
  }
  arguments.insert(arguments.end(), options.arguments.begin(), options.arguments.end());
  return arguments;
}

}  // namespace

bool Eal::Options::Has(std::initializer_list<std::string_view> flags) const {
  return std::ranges::any_of(arguments, [&](const std::string& argument) {
    return std::ranges::any_of(flags, [&](auto flag) { return argument.starts_with(flag); });
  });
}

bool Eal::GetsHugePages(const Options& options) {
  return !options.Has({"--no-huge"}) && CanHaveHugePages(options.memory);
}

StatusOr<std::unique_ptr<Eal>> Eal::Start(const Options& options) {
  RETURN_IF_ERROR(PinThread(options.cpu));
  // EAL insists on a folder, though it keeps nothing there, and root in a user namespace has none.
  if (geteuid() == 0 && access("/var/run", W_OK) != 0) {
    setenv("RUNTIME_DIRECTORY", std::filesystem::temp_directory_path().c_str(), 0);
  }
  RETURN_IF_ERROR(Check(rte_openlog_stream(fopencookie(nullptr, "w", {.write = ForwardToLog})),
                        "take DPDK's log"));

  static std::vector<std::string> arguments;  // EAL keeps pointers into them.
  arguments = Arguments(options);
  LogDebug("EAL arguments: {}", Escape(fmt::format("{}", fmt::join(arguments, " "))));
  std::vector<char*> pointers;
  pointers.reserve(arguments.size() + 1);
  for (std::string& argument : arguments) pointers.push_back(argument.data());
  pointers.push_back(nullptr);
  optind = 0;
  if (rte_eal_init(static_cast<int>(arguments.size()), pointers.data()) < 0) {
    return Failed("DPDK did not start: {}; see the lines above, and check 'eal' and each 'device'",
                  rte_strerror(rte_errno));
  }
  return std::make_unique<Eal>();
}

Eal::~Eal() {
  if (rte_eal_cleanup() != 0) LogWarning("DPDK did not stop cleanly: {}", rte_strerror(rte_errno));
}

bool Eal::has_huge_pages() { return rte_eal_has_hugepages() != 0; }

DpdkRemarks::DpdkRemarks() { kept_remarks = &lines_; }

DpdkRemarks::~DpdkRemarks() {
  kept_remarks = nullptr;
  for (const std::string& line : lines_) LogWarning("DPDK: {}", line);
}

Status DpdkRemarks::Explain(const Status& status) {
  if (status.ok() || lines_.empty()) return status;
  const std::vector<std::string> lines = std::exchange(lines_, {});
  return Error(status.code(), "{} (DPDK: {})", Message(status), fmt::join(lines, "; "));
}

bool IsPciAddress(const std::string& device) {
  rte_pci_addr address{};
  return rte_pci_addr_parse(device.substr(0, device.find(',')).c_str(), &address) == 0;
}

std::vector<int> AllowedCpus() {
  cpu_set_t set;
  sched_getaffinity(0, sizeof(set), &set);
  std::vector<int> cpus;
  for (int cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
    if (CPU_ISSET(cpu, &set)) cpus.push_back(cpu);
  }
  return cpus;
}

Status PinThread(int cpu) {
  cpu_set_t set;
  CPU_ZERO(&set);
  CPU_SET(cpu, &set);
  if (sched_setaffinity(0, sizeof(set), &set) == 0) return OkStatus();
  return Invalid("cannot run on CPU {}: {}; check 'control' and 'workers'", cpu,
                 std::strerror(errno));
}

}  // namespace roost
