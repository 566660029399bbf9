#include "daemon/host/static_neighbours.h"

namespace roost {

void StaticNeighbours::Export(Delta& state) const {
  for (const auto& [key, mac] : entries) state.neighbours.push_back({key.first, key.second, mac});
}

NeighbourChange::~NeighbourChange() {
  for (const Neighbours::Key& key : reserved_) statics_.neighbours.Unpin(key);
}

std::optional<Neighbours::Key> NeighbourChange::OnPort(const StaticNeighbours::Key& key) const {
  const StatusOr<InterfaceId> interface = statics_.interfaces.Find(key.first);
  if (!interface.ok()) return std::nullopt;
  return Neighbours::Key(*interface, key.second);
}

Task<Status> NeighbourChange::Prepare() {
  if (replace_) {
    for (const auto& [key, mac] : statics_.entries) staged_.try_emplace(key);
  }
  for (const auto& [key, mac] : staged_) {
    const std::optional<Neighbours::Key> live = OnPort(key);
    const bool known = statics_.entries.contains(key);
    ++(!mac                           ? tally_.removed
       : !known                       ? tally_.added
       : statics_.entries[key] == mac ? tally_.unchanged
                                      : tally_.changed);
    if (known) continue;
    if (!mac && !(live && statics_.neighbours.entries().contains(*live))) {
      co_return NotFound("there is no neighbour {} on {}", key.second, key.first);
    }
    if (!mac || !live) continue;
    CO_RETURN_IF_ERROR(statics_.neighbours.Pin(*live).status());
    reserved_.push_back(*live);
  }
  co_return OkStatus();
}

Task<> NeighbourChange::Record(Delta& delta) {
  for (const auto& [key, mac] : staged_) delta.neighbours.push_back({key.first, key.second, mac});
  co_return;
}

void NeighbourChange::Publish() {
  reserved_.clear();
  for (const auto& [key, mac] : staged_) {
    const std::optional<Neighbours::Key> live = OnPort(key);
    if (mac) {
      statics_.entries[key] = *mac;
      if (live) statics_.neighbours.SetPermanent(*live, *mac);
      continue;
    }
    const bool was_static = statics_.entries.erase(key) != 0;
    if (live) statics_.neighbours.Forget(*live);
    if (live && was_static) statics_.neighbours.Unpin(*live);
  }
}

}  // namespace roost
