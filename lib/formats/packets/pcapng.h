// Writes the blocks of a pcapng stream of one Ethernet interface.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

#include "lib/net/bytes.h"

namespace roost::pcapng {

std::string Start(std::string_view interface);
std::string Packet(Bytes frame, uint32_t length, std::chrono::system_clock::time_point time,
                   bool outbound);
std::string Statistics(uint64_t lost);

}  // namespace roost::pcapng
