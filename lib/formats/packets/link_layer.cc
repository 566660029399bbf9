#include "lib/formats/packets/link_layer.h"

#include <pcap/pcap.h>

#include <algorithm>

#include "lib/net/headers.h"

namespace roost {
namespace {

constexpr int kRawInFiles = 101;

// The IP packet behind a type field and any VLAN tags.
Bytes BehindType(Bytes frame, size_t type_at, size_t payload_at) {
  while (payload_at <= frame.size()) {
    const auto type = LoadBig<uint16_t>(&frame[type_at]);
    if (type == ether_type::kIpv4 || type == ether_type::kIpv6) return frame.subspan(payload_at);
    if (type != ether_type::kVlan && type != ether_type::kServiceVlan) break;
    type_at = payload_at + 2;
    payload_at += sizeof(VlanTag);
  }
  return {};
}

}  // namespace

std::optional<Bytes> IpInFrame(int link_type, Bytes frame) {
  switch (link_type) {
    case DLT_EN10MB:
      return BehindType(frame, 12, 14);
    case DLT_LINUX_SLL:
      return BehindType(frame, 14, 16);
    case DLT_LINUX_SLL2:
      return BehindType(frame, 0, 20);
    case DLT_NULL:
    case DLT_LOOP:
      return frame.subspan(std::min<size_t>(4, frame.size()));
    case kRawInFiles:
    case DLT_RAW:
    case DLT_IPV4:
    case DLT_IPV6:
      return frame;
    default:
      return std::nullopt;
  }
}

Status UnknownLinkType(int link_type) {
  return Invalid("its link type, {}, is not Ethernet, raw IP or cooked",
                 pcap_datalink_val_to_description_or_dlt(link_type));
}

}  // namespace roost
