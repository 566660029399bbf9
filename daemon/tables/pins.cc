#include "daemon/tables/pins.h"

#include "daemon/base/log.h"
#include "lib/base/memory.h"
#include "lib/base/text.h"

namespace roost {

void PinnedPaths::SetBalances(bool balances) {
  tables_.balances = balances;
  tables_.reclaimer.Republish();
}

StatusOr<PinPath> PinnedPaths::Acquire(const PathName& name) {
  RETURN_IF_ERROR(At("balanced routes", connections_.MakeTables()));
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
  const bool is_first = paths_.empty();
  const PinPath number = numbers_[name];
  ++paths_[number].groups;
  if (references_++ == 0) SetBalances(true);
  if (is_first) loop_.Spawn(ForgetUnused());
  return number;
}

void PinnedPaths::Release(PinPath path) {
  paths_[path] = {paths_[path].groups - 1, tables_.reclaimer.Issue(), Clock::now()};
  if (--references_ == 0) SetBalances(false);
}

uint32_t PinnedPaths::FlowsOn(const PathName& name) const {
  const auto known = numbers_.find(name);
  return known == numbers_.end() || !connections_.tables()
             ? 0
             : connections_.tables()->loads.flows(known->second);
}

uint32_t PinnedPaths::size(bool is_v6) const {
  return connections_.tables() ? connections_.tables()->loads.total(is_v6) : 0;
}

// A path that comes back soon finds the flows that have been silent meanwhile. After that their
// pins go, or they could hold its number for as long as a connection lasts.
Task<> PinnedPaths::ForgetUnused() {
  while (!paths_.empty()) {
    co_await loop_.Sleep(std::chrono::milliseconds(500));
    const auto long_ago =
        Clock::now() - std::chrono::seconds(tables_.connection_limits.pin_seconds);
    std::bitset<kPinPaths> abandoned;
    for (const auto& [name, number] : numbers_) {
      const Path& path = paths_[number];
      abandoned[number] = path.groups == 0 && path.unused_since < long_ago && FlowsOn(name) != 0;
    }
    if (abandoned.any()) {
      const auto goes = [&](PinPath path) { return abandoned[path] && paths_[path].groups == 0; };
      co_await connections_.UnpinIf(goes);
    }
    tables_.reclaimer.Poll();
    std::erase_if(numbers_, [&](const auto& numbered) {
      const Path& path = paths_[numbered.second];
      return path.groups == 0 && tables_.reclaimer.IsSafe(path.released) &&
             FlowsOn(numbered.first) == 0 && paths_.erase(numbered.second) != 0;
    });
  }
}

// A path that had the new name before takes the old one, until its pins have gone.
void PinnedPaths::FollowRenames(const Renames& renames) {
  for (const auto& [name, number] : std::map(numbers_)) {
    if (!renames.contains(name.first)) continue;
    const auto [other, added] = numbers_.try_emplace({renames.at(name.first), name.second}, number);
    if (added) numbers_.erase(name);
    if (!added) std::swap(other->second, numbers_[name]);
  }
}

void PinnedPaths::Restore(const std::string& path, const Renames& renames) {
  std::map<PathName, PinPath> as_saved = numbers_;
  for (const auto& [from, to] : renames) {
    for (auto now = numbers_.lower_bound({to, {}}); now != numbers_.end() && now->first.first == to;
         ++now)
      as_saved[{from, now->first.second}] = now->second;
  }
  const track::Moment moment = tables_.Now();
  uint64_t without_room = 0;
  const auto take = [&]<typename Family>(const track::Connection<Family>& pin) {
    track::ConnectionTable<Family>& table = connections_.tables()->connections[Family{}];
    if (moment.Remaining(pin.state, pin.seen).empty() && table.Find(pin.key) == 0) return;
    without_room += table.Restore(pin) ? 0 : 1;
  };
  const Status status = TakePins(path, moment.now, as_saved, {take, take});
  if (size(false) + size(true) != 0) LogInfo("restored {} pins", size(false) + size(true));
  if (!status.ok()) LogWarning("pins are lost: {}", Message(status));
  if (without_room != 0)
    LogWarning("{} pins are lost: [connections] capacity is too small", without_room);
}

void PinnedPaths::Save(const std::string& path) const {
  if (size(false) + size(true) == 0) return;
  const Status status = SavePins(path, *connections_.tables(), tables_.Now(), numbers_);
  if (!status.ok()) LogWarning("pins are lost: {}", Message(status));
}

}  // namespace roost
