// What Linux says of a PCI card.
#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

namespace roost {

struct PciCard {
  // `device` is as in the config. Nothing if it is no PCI address, or the machine has no such card.
  static std::optional<PciCard> Find(const std::string& device);

  bool is_on_vfio() const { return kernel_driver == "vfio-pci"; }
  bool is_on_uio() const {
    return kernel_driver == "igb_uio" || kernel_driver == "uio_pci_generic";
  }

  // Whether message-signalled interrupts are set up for it, as of now.
  bool HasInterrupts() const;

  // Whether this process may write its registers through /sys, as it must under uio.
  bool IsWritable() const;

  // What a process opens to use it through vfio.
  std::filesystem::path VfioFile() const;

  // The other devices of its IOMMU group that Linux still drives. vfio takes a group only whole.
  std::vector<std::string> BusyNeighbours() const;

  std::string address;  // In full: "0000:03:00.0".
  uint16_t vendor = 0;
  uint16_t model = 0;
  bool is_network = false;
  std::string kernel_driver;  // Empty if it has none.
  std::string iommu_group;    // Without an IOMMU, vfio makes one up.
  bool has_iommu = false;
  int node = -1;  // Of NUMA, if the machine says.
};

// The first line of a file of /sys or /proc; empty if there is none.
std::string ReadSetting(const std::filesystem::path& path);

}  // namespace roost
