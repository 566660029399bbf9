#include "lib/net/discovery.h"

#include "lib/net/icmp.h"

namespace roost {
namespace {

struct ArpMessage {
  static constexpr uint16_t kEthernet = 1;
  static constexpr uint16_t kRequest = 1;
  static constexpr uint16_t kReply = 2;

  Big<uint16_t> hardware;
  Big<uint16_t> protocol;
  uint8_t hardware_size;
  uint8_t protocol_size;
  Big<uint16_t> operation;
  MacAddress sender_mac;
  Address<Ipv4> sender;
  MacAddress target_mac;
  Address<Ipv4> target;
};

constexpr uint8_t kSourceMacOption = 1;
constexpr uint8_t kTargetMacOption = 2;
constexpr uint8_t kNeverForwarded = 255;
constexpr uint32_t kRouterFlag = 1U << 31;
constexpr uint32_t kSolicitedFlag = 1U << 30;
constexpr uint32_t kOverrideFlag = 1U << 29;

constexpr Uint128 kLinkMulticast = Uint128{0xff02} << 112;

DiscoveryFrame BuildArp(const Discovery& message, const MacAddress& own_mac,
                        const std::optional<MacAddress>& to) {
  const bool is_reply = !message.is_question && to;
  const IpAddress& sender = message.is_question ? message.peer : message.target;
  const IpAddress& target = is_reply ? message.peer : message.target;
  const ArpMessage arp = {ArpMessage::kEthernet,
                          ether_type::kIpv4,
                          sizeof(MacAddress),
                          sizeof(Address<Ipv4>),
                          is_reply ? ArpMessage::kReply : ArpMessage::kRequest,
                          own_mac,
                          sender.As<Ipv4>(),
                          is_reply ? *to : MacAddress{},
                          target.As<Ipv4>()};
  DiscoveryFrame frame = {to.value_or(kBroadcastMac), ether_type::kArp, {}};
  Append(frame.body, BytesOf(arp));
  return frame;
}

DiscoveryFrame BuildNdp(const Discovery& message, const MacAddress& own_mac,
                        const std::optional<MacAddress>& to) {
  Datagram body;
  Append(body, message.target.bytes());
  body.push_back(message.is_question ? kSourceMacOption : kTargetMacOption);
  body.push_back(1);
  Append(body, own_mac.bytes);

  IcmpMessage icmp = {.hop_limit = kNeverForwarded, .body = body};
  if (message.is_question) {
    icmp.type = kSolicitation;
    icmp.source = message.peer;
    icmp.destination = to ? message.target : SolicitedNodeOf(message.target);
  } else {
    const bool to_all = !to || message.peer.IsUnspecified();
    icmp.type = kAdvertisement;
    icmp.source = message.target;
    icmp.destination = to_all ? Address<Ipv6>::FromNumber(kLinkMulticast | 1) : message.peer;
    icmp.rest = kRouterFlag | kOverrideFlag | (to_all ? 0 : kSolicitedFlag);
  }
  return {to && !icmp.destination.IsMulticast() ? *to : MulticastMacOf(icmp.destination),
          ether_type::kIpv6, BuildIcmp(icmp)};
}

}  // namespace

std::optional<Discovery> ParseArp(Bytes body) {
  if (body.size() < sizeof(ArpMessage)) return std::nullopt;
  const auto& arp = HeaderAt<ArpMessage>(body.data());
  if (arp.hardware != ArpMessage::kEthernet || arp.protocol != ether_type::kIpv4 ||
      arp.hardware_size != sizeof(MacAddress) || arp.protocol_size != sizeof(Address<Ipv4>) ||
      (arp.operation != ArpMessage::kRequest && arp.operation != ArpMessage::kReply) ||
      !arp.sender_mac.IsUnicast()) {
    return std::nullopt;
  }
  if (arp.sender == arp.target) return Discovery{false, arp.sender, {}, arp.sender_mac};
  if (arp.operation == ArpMessage::kRequest) {
    return Discovery{true, arp.target, arp.sender, arp.sender_mac};
  }
  return Discovery{false, arp.sender, arp.target, arp.sender_mac, true};
}

std::optional<Discovery> ParseNdp(Bytes packet) {
  const std::optional<IcmpMessage> icmp = ParseIcmp(packet);
  if (!icmp || !icmp->is_v6() || (icmp->type != kSolicitation && icmp->type != kAdvertisement) ||
      icmp->code != 0 || icmp->hop_limit != kNeverForwarded ||
      icmp->body.size() < sizeof(Address<Ipv6>)) {
    return std::nullopt;
  }
  Discovery message;
  message.is_question = icmp->type == kSolicitation;
  message.target = LoadRaw<Address<Ipv6>>(icmp->body.data());
  message.peer = message.is_question ? icmp->source : icmp->destination;
  message.solicited = !message.is_question && (icmp->rest & kSolicitedFlag) != 0;
  message.overrides = message.is_question || (icmp->rest & kOverrideFlag) != 0;

  for (Bytes options = icmp->body.subspan(sizeof(Address<Ipv6>)); !options.empty();) {
    const size_t size = options.size() < 2 ? 0 : size_t{8} * options[1];
    if (size == 0 || size > options.size()) return std::nullopt;
    if (options[0] == (message.is_question ? kSourceMacOption : kTargetMacOption)) {
      message.sender_mac = LoadRaw<MacAddress>(&options[2]);
      if (size != 8 || !message.sender_mac->IsUnicast()) return std::nullopt;
    }
    options = options.subspan(size);
  }

  if (message.target.IsMulticast()) return std::nullopt;
  if (message.solicited && icmp->destination.IsMulticast()) return std::nullopt;
  if (icmp->source.IsUnspecified() && (!message.is_question || message.sender_mac ||
                                       icmp->destination != SolicitedNodeOf(message.target))) {
    return std::nullopt;
  }
  return message;
}

DiscoveryFrame BuildDiscovery(const Discovery& message, const MacAddress& own_mac,
                              const std::optional<MacAddress>& to) {
  return message.target.is_v6() ? BuildNdp(message, own_mac, to) : BuildArp(message, own_mac, to);
}

IpAddress LinkLocalOf(const MacAddress& mac) {
  const auto& m = mac.bytes;
  return Address<Ipv6>{{0xfe, 0x80, 0, 0, 0, 0, 0, 0, static_cast<uint8_t>(m[0] ^ 2), m[1], m[2],
                        0xff, 0xfe, m[3], m[4], m[5]}};
}

IpAddress SolicitedNodeOf(const IpAddress& address) {
  return Address<Ipv6>::FromNumber(kLinkMulticast | 0x1ff000000 |
                                   (address.As<Ipv6>().number() & 0xffffff));
}

MacAddress MulticastMacOf(const IpAddress& group) {
  const Bytes g = group.bytes();
  if (group.is_v6()) return {{0x33, 0x33, g[12], g[13], g[14], g[15]}};
  return {{0x01, 0x00, 0x5e, static_cast<uint8_t>(g[1] & 0x7f), g[2], g[3]}};
}

}  // namespace roost
