#include "lib/net/icmp.h"

#include <algorithm>
#include <array>
#include <string_view>

#include "lib/net/checksum.h"
#include "lib/net/transport.h"

namespace roost {
namespace {

struct TypeAndCode {
  bool operator==(const TypeAndCode&) const = default;

  uint8_t type;
  uint8_t code;
};

struct ErrorKind {
  TypeAndCode v4;
  TypeAndCode v6;
  std::string_view text;
};

// By IcmpError. The codes are those that Linux sends.
constexpr std::array<ErrorKind, 11> kErrors = {{
    {{0, 0}, {0, 0}, ""},
    {{3, 0}, {1, 0}, "no route"},
    {{3, 1}, {1, 0}, "host unreachable"},
    {{3, 1}, {1, 3}, "host unreachable"},
    {{3, 13}, {1, 1}, "prohibited"},
    {{3, 0}, {1, 2}, "beyond the scope of the source"},
    {{3, 3}, {1, 4}, "port unreachable"},
    {{3, 2}, {4, 1}, "protocol unreachable"},
    {{3, 4}, {2, 0}, "packet too big"},
    {{11, 0}, {3, 0}, "time exceeded"},
    {{12, 0}, {4, 0}, "parameter problem"},
}};

bool IsErrorType(bool is_v6, uint8_t type) {
  constexpr uint8_t kV6Redirect = 137;
  constexpr uint8_t kLastKnownV4 = 18;
  if (is_v6) return type < 128 || type == kV6Redirect;
  return type == 3 || type == 4 || type == 5 || type == 11 || type == 12 || type > kLastKnownV4;
}

template <typename Family>
uint64_t SumOf(const IpHeader<Family>& ip, Bytes icmp) {
  return Sum(icmp) + (Family::kIsV6 ? PseudoHeaderSum(ip, protocol::kIcmpv6, icmp.size()) : 0);
}

void Fill(Ipv4Header& ip, const IcmpMessage& message, size_t size, uint16_t identification) {
  ip = {Ipv4Header::kPlain,
        message.traffic_class,
        size,
        identification,
        0,
        message.hop_limit,
        protocol::kIcmp,
        0,
        message.source.As<Ipv4>(),
        message.destination.As<Ipv4>()};
  UpdateChecksum(ip);
}

void Fill(Ipv6Header& ip, const IcmpMessage& message, size_t size, uint16_t /*identification*/) {
  ip = {6U << 28 | message.traffic_class << 20,
        size - sizeof(ip),
        protocol::kIcmpv6,
        message.hop_limit,
        message.source.As<Ipv6>(),
        message.destination.As<Ipv6>()};
}

}  // namespace

bool IcmpMessage::IsError() const { return IsErrorType(is_v6(), type); }

template <typename Family>
std::optional<FlowKey<Family>> AnswerTo(Bytes packet) {
  if (packet.size() < sizeof(IpHeader<Family>) || !IsWhole<Family>(packet.data(), SIZE_MAX))
    return std::nullopt;
  FlowKey<Family> key;
  const PacketTraits traits = ParseTransport(packet, key);
  if (HasPorts(key.protocol) && !traits.Has(PacketTraits::kHasPorts)) return std::nullopt;
  return FlowKey<Family>{key.destination, key.source, key.destination_port, key.source_port,
                         key.protocol};
}

template <typename Family>
std::optional<FlowKey<Family>> AnswerToQuoted(Bytes packet, const FlowKey<Family>& key,
                                              const PacketTraits& traits) {
  const size_t quote = traits.transport_offset + sizeof(IcmpHeader);
  if (!traits.Has(PacketTraits::kHasIcmpType) || traits.is_odd() ||
      !IsErrorType(Family::kIsV6, traits.detail) || quote > packet.size())
    return std::nullopt;
  const std::optional<FlowKey<Family>> answer = AnswerTo<Family>(packet.subspan(quote));
  return answer && answer->destination == key.destination ? answer : std::nullopt;
}

template std::optional<FlowKey<Ipv4>> AnswerTo(Bytes);
template std::optional<FlowKey<Ipv6>> AnswerTo(Bytes);
template std::optional<FlowKey<Ipv4>> AnswerToQuoted(Bytes, const FlowKey<Ipv4>&,
                                                     const PacketTraits&);
template std::optional<FlowKey<Ipv6>> AnswerToQuoted(Bytes, const FlowKey<Ipv6>&,
                                                     const PacketTraits&);

std::optional<IcmpMessage> ParseIcmp(Bytes packet) {
  return WithFamily(IsV6(packet), [&]<typename Family>(Family) -> std::optional<IcmpMessage> {
    FlowKey<Family> key;
    const PacketTraits traits = ParseTransport(packet, key);
    if (!traits.Has(PacketTraits::kHasIcmpType) || traits.Has(PacketTraits::kFragment)) return {};
    const auto& ip = HeaderAt<IpHeader<Family>>(packet.data());
    const Bytes icmp = packet.subspan(traits.transport_offset);
    if (icmp.size() < sizeof(IcmpHeader) || !SumsRight(SumOf<Family>(ip, icmp))) return {};
    const auto& header = HeaderAt<IcmpHeader>(icmp.data());
    return IcmpMessage{ip.source,   ip.destination, ip.hop_limit, ip.traffic_class(),
                       header.type, header.code,    header.rest,  icmp.subspan(sizeof(header))};
  });
}

Datagram BuildIcmp(const IcmpMessage& message, uint16_t identification) {
  return WithFamily(message.is_v6(), [&]<typename Family>(Family) {
    constexpr size_t kIpSize = sizeof(IpHeader<Family>);
    Datagram packet(kIpSize + sizeof(IcmpHeader) + message.body.size());
    std::ranges::copy(message.body, packet.begin() + kIpSize + sizeof(IcmpHeader));
    auto& ip = HeaderAt<IpHeader<Family>>(packet.data());
    Fill(ip, message, packet.size(), identification);
    auto& header = HeaderAt<IcmpHeader>(&packet[kIpSize]);
    header = {message.type, message.code, 0, message.rest};
    StoreChecksum(header.checksum, SumOf<Family>(ip, Bytes(packet).subspan(kIpSize)));
    return packet;
  });
}

IcmpMessage EchoRequest(const IpAddress& source, const IpAddress& destination, uint32_t rest,
                        Bytes body) {
  return {.source = source,
          .destination = destination,
          .type = static_cast<uint8_t>(source.is_v6() ? 128 : 8),
          .rest = rest,
          .body = body};
}

IcmpMessage EchoReply(const IcmpMessage& request) {
  return {.source = request.destination,
          .destination = request.source,
          .traffic_class = request.traffic_class,
          .type = static_cast<uint8_t>(request.is_v6() ? 129 : 0),
          .rest = request.rest,
          .body = request.body};
}

bool DeservesError(Bytes offender) {
  if (!SourceOf(offender).IsUnicast() || !DestinationOf(offender).IsUnicast()) return false;
  return WithFamily(IsV6(offender), [&]<typename Family>(Family) {
    FlowKey<Family> key;
    const PacketTraits traits = ParseTransport(offender, key);
    if (traits.Has(PacketTraits::kLaterFragment)) return Family::kIsV6;
    if (key.protocol != kIcmpOf<Family>) return true;
    return traits.Has(PacketTraits::kHasIcmpType) && !IsErrorType(Family::kIsV6, traits.detail);
  });
}

IcmpMessage ErrorAbout(Bytes offender, IcmpError error, uint32_t parameter) {
  constexpr size_t kLargestV4 = 576;
  constexpr uint8_t kInternetworkControl = 0xc0;
  const bool is_v6 = IsV6(offender);
  const ErrorKind& kind = kErrors[static_cast<size_t>(error)];
  const TypeAndCode numbers = is_v6 ? kind.v6 : kind.v4;
  const size_t room =
      (is_v6 ? Ipv6Header::kLeastMtu - sizeof(Ipv6Header) : kLargestV4 - sizeof(Ipv4Header)) -
      sizeof(IcmpHeader);
  if (!is_v6 && error == IcmpError::kBadHeader) parameter <<= 24;
  if (!is_v6 && error == IcmpError::kUnknownProtocol) parameter = 0;
  return {.source = {},
          .destination = SourceOf(offender),
          .traffic_class = static_cast<uint8_t>(is_v6 ? 0 : kInternetworkControl),
          .type = numbers.type,
          .code = numbers.code,
          .rest = parameter,
          .body = offender.first(std::min(offender.size(), room))};
}

std::optional<uint32_t> QuotedEcho(const IcmpMessage& error) {
  return WithFamily(error.is_v6(), [&]<typename Family>(Family) -> std::optional<uint32_t> {
    if (error.body.size() < sizeof(IpHeader<Family>)) return {};
    FlowKey<Family> key;
    const PacketTraits traits = ParseTransport(error.body, key);
    if (!traits.Has(PacketTraits::kHasIcmpType) || traits.detail != (Family::kIsV6 ? 128 : 8) ||
        traits.transport_offset + sizeof(IcmpHeader) > error.body.size()) {
      return {};
    }
    return HeaderAt<IcmpHeader>(&error.body[traits.transport_offset]).rest;
  });
}

std::string DescribeError(const IcmpMessage& error) {
  const TypeAndCode numbers = {error.type, error.code};
  for (const ErrorKind& kind : std::span(kErrors).subspan(1)) {
    if ((error.is_v6() ? kind.v6 : kind.v4) == numbers) return std::string(kind.text);
  }
  return fmt::format("ICMP type {} code {}", error.type, error.code);
}

}  // namespace roost
