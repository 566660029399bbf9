#include "daemon/tables/flows.h"

#include <algorithm>

#include "lib/cuckoo/elastic_table.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost {
namespace {

using std::chrono::milliseconds;

// A mark is the tick in which a flow was learned or last seen to hit, and whether it ever hit.
constexpr uint8_t kHasHit = 0x80;
constexpr uint8_t kTicks = 0x7f;
constexpr int kTicksPerIdleTime = 32;
constexpr milliseconds kShortestTick{250};

// With a pause of a millisecond between turns, a flood of new flows gets a tenth or so of the
// control thread.
constexpr size_t kOffersPerTurn = 512;

}  // namespace

Flows::Flows(Dataplane& dataplane, Groups& shared_groups, Generations& shared_generations,
             Loop& shared_loop, const Config& config)
    : tables(dataplane.tables),
      groups(shared_groups),
      generations(shared_generations),
      loop(shared_loop),
      settings(config.flows),
      configured_capacity(config.flows.capacity),
      mutex(shared_loop),
      inbox_(dataplane.inbox) {
  tables.flow_mark = kHasHit;
}

void Flows::Outdate(RuleSet& rules) {
  generations.learn = settings.learn;
  generations.Outdate(rules, counts_[0].learned + counts_[1].learned != 0);
  for (const bool is_v6 : {false, true}) {
    counts_[is_v6].learned = 0;
    Recount(is_v6, cuckoo::kAbsent, 0);
  }
}

void Flows::Recount(bool is_v6, cuckoo::Value value, int change) {
  Counts& counts = counts_[is_v6];
  if (FlowValue(value).is_configured()) counts.configured += change;
  if (generations.IngressOf(FlowValue(value))) counts.learned += change;
  WithFamily(is_v6, [&](auto family) {
    auto& shared = tables.flows[family];
    const std::pair now(counts.configured + counts.learned != 0 && !hidden_[is_v6],
                        counts.configured != 0);
    if (now == std::pair(shared.in_use, shared.has_configured)) return;
    std::tie(shared.in_use, shared.has_configured) = now;
    tables.reclaimer.Republish();
  });
}

template <typename Family>
void Flows::Put(const FlowKey<Family>& key, cuckoo::Value value, uint8_t mark) {
  const cuckoo::Value before = table<Family>().Find(key);
  while (!PutDraining(table<Family>(), key, value, mark)) {
    Pacer at_once;
    Replace(cuckoo::Rehash(table<Family>(), table<Family>().slots() / kFlowSlots, at_once).RunNow(),
            counts(Family::kIsV6).configured, counts(Family::kIsV6).learned);
  }
  Recount(Family::kIsV6, value, 1);
  Recount(Family::kIsV6, before, -1);
}

template <typename Family>
void Flows::Erase(const FlowKey<Family>& key) {
  Recount(Family::kIsV6, table<Family>().Erase(key), -1);
}

void Flows::Hide(bool is_v6) {
  hidden_[is_v6] = true;
  Recount(is_v6, cuckoo::kAbsent, 0);
}

template <typename Family>
Task<> Flows::EraseHidden() {
  const auto erase = [&](const FlowKey<Family>& key, cuckoo::Value, uint8_t) { Erase(key); };
  while (table<Family>().size() != 0) co_await WalkFlows(table<Family>(), loop, erase);
  hidden_[Family::kIsV6] = false;
}

template <typename Family>
void Flows::Evict() {
  size_t& cursor = eviction_cursors_[Family::kIsV6];
  for (const size_t before = table<Family>().size(); table<Family>().size() == before;) {
    cursor = (cursor + 1) % table<Family>().all_buckets();
    table<Family>().ForEach(cursor, cursor + 1, [&](const auto& key, cuckoo::Value value, uint8_t) {
      if (FlowValue(value).is_learned() && table<Family>().size() == before) Erase(key);
    });
  }
}

template <typename Family>
void Flows::Replace(std::unique_ptr<FlowTable<Family>> next, size_t configured, size_t learned) {
  Counts& counts = counts_[Family::kIsV6];
  counts.earlier_moves.Add(table<Family>().moves());
  counts.configured = configured;
  counts.learned = learned;
  ++counts.rebuilds;
  tables.flows[Family{}].table.Replace(std::move(next));
  Recount(Family::kIsV6, cuckoo::kAbsent, 0);
}

template <typename Family>
size_t Flows::TakeOffers() {
  size_t taken = 0;
  // The first inserts into a large table wait for its pages.
  const Clock::time_point end = Clock::now() + milliseconds(2);
  while (taken < kOffersPerTurn && Clock::now() < end) {
    std::array<Offer<Family>, kBurst> buffer;
    const std::span offers(buffer.data(), inbox_.offers[Family{}].Pop(buffer));
    if (offers.empty()) break;
    taken += offers.size();
    if (table<Family>().size() >= settings.capacity) {
      turned_away_[Family::kIsV6] |= table<Family>().Find(offers[0].key) == cuckoo::kAbsent;
      continue;
    }
    std::array<cuckoo::InsertHint, kBurst> hints;
    table<Family>().Prepare({hints.data(), offers.size()}, [&](size_t i) { return offers[i].key; });
    for (size_t i = 0; i < offers.size(); ++i) {
      const Offer<Family>& offer = offers[i];
      if (offer.generation != generations.generation() ||
          table<Family>().size() >= settings.capacity)
        continue;
      if (table<Family>().TryInsert(offer.key, offer.value, tick_, hints[i])) {
        Recount(Family::kIsV6, offer.value, 1);
      } else {
        const FlowValue known(table<Family>().Find(offer.key));
        if (known.is_configured() || generations.IngressOf(known)) continue;
        try {
          Put(offer.key, offer.value, tick_);
        } catch (const std::bad_alloc&) {
          break;  // The rules go on deciding for this flow.
        }
      }
      ++counts_[Family::kIsV6].ever_learned;
    }
  }
  if (taken != 0) table<Family>().DrainStash();
  return taken;
}

template <typename Family>
Task<> Flows::Sweep() {
  Counts& counts = counts_[Family::kIsV6];
  const auto tick =
      std::max<milliseconds>(kShortestTick, milliseconds(settings.idle) / kTicksPerIdleTime);
  const int64_t idle_ticks = settings.idle / tick;
  // While new flows find no room, those that were never seen to hit go early.
  const bool crowded = std::exchange(turned_away_[Family::kIsV6], false);
  const auto visit = [&](const FlowKey<Family>& key, cuckoo::Value value, uint8_t mark) {
    if (!FlowValue(value).is_learned()) return;
    const bool idle =
        ((tick_ - mark) & kTicks) > (crowded && (mark & kHasHit) == 0 ? 1 : idle_ticks);
    if (idle || !generations.IngressOf(FlowValue(value))) Erase(key);
    counts.aged_out += idle ? 1 : 0;
  };
  if (table<Family>().size() != counts.configured) co_await WalkFlows(table<Family>(), loop, visit);
  table<Family>().DrainStash();
}

Task<> Flows::Learn() {
  Clock::time_point last_tick = Clock::now();
  Clock::time_point last_sweep = last_tick;
  while (true) {
    size_t taken = 0;
    // A worker that still has the rules from before must not meet flows learned under these.
    if (generations.HasReachedWorkers() && !mutex.locked())
      taken = TakeOffers<Ipv4>() + TakeOffers<Ipv6>();

    const Clock::time_point now = Clock::now();
    const bool ticks =
        now - last_tick >=
        std::max<milliseconds>(kShortestTick, milliseconds(settings.idle) / kTicksPerIdleTime);
    if (ticks) {
      last_tick = now;
      tick_ = (tick_ + 1) & kTicks;
      tables.flow_mark = kHasHit | tick_;
    }
    if (ticks ||
        (generations.NeedsSweep(Generations::kFlows) && now - last_sweep >= kShortestTick)) {
      const Mutex::Guard guard = co_await mutex.Lock();
      const uint64_t serial = generations.serial();
      co_await Sweep<Ipv4>();
      co_await Sweep<Ipv6>();
      generations.Swept(Generations::kFlows, serial);
      last_sweep = Clock::now();
    }
    co_await loop.Sleep(milliseconds(taken != 0 ? 1 : tables.rules->empty() ? 50 : 5));
  }
}

template <typename Family>
Task<> Flows::ExportTable(FlowRows& rows, Journal& journal) {
  const auto visit = [&](const auto& key, cuckoo::Value value, uint8_t /*mark*/) {
    if (FlowValue(value).is_configured()) rows.Add(FlowTuple::Of(key), value);
  };
  const size_t end = counts(Family::kIsV6).configured != 0 ? table<Family>().all_buckets() : 0;
  for (size_t begin = 0; begin < end; begin += Pacer::kMany) {
    table<Family>().ForEach(begin, begin + Pacer::kMany, visit);
    if (journal.full()) co_await journal.Flush();
    co_await loop.Step(Pacer::kMany);
  }
}

Task<> Flows::Export(Journal& journal) {
  const Mutex::Guard guard = co_await mutex.Lock();
  FlowRows rows(groups, journal);
  co_await ExportTable<Ipv4>(rows, journal);
  co_await ExportTable<Ipv6>(rows, journal);
  if (settings.capacity != configured_capacity)
    journal.capacity = {configured_capacity, settings.capacity};
}

void FlowRows::Add(const FlowTuple& tuple, cuckoo::Value value) {
  const auto [known, added] = actions_.try_emplace(value);
  if (added)
    known->second = delta_.AddText(ToString(groups_.ActionOf(FlowValue(value).decision())));
  delta_.flows.push_back({tuple, known->second});
}

template void Flows::Put(const FlowKey<Ipv4>&, cuckoo::Value, uint8_t);
template void Flows::Put(const FlowKey<Ipv6>&, cuckoo::Value, uint8_t);
template void Flows::Erase(const FlowKey<Ipv4>&);
template void Flows::Erase(const FlowKey<Ipv6>&);
template Task<> Flows::EraseHidden<Ipv4>();
template Task<> Flows::EraseHidden<Ipv6>();
template void Flows::Evict<Ipv4>();
template void Flows::Evict<Ipv6>();
template void Flows::Replace(std::unique_ptr<FlowTable<Ipv4>>, size_t, size_t);
template void Flows::Replace(std::unique_ptr<FlowTable<Ipv6>>, size_t, size_t);

}  // namespace roost
