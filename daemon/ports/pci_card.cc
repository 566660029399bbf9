#include "daemon/ports/pci_card.h"

#include <fcntl.h>
#include <rte_pci.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <fstream>

namespace roost {
namespace {

namespace fs = std::filesystem;

fs::path FolderOf(const std::string& address) { return fs::path("/sys/bus/pci/devices") / address; }

std::string NameBehind(const fs::path& link) {
  std::error_code missing;
  return fs::read_symlink(link, missing).filename();
}

int64_t NumberIn(const fs::path& path, int64_t otherwise = 0) {
  const std::string text = ReadSetting(path);
  return text.empty() ? otherwise : std::strtoll(text.c_str(), nullptr, 0);
}

}  // namespace

std::string ReadSetting(const fs::path& path) {
  std::ifstream file(path);
  std::string line;
  std::getline(file, line);
  return line;
}

std::optional<PciCard> PciCard::Find(const std::string& device) {
  constexpr int kNetworkClass = 2;
  rte_pci_addr address{};
  if (rte_pci_addr_parse(device.substr(0, device.find(',')).c_str(), &address) != 0)
    return std::nullopt;
  std::array<char, PCI_PRI_STR_SIZE> name{};
  rte_pci_device_name(&address, name.data(), name.size());
  const fs::path folder = FolderOf(name.data());
  if (std::error_code ignored; !fs::exists(folder, ignored)) return std::nullopt;

  const std::string group = NameBehind(folder / "iommu_group");
  return PciCard{
      .address = name.data(),
      .vendor = static_cast<uint16_t>(NumberIn(folder / "vendor")),
      .model = static_cast<uint16_t>(NumberIn(folder / "device")),
      .is_network = NumberIn(folder / "class") >> 16 == kNetworkClass,
      .kernel_driver = NameBehind(folder / "driver"),
      .iommu_group = group,
      .has_iommu = !group.empty() && ReadSetting(folder / "iommu_group/name") != "vfio-noiommu",
      .node = static_cast<int>(NumberIn(folder / "numa_node", -1))};
}

bool PciCard::HasInterrupts() const {
  std::error_code missing;
  return fs::directory_iterator(FolderOf(address) / "msi_irqs", missing) !=
         fs::directory_iterator();
}

bool PciCard::IsWritable() const {
  return faccessat(AT_FDCWD, (FolderOf(address) / "config").c_str(), W_OK, AT_EACCESS) == 0;
}

fs::path PciCard::VfioFile() const {
  return fs::path("/dev/vfio") / (has_iommu ? iommu_group : "noiommu-" + iommu_group);
}

std::vector<std::string> PciCard::BusyNeighbours() const {
  std::vector<std::string> busy;
  std::error_code missing;
  for (const auto& entry :
       fs::directory_iterator(FolderOf(address) / "iommu_group/devices", missing)) {
    const std::string driver = NameBehind(entry.path() / "driver");
    if (!driver.empty() && driver != "vfio-pci" && driver != "pci-stub" && driver != "pcieport")
      busy.push_back(entry.path().filename());
  }
  return busy;
}

}  // namespace roost
