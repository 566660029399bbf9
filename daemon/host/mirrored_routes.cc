#include "daemon/host/mirrored_routes.h"

#include "lib/base/memory.h"

namespace roost {

std::optional<Target> MirroredRoutes::Find(const Identity& identity) const {
  const GroupId group = WithFamily(identity.first.is_v6(), [&]<typename Family>(Family family) {
    return routes_.ribs[family].Find(KeyOf<Family>(identity));
  });
  if (group == kNoRoute) return std::nullopt;
  return routes_.groups.target(group);
}

// A load that is about to be refused holds all the spare memory for a moment, so one more allowance
// is taken from the reserve.
Status MirroredRoutes::Admit(bool is_v6) {
  constexpr size_t kAllowance = 4096;
  if ((is_v6 ? routes_.ribs.v6.census().routes : routes_.ribs.v4.census().routes) >= kMostRoutes)
    return TooManyRoutes();
  if (allowance_ == 0 && Clock::now() >= next_look_) {
    const bool spare = transactions_.CanGrow();
    if (spare || !on_credit_) allowance_ = kAllowance;
    on_credit_ = !spare;
    if (allowance_ == 0) next_look_ = Clock::now() + std::chrono::seconds(1);
  }
  if (allowance_ == 0) return memory::Shortage();
  --allowance_;
  return OkStatus();
}

Status MirroredRoutes::Set(const Identity& identity, const std::optional<Target>& target,
                           HeldGroups& groups) {
  return WithFamily(identity.first.is_v6(), [&]<typename Family>(Family family) {
    const RouteKey<Family> key = KeyOf<Family>(identity);
    const GroupId before = routes_.ribs[family].Find(key);
    if (target && before == kNoRoute) RETURN_IF_ERROR(Admit(Family::kIsV6));
    const StatusOr<GroupId> group = target ? groups.Take(*target) : kNoRoute;
    const GroupId after = group.value_or(kNoRoute);
    if (after == before) return group.status();
    try {
      routes_.Set(key, after);
    } catch (const std::bad_alloc&) {
      return memory::Shortage();
    }
    ++(before == kNoRoute ? tally_.added : after == kNoRoute ? tally_.removed : tally_.changed);
    return group.status();
  });
}

}  // namespace roost
