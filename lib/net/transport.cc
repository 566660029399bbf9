#include "lib/net/transport.h"

#include "lib/net/checksum.h"

namespace roost {
namespace {

bool IsExtensionHeader(uint8_t number) {
  return number == protocol::kHopByHop || number == protocol::kRouting ||
         number == protocol::kFragment || number == protocol::kAuthentication ||
         number == protocol::kDestinationOptions;
}

}  // namespace

uint8_t transport_internal::SkipExtensionHeaders(Bytes packet, PacketTraits& traits,
                                                 uint32_t* identification) {
  uint8_t next = HeaderAt<Ipv6Header>(packet.data()).protocol;
  size_t offset = sizeof(Ipv6Header);
  while (IsExtensionHeader(next) && !traits.Has(PacketTraits::kLaterFragment)) {
    size_t size = sizeof(Ipv6FragmentHeader);  // No extension header is shorter.
    if (offset + size <= packet.size() && next != protocol::kFragment) {
      size = next == protocol::kAuthentication ? (packet[offset + 1] + 2UL) * 4
                                               : (packet[offset + 1] + 1UL) * 8;
    }
    if (offset + size > packet.size() || offset + size > UINT16_MAX) {
      traits.flags |= PacketTraits::kHidesPorts;
      break;
    }
    if (next == protocol::kFragment) {
      const auto& header = HeaderAt<Ipv6FragmentHeader>(&packet[offset]);
      const int start = header.fragment & Ipv6FragmentHeader::kOffset;
      traits.flags |= PacketTraits::kFragment;
      if (identification != nullptr) *identification = header.identification;
      if (start != 0) traits.flags |= PacketTraits::kLaterFragment;
      if (start == 8 && header.protocol == protocol::kTcp) {
        traits.flags |= PacketTraits::kHidesDetail;
      }
    }
    next = packet[offset];
    offset += size;
  }
  traits.transport_offset = offset;
  return next;
}

uint32_t IdentificationOf(Bytes fragment) {
  if (!IsV6(fragment)) return HeaderAt<Ipv4Header>(fragment.data()).identification;
  PacketTraits traits;
  uint32_t identification = 0;
  transport_internal::SkipExtensionHeaders(fragment, traits, &identification);
  return identification;
}

bool HasUnfinishedChecksum(Bytes packet) {
  return WithFamily(IsV6(packet), [&]<typename Family>(Family) {
    FlowKey<Family> key;
    const PacketTraits traits = ParseTransport(packet, key);
    const bool is_tcp = key.protocol == protocol::kTcp;
    const size_t field = traits.transport_offset + (is_tcp ? 16 : 6);
    if ((!is_tcp && key.protocol != protocol::kUdp) || traits.Has(PacketTraits::kFragment) ||
        field + 2 > packet.size()) {
      return false;
    }
    const Bytes segment = packet.subspan(traits.transport_offset);
    const uint64_t pseudo =
        PseudoHeaderSum(HeaderAt<IpHeader<Family>>(packet.data()), key.protocol, segment.size());
    return LoadRaw<uint16_t>(&packet[field]) == Fold(pseudo) && !SumsRight(pseudo + Sum(segment));
  });
}

}  // namespace roost
