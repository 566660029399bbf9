#pragma once

#include <optional>

#include "lib/base/status.h"
#include "lib/net/bytes.h"

namespace roost {

// The IP packet in a frame of one of libpcap's link types; empty if it holds none. Nothing for a
// type that is not Ethernet, raw IP or cooked.
std::optional<Bytes> IpInFrame(int link_type, Bytes frame);

Status UnknownLinkType(int link_type);

}  // namespace roost
