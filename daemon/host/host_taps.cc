#include "daemon/host/host_taps.h"

#include <fcntl.h>
#include <linux/if_tun.h>
#include <sys/ioctl.h>

#include <cerrno>
#include <cstring>

#include "daemon/base/log.h"
#include "daemon/host/netlink_socket.h"

namespace roost {
namespace {

Status SetUp(const KernelInterface& device, const Interface& interface) {
  // Linux is to have exactly Roost's addresses, at once, and to leave forwarding to Roost.
  for (const char* key : {"accept_dad", "accept_ra", "use_tempaddr", "disable_ipv6"})
    device.SwapSetting("ipv6", key, "0");
  device.SwapSetting("ipv6", "addr_gen_mode", "1");
  device.SwapSetting("ipv6", "keep_addr_on_down", "1");
  RETURN_IF_ERROR(device.BringUp());

  ASSIGN_OR_RETURN(NetlinkSocket netlink, NetlinkSocket::Open());
  for (const IpPrefix& address : interface.addresses) {
    const Status added = netlink.AddAddress(device.index(), address);
    if (!added.ok())
      LogWarning("{} lacks the address {}: {}", interface.host, address, Message(added));
  }
  return OkStatus();
}

}  // namespace

HostTaps::~HostTaps() {
  for (const auto& [interface, family, key, old] : changed_)
    interface->SwapSetting(family, key, old);
}

Status HostTaps::Open() {
  for (const Interface& interface : dataplane_.interfaces.all()) {
    if (interface.host.empty()) continue;
    RETURN_IF_ERROR(At("port " + interface.name, Open(interface)));
    loop_.Spawn(Relay(interface.id));
  }
  return OkStatus();
}

// Linux also receives what af_packet does, and would now accept it for the TAP's addresses: twice,
// and past the rules.
void HostTaps::KeepKernelOff(const Port& port) {
  if (!port.kernel() || port.config().driver != PortConfig::Driver::kAfPacket) return;
  const KernelInterface& borrowed = *port.kernel();
  for (const auto& [family, key] :
       {std::pair("ipv4", "rp_filter"), std::pair("ipv6", "disable_ipv6")}) {
    const std::string old = borrowed.SwapSetting(family, key, "1");
    if (old.empty()) {
      LogWarning(
          "Linux may take packets from {1} past the rules; mend it with: sysctl "
          "net/{0}/conf/{1}/{2}=1",
          family, borrowed.name(), key);
    } else if (old != "1") {
      changed_.push_back({&borrowed, family, key, old});
    }
  }
}

Status HostTaps::Open(const Interface& interface) {
  FileDescriptor tap(open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC));
  ifreq request{};
  interface.host.copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_flags = static_cast<int16_t>(IFF_TAP | IFF_NO_PI | IFF_TUN_EXCL);
  if (!tap || ioctl(tap.get(), TUNSETIFF, &request) != 0) {
    return Failed(
        "cannot create the TAP '{}': {}; it needs /dev/net/tun, CAP_NET_ADMIN and a free name",
        interface.host, std::strerror(errno));
  }
  ASSIGN_OR_RETURN(KernelInterface device, KernelInterface::Open(interface.host));
  RETURN_IF_ERROR(device.Configure(interface.mac, interface.mtu));
  RETURN_IF_ERROR(SetUp(device, interface));
  KeepKernelOff(*dataplane_.ports[interface.port]);
  taps_.emplace(interface.id, Tap{std::move(tap), std::move(device)});
  return OkStatus();
}

void HostTaps::Follow(const Port& port) {
  for (const auto& [id, tap] : taps_) {
    const Interface& interface = dataplane_.interfaces[id];
    if (interface.port != port.id()) continue;
    KeepKernelOff(port);
    Status status = tap.device.Configure(interface.mac, interface.mtu);
    // Below an MTU of 1280 Linux forgets the IPv6 addresses.
    if (status.ok()) status = SetUp(tap.device, interface);
    if (!status.ok()) LogWarning("port {}: {}", interface.name, Message(status));
  }
}

std::optional<InterfaceId> HostTaps::InterfaceOf(int index) const {
  for (const auto& [id, tap] : taps_) {
    if (tap.device.index() == index) return id;
  }
  return std::nullopt;
}

void HostTaps::Deliver(InterfaceId interface, const rte_mbuf* packet) {
  const auto tap = taps_.find(interface);
  if (tap == taps_.end()) return;
  EthernetHeader& ethernet = EthernetOf(packet);
  if (!ethernet.destination.IsGroup())
    ethernet.destination = dataplane_.interfaces.link(interface).mac;
  // Like any link, a TAP may lose a frame.
  std::ignore = write(tap->second.frames.get(), FrameOf(packet), packet->data_len);
}

void HostTaps::SetCarrier(InterfaceId interface, bool up) {
  const int carrier = up ? 1 : 0;
  if (Has(interface)) ioctl(taps_.at(interface).frames.get(), TUNSETCARRIER, &carrier);
}

void HostTaps::Send(Bytes frame, const Link& link) {
  const size_t size = frame.size() - sizeof(EthernetHeader);
  rte_mbuf* const packet = size <= link.mtu ? output_.NewFrame(0, size) : nullptr;
  if (packet == nullptr) return;
  std::ranges::copy(frame, FrameOf(packet));
  const bool admitted =
      WithFamily(EthernetOf(packet).type == ether_type::kIpv6, [&]<typename Family>(Family) {
        const Bytes payload = PayloadOf(packet);
        return EthernetOf(packet).type != kEtherTypeOf<Family> ||
               !IsWhole<Family>(payload.data(), size) ||
               connections_.Admit(
                   payload.first(HeaderAt<IpHeader<Family>>(payload.data()).packet_size()));
      });
  if (admitted) return output_.SendFrame(packet, link);
  dataplane_.control_counters().CountDrop(Drop::kConnectionLimit);
  rte_pktmbuf_free(packet);
}

Task<> HostTaps::Relay(InterfaceId interface) {
  const int tap = taps_.at(interface).frames.get();
  std::vector<uint8_t> frame(UINT16_MAX);
  for (size_t relayed = 0;; ++relayed) {
    const ssize_t size = read(tap, frame.data(), frame.size());
    if (size < 0 && errno != EAGAIN) {
      LogError("the TAP {} is gone: {}", dataplane_.interfaces[interface].host,
               std::strerror(errno));
      co_return;
    }
    if (size > 0) Send(Bytes(frame).first(size), dataplane_.interfaces.link(interface));
    if (size >= 0 && relayed % kBurst != 0) continue;
    output_.Flush();
    if (size < 0) co_await loop_.Readable(tap);
    if (size >= 0) co_await loop_.Yield();
  }
}

}  // namespace roost
