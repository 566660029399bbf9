#include "lib/net/offload.h"

#include <algorithm>
#include <cstring>

#include "lib/base/intrinsics.h"
#include "lib/net/checksum.h"
#include "lib/net/frame.h"

namespace roost {
namespace {

struct TcpHeader {
  static constexpr uint8_t kOnlyFirst = 0x80;                  // Congestion window reduced.
  static constexpr uint8_t kOnlyLast = tcp_flag::kFin | 0x08;  // And push.

  size_t size() const { return size_t{4} * (words >> 4); }

  Big<uint32_t> ports;
  Big<uint32_t> sequence;
  Big<uint32_t> acknowledgement;
  uint8_t words;
  uint8_t flags;
  Big<uint16_t> window;
  Big<uint16_t> checksum;
  Big<uint16_t> urgent;
};

struct UdpHeader {
  Big<uint32_t> ports;
  Big<uint16_t> length;
  Big<uint16_t> checksum;
};

struct GreHeader {
  static constexpr uint8_t kProtocol = 47;
  static constexpr uint8_t kHasChecksum = 0x80;

  uint8_t flags;
  std::array<uint8_t, 3> rest;
  Big<uint16_t> checksum;
};

// To UDP, zero means that there is none.
void StoreNonzeroChecksum(Big<uint16_t>& field, uint64_t sum) {
  StoreChecksum(field, sum);
  if (field == 0) field = 0xffff;
}

uint64_t PseudoSumOf(Bytes packet, uint8_t protocol, size_t length) {
  return IsV6(packet) ? PseudoHeaderSum(HeaderAt<Ipv6Header>(packet.data()), protocol, length)
                      : PseudoHeaderSum(HeaderAt<Ipv4Header>(packet.data()), protocol, length);
}

// The sum of the pseudo-header that an unfinished checksum holds, less the length. Unlike our own
// it has the final address of a packet with a routing header.
uint64_t SeedOf(Bytes transport, size_t field) {
  return uint64_t{LoadRaw<uint16_t>(&transport[field])} + SwapBytes<uint16_t>(~transport.size());
}

// Makes the header that of a packet of `size` bytes, which comes `number` after its own.
void Resize(uint8_t* header, size_t size, uint32_t number) {
  if (IsV6({header, 1})) {
    HeaderAt<Ipv6Header>(header).payload_length = size - sizeof(Ipv6Header);
    return;
  }
  auto& ip = HeaderAt<Ipv4Header>(header);
  ip.total_length = size;
  ip.identification = ip.identification + number;
  UpdateChecksum(ip);
}

// Whether it is all one IP packet, with that protocol right behind a fixed header.
template <typename Family>
bool IsPlainly(Bytes packet, uint8_t protocol) {
  if (packet.size() < sizeof(IpHeader<Family>)) return false;
  const auto& ip = HeaderAt<IpHeader<Family>>(packet.data());
  return IsPlain(ip, packet.size()) && ip.packet_size() == packet.size() && ip.protocol == protocol;
}

uint32_t Crc32c(Bytes bytes) {
  uint32_t crc = UINT32_MAX;
  for (const uint8_t byte : bytes) crc = _mm_crc32_u8(crc, byte);
  return ~crc;
}

}  // namespace

void FinishChecksum(std::span<uint8_t> frame, const Offload& offload) {
  constexpr size_t kSctpChecksumOffset = 8;  // Linux has no other way to say that it is SCTP's.
  const bool is_sctp = offload.checksum_offset == kSctpChecksumOffset;
  const size_t field = size_t{offload.checksum_start} + offload.checksum_offset;
  if (field + (is_sctp ? 4 : 2) > frame.size()) return;
  const Bytes covered = frame.subspan(offload.checksum_start);
  if (is_sctp) {
    StoreRaw(&frame[field], uint32_t{0});
    StoreRaw(&frame[field], Crc32c(covered));
  } else {
    // The field holds the sum of the pseudo-header.
    StoreNonzeroChecksum(HeaderAt<Big<uint16_t>>(&frame[field]), Sum(covered));
  }
}

Segments::Segments(Bytes frame, const Offload& offload) : segment_size_(offload.segment_size) {
  if (segment_size_ == 0 || !FindHeaders(frame, offload)) return;
  const size_t field = is_tcp_ ? offsetof(TcpHeader, checksum) : offsetof(UdpHeader, checksum);
  pseudo_sum_ = offload.is_unfinished() ? SeedOf(frame.subspan(transport_), field)
                                        : PseudoSumOf(frame.subspan(ip_), outer_protocol_, 0);
  frame_ = frame;
  next_ = headers_;
}

bool Segments::FindHeaders(Bytes frame, const Offload& offload) {
  const int kind = offload.kind & ~Offload::kWithEcn;
  is_tcp_ = kind == Offload::kTcp4 || kind == Offload::kTcp6;
  const FrameView view = FrameView::Of(frame).value_or(FrameView());
  const auto flow = view.Flow();
  if ((!is_tcp_ && kind != Offload::kUdp) || !flow || flow->second.is_odd()) return false;
  const size_t stated = IsV6(view.payload)
                            ? HeaderAt<Ipv6Header>(view.payload.data()).packet_size()
                            : HeaderAt<Ipv4Header>(view.payload.data()).packet_size();
  if (stated != view.payload.size()) return false;

  outer_protocol_ = flow->first.protocol;
  ip_ = outer_ip_ = frame.size() - stated;
  outer_transport_ = outer_ip_ + flow->second.transport_offset;
  transport_ = offload.is_unfinished() ? offload.checksum_start : outer_transport_;
  const size_t least = is_tcp_ ? sizeof(TcpHeader) : sizeof(UdpHeader);
  if (transport_ + least > frame.size()) return false;
  headers_ = transport_ + (is_tcp_ ? HeaderAt<TcpHeader>(&frame[transport_]).size() : least);
  if (headers_ < transport_ + least) return false;
  if (transport_ != outer_transport_) return FindTunnel(frame);
  return outer_protocol_ == (is_tcp_ ? protocol::kTcp : protocol::kUdp);
}

// Whatever the tunnel's own header is, the inner IP header ends where the checksum starts.
bool Segments::FindTunnel(Bytes frame) {
  const size_t own = outer_protocol_ == protocol::kUdp         ? sizeof(UdpHeader)
                     : outer_protocol_ == GreHeader::kProtocol ? offsetof(GreHeader, checksum)
                                                               : 0;
  const auto holds = [&]<typename Family>(Family) {
    ip_ = transport_ - sizeof(IpHeader<Family>);
    return transport_ >= outer_transport_ + own + sizeof(IpHeader<Family>) &&
           IsPlainly<Family>(frame.subspan(ip_), is_tcp_ ? protocol::kTcp : protocol::kUdp);
  };
  return holds(Ipv4()) || holds(Ipv6());
}

size_t Segments::CutNext(uint8_t* to) {
  const size_t payload = std::min(segment_size_, frame_.size() - next_);
  const std::span cut(to, headers_ + payload);
  std::memcpy(to, frame_.data(), headers_);
  std::memcpy(to + headers_, &frame_[next_], payload);
  next_ += payload;
  FinishTransport(cut, empty());
  Resize(to + ip_, cut.size() - ip_, number_);
  if (ip_ != outer_ip_) FinishTunnel(cut);
  ++number_;
  return cut.size();
}

void Segments::FinishTransport(std::span<uint8_t> cut, bool is_last) const {
  const std::span segment = cut.subspan(transport_);
  const uint64_t pseudo = pseudo_sum_ + SwapBytes<uint16_t>(segment.size());
  if (!is_tcp_) {
    auto& udp = HeaderAt<UdpHeader>(segment.data());
    udp = {udp.ports, segment.size(), 0};
    return StoreNonzeroChecksum(udp.checksum, pseudo + Sum(segment));
  }
  auto& tcp = HeaderAt<TcpHeader>(segment.data());
  tcp.sequence = tcp.sequence + number_ * segment_size_;
  if (number_ != 0) tcp.flags &= ~TcpHeader::kOnlyFirst;
  if (!is_last) tcp.flags &= ~TcpHeader::kOnlyLast;
  tcp.checksum = 0;
  StoreChecksum(tcp.checksum, pseudo + Sum(segment));
}

void Segments::FinishTunnel(std::span<uint8_t> cut) const {
  Resize(&cut[outer_ip_], cut.size() - outer_ip_, number_);
  const std::span tunnel = cut.subspan(outer_transport_);
  if (outer_protocol_ == protocol::kUdp) {
    auto& udp = HeaderAt<UdpHeader>(tunnel.data());
    const bool has_checksum = udp.checksum != 0;
    udp = {udp.ports, tunnel.size(), 0};
    if (!has_checksum) return;
    const uint64_t seed = SeedOf(frame_.subspan(outer_transport_), offsetof(UdpHeader, checksum));
    StoreNonzeroChecksum(udp.checksum, seed + SwapBytes<uint16_t>(tunnel.size()) + Sum(tunnel));
  } else if (outer_protocol_ == GreHeader::kProtocol) {
    auto& gre = HeaderAt<GreHeader>(tunnel.data());
    if ((gre.flags & GreHeader::kHasChecksum) == 0) return;
    gre.checksum = 0;
    StoreChecksum(gre.checksum, Sum(tunnel));
  }
}

Merger::Merger(Bytes first) : first_(first) {
  const FrameView view = FrameView::Of(first).value_or(FrameView());
  if (view.vlan) return;
  WithFamily(view.type == ether_type::kIpv6, [&]<typename Family>(Family) {
    FlowKey<Family> key;
    const std::optional<PacketTraits> traits = view.Parse(key);
    transport_ = sizeof(EthernetHeader) + sizeof(IpHeader<Family>);
    if (!traits || traits->is_odd() || !IsPlainly<Family>(view.payload, protocol::kTcp) ||
        transport_ + sizeof(TcpHeader) > first.size()) {
      return;
    }
    const auto& tcp = HeaderAt<TcpHeader>(&first[transport_]);
    if (tcp.flags != tcp_flag::kAck || tcp.size() < sizeof(tcp) ||
        transport_ + tcp.size() >= first.size()) {
      return;
    }
    size_ = transport_ + tcp.size();
    payload_ = first.size() - size_;
    last_flags_ = tcp.flags;
  });
}

bool Merger::Add(Bytes frame) {
  const bool has_ended =
      payload_ != count_ * (first_.size() - size_) || last_flags_ != tcp_flag::kAck;
  if (size_ == 0 || has_ended || frame.size() <= size_ || frame.size() > first_.size() ||
      payload_ + frame.size() > UINT16_MAX) {
    return false;
  }
  std::array<uint8_t, kMostHeaders> expected;
  std::memcpy(expected.data(), first_.data(), size_);
  Resize(&expected[sizeof(EthernetHeader)], frame.size() - sizeof(EthernetHeader), count_);
  auto& tcp = HeaderAt<TcpHeader>(&expected[transport_]);
  const auto& given = HeaderAt<TcpHeader>(&frame[transport_]);
  tcp.sequence = tcp.sequence + payload_;
  tcp.flags |= given.flags & TcpHeader::kOnlyLast;
  tcp.checksum = given.checksum;
  if (std::memcmp(expected.data(), frame.data(), size_) != 0) return false;
  payload_ += frame.size() - size_;
  last_flags_ = given.flags;
  ++count_;
  return true;
}

Offload Merger::WriteHeaders(std::array<uint8_t, kMostHeaders>& to) const {
  std::memcpy(to.data(), first_.data(), size_);
  const std::span packet = std::span(to).subspan(sizeof(EthernetHeader));
  Resize(packet.data(), size_ + payload_ - sizeof(EthernetHeader), 0);
  auto& tcp = HeaderAt<TcpHeader>(&to[transport_]);
  tcp.flags = last_flags_;
  StoreRaw(&tcp.checksum, Fold(PseudoSumOf(packet, protocol::kTcp, size_ + payload_ - transport_)));
  return {.flags = Offload::kUnfinished,
          .kind = IsV6(packet) ? Offload::kTcp6 : Offload::kTcp4,
          .header_size = static_cast<uint16_t>(size_),
          .segment_size = static_cast<uint16_t>(first_.size() - size_),
          .checksum_start = static_cast<uint16_t>(transport_),
          .checksum_offset = offsetof(TcpHeader, checksum)};
}

}  // namespace roost
