#include "lib/formats/routes/coverage.h"

#include <algorithm>
#include <array>
#include <cmath>

namespace roost {

template <typename Family>
void Coverage::Side<Family>::Compact() {
  if (!std::ranges::is_sorted(entries)) std::ranges::sort(entries);
  compacted = 0;
  for (size_t i = 0; i < entries.size(); ++i) {
    const Entry entry = entries[i];
    const bool is_last = i + 1 == entries.size() || entries[i + 1].address != entry.address ||
                         entries[i + 1].length() != entry.length();
    if (is_last && entry.rest % 2 == 0)
      entries[compacted++] = {entry.address, static_cast<uint32_t>(entry.length())
                                                 << kOrderBits << 1};
  }
  entries.resize(compacted);
}

void Coverage::Add(const RouteRecord& record) {
  const IpPrefix meant =
      record.route.target.nexthops.empty() ? Unmapped(record.route.prefix) : record.route.prefix;
  WithFamily(meant.is_v6(), [&](auto family) {
    auto& side = sides_[family];
    const auto prefix = meant.As(family);
    const auto order = static_cast<uint32_t>(side.entries.size() - side.compacted + 1);
    const uint32_t withdrawn = record.kind == RouteRecord::kWithdraw ? 1 : 0;
    side.entries.push_back({prefix.address.number(),
                            (uint32_t{prefix.length} << kOrderBits | order) << 1 | withdrawn});
    if (order + 1 == 1U << kOrderBits) side.Compact();
  });
}

long double Coverage::Addresses(bool is_v6) {
  return WithFamily(is_v6, [&]<typename Family>(Family family) {
    Side<Family>& side = sides_[family];
    side.Compact();
    std::array<uint64_t, Family::kBits + 1> by_length{};
    std::optional<typename Family::Number>
        covered;  // Up to here. A prefix comes before those inside it.
    for (const auto& entry : side.entries) {
      if (covered && entry.address <= *covered) continue;
      covered = entry.address | ~NetworkMask<Family>(entry.length());
      ++by_length[entry.length()];
    }
    long double total = 0;
    for (int length = Family::kBits; length >= 0; --length)
      total += std::ldexp(static_cast<long double>(by_length[length]), Family::kBits - length);
    return total;
  });
}

}  // namespace roost
