#include "daemon/tables/pins.h"

#include <algorithm>

#include "daemon/base/log.h"
#include "lib/base/memory.h"
#include "lib/base/text.h"

namespace roost {
namespace {

// Of each family, between two grace periods.
constexpr size_t kClaimsEachTurn = 16'384;
constexpr uint32_t kPinsSweptEachTurn = 16'384;

}  // namespace

uint32_t PinKeeper::Capacity() const {
  return std::min<uint64_t>(settings_().capacity, balance::kMostPins);
}

int32_t PinKeeper::IdleTicks() const {
  return static_cast<int32_t>(settings_().idle.count()) * track::kTicksPerSecond +
         balance::Pin<Ipv4>::kSlack;
}

void PinKeeper::MakeTables() {
  pending_.claims.reserve(2 * kClaimsEachTurn);
  for (std::vector<uint32_t>& records : pending_.records) records.reserve(kPinsSweptEachTurn);
  pins_ = std::make_shared<SharedPins>(tables_.next_hops, tables_.reclaimer, Capacity());
  stamps_.Join(Stamps::kPins);
  loop_.Spawn(Run());
}

StatusOr<PinPath> PinKeeper::Acquire(const PathName& name) {
  try {
    if (!pins_) MakeTables();
  } catch (const std::bad_alloc&) {
    return memory::Shortage();
  }
  if (!numbers_.contains(name)) {
    PinPath number = 1;
    for (auto used = paths_.begin(); used != paths_.end() && used->first == number; ++used)
      ++number;
    if (number == kPinPaths) {
      return Exhausted(
          "routes with 'balance two-choice', and their pins, can have {} paths together",
          WithCommas(kPinPaths - 1));
    }
    numbers_[name] = number;
  }
  const PinPath number = numbers_[name];
  ++paths_[number].groups;
  if (references_++ == 0) tables_.pins.store(pins_.get(), std::memory_order_release);
  return number;
}

void PinKeeper::Release(PinPath path) {
  --paths_[path].groups;
  paths_[path].released = tables_.reclaimer.Issue();
  if (--references_ == 0) tables_.pins.store(nullptr, std::memory_order_release);
}

uint32_t PinKeeper::FlowsOn(const PathName& name) const {
  const auto known = numbers_.find(name);
  // A worker that moves a flow counts it on its new path a moment later, so a count can dip below
  // zero.
  return known == numbers_.end() ? 0
                                 : std::max(0, static_cast<int32_t>(pins_->flows(known->second)));
}

uint32_t PinKeeper::size(bool is_v6) const {
  return !pins_ ? 0
                : WithFamily(is_v6, [&](auto family) { return pins_->sides[family].taken.load(); });
}

template <typename Family>
void PinKeeper::ServeSome() {
  const track::Ticks now = track::TicksNow();
  const cuckoo::Index<>& index = pins_->sides[Family{}].table->index();
  std::array<balance::Claimed<Family>, kBurst> claimed;
  for (size_t served = 0, count = kBurst; count == kBurst && served < kClaimsEachTurn;
       served += count) {
    count = pins_->asked[Family{}].Pop(claimed);
    for (const auto& [key, path] : std::span(claimed).first(count)) {
      const uint64_t digest = pending_.claims.emplace_back(pins_->Digest(key), path).first;
      index.FetchFirst(digest);
      index.FetchSecond(digest);
    }
    for (const balance::Claimed<Family>& claim : std::span(claimed).first(count))
      pins_->Honour(claim, now);
  }
}

void PinKeeper::Serve() {
  ServeSome<Ipv4>();
  ServeSome<Ipv6>();
}

Task<> PinKeeper::Settle() {
  if (pending_.claims.empty() && pending_.records[0].empty() && pending_.records[1].empty()) {
    co_await loop_.Yield();
    co_return;
  }
  co_await transactions_.WaitForWorkers();
  for (const auto& [digest, path] : pending_.claims) pins_->claims.Clear(digest, path);
  pending_.claims.clear();
  ForBothFamilies([&]<typename Family>(Family) {
    for (const uint32_t number : pending_.records[Family::kIsV6]) pins_->Recycle<Family>(number);
    pending_.records[Family::kIsV6].clear();
  });
  co_await loop_.Yield();
}

// New flows are served between its slices.
template <typename Family>
Task<> PinKeeper::Sweep(bool with_verdicts) {
  balance::Pins::Side<Family>& side = pins_->sides[Family{}];
  const balance::PinTable<Family>& table = *side.table;
  if (track::Since(side.overflowed_at, track::TicksNow()) > IdleTicks() && side.has_overflowed)
    side.has_overflowed = false;
  for (uint32_t number = 1; number < table.end() && side.taken != 0;) {
    const track::Ticks now = track::TicksNow();
    const int32_t idle = IdleTicks();
    for (const uint32_t end = std::min(number + kPinsSweptEachTurn, table.end()); number < end;
         ++number) {
      balance::Pin<Family>& pin = table.record(number);
      if (pin.path.load(std::memory_order_relaxed) == 0) continue;
      if (track::Since(pin.seen.load(std::memory_order_relaxed), now) > idle) {
        pins_->Remove<Family>(number);
        pending_.records[Family::kIsV6].push_back(number);
      } else if (const FlowValue verdict(pin.verdict.load(std::memory_order_relaxed));
                 with_verdicts && verdict.is_learned() && !stamps_.IngressOf(verdict)) {
        pin.verdict.store(cuckoo::kAbsent, std::memory_order_relaxed);
      }
    }
    Serve();
    co_await Settle();
  }
}

// Claims carry the new flows meanwhile. The copies count as fresh, since workers still write their
// times to the old table.
template <typename Family>
Task<> PinKeeper::Grow() {
  balance::Pins::Side<Family>& side = pins_->sides[Family{}];
  const balance::PinTable<Family>& old = *side.table;
  std::unique_ptr<balance::PinTable<Family>> larger;
  try {
    if (old.capacity() < Capacity() && Clock::now() >= next_growth_)
      larger = std::make_unique<balance::PinTable<Family>>(Capacity());
  } catch (const std::bad_alloc&) {
    LogWarning("memory is short: the pins keep a capacity of {}", old.capacity());
    next_growth_ = Clock::now() + std::chrono::minutes(1);
  }
  if (larger) {
    side.frozen = true;
    co_await transactions_.WaitForWorkers();
    const track::Ticks now = track::TicksNow();
    bool whole = true;
    for (uint32_t number = 1; number < old.end() && whole; ++number) {
      const balance::Pin<Family>& pin = old.record(number);
      whole = pin.path == 0 || larger->Insert(pin.key, pins_->Digest(pin.key), pin.path, now);
      co_await loop_.Step();
    }
    if (whole) side.table.Replace(std::move(larger));
    co_await transactions_.WaitForWorkers();
    side.frozen = false;
  }
  const uint32_t limit = std::min(Capacity(), side.table->capacity());
  if (side.limit != limit) side.limit = limit;
}

void PinKeeper::ForgetUnusedPaths() {
  tables_.reclaimer.Poll();
  std::erase_if(numbers_, [&](const auto& numbered) {
    const Path& path = paths_[numbered.second];
    return path.groups == 0 && tables_.reclaimer.IsSafe(path.released) &&
           pins_->flows(numbered.second) == 0 && paths_.erase(numbered.second) != 0;
  });
}

Task<> PinKeeper::Run() {
  for (Clock::time_point next_sweep; !paths_.empty();) {
    Serve();
    const bool busy = pending_.claims.size() >= kClaimsEachTurn;
    co_await Settle();
    co_await Grow<Ipv4>();
    co_await Grow<Ipv6>();
    if (Clock::now() >= next_sweep) {
      const bool with_verdicts = stamps_.NeedsSweep(Stamps::kPins) && stamps_.Settled();
      const uint64_t serial = stamps_.serial();
      co_await Sweep<Ipv4>(with_verdicts);
      co_await Sweep<Ipv6>(with_verdicts);
      if (with_verdicts) stamps_.Swept(Stamps::kPins, serial);
      ForgetUnusedPaths();
      next_sweep = Clock::now() + std::chrono::milliseconds(500);
    }
    if (!busy) co_await loop_.Sleep(std::chrono::milliseconds(4));
  }
  tables_.reclaimer.Retire(std::exchange(pins_, nullptr));
  stamps_.Leave(Stamps::kPins);
}

void PinKeeper::Restore(const std::string& path) {
  const track::Ticks now = track::TicksNow();
  uint64_t homeless = 0;
  const Status status =
      TakePins(path, numbers_, [&](const FlowTuple& flow, PinPath number, track::Ticks seen) {
        const auto restore = [&](auto family) {
          return pins_->Restore(flow.As(family), number, seen);
        };
        if (track::Since(seen, now) <= IdleTicks() && !WithFamily(flow.is_v6(), restore))
          ++homeless;
      });
  if (size(false) + size(true) != 0) LogInfo("restored {} pins", size(false) + size(true));
  if (!status.ok()) LogWarning("pins are lost: {}", Message(status));
  if (homeless != 0) LogWarning("{} pins are lost: [flows] capacity is too small", homeless);
}

void PinKeeper::Save(const std::string& path) {
  if (size(false) + size(true) == 0) return;
  do {
    pending_.claims.clear();
    Serve();
  } while (!pending_.claims.empty());
  const Status status = SavePins(path, *pins_, numbers_);
  if (!status.ok()) LogWarning("pins are lost: {}", Message(status));
}

}  // namespace roost
