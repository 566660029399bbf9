#include "daemon/host/static_neighbours.h"

#include "daemon/base/log.h"
#include "lib/base/memory.h"

namespace roost {

Task<> StaticNeighbours::Export(Journal& journal) const {
  for (const auto& [key, mac] : entries) {
    journal.neighbours.push_back({key.first, key.second, mac});
    if (journal.full()) co_await journal.Flush();
  }
}

void StaticNeighbours::Join(InterfaceId interface) {
  const std::string& name = interfaces[interface].name;
  for (auto entry = entries.lower_bound({name, {}});
       entry != entries.end() && entry->first.first == name; ++entry) {
    const Neighbours::Key key = {interface, entry->first.second};
    if (pinned.contains(key)) continue;
    if (const Status status = neighbours.Pin(key).status(); !status.ok()) {
      LogWarning("the static neighbour {} is not used: {}", key.second, Message(status));
      continue;
    }
    pinned.insert(key);
    Refresh(key);
  }
}

void StaticNeighbours::Leave(InterfaceId interface) {
  std::erase_if(pinned, [&](const Neighbours::Key& key) {
    if (key.first == interface) neighbours.Unpin(key);
    return key.first == interface;
  });
  neighbours.ForgetAll(interface);
}

void StaticNeighbours::FollowRenames(const Renames& renames) {
  for (const auto& [key, mac] : renames.empty() ? decltype(entries)() : entries) {
    if (!renames.contains(key.first)) continue;
    entries[{renames.at(key.first), key.second}] = mac;
    entries.erase(key);
  }
}

void StaticNeighbours::ForgetFromLinux(InterfaceId interface) {
  for (const auto& [key, mac] : std::map(from_linux)) {
    if (key.first == interface) SetFromLinux(key, std::nullopt).IgnoreError();
  }
}

void StaticNeighbours::Refresh(const Neighbours::Key& key) {
  if (pinned.contains(key)) {
    neighbours.SetPermanent(key, entries.at({interfaces[key.first].name, key.second}));
  } else if (const auto theirs = from_linux.find(key); theirs != from_linux.end()) {
    neighbours.SetPermanent(key, theirs->second);
  } else {
    neighbours.Forget(key);
  }
}

Status StaticNeighbours::SetFromLinux(const Neighbours::Key& key,
                                      const std::optional<MacAddress>& mac) {
  if (mac) {
    if (!from_linux.contains(key)) RETURN_IF_ERROR(neighbours.Pin(key).status());
    from_linux[key] = *mac;
    Refresh(key);
  } else if (from_linux.erase(key) != 0) {
    Refresh(key);
    neighbours.Unpin(key);
  }
  return OkStatus();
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
    if (known && (!mac || !live || statics_.pinned.contains(*live))) continue;
    if (!mac && live && statics_.from_linux.contains(*live)) {
      co_return Invalid("{0} is permanent in Linux; remove it with: ip neigh del {0} dev {1}",
                        key.second, statics_.interfaces[live->first].host);
    }
    if (!mac && !(live && statics_.neighbours.entries().contains(*live))) {
      co_return NotFound("there is no neighbour {} on {}", key.second, key.first);
    }
    if (!mac || !live) continue;
    CO_RETURN_IF_ERROR(statics_.neighbours.Pin(*live).status());
    reserved_.push_back(*live);
    if (memory::IsShort()) co_return memory::Shortage();
  }
  co_return OkStatus();
}

Task<> NeighbourChange::Record(Journal& journal) {
  for (const auto& [key, mac] : staged_) {
    journal.neighbours.push_back({key.first, key.second, mac});
    if (journal.full()) co_await journal.Flush();
  }
}

void NeighbourChange::Publish() {
  statics_.pinned.insert(reserved_.begin(), reserved_.end());
  reserved_.clear();
  for (const auto& [key, mac] : staged_) {
    const std::optional<Neighbours::Key> live = OnPort(key);
    if (mac) {
      statics_.entries[key] = *mac;
      if (live) statics_.Refresh(*live);
      continue;
    }
    statics_.entries.erase(key);
    const bool was_pinned = live && statics_.pinned.erase(*live) != 0;
    if (live) statics_.Refresh(*live);
    if (was_pinned) statics_.neighbours.Unpin(*live);
  }
}

}  // namespace roost
