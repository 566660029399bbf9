// libpcap reads pcapng only while all interfaces have one link type and one snap length.
#pragma once

#include "lib/formats/packets/packet_file.h"

namespace roost {

std::unique_ptr<PacketReader> NewPcapngReader(Input& input);

}  // namespace roost
