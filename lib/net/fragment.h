// Cuts a packet into fragments.
#pragma once

#include <absl/functional/function_ref.h>

#include <cstddef>
#include <cstdint>

#include "lib/net/headers.h"

namespace roost {

// Gives room for a fragment of this many bytes, or null, which ends the cutting.
using FragmentRoom = absl::FunctionRef<uint8_t*(size_t)>;

// An IPv4 packet may itself be a fragment. An IPv6 packet is one that Roost made: it has no
// extension headers, and takes `identification`. Returns whether all fragments had room.
bool Fragment(Bytes packet, size_t mtu, uint32_t identification, FragmentRoom room);

}  // namespace roost
