#include "daemon/ports/kernel_interface.h"

#include <ifaddrs.h>
#include <linux/ethtool.h>
#include <linux/if_packet.h>
#include <linux/sockios.h>
#include <net/if_arp.h>
#include <netinet/in.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <fstream>

#include "daemon/ports/socket_option.h"

namespace roost {

StatusOr<KernelInterface> KernelInterface::Open(const std::string& name) {
  KernelInterface interface;
  interface.name_ = name;
  interface.index_ = static_cast<int>(if_nametoindex(name.c_str()));
  interface.socket_ = FileDescriptor(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (interface.index_ == 0)
    return NotFound("there is no interface '{}'; `ip link` lists them", name);
  return interface;
}

bool KernelInterface::Ask(uint64_t request, ifreq& answer) const {
  name_.copy(answer.ifr_name, IFNAMSIZ - 1);
  return ioctl(socket_.get(), request, &answer) == 0;
}

bool KernelInterface::AskEthtool(void* question) const {
  ifreq request{};
  request.ifr_data = static_cast<char*>(question);
  return Ask(SIOCETHTOOL, request);
}

StatusOr<MacAddress> KernelInterface::Mac() const {
  ifreq answer{};
  if (!Ask(SIOCGIFHWADDR, answer) || answer.ifr_hwaddr.sa_family != ARPHRD_ETHER) {
    return Invalid("'{}' is not an Ethernet interface", name_);
  }
  return LoadRaw<MacAddress>(answer.ifr_hwaddr.sa_data);
}

int KernelInterface::Mtu() const {
  ifreq answer{};
  return Ask(SIOCGIFMTU, answer) ? answer.ifr_mtu : 0;
}

int KernelInterface::IndexNow() const {
  ifreq answer{};
  return Ask(SIOCGIFINDEX, answer) ? answer.ifr_ifindex : 0;
}

bool KernelInterface::IsUp() const {
  ifreq flags{};
  return Ask(SIOCGIFFLAGS, flags) && (flags.ifr_flags & IFF_UP) != 0;
}

bool KernelInterface::HasLink() const {
  ifreq flags{};
  if (IndexNow() != index_ || !Ask(SIOCGIFFLAGS, flags) || (flags.ifr_flags & IFF_UP) == 0)
    return false;
  // The flag follows the carrier up to a second late.
  ethtool_value link = {.cmd = ETHTOOL_GLINK};
  return AskEthtool(&link) ? link.data != 0 : (flags.ifr_flags & IFF_RUNNING) != 0;
}

uint16_t KernelInterface::ReceiveQueues() const {
  ethtool_channels channels = {.cmd = ETHTOOL_GCHANNELS};
  return AskEthtool(&channels) ? std::max(1U, channels.combined_count + channels.rx_count) : 1;
}

uint32_t KernelInterface::Offload(uint32_t question) const {
  ethtool_value answer = {.cmd = question};
  return AskEthtool(&answer) ? answer.data : 0;
}

std::vector<IpAddress> KernelInterface::Addresses() const {
  std::vector<IpAddress> addresses;
  ifaddrs* all = nullptr;
  if (getifaddrs(&all) != 0) return addresses;
  for (const ifaddrs* entry = all; entry != nullptr; entry = entry->ifa_next) {
    if (entry->ifa_addr == nullptr || entry->ifa_name != name_) continue;
    if (entry->ifa_addr->sa_family == AF_INET) {
      addresses.emplace_back(
          LoadRaw<Address<Ipv4>>(&reinterpret_cast<sockaddr_in*>(entry->ifa_addr)->sin_addr));
    } else if (entry->ifa_addr->sa_family == AF_INET6) {
      addresses.emplace_back(
          LoadRaw<Address<Ipv6>>(&reinterpret_cast<sockaddr_in6*>(entry->ifa_addr)->sin6_addr));
    }
  }
  freeifaddrs(all);
  return addresses;
}

Status KernelInterface::ReceiveAllMulticast() {
  membership_ = FileDescriptor(socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0));
  const packet_mreq request = {.mr_ifindex = index_, .mr_type = PACKET_MR_ALLMULTI};
  if (membership_ && SetSocketOption(membership_.get(), SOL_PACKET, PACKET_ADD_MEMBERSHIP, request))
    return OkStatus();
  return Failed("cannot open '{}': {}; run as root, or with CAP_NET_RAW and CAP_NET_ADMIN", name_,
                std::strerror(errno));
}

Status KernelInterface::ReceiveFor(const MacAddress& mac) const {
  packet_mreq request = {
      .mr_ifindex = index_, .mr_type = PACKET_MR_UNICAST, .mr_alen = sizeof(mac)};
  StoreRaw(request.mr_address, mac);
  if (SetSocketOption(membership_.get(), SOL_PACKET, PACKET_ADD_MEMBERSHIP, request))
    return OkStatus();
  return Failed("'{}' cannot receive for {}: {}", name_, mac, std::strerror(errno));
}

Status KernelInterface::Configure(const std::optional<MacAddress>& mac, int mtu) const {
  ifreq address{};
  address.ifr_hwaddr.sa_family = ARPHRD_ETHER;
  StoreRaw(address.ifr_hwaddr.sa_data, mac.value_or(MacAddress()));
  ifreq size{};
  size.ifr_mtu = mtu;
  // Setting even the same address makes Linux forget its neighbours.
  const bool has_mac = !mac || Mac().value_or(MacAddress()) == mac;
  if ((has_mac || Ask(SIOCSIFHWADDR, address)) && Ask(SIOCSIFMTU, size)) return OkStatus();
  return Failed("cannot configure '{}': {}", name_, std::strerror(errno));
}

Status KernelInterface::BringUp() const {
  ifreq flags{};
  if (Ask(SIOCGIFFLAGS, flags)) {
    flags.ifr_flags |= IFF_UP;
    if (Ask(SIOCSIFFLAGS, flags)) return OkStatus();
  }
  return Failed("cannot bring '{}' up: {}", name_, std::strerror(errno));
}

std::string InterfaceSetting::Read() const {
  std::string value;
  std::ifstream(fmt::format("/proc/sys/net/{}/conf/{}/{}", family, interface, key)) >> value;
  return value;
}

bool InterfaceSetting::Write(std::string_view value) const {
  std::ofstream file(fmt::format("/proc/sys/net/{}/conf/{}/{}", family, interface, key));
  return static_cast<bool>(file << value << std::flush);
}

}  // namespace roost
