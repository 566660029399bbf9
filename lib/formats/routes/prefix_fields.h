// The ways in which lists write a block of addresses.
#pragma once

#include <span>
#include <string_view>
#include <vector>

#include "lib/base/status.h"
#include "lib/net/address.h"

namespace roost {

// Whether the word is meant as an address or a prefix, right or wrong.
bool LooksLikeAddress(std::string_view word);

// The fewest prefixes that cover exactly the range.
StatusOr<std::vector<IpPrefix>> CoverRange(std::string_view first, std::string_view last);

// Reads one block from the front of `words`, and takes its words off: a prefix, an address, an
// address and a netmask, or a range with or without a dash and a length.
StatusOr<std::vector<IpPrefix>> TakeBlock(std::span<const std::string_view>& words);

}  // namespace roost
