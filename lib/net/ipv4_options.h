// IPv4 options. Roost checks them and passes them on unchanged.
#pragma once

#include <cstdint>
#include <span>

#include "lib/net/headers.h"

namespace roost {

struct OptionsCheck {
  enum Result : uint8_t { kFine, kMalformed, kSourceRoute };

  Result result = kFine;
  uint8_t pointer = 0;  // To the malformed option, from the start of the header.
};

// The whole header must be readable.
OptionsCheck CheckOptions(const Ipv4Header& ip);

// Overwrites with no-operations the options that only a first fragment carries (RFC 791).
void BlankUncopiedOptions(Ipv4Header& ip);

}  // namespace roost
