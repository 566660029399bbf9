#include "daemon/tables/flow_change.h"

#include <algorithm>

#include "daemon/base/log.h"
#include "lib/base/memory.h"
#include "lib/base/text.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost {
namespace {

GroupId GroupOf(cuckoo::Value value) {
  return FlowValue(value).is_configured() ? FlowValue(value).decision().group : kNoRoute;
}

}  // namespace

uint64_t CapacityFor(uint64_t stored, uint64_t capacity) {
  if (stored > capacity)
    LogWarning("there are {} stored flows, so the capacity is that and not {}", stored, capacity);
  return std::max(stored, capacity);
}

Status FlowChange::TooMany(bool is_v6) const {
  return Exhausted(
      "that would be more than {} IPv{} flows, which is the capacity; raise [flows] capacity "
      "in the config, or run 'roostctl flow resize'",
      settings_.capacity, is_v6 ? 6 : 4);
}

Status FlowChange::Stage(const Flow& flow, Origin origin) {
  RETURN_IF_ERROR(CheckGatewayFamily(flow.action.nexthop, flow.tuple.is_v6()));
  ASSIGN_OR_RETURN(const Decision decision, groups_.Take(flow.action));
  WithFamily(flow.tuple.is_v6(), [&](auto family) {
    sides_[family].staged.push_back(
        {flow.tuple.As(family), FlowValue::Configured(decision).bits(), origin});
  });
  // Repeated lines count once, so the exact check waits for the table.
  constexpr size_t kRepeatsAllowed = 1 << 20;
  settings_ = flows_.settings;
  const size_t staged = flow.tuple.is_v6() ? sides_.v6.staged.size() : sides_.v4.staged.size();
  if (options_.fit == Fit::kRequired && staged > 2 * settings_.capacity + kRepeatsAllowed) {
    return TooMany(flow.tuple.is_v6());
  }
  return OkStatus();
}

void FlowChange::StageRemoval(const FlowTuple& tuple) {
  WithFamily(tuple.is_v6(), [&](auto family) {
    sides_[family].staged.push_back({tuple.As(family), cuckoo::kAbsent});
  });
}

template <typename Family>
Status FlowChange::PrepareOne(Side<Family>& side) {
  const auto& [key, after, origin] = side.staged[0];
  const FlowValue before(flows_.table<Family>().Find(key));
  if (after == cuckoo::kAbsent) {
    if (!before.is_configured() && !flows_.generations.IngressOf(before)) {
      return NotFound("there is no flow {}", FlowTuple::Of(key));
    }
    ++side.tally.removed;
  } else if (before.is_configured()) {
    ++(before.bits() == after ? side.tally.unchanged : side.tally.changed);
  } else {
    if (flows_.counts(Family::kIsV6).configured >= settings_.capacity)
      return TooMany(Family::kIsV6);
    ++side.tally.added;
  }
  --side.references[GroupOf(before.bits())];
  ++side.references[GroupOf(after)];
  return OkStatus();
}

// With the staged flows, which all count as added.
template <typename Family>
Task<StatusOr<bool>> FlowChange::Fill(FlowTable<Family>& table, Side<Family>& side) {
  Pacer& pacer = flows_.loop.refusable();
  side.tally = {};
  side.references.clear();
  std::array<cuckoo::InsertHint, kBurst> hints;
  for (size_t i = 0; i < side.staged.size(); ++i) {
    if (i % kBurst == 0) {
      table.Prepare({hints.data(), std::min(kBurst, side.staged.size() - i)},
                    [&](size_t j) { return side.staged[i + j].key; });
    }
    const auto& [key, value, origin] = side.staged[i];
    if (table.size() == settings_.capacity || !table.TryInsert(key, value, 0, hints[i % kBurst])) {
      const cuckoo::Value known = table.Find(key);
      if (known == value) continue;
      if (known != cuckoo::kAbsent) {
        co_return Invalid("{}: the flow {} was given another action before", Describe(origin),
                          FlowTuple::Of(key));
      }
      if (table.size() == settings_.capacity) co_return TooMany(Family::kIsV6);
      if (!PutDraining(table, key, value)) co_return false;
    }
    ++side.references[GroupOf(value)];
    ++side.tally.added;
    co_await pacer.Step();
  }
  co_return true;
}

template <typename Family>
Task<StatusOr<bool>> FlowChange::BuildOverlay(Side<Family>& side) {
  const cuckoo::Options options = {.isa = flows_.table<Family>().options().isa};
  side.overlay = std::make_unique<FlowTable<Family>>(side.staged.size(), SecretSeed(), options);
  CO_ASSIGN_OR_RETURN(const bool filled, co_await Fill(*side.overlay, side));
  const auto compare = [&](const FlowKey<Family>& key, cuckoo::Value value, uint8_t) {
    const FlowValue before(flows_.table<Family>().Find(key));
    if (!before.is_configured()) return;
    --side.references[GroupOf(before.bits())];
    --side.tally.added;
    ++(before.bits() == value ? side.tally.unchanged : side.tally.changed);
  };
  co_await WalkFlows(*side.overlay, flows_.loop, compare);
  if (flows_.counts(Family::kIsV6).configured + side.tally.added > settings_.capacity)
    co_return TooMany(Family::kIsV6);
  co_return filled;
}

template <typename Family>
Task<> FlowChange::PrepareFlush(Side<Family>& side) {
  side.flushes = true;
  const auto count = [&](const FlowKey<Family>&, cuckoo::Value value, uint8_t) {
    if (!FlowValue(value).is_configured()) return;
    --side.references[GroupOf(value)];
    ++side.tally.removed;
  };
  co_await WalkFlows(flows_.table<Family>(), flows_.loop, count);
}

template <typename Family>
Task<StatusOr<bool>> FlowChange::BuildAside(Side<Family>& side) {
  cuckoo::Options options = flows_.table<Family>().options();
  options.placement = settings_.placement;
  options.max_moves = settings_.max_moves;
  options.tags = settings_.tags;
  side.aside.reset();
  Pacer& pacer = flows_.loop.refusable();
  try {
    side.aside = std::make_unique<FlowTable<Family>>(FlowBuckets(settings_.capacity, options),
                                                     SecretSeed(), options);
  } catch (const std::bad_alloc&) {
    co_return At(fmt::format("an {} table for {} flows takes {}, more memory than there is",
                             Family::kIsV6 ? "IPv6" : "IPv4", settings_.capacity,
                             HumanBytes(FlowTableBytes<Family>(settings_.capacity, options))),
                 memory::Shortage());
  }
  FlowTable<Family>& table = *side.aside;
  constexpr size_t kFew = 8;
  if (side.staged.size() + flows_.table<Family>().size() > kFew &&
      !(options_.clear && side.staged.empty()))
    co_await table.Touch(pacer);

  CO_ASSIGN_OR_RETURN(const bool filled, co_await Fill(table, side));
  if (!filled) co_return false;

  bool fits = true;
  bool placed = true;
  const auto keep_configured = [&](const FlowKey<Family>& key, cuckoo::Value value, uint8_t) {
    if (!FlowValue(value).is_configured()) return;
    const cuckoo::Value staged = table.size() == 0 ? cuckoo::kAbsent : table.Find(key);
    if (staged != cuckoo::kAbsent || options_.clear) {
      --side.references[GroupOf(value)];
      side.tally.added -= staged != cuckoo::kAbsent ? 1 : 0;
      ++(staged == cuckoo::kAbsent ? side.tally.removed
         : staged == value         ? side.tally.unchanged
                                   : side.tally.changed);
      return;
    }
    fits = fits && table.size() < settings_.capacity;
    placed = placed && (!fits || PutDraining(table, key, value));
  };
  co_await WalkFlows(flows_.table<Family>(), flows_.loop, keep_configured);
  if (!fits) co_return TooMany(Family::kIsV6);
  side.configured = table.size();

  const auto keep_learned = [&](const FlowKey<Family>& key, cuckoo::Value value, uint8_t mark) {
    if (flows_.generations.IngressOf(FlowValue(value)) && table.size() < settings_.capacity &&
        table.Find(key) == cuckoo::kAbsent) {
      PutDraining(table, key, value, mark);
    }
  };
  if (!options_.clear && flows_.counts(Family::kIsV6).learned != 0) {
    co_await WalkFlows(flows_.table<Family>(), flows_.loop, keep_learned);
  }
  table.DrainStash();
  side.learned = table.size() - side.configured;
  co_return placed;
}

template <typename Family>
Task<Status> FlowChange::PrepareSide(Side<Family>& side) {
  const FlowConfig& now = flows_.settings;
  const bool reshaped =
      std::tie(now.capacity, now.placement, now.max_moves, now.tags) !=
      std::tie(settings_.capacity, settings_.placement, settings_.max_moves, settings_.tags);
  const bool cleared = options_.clear && flows_.table<Family>().size() != 0;
  // An insert is refused only by a full stash, and a new table must be made before the store.
  const bool clogged = !side.staged.empty() && side.staged[0].value != cuckoo::kAbsent &&
                       !DrainSome(flows_.table<Family>());
  if (!reshaped && !cleared && !clogged && side.staged.size() <= (may_edit_in_place ? 1 : 0))
    co_return side.staged.empty() ? OkStatus() : PrepareOne(side);
  if (!reshaped && cleared && side.staged.empty()) {
    co_await PrepareFlush(side);
    co_return OkStatus();
  }
  // An overlay costs workers a second lookup while it lasts.
  constexpr size_t kShareForOverlay = 64;
  const bool overlays = !reshaped && !cleared && !clogged &&
                        side.staged.size() <= settings_.capacity / kShareForOverlay;
  for (bool built = false; !built;) {
    Task<StatusOr<bool>> build = overlays ? BuildOverlay(side) : BuildAside(side);
    CO_ASSIGN_OR_RETURN(built, co_await build);
  }
  co_return OkStatus();
}

Task<Status> FlowChange::Prepare() {
  guard_ = co_await flows_.mutex.Lock();
  serial_ = flows_.generations.serial();
  settings_ = options_.settings.value_or(flows_.settings);
  settings_.capacity = options_.capacity.value_or(flows_.settings.capacity);
  const size_t needed = std::max(sides_.v4.staged.size(), sides_.v6.staged.size());
  if (options_.fit == Fit::kOptional) settings_.capacity = CapacityFor(needed, settings_.capacity);
  enlarges_ = settings_.capacity > flows_.settings.capacity;
  CO_RETURN_IF_ERROR(co_await PrepareSide(sides_.v4));
  CO_RETURN_IF_ERROR(co_await PrepareSide(sides_.v6));
  for (const Tally& side : {sides_.v4.tally, sides_.v6.tally}) {
    tally_ = {tally_.added + side.added, tally_.changed + side.changed,
              tally_.removed + side.removed, tally_.unchanged + side.unchanged};
  }
  co_return OkStatus();
}

Task<> FlowChange::Record(Journal& journal) {
  journal.clear_flows = options_.clear;
  if (settings_.capacity != flows_.settings.capacity && !options_.settings)
    journal.capacity = {flows_.configured_capacity, settings_.capacity};
  FlowRows rows(flows_.groups, journal);
  for (const auto& staged : sides_.v4.staged) {
    rows.Add(FlowTuple::Of(staged.key), staged.value);
    if (journal.full()) co_await journal.Flush();
  }
  for (const auto& staged : sides_.v6.staged) {
    rows.Add(FlowTuple::Of(staged.key), staged.value);
    if (journal.full()) co_await journal.Flush();
  }
}

template <typename Family>
void FlowChange::PutOne(const FlowKey<Family>& key, cuckoo::Value value) {
  const FlowTable<Family>& table = flows_.table<Family>();
  if (table.size() >= settings_.capacity && table.Find(key) == cuckoo::kAbsent)
    flows_.Evict<Family>();
  flows_.Put(key, value);
}

template <typename Family>
Task<> FlowChange::FinishSide(Side<Family>& side) {
  if (side.flushes) co_await flows_.EraseHidden<Family>();
  if (!side.overlay) co_return;
  for (size_t done = 0; done < side.staged.size();) {
    bool starved = false;
    try {
      PutOne(side.staged[done].key, side.staged[done].value);
      ++done;
    } catch (const std::bad_alloc&) {
      starved = true;  // For a table with other hash functions. The overlay holds meanwhile.
    }
    if (starved) co_await flows_.loop.Sleep(std::chrono::seconds(1));
    co_await flows_.loop.Step();
  }
  flows_.tables.flows[Family{}].overlay = nullptr;
  flows_.tables.reclaimer.Republish();
  flows_.tables.reclaimer.Retire(std::move(side.overlay));
}

void FlowChange::Publish() {
  const bool learning_changed = flows_.settings.learn != settings_.learn;
  flows_.settings = settings_;
  ForBothFamilies([&]<typename Family>(Family family) {
    Side<Family>& side = sides_[family];
    if (side.aside) {
      // A change of the appliance's addresses may have outdated them meanwhile.
      flows_.Replace(std::move(side.aside), side.configured,
                     serial_ == flows_.generations.serial() ? side.learned : 0);
    } else if (side.flushes) {
      flows_.Hide(Family::kIsV6);
    } else if (side.overlay) {
      flows_.tables.flows[family].overlay = side.overlay.get();
      flows_.tables.reclaimer.Republish();
    } else if (!side.staged.empty() && side.staged[0].value == cuckoo::kAbsent) {
      flows_.Erase(side.staged[0].key);
    } else if (!side.staged.empty()) {
      PutOne(side.staged[0].key, side.staged[0].value);
    }
    for (const auto& [group, change] : side.references) {
      for (int64_t i = 0; group != kNoRoute && i < change; ++i) flows_.groups.Acquire(group);
    }
  });
  if (learning_changed) flows_.Outdate(*flows_.tables.rules);
}

Task<> FlowChange::Finish() {
  co_await FinishSide(sides_.v4);
  co_await FinishSide(sides_.v6);
  ForBothFamilies([&](auto family) {
    for (const auto& [group, change] : sides_[family].references) {
      for (int64_t i = 0; i > change; --i) flows_.groups.Release(group);
    }
  });
  guard_.reset();
}

Task<> FlowChange::Abandon() {
  sides_ = {};
  guard_.reset();
  co_return;
}

}  // namespace roost
