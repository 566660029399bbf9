// A packet in a few words. None of them is text from the packet.
#pragma once

#include <string>

#include "lib/net/transport.h"

namespace roost {

// "tcp 192.0.2.7:40000 198.51.100.9:443 syn". It starts as `explain` takes it.
std::string Summarise(const FlowTuple& flow, const PacketTraits& traits);

// The same for any Ethernet frame.
std::string SummariseFrame(Bytes frame);

}  // namespace roost
