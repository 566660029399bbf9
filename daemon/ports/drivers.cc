#include "daemon/ports/drivers.h"

#include <fmt/format.h>
#include <rte_config.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <vector>

namespace roost {
namespace {

// A vendor's cards from each of these numbers up to the next that any of its drivers lists.
struct CardSeries {
  uint16_t vendor;
  std::string_view driver;
  std::vector<uint16_t> firsts = {0};
};

std::vector<CardSeries> KnownCards() {
  constexpr uint16_t kIntel = 0x8086;
  return {
      {kIntel, "e1000", {0x0438, 0x100e, 0x105e, 0x10b9, 0x10c9, 0x10e6, 0x10f6, 0x1502,
                         0x150a, 0x150c, 0x1516, 0x1518, 0x1520, 0x152d, 0x152f, 0x1533,
                         0x1559, 0x156f, 0x157b, 0x15a0, 0x15b7, 0x15d6, 0x1f40}},
      {kIntel, "ixgbe", {0x10b6, 0x10c6, 0x10db, 0x10ec, 0x10f7, 0x1507, 0x150b,
                         0x1514, 0x1517, 0x151c, 0x1528, 0x152e, 0x1530, 0x154a,
                         0x154d, 0x155d, 0x15a8, 0x15c2, 0x15d1, 0x15e4}},
      {kIntel, "i40e", {0x0cf8, 0x101f, 0x1572, 0x1580, 0x15ff, 0x374c, 0x37ce}},
      {kIntel, "iavf", {0x154c, 0x1571, 0x1889, 0x374d}},
      {kIntel, "ice", {0x0dbd, 0x124c, 0x151d, 0x1591, 0x1888, 0x188a, 0x579c}},
      {kIntel, "igc", {0x0d9f, 0x125b, 0x15f2, 0x3100, 0x5503}},
      {kIntel, "fm10k", {0x15a4, 0x15d0}},
      {kIntel, "idpf", {0x1452}},
      {0x1022, "axgbe"},
      {0x1077, "qede", {0, 0x8070}},
      {0x1077, "bnx2x", {0x16a1}},
      {0x10ee, "sfc"},
      {0x1137, "enic"},
      {0x1425, "cxgbe"},
      {0x14e4, "bnxt", {0, 0x16c1}},
      {0x14e4, "bnx2x", {0x163d}},
      {0x15ad, "vmxnet3"},
      {0x15b3, "mlx4"},
      {0x15b3, "mlx5", {0x1013}},
      {0x1924, "sfc"},
      {0x19ee, "nfp"},
      {0x1ae0, "gve"},
      {0x1af4, "virtio"},
      {0x1af4, "avp", {0x1110}},
      {0x1d0f, "ena"},
      {0x1d6a, "atlantic"},
      {0x1dd8, "ionic"},
  };
}

constexpr std::array<std::string_view, 8> kSoftwareDrivers = {
    "af_packet", "af_xdp", "memif", "null", "pcap", "ring", "tap", "vhost"};

bool IsOfDriver(std::string_view name, std::string_view driver) {
  return name.starts_with(fmt::format("net_{}", driver));
}

// The folder of the drivers ends in the version of DPDK's binary interface: "pmds-23.0".
std::string_view AbiVersion() {
  constexpr std::string_view kFolder = RTE_EAL_PMD_PATH;
  return kFolder.substr(kFolder.rfind('-') + 1);
}

}  // namespace

DriverTraits DriverTraits::Of(std::string_view driver) {
  const bool in_software = std::ranges::any_of(
      kSoftwareDrivers, [&](std::string_view software) { return IsOfDriver(driver, software); });
  return {.is_card = !in_software && driver != "net_tun",
          .steers = in_software || IsOfDriver(driver, "virtio"),
          .copies = IsOfDriver(driver, "pcap") || IsOfDriver(driver, "vhost"),
          .interrupts_fail = driver == "net_e1000_em" || driver == "net_vmxnet3",
          .filter_loses_untagged = driver.find("mlx") != std::string_view::npos,
          .rings = static_cast<uint16_t>(driver == "net_vmxnet3" ? 2 : 1)};
}

std::optional<DriverPackage> DriverPackage::ForCard(uint16_t vendor, uint16_t device) {
  std::optional<DriverPackage> package;
  int nearest = -1;
  for (const CardSeries& series : KnownCards()) {
    for (const uint16_t first : series.firsts) {
      if (series.vendor != vendor || first > device || first < nearest) continue;
      nearest = first;
      package = {series.driver};
    }
  }
  return package;
}

std::optional<DriverPackage> DriverPackage::ForVirtualDevice(std::string_view device) {
  for (const std::string_view driver : kSoftwareDrivers) {
    if (IsOfDriver(device, driver)) return {{driver}};
  }
  for (const std::string_view driver : {"bond", "failsafe", "vdev_netvsc", "virtio"}) {
    if (IsOfDriver(device, driver)) return {{driver}};
  }
  return std::nullopt;
}

std::string DriverPackage::name() const {
  std::string dashed(driver);
  std::ranges::replace(dashed, '_', '-');
  const bool ends_in_digit = driver.back() >= '0' && driver.back() <= '9';
  return fmt::format("librte-net-{}{}{}", dashed, ends_in_digit ? "-" : "",
                     AbiVersion().substr(0, AbiVersion().find('.')));
}

bool DriverPackage::IsInstalled() const {
  const std::string path =
      fmt::format("{}/librte_net_{}.so.{}", RTE_EAL_PMD_PATH, driver, AbiVersion());
  return access(path.c_str(), F_OK) == 0;
}

}  // namespace roost
