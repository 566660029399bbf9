#include "lib/formats/routes/coverage.h"

#include <algorithm>
#include <cmath>

namespace roost {

template <typename Family>
void Coverage::Side<Family>::Compact() {
  const auto place = [](const Entry& entry) {
    return std::pair(entry.prefix, uint32_t{entry.order});
  };
  if (!std::ranges::is_sorted(entries, {}, place)) std::ranges::sort(entries, {}, place);
  compacted = 0;
  for (size_t i = 0; i < entries.size(); ++i) {
    const bool is_last = i + 1 == entries.size() || entries[i + 1].prefix != entries[i].prefix;
    if (is_last && !entries[i].withdrawn) entries[compacted++] = {entries[i].prefix};
  }
  entries.resize(compacted);
}

void Coverage::Add(const RouteRecord& record) {
  constexpr size_t kLeastStretch = size_t{1} << 20;
  WithFamily(record.route.prefix.is_v6(), [&](auto family) {
    auto& side = sides_[family];
    const auto order = static_cast<uint32_t>(side.entries.size() - side.compacted + 1);
    side.entries.push_back(
        {record.route.prefix.As(family), order, record.kind == RouteRecord::kWithdraw});
    if (side.entries.size() >= 2 * side.compacted + kLeastStretch) side.Compact();
  });
}

long double Coverage::Addresses(bool is_v6) {
  return WithFamily(is_v6, [&]<typename Family>(Family family) {
    Side<Family>& side = sides_[family];
    side.Compact();
    long double total = 0;
    std::optional<Address<Family>> covered;  // Up to here. A prefix comes before those inside it.
    for (const auto& entry : side.entries) {
      const Prefix<Family>& prefix = entry.prefix;
      if (covered && prefix.address <= *covered) continue;
      covered = prefix.Last();
      total += std::ldexp(1.0L, Family::kBits - prefix.length);
    }
    return total;
  });
}

}  // namespace roost
