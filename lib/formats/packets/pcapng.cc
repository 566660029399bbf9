#include "lib/formats/packets/pcapng.h"

#include <algorithm>
#include <array>

namespace roost::pcapng {
namespace {

constexpr uint32_t kInterfaceBlock = 1;
constexpr uint32_t kStatisticsBlock = 5;
constexpr uint32_t kPacketBlock = 6;

constexpr uint16_t kCommentOption = 1;
constexpr uint16_t kNameOption = 2;
constexpr uint16_t kFlagsOption = 2;
constexpr uint16_t kLostOption = 7;
constexpr uint32_t kInbound = 1;
constexpr uint32_t kOutbound = 2;

// A type and a length come before the body, and the length again after it.
constexpr size_t kAroundBody = 12;

// In this machine's byte order, which the section's header declares.
template <typename... Numbers>
std::string Fields(Numbers... numbers) {
  std::string bytes;
  (bytes.append(reinterpret_cast<const char*>(&numbers), sizeof(numbers)), ...);
  return bytes;
}

std::string Padded(std::string_view bytes) {
  return std::string(bytes).append(-bytes.size() % 4, '\0');
}

std::string Option(uint16_t code, std::string_view value) {
  return value.empty() ? "" : Fields(code, static_cast<uint16_t>(value.size())) + Padded(value);
}

std::string Block(uint32_t type, std::string body, const std::string& options = "") {
  if (!options.empty()) body += options + Fields(uint32_t{0});
  const auto size = static_cast<uint32_t>(body.size() + kAroundBody);
  return Fields(type, size) + body + Fields(size);
}

std::string InterfaceAndTime(uint32_t interface, std::chrono::system_clock::time_point time) {
  const uint64_t microseconds = time.time_since_epoch() / std::chrono::microseconds(1);
  return Fields(interface, static_cast<uint32_t>(microseconds >> 32),
                static_cast<uint32_t>(microseconds));
}

// Nothing unless the block has that type, and so many bytes of body.
std::optional<std::string_view> BodyOf(std::string_view block, uint32_t type, size_t least) {
  if (block.size() < kAroundBody + least || LoadRaw<uint32_t>(block.data()) != type)
    return std::nullopt;
  return block.substr(8, block.size() - kAroundBody);
}

// The options start at `at`.
std::string_view OptionIn(std::string_view body, size_t at, uint16_t code) {
  while (at + 4 <= body.size()) {
    const size_t size = LoadRaw<uint16_t>(&body[at + 2]);
    if (LoadRaw<uint16_t>(&body[at]) == code) return body.substr(at + 4, size);
    at += 4 + size + -size % 4;
  }
  return {};
}

}  // namespace

std::string Section() {
  constexpr uint32_t kSection = 0x0a0d0d0a;
  constexpr uint32_t kByteOrder = 0x1a2b3c4d;
  return Block(kSection, Fields(kByteOrder, uint16_t{1}, uint16_t{0}, int64_t{-1}));
}

std::string Description(std::string_view interface) {
  constexpr uint16_t kEthernet = 1;
  return Block(kInterfaceBlock, Fields(kEthernet, uint16_t{0}, uint32_t{UINT16_MAX}),
               Option(kNameOption, interface));
}

std::string Packet(const Frame& frame) {
  return Block(kPacketBlock,
               InterfaceAndTime(frame.interface, frame.time) +
                   Fields(static_cast<uint32_t>(frame.bytes.size()), frame.length) +
                   Padded({reinterpret_cast<const char*>(frame.bytes.data()), frame.bytes.size()}),
               Option(kFlagsOption, Fields(frame.outbound ? kOutbound : kInbound)) +
                   Option(kCommentOption, frame.comment));
}

std::string Statistics(uint64_t lost) {
  return Block(kStatisticsBlock, InterfaceAndTime(0, std::chrono::system_clock::now()),
               Option(kLostOption, Fields(lost)));
}

size_t SizeOfFirst(std::string_view stream) {
  if (stream.size() < kAroundBody) return 0;
  const size_t size = std::max<size_t>(kAroundBody, LoadRaw<uint32_t>(&stream[4]));
  return size <= stream.size() ? size : 0;
}

std::optional<std::string_view> DescriptionIn(std::string_view block) {
  const std::optional<std::string_view> body = BodyOf(block, kInterfaceBlock, 8);
  return body ? std::optional(OptionIn(*body, 8, kNameOption)) : std::nullopt;
}

std::optional<Frame> PacketIn(std::string_view block) {
  constexpr size_t kHead = 20;
  const std::optional<std::string_view> body = BodyOf(block, kPacketBlock, kHead);
  if (!body) return std::nullopt;
  const auto [interface, high, low, size, length] = LoadRaw<std::array<uint32_t, 5>>(body->data());
  const std::string_view bytes = body->substr(kHead, size);
  const size_t options = kHead + size + -size_t{size} % 4;
  // A time beyond this would overflow the clock.
  const std::chrono::microseconds time((uint64_t{high} << 32 | low) % (uint64_t{1} << 53));
  return Frame{interface,
               std::chrono::system_clock::time_point(time),
               {reinterpret_cast<const uint8_t*>(bytes.data()), bytes.size()},
               length,
               OptionIn(*body, options, kFlagsOption) == Fields(kOutbound),
               OptionIn(*body, options, kCommentOption)};
}

std::optional<uint64_t> LostIn(std::string_view block) {
  const std::string_view lost =
      OptionIn(BodyOf(block, kStatisticsBlock, 0).value_or(""), 12, kLostOption);
  return lost.size() == sizeof(uint64_t) ? std::optional(LoadRaw<uint64_t>(lost.data()))
                                         : std::nullopt;
}

}  // namespace roost::pcapng
