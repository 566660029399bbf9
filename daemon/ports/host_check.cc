#include "daemon/ports/host_check.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <linux/ethtool.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <set>
#include <thread>

#include "daemon/ports/drivers.h"
#include "daemon/ports/eal.h"
#include "daemon/ports/pci_card.h"
#include "lib/base/pages.h"

namespace roost {
namespace {

namespace fs = std::filesystem;

constexpr const char* kNoIommuMode = "/sys/module/vfio/parameters/enable_unsafe_noiommu_mode";
constexpr const char* kDropIns = "/etc/systemd/system/roostd.service.d";

template <typename... Args>
Finding Mend(Finding::Weight weight, const std::string& command, fmt::format_string<Args...> fault,
             Args&&... args) {
  return {weight, fmt::format("{}; mend it with: {}",
                              fmt::format(fault, std::forward<Args>(args)...), command)};
}

bool Exists(const fs::path& path) { return access(path.c_str(), F_OK) == 0; }

bool HasCapability(int capability) {
  __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
  std::array<__user_cap_data_struct, 2> sets{};
  return syscall(SYS_capget, &header, sets.data()) == 0 &&
         (sets[CAP_TO_INDEX(capability)].effective & CAP_TO_MASK(capability)) != 0;
}

// Root's check is mostly for the service, which runs with less.
bool ServiceLacks(std::string_view capability) {
  if (geteuid() != 0 || !Exists("/run/systemd/system") || !Exists(ROOST_UNIT)) return false;
  std::error_code missing;
  for (const auto& entry : fs::directory_iterator(kDropIns, missing)) {
    std::ifstream file(entry.path());
    for (std::string line; std::getline(file, line);) {
      if (!line.starts_with('#') && line.find(capability) != std::string::npos) return false;
    }
  }
  return true;
}

std::string AddDropIn(std::string_view name) {
  return fmt::format("install -Dm644 -t {} {}/{} && systemctl daemon-reload", kDropIns,
                     ROOST_DATA_FOLDER, name);
}

fs::path NodeFolder(int node) { return fmt::format("/sys/devices/system/node/node{}", node); }

fs::path HugePageFolder(std::optional<int> node, size_t page) {
  return (node ? NodeFolder(*node) : "/sys/kernel/mm") /
         fmt::format("hugepages/hugepages-{}kB", page >> 10);
}

uint64_t HugePageCount(std::optional<int> node, size_t page, const char* file) {
  return std::strtoull(ReadSetting(HugePageFolder(node, page) / file).c_str(), nullptr, 10);
}

std::string ReserveHugePages(std::optional<int> node, size_t bytes) {
  const uint64_t pages = HugePageCount(node, kHugePage, "nr_hugepages") -
                         HugePageCount(node, kHugePage, "free_hugepages") + bytes / kHugePage + 1;
  return node ? fmt::format("echo {} >{}/nr_hugepages", pages,
                            HugePageFolder(node, kHugePage).string())
              : fmt::format("sysctl vm.nr_hugepages={}", pages);
}

void ExaminePackage(const std::optional<DriverPackage>& package, Findings& findings) {
  if (!package || package->IsInstalled()) return;
  findings.push_back(Mend(Finding::kObstacle, "apt install " + package->name(),
                          "DPDK's driver {} is not installed", package->driver));
}

class CardCheck {
 public:
  CardCheck(PciCard card, const HugePageNeed& huge) : card_(std::move(card)), huge_(huge) {}

  Findings Run(const std::vector<int>& workers) {
    const std::optional<DriverPackage> package = DriverPackage::ForCard(card_.vendor, card_.model);
    ExaminePackage(package, findings_);
    if (package && package->driver == "ice") LookAtFirmware();
    if (package && package->shares_card()) {
      LookAtSharing(*package);
    } else {
      LookAtBinding(package && package->driver == "ena");
      LookAtAddresses();
    }
    if (!huge_.met && !huge_.declined && !NeedsPhysicalAddresses()) {
      Add(Finding::kAdvice, ReserveHugePages(std::nullopt, huge_.bytes),
          "too few huge pages are free, so buffers lie on small pages, which is slower");
    }
    if (card_.node >= 0) LookAtNode(workers);
    return findings_;
  }

 private:
  template <typename... Args>
  void Add(Finding::Weight weight, const std::string& command, fmt::format_string<Args...> fault,
           Args&&... args) {
    findings_.push_back(Mend(weight, command, fault, std::forward<Args>(args)...));
  }

  bool IsBound() const { return card_.is_on_vfio() || card_.is_on_uio(); }

  // DPDK goes by vfio's mode, whatever the card has.
  bool NeedsPhysicalAddresses() const {
    return !shared_ && (!card_.has_iommu || card_.is_on_uio() || ReadSetting(kNoIommuMode) == "Y");
  }

  void LookAtSharing(const DriverPackage& package) {
    shared_ = true;
    const std::string wanted = fmt::format("{}_core", package.driver);
    if (card_.kernel_driver == wanted) return;
    Add(Finding::kObstacle, fmt::format("dpdk-devbind.py --bind={} {}", wanted, card_.address),
        "this card must stay with Linux's driver {}", wanted);
  }

  void LookAtFirmware() {
    for (const char* folder : {"/lib/firmware", "/lib/firmware/updates"}) {
      if (Exists(fs::path(folder) / "intel/ice/ddp/ice.pkg")) return;
    }
    Add(Finding::kObstacle, "apt install firmware-misc-nonfree",
        "ice needs the firmware intel/ice/ddp/ice.pkg");
  }

  // uio_pci_generic gives no MSI-X.
  void LookAtBinding(bool needs_msix) {
    const std::string driver = card_.kernel_driver.empty() ? "no driver" : card_.kernel_driver;
    const auto bind_to = [&](std::string_view module) {
      return fmt::format("modprobe {0} && dpdk-devbind.py --bind={0} {1}", module, card_.address);
    };
    const std::string bind_to_uio = needs_msix
                                        ? "apt install dpdk-kmods-dkms && " + bind_to("igb_uio")
                                        : bind_to("uio_pci_generic");
    if (needs_msix && driver == "uio_pci_generic") {
      Add(Finding::kObstacle, bind_to_uio, "this card does not work under {}", driver);
    } else if (!IsBound() && card_.has_iommu) {
      Add(Finding::kObstacle, bind_to("vfio-pci"), "{} is bound to {}, not to vfio-pci",
          card_.address, driver);
    } else if (!IsBound()) {
      // Debian's kernel has no such mode.
      Add(Finding::kObstacle,
          Exists(kNoIommuMode) ? fmt::format("echo 1 >{} && {}", kNoIommuMode, bind_to("vfio-pci"))
                               : bind_to_uio,
          "{} is bound to {}, and has no IOMMU (a machine that has one needs the boot arguments "
          "intel_iommu=on iommu=pt)",
          card_.address, driver);
    }
    if (!card_.is_on_vfio()) return;
    if (const std::vector<std::string> busy = card_.BusyNeighbours(); !busy.empty()) {
      const std::string all = fmt::format("{}", fmt::join(busy, " "));
      Add(Finding::kObstacle, "dpdk-devbind.py --bind=vfio-pci " + all,
          "its IOMMU group also holds {}, which Linux drives", all);
    }
    const std::string file = card_.VfioFile();
    if (faccessat(AT_FDCWD, file.c_str(), R_OK | W_OK, AT_EACCESS) != 0) {
      Add(Finding::kObstacle, fmt::format("chown {} {}", geteuid(), file), "cannot open {}: {}",
          file, std::strerror(errno));
    }
  }

  void LookAtAddresses() {
    if (!NeedsPhysicalAddresses()) {
      rlimit locked{};
      if (getrlimit(RLIMIT_MEMLOCK, &locked) == 0 && locked.rlim_cur < huge_.bytes &&
          !HasCapability(CAP_IPC_LOCK)) {
        Add(Finding::kObstacle, "ulimit -l unlimited", "this user may lock too little memory");
      }
      return;
    }
    const Finding::Weight weight = IsBound() ? Finding::kDanger : Finding::kObstacle;
    if (huge_.declined) {
      findings_.push_back(
          {weight, "with no IOMMU a card needs huge pages; take --no-huge out of 'eal'"});
    } else if (!huge_.met) {
      Add(weight, ReserveHugePages(std::nullopt, huge_.bytes),
          "with no IOMMU a card needs huge pages, and too few are free");
    }
    constexpr std::string_view kNeeds =
        "with no IOMMU a card needs CAP_SYS_ADMIN, CAP_SYS_RAWIO and CAP_DAC_OVERRIDE";
    const bool can_open = card_.is_on_vfio() ? HasCapability(CAP_SYS_RAWIO) : card_.IsWritable();
    if (!HasCapability(CAP_SYS_ADMIN) || !can_open) {
      Add(weight, AddDropIn("no-iommu.conf"), "{}", kNeeds);
    } else if (ServiceLacks("CAP_SYS_RAWIO")) {
      Add(Finding::kAdvice, AddDropIn("no-iommu.conf"), "{}, which the service lacks", kNeeds);
    }
  }

  void LookAtNode(const std::vector<int>& workers) {
    const fs::path folder = NodeFolder(card_.node);
    if (!Exists(folder)) return;
    // The driver keeps its own data there too.
    if (huge_.met && HugePageBytes(card_.node, false) == 0) {
      Add(Finding::kObstacle, ReserveHugePages(card_.node, huge_.bytes),
          "the card is on NUMA node {}, which has no huge pages", card_.node);
    }
    const auto is_near = [&](int cpu) { return Exists(folder / fmt::format("cpu{}", cpu)); };
    const std::string cpus = ReadSetting(folder / "cpulist");
    if (std::ranges::any_of(workers, is_near) || cpus.empty()) return;
    findings_.push_back(
        {Finding::kAdvice,
         fmt::format(
             "the card is on NUMA node {}, and no worker is; take 'workers' from the CPUs {}, "
             "as in: workers = [{}]",
             card_.node, cpus, cpus.substr(cpus.find_last_of(",-") + 1))});
  }

  PciCard card_;
  HugePageNeed huge_;
  bool shared_ = false;
  Findings findings_;
};

}  // namespace

uint64_t HugePageBytes(std::optional<int> node, bool only_free) {
  uint64_t bytes = 0;
  for (const size_t page : {kHugePage, size_t{1} << 30})
    bytes += page * HugePageCount(node, page, only_free ? "free_hugepages" : "nr_hugepages");
  return bytes;
}

Findings ExamineDevice(const Config& config, const PortConfig& port, const HugePageNeed& huge) {
  using enum PortConfig::Driver;
  Findings findings;
  if (port.is_bond() || port.driver == kAfPacket) return findings;
  if (!IsPciAddress(port.device)) {
    ExaminePackage(port.driver == kDevice ? DriverPackage::ForVirtualDevice(port.device)
                                          : DriverPackage{"af_xdp"},
                   findings);
    if (port.driver == kAfXdp && !HasCapability(CAP_SYS_ADMIN)) {
      findings.push_back(
          Mend(Finding::kObstacle, AddDropIn("af-xdp.conf"), "af_xdp needs CAP_SYS_ADMIN"));
    }
    return findings;
  }
  std::optional<PciCard> card = PciCard::Find(port.device);
  if (card && card->is_network) return CardCheck(*std::move(card), huge).Run(config.workers);
  return {{Finding::kObstacle,
           fmt::format(
               "there is no network card at {}; list them with: dpdk-devbind.py --status-dev net",
               port.device.substr(0, port.device.find(',')))}};
}

Status CheckKernelMtu(const PortConfig& port, const KernelInterface& interface) {
  if (port.mtu.value_or(0) <= interface.Mtu()) return OkStatus();
  return Invalid("'mtu' is {0}, above that of {1}; raise it with: ip link set {1} mtu {0}",
                 port.mtu.value_or(0), interface.name());
}

Findings ExamineInterface(const PortConfig& port, const KernelInterface& interface,
                          bool has_vlans) {
  const std::string& name = interface.name();
  Findings findings;
  for (const IpAddress& address : interface.Addresses()) {
    if (address.is_v6() && address.IsLinkLocal()) continue;  // The daemon removes it.
    findings.push_back(Mend(Finding::kAdvice, fmt::format("ip addr flush dev {}", name),
                            "the kernel also holds the address {} on {}, and will answer packets "
                            "itself, past the rules",
                            address, name));
  }
  if (!interface.IsUp()) {
    findings.push_back(
        Mend(Finding::kAdvice, fmt::format("ip link set {} up", name), "{} is down", name));
  }
  const uint32_t flags = interface.Offload(ETHTOOL_GFLAGS);
  // Unlike GRO, it forgets what the packets were.
  if ((flags & ETH_FLAG_LRO) != 0) {
    findings.push_back(Mend(Finding::kAdvice, fmt::format("ethtool -K {} lro off", name),
                            "{} merges frames in a way that a router cannot undo", name));
  }
  if (port.driver == PortConfig::Driver::kAfXdp && has_vlans && (flags & ETH_FLAG_RXVLAN) != 0) {
    findings.push_back(Mend(Finding::kAdvice, fmt::format("ethtool -K {} rxvlan off", name),
                            "{} takes VLAN tags off before af_xdp sees them", name));
  }
  return findings;
}

Findings ExamineCpus(const Config& config) {
  std::multiset<int> used(config.workers.begin(), config.workers.end());
  used.insert(config.control.value_or(0));
  // A thread may be pinned to an isolated CPU, though none starts there.
  std::vector<int> usable;
  std::jthread([&] {
    for (int cpu = 0; cpu < sysconf(_SC_NPROCESSORS_CONF); ++cpu) {
      if (PinThread(cpu).ok()) usable.push_back(cpu);
    }
  }).join();

  Findings findings;
  for (const int cpu : std::set(used.begin(), used.end())) {
    const auto spare =
        std::ranges::find_if(usable, [&](int other) { return !used.contains(other); });
    if (!std::ranges::binary_search(usable, cpu)) {
      findings.push_back(
          {Finding::kObstacle,
           fmt::format("CPU {} is offline or not allowed; take 'control' and 'workers' from: {}",
                       cpu, fmt::join(usable, ", "))});
    } else if (used.count(cpu) > 1) {
      findings.push_back(
          {Finding::kAdvice,
           fmt::format("{} threads share CPU {}, so packets wait; {}", used.count(cpu), cpu,
                       spare != usable.end()
                           ? fmt::format("move one of 'workers' to CPU {}", *spare)
                           : "each wants a CPU of its own")});
    }
  }
  return findings;
}

}  // namespace roost
