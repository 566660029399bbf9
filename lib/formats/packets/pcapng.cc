#include "lib/formats/packets/pcapng.h"

namespace roost::pcapng {
namespace {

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

// The one option of a block, and the end of its options.
std::string Option(uint16_t code, std::string_view value) {
  return Fields(code, static_cast<uint16_t>(value.size())) + Padded(value) + Fields(uint32_t{0});
}

std::string Block(uint32_t type, const std::string& body) {
  const auto size = static_cast<uint32_t>(body.size() + 12);
  return Fields(type, size) + body + Fields(size);
}

std::string InterfaceAndTime(std::chrono::system_clock::time_point time) {
  const uint64_t microseconds = time.time_since_epoch() / std::chrono::microseconds(1);
  return Fields(uint32_t{0}, static_cast<uint32_t>(microseconds >> 32),
                static_cast<uint32_t>(microseconds));
}

}  // namespace

std::string Start(std::string_view interface) {
  constexpr uint32_t kSection = 0x0a0d0d0a;
  constexpr uint32_t kByteOrder = 0x1a2b3c4d;
  constexpr uint32_t kInterface = 1;
  constexpr uint16_t kEthernet = 1;
  constexpr uint16_t kName = 2;
  return Block(kSection, Fields(kByteOrder, uint16_t{1}, uint16_t{0}, int64_t{-1})) +
         Block(kInterface,
               Fields(kEthernet, uint16_t{0}, uint32_t{UINT16_MAX}) + Option(kName, interface));
}

std::string Packet(Bytes frame, uint32_t length, std::chrono::system_clock::time_point time,
                   bool outbound) {
  constexpr uint32_t kEnhancedPacket = 6;
  constexpr uint16_t kFlags = 2;
  return Block(kEnhancedPacket,
               InterfaceAndTime(time) + Fields(static_cast<uint32_t>(frame.size()), length) +
                   Padded({reinterpret_cast<const char*>(frame.data()), frame.size()}) +
                   Option(kFlags, Fields(uint32_t{outbound ? 2U : 1U})));
}

std::string Statistics(uint64_t lost) {
  constexpr uint32_t kStatistics = 5;
  constexpr uint16_t kDropped = 7;
  return Block(kStatistics,
               InterfaceAndTime(std::chrono::system_clock::now()) + Option(kDropped, Fields(lost)));
}

}  // namespace roost::pcapng
