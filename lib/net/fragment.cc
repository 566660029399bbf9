#include "lib/net/fragment.h"

#include <algorithm>

#include "lib/net/checksum.h"
#include "lib/net/flow_key.h"
#include "lib/net/ipv4_options.h"

namespace roost {
namespace {

// Copies the IP header and a piece of the payload into each fragment, with `gap` bytes between
// them, and calls finish(fragment, size, offset, is_last).
template <typename Finish>
bool Cut(Bytes packet, size_t header_size, size_t gap, size_t mtu, FragmentRoom room,
         const Finish& finish) {
  const Bytes payload = packet.subspan(header_size);
  const size_t most = mtu - header_size - gap;  // At least 8: no MTU is below 68.
  for (size_t offset = 0; offset < payload.size();) {
    const bool is_last = payload.size() - offset <= most;
    const Bytes piece = payload.subspan(offset, is_last ? payload.size() - offset : most / 8 * 8);
    const size_t size = header_size + gap + piece.size();
    uint8_t* const fragment = room(size);
    if (fragment == nullptr) return false;
    std::ranges::copy(packet.first(header_size), fragment);
    std::ranges::copy(piece, fragment + header_size + gap);
    finish(fragment, size, offset, is_last);
    offset += piece.size();
  }
  return true;
}

}  // namespace

bool Fragment(Bytes packet, size_t mtu, uint32_t identification, FragmentRoom room) {
  if (IsV6(packet)) {
    return Cut(packet, sizeof(Ipv6Header), sizeof(Ipv6FragmentHeader), mtu, room,
               [&](uint8_t* fragment, size_t size, size_t offset, bool is_last) {
                 auto& ip = HeaderAt<Ipv6Header>(fragment);
                 HeaderAt<Ipv6FragmentHeader>(fragment + sizeof(ip)) = {
                     ip.protocol, 0, offset | (is_last ? 0 : Ipv6FragmentHeader::kMoreFragments),
                     identification};
                 ip.protocol = protocol::kFragment;
                 ip.payload_length = size - sizeof(ip);
               });
  }
  return Cut(packet, HeaderAt<Ipv4Header>(packet.data()).header_size(), 0, mtu, room,
             [](uint8_t* fragment, size_t size, size_t offset, bool is_last) {
               auto& ip = HeaderAt<Ipv4Header>(fragment);
               if (offset != 0) BlankUncopiedOptions(ip);
               const bool more = !is_last || (ip.fragment & Ipv4Header::kMoreFragments) != 0;
               // An offset that would wrap stays at the end, where no host reassembles it.
               ip.fragment = std::min<size_t>((ip.fragment & Ipv4Header::kOffset) + offset / 8,
                                              Ipv4Header::kOffset) |
                             (more ? Ipv4Header::kMoreFragments : 0);
               ip.total_length = size;
               UpdateChecksum(ip);
             });
}

}  // namespace roost
