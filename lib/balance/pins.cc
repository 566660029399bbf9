#include "lib/balance/pins.h"

#include "lib/route/route.h"

namespace roost::balance {

// Two different paths are drawn by weight, and compared by the load that the flow would give them.
// `roost-plan reproduce` shows that the weights must take both parts.
const WeightedPath* Pins::Lighter(const Paths& paths, uint64_t digest) const {
  std::array<float, kMostPaths> weights;
  const std::span<const WeightedPath> all = paths.all();
  float total = 0;
  for (size_t i = 0; i < all.size(); ++i) {
    const bool takes_flows = all[i].inverse_weight != 0 && next_hops_.IsLive(all[i]);
    total += weights[i] = takes_flows ? 1 / all[i].inverse_weight : 0;
  }
  const auto draw = [&](uint32_t bits) {
    const WeightedPath* drawn = nullptr;
    float rest = static_cast<float>(bits) * 0x1p-32F * total;
    for (size_t i = 0; i < all.size() && (drawn == nullptr || rest >= 0); ++i) {
      if (weights[i] != 0) drawn = &all[i];
      rest -= weights[i];
    }
    if (drawn != nullptr) total -= std::exchange(weights[drawn - all.data()], 0);
    return drawn;
  };
  const uint64_t bits = Mix(digest);
  const WeightedPath* const first = draw(bits);
  const WeightedPath* const second = draw(bits >> 32);
  if (second == nullptr) return first != nullptr ? first : next_hops_.Choose(paths, digest);
  const auto load = [&](const WeightedPath& path) {
    return (static_cast<int32_t>(flows(path.pin)) + 1.0) * path.inverse_weight;
  };
  return load(*second) < load(*first) ? second : first;
}

// A flow leaves a silent gateway only for one that answers.
bool Pins::Keeps(const WeightedPath* held, const WeightedPath* next) const {
  return held != nullptr && next_hops_.link_up(held->interface) &&
         (next == nullptr || !next_hops_.IsLive(*next));
}

// After an overflow, a flow with no pin may be running on the path of its hash, and must stay
// there.
template <typename Family>
const WeightedPath* Pins::ChooseFor(const Question<Family>& flow) const {
  return !flow.opens && sides[Family{}].has_overflowed.load(std::memory_order_relaxed)
             ? Hashed(flow).path
             : Lighter(flow.paths, flow.digest);
}

template <typename Family>
Steered Pins::Follow(const Question<Family>& flow) const {
  const PinTable<Family>& table = sides[Family{}].table.Read();
  const PinPath held =
      table.record(table.Find(flow.key, flow.digest)).path.load(std::memory_order_relaxed);
  const WeightedPath* const path = flow.paths.Find(held != 0 ? held : claims.Find(flow.digest));
  if (path != nullptr && next_hops_.IsLive(*path)) return {path, true};
  const Steered hashed = Hashed(flow);
  return Keeps(path, hashed.path) ? Steered{path, true} : hashed;
}

template <typename Family>
Steered Pins::Foresee(const Question<Family>& flow) const {
  const Side<Family>& side = sides[Family{}];
  const Steered followed = Follow(flow);
  if (followed.pinned) return followed;
  if (side.table.Read().Find(flow.key, flow.digest) != 0) return {Lighter(flow.paths, flow.digest)};
  const bool full =
      side.taken.load(std::memory_order_relaxed) >= side.limit.load(std::memory_order_relaxed);
  return {full ? followed.path : ChooseFor(flow), false, full};
}

template <typename Family>
Steered Pins::Claim(const Question<Family>& flow,
                    absl::FunctionRef<bool(const Claimed<Family>&)> submit) {
  Side<Family>& side = sides[Family{}];
  const uint32_t limit = side.limit.load(std::memory_order_relaxed);
  // The first look spares a full table's line the writes.
  if (side.taken.load(std::memory_order_relaxed) < limit) {
    const WeightedPath* const chosen = ChooseFor(flow);
    if (chosen == nullptr) return {nullptr};
    bool staked = false;
    const PinPath claim = side.taken.fetch_add(1, std::memory_order_relaxed) < limit
                              ? claims.Stake(flow.digest, chosen->pin, staked)
                              : 0;
    if (staked) {
      Count(claim, 1);
      if (submit({flow.key, claim})) return {chosen, true};
      Count(claim, -1);
      claims.Clear(flow.digest, claim);
    }
    side.taken.fetch_sub(1, std::memory_order_relaxed);
    if (!staked && claim != 0) return Follow(flow);
  }
  if (side.overflowed_at.load(std::memory_order_relaxed) != flow.now ||
      !side.has_overflowed.load(std::memory_order_relaxed)) {
    side.overflowed_at.store(flow.now, std::memory_order_relaxed);
    side.has_overflowed.store(true, std::memory_order_relaxed);
  }
  return {Hashed(flow).path, false, true};
}

template <typename Family>
Steered Pins::Steer(const Question<Family>& flow,
                    absl::FunctionRef<bool(const Claimed<Family>&)> submit) {
  const Side<Family>& side = sides[Family{}];
  const PinTable<Family>& table = side.table.Read();
  Pin<Family>& pin = table.record(table.Find(flow.key, flow.digest));
  // The exchange fails only if another worker has moved the flow, or the writer has removed it.
  for (PinPath held = pin.path.load(std::memory_order_relaxed); held != 0;) {
    pin.Refresh(flow.now);
    const WeightedPath* const path = flow.paths.Find(held);
    if (path != nullptr && next_hops_.IsLive(*path)) return {path, true};
    const WeightedPath* const next = Lighter(flow.paths, flow.digest);
    if (Keeps(path, next)) return {path, true};
    if (next == nullptr || side.frozen.load(std::memory_order_relaxed)) return Hashed(flow);
    if (!pin.path.compare_exchange_strong(held, next->pin, std::memory_order_relaxed)) continue;
    Count(held, -1);
    Count(next->pin, 1);
    return {next, true};
  }
  return claims.Find(flow.digest) != 0 ? Follow(flow) : Claim(flow, submit);
}

template <typename Family>
void Pins::Honour(const Claimed<Family>& claimed, track::Ticks now) {
  Side<Family>& side = sides[Family{}];
  const uint64_t digest = Digest(claimed.key);
  if (side.table->Find(claimed.key, digest) == 0 &&
      side.table->Insert(claimed.key, digest, claimed.path, now))
    return;
  Count(claimed.path, -1);
  side.taken.fetch_sub(1, std::memory_order_relaxed);
}

template <typename Family>
bool Pins::Restore(const FlowKey<Family>& key, PinPath path, track::Ticks seen) {
  Side<Family>& side = sides[Family{}];
  if (side.taken >= side.limit) return false;
  ++side.taken;
  Count(path, 1);
  Honour(Claimed<Family>{key, path}, seen);
  return true;
}

template <typename Family>
void Pins::Remove(uint32_t number) {
  PinTable<Family>& table = *sides[Family{}].table;
  Count(table.Remove(number, Digest(table.record(number).key)), -1);
}

template <typename Family>
void Pins::Recycle(uint32_t number) {
  sides[Family{}].table->Recycle(number);
  sides[Family{}].taken.fetch_sub(1, std::memory_order_relaxed);
}

template Steered Pins::Steer(const Question<Ipv4>&, absl::FunctionRef<bool(const Claimed<Ipv4>&)>);
template Steered Pins::Follow(const Question<Ipv4>&) const;
template Steered Pins::Foresee(const Question<Ipv4>&) const;
template void Pins::Honour(const Claimed<Ipv4>&, track::Ticks);
template bool Pins::Restore(const FlowKey<Ipv4>&, PinPath, track::Ticks);
template void Pins::Remove<Ipv4>(uint32_t);
template void Pins::Recycle<Ipv4>(uint32_t);
template Steered Pins::Steer(const Question<Ipv6>&, absl::FunctionRef<bool(const Claimed<Ipv6>&)>);
template Steered Pins::Follow(const Question<Ipv6>&) const;
template Steered Pins::Foresee(const Question<Ipv6>&) const;
template void Pins::Honour(const Claimed<Ipv6>&, track::Ticks);
template bool Pins::Restore(const FlowKey<Ipv6>&, PinPath, track::Ticks);
template void Pins::Remove<Ipv6>(uint32_t);
template void Pins::Recycle<Ipv6>(uint32_t);

}  // namespace roost::balance
