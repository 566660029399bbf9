#include "lib/net/reassembly.h"

#include <algorithm>

#include "lib/net/checksum.h"
#include "lib/net/flow_key.h"

namespace roost {

std::optional<Reassembler::Piece> Reassembler::Parse(Bytes fragment) {
  if (!IsV6(fragment)) {
    const auto& ip = HeaderAt<Ipv4Header>(fragment.data());
    return Piece{{ip.source, ip.destination, ip.identification, ip.protocol},
                 size_t{8} * (ip.fragment & Ipv4Header::kOffset),
                 (ip.fragment & Ipv4Header::kMoreFragments) == 0,
                 fragment.subspan(ip.header_size())};
  }
  const auto& ip = HeaderAt<Ipv6Header>(fragment.data());
  uint8_t next = ip.protocol;
  for (size_t at = sizeof(ip); at + sizeof(Ipv6FragmentHeader) <= fragment.size();) {
    if (next == protocol::kFragment) {
      const auto& header = HeaderAt<Ipv6FragmentHeader>(&fragment[at]);
      return Piece{{ip.source, ip.destination, header.identification, header.protocol},
                   static_cast<size_t>(header.fragment & Ipv6FragmentHeader::kOffset),
                   (header.fragment & Ipv6FragmentHeader::kMoreFragments) == 0,
                   fragment.subspan(at + sizeof(header))};
    }
    if (next != protocol::kHopByHop && next != protocol::kDestinationOptions) break;
    next = fragment[at];
    at += (fragment[at + 1] + 1UL) * 8;
  }
  return std::nullopt;
}

bool Reassembler::Fit(Partial& partial, const Piece& piece) {
  const size_t end = piece.offset + piece.payload.size();
  if (piece.is_last) {
    if (partial.total.value_or(end) != end) return false;
    partial.total = end;
  }
  const auto after = partial.pieces.lower_bound(piece.offset);
  if (after != partial.pieces.end() && after->first < end) {
    return after->first == piece.offset && std::ranges::equal(after->second, piece.payload);
  }
  if (after != partial.pieces.begin() &&
      std::prev(after)->first + std::prev(after)->second.size() > piece.offset) {
    return false;
  }
  partial.pieces.emplace(piece.offset, Datagram(piece.payload.begin(), piece.payload.end()));
  partial.bytes += piece.payload.size();
  const auto& [last_offset, last] = *partial.pieces.rbegin();
  const size_t largest = UINT16_MAX - (piece.identity.source.is_v6() ? 0 : sizeof(Ipv4Header));
  return partial.pieces.size() <= kMostPieces &&
         last_offset + last.size() <= std::min(largest, partial.total.value_or(largest));
}

std::optional<Datagram> Reassembler::Add(Bytes fragment,
                                         std::chrono::steady_clock::time_point now) {
  while (!partials_.empty() && partials_.front().deadline < now) partials_.pop_front();
  const std::optional<Piece> piece = Parse(fragment);
  if (!piece || piece->payload.empty()) return std::nullopt;

  auto partial = std::ranges::find(partials_, piece->identity, &Partial::identity);
  if (partial == partials_.end()) {
    if (partials_.size() == kMostDatagrams) partials_.pop_front();
    partial = partials_.insert(partials_.end(), {piece->identity, now + kPatience});
  }
  if (!Fit(*partial, *piece)) {
    partials_.erase(partial);
    return std::nullopt;
  }
  if (partial->total != partial->bytes) return std::nullopt;

  Datagram whole;
  Append(whole, fragment.first(IsV6(fragment) ? sizeof(Ipv6Header) : sizeof(Ipv4Header)));
  for (const auto& [offset, payload] : partial->pieces) Append(whole, payload);
  if (IsV6(whole)) {
    auto& ip = HeaderAt<Ipv6Header>(whole.data());
    ip.protocol = piece->identity.protocol;
    ip.payload_length = partial->bytes;
  } else {
    auto& ip = HeaderAt<Ipv4Header>(whole.data());
    ip.version_and_length = Ipv4Header::kPlain;
    ip.total_length = whole.size();
    ip.fragment = 0;
    UpdateChecksum(ip);
  }
  partials_.erase(partial);
  return whole;
}

}  // namespace roost
