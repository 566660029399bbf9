#include "lib/net/ipv4_options.h"

#include <algorithm>

namespace roost {
namespace {

constexpr uint8_t kEnd = 0;
constexpr uint8_t kNoOperation = 1;
constexpr uint8_t kCopied = 0x80;
constexpr uint8_t kLooseSourceRoute = 131;
constexpr uint8_t kStrictSourceRoute = 137;

// Calls visit(offset, length) for each option. Returns the offset of a malformed one, or zero.
template <typename Visit>
size_t ForEachOption(const Ipv4Header& ip, const Visit& visit) {
  const Bytes header = {BytesOf(ip).data(), ip.header_size()};
  for (size_t at = sizeof(ip); at < header.size() && header[at] != kEnd;) {
    if (header[at] == kNoOperation) {
      ++at;
      continue;
    }
    const size_t length = at + 1 < header.size() ? header[at + 1] : 0;
    if (length < 2 || at + length > header.size()) return at;
    visit(at, length);
    at += length;
  }
  return 0;
}

}  // namespace

OptionsCheck CheckOptions(const Ipv4Header& ip) {
  const uint8_t* const header = BytesOf(ip).data();
  bool source_routed = false;
  const size_t malformed = ForEachOption(ip, [&](size_t at, size_t /*length*/) {
    source_routed |= header[at] == kLooseSourceRoute || header[at] == kStrictSourceRoute;
  });
  if (malformed != 0) return {OptionsCheck::kMalformed, static_cast<uint8_t>(malformed)};
  return {source_routed ? OptionsCheck::kSourceRoute : OptionsCheck::kFine};
}

void BlankUncopiedOptions(Ipv4Header& ip) {
  auto* const header = reinterpret_cast<uint8_t*>(&ip);
  ForEachOption(ip, [&](size_t at, size_t length) {
    if ((header[at] & kCopied) == 0) std::fill_n(header + at, length, kNoOperation);
  });
}

}  // namespace roost
