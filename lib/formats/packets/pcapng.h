// The blocks of a pcapng stream of Ethernet frames, in this machine's byte order.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "lib/net/bytes.h"

namespace roost::pcapng {

struct Frame {
  uint32_t interface;  // They are numbered as they are described.
  std::chrono::system_clock::time_point time;
  Bytes bytes;
  uint32_t length;
  bool outbound;
  std::string_view comment;
};

std::string Section();
std::string Description(std::string_view interface);
std::string Packet(const Frame& frame);
std::string Statistics(uint64_t lost);

// These read such blocks back. The first gives zero until the stream holds a whole one, and the
// others nothing for a block of another type.
size_t SizeOfFirst(std::string_view stream);
std::optional<std::string_view> DescriptionIn(std::string_view block);
std::optional<Frame> PacketIn(std::string_view block);
std::optional<uint64_t> LostIn(std::string_view block);

}  // namespace roost::pcapng
