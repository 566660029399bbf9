#include "lib/formats/routes/bgp_view.h"

#include <algorithm>

#include "lib/base/text.h"

namespace roost {

StatusOr<PeerChoice> PeerChoice::Parse(std::string_view text) {
  if (const auto address = ParseAddress(text); address.ok()) return PeerChoice{*address};
  const auto number = ParseNumber<uint32_t>(text.substr(Lower(text).starts_with("as") ? 2 : 0), "");
  if (!number.ok()) return Invalid("a peer is an address or an AS number, not {}", Quote(text));
  return PeerChoice{std::nullopt, *number};
}

bool BgpView::Counts(const BgpPeer& peer) {
  constexpr size_t kMostNamed = 8;
  if (!only_peer_) return true;
  const bool chosen = only_peer_->address ? *only_peer_->address == peer.address
                                          : only_peer_->as_number == peer.as_number;
  saw_chosen_ |= chosen;
  if (some_others_.size() < kMostNamed && std::ranges::count(some_others_, peer.address) == 0) {
    some_others_.push_back(peer.address);
  }
  return chosen;
}

Status BgpView::CheckPeerWasSeen() const {
  if (!only_peer_ || saw_chosen_) return OkStatus();
  return NotFound("no route is from that peer; there are routes from: {}",
                  fmt::join(some_others_, ", "));
}

uint32_t BgpView::Number(const std::optional<IpAddress>& address) {
  const auto [entry, added] =
      numbers_.try_emplace(address.value_or(IpAddress()), addresses_.size());
  if (added) addresses_.push_back(entry->first);
  return entry->second;
}

RouteRecord BgpView::RecordOf(const IpPrefix& prefix, const Path& path) const {
  RouteRecord record = {{{}, prefix}, RouteRecord::kAnnounce};
  if (!addresses_[path.next_hop].IsUnspecified()) {
    record.route.target.nexthops.push_back({.via = addresses_[path.next_hop]});
  }
  return record;
}

std::optional<RouteRecord> BgpView::Announce(const IpPrefix& prefix, const BgpPeer& peer,
                                             uint32_t path_id,
                                             const std::optional<IpAddress>& next_hop) {
  const Path path = {Number(peer.address), path_id, Number(next_hop)};
  auto& paths = paths_[prefix];
  auto* known = std::ranges::find_if(paths, [&](const Path& other) {
    return other.peer == path.peer && other.path_id == path_id;
  });
  if (known == paths.end()) known = &paths.emplace_back();
  *known = path;
  if (known != paths.begin()) return std::nullopt;
  return RecordOf(prefix, path);
}

std::optional<RouteRecord> BgpView::Withdraw(const IpPrefix& prefix, const BgpPeer& peer,
                                             uint32_t path_id) {
  const uint32_t number = Number(peer.address);
  auto& paths = paths_[prefix];
  const auto* const known = std::ranges::find_if(
      paths, [&](const Path& other) { return other.peer == number && other.path_id == path_id; });
  const bool was_first = known == paths.begin();
  if (known != paths.end()) paths.erase(known);
  if (paths.empty()) {
    paths_.erase(prefix);
    return RouteRecord{{{}, prefix}, RouteRecord::kWithdraw};
  }
  if (!was_first) return std::nullopt;
  return RecordOf(prefix, paths.front());
}

}  // namespace roost
