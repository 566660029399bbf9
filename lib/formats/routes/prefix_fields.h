// The ways in which lists write a block of addresses.
#pragma once

#include <span>
#include <string_view>
#include <vector>

#include "lib/base/status.h"
#include "lib/net/address.h"

namespace roost {

bool IsNumber(std::string_view word);

// Whether the word is meant as an address or a prefix, right or wrong.
bool LooksLikeAddress(std::string_view word);

// Whether it is an address, a prefix or a range, host bits or not.
bool IsEntry(std::string_view word);

// Whether two addresses span a subnet, or from one ending in 0 to one ending in 255.
bool LookLikeRange(const IpAddress& low, const IpAddress& high);

// Whether two addresses are in order, and in one /16 or one IPv6 /32.
bool AreNear(const IpAddress& low, const IpAddress& high);

// The fewest prefixes that cover exactly the range.
StatusOr<std::vector<IpPrefix>> CoverRange(std::string_view first, std::string_view last);

// The same for that many addresses.
StatusOr<std::vector<IpPrefix>> CoverCount(std::string_view first, std::string_view count);

// Whether the word could be the address's length or mask, and make more than a host of it.
bool MayWiden(const IpAddress& address, std::string_view word);

// The error for a row that needs its user's word.
Status AskForColumn(std::string_view doubt);

// Reads one block from the front of `words`, and takes its words off: a prefix, an address, an
// address and a netmask, or a range with or without a dash and a length.
StatusOr<std::vector<IpPrefix>> TakeBlock(std::span<const std::string_view>& words);

}  // namespace roost
