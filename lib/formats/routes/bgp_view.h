// Which peers announce each prefix, as MRT files are read in order. A prefix stays routed while any
// peer has a path to it, through the next hop of the peer that has had one longest.
#pragma once

#include <absl/container/flat_hash_map.h>
#include <absl/container/inlined_vector.h>

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "lib/formats/routes/route_file.h"

namespace roost {

struct BgpPeer {
  IpAddress address;
  uint32_t as_number = 0;
};

// A peer by its address, or all the peers of an AS.
struct PeerChoice {
  // "192.0.2.1", "3333" or "AS3333".
  static StatusOr<PeerChoice> Parse(std::string_view text);

  std::optional<IpAddress> address;
  uint32_t as_number = 0;
};

class BgpView {
 public:
  explicit BgpView(std::optional<PeerChoice> only_peer = std::nullopt) : only_peer_(only_peer) {}

  const std::optional<PeerChoice>& only_peer() const { return only_peer_; }

  // Also notes the peer for CheckPeerWasSeen.
  bool Counts(const BgpPeer& peer);

  // Each gives the record that the change amounts to, if any.
  std::optional<RouteRecord> Announce(const IpPrefix& prefix, const BgpPeer& peer, uint32_t path_id,
                                      const std::optional<IpAddress>& next_hop);
  std::optional<RouteRecord> Withdraw(const IpPrefix& prefix, const BgpPeer& peer,
                                      uint32_t path_id);

  // Refuses a chosen peer that no file held, and names those that they did hold.
  Status CheckPeerWasSeen() const;

 private:
  struct Path {
    uint32_t peer;
    uint32_t path_id;
    uint32_t next_hop;
  };

  uint32_t Number(const std::optional<IpAddress>& address);
  RouteRecord RecordOf(const IpPrefix& prefix, const Path& path) const;

  std::optional<PeerChoice> only_peer_;
  bool saw_chosen_ = false;
  std::vector<IpAddress> some_others_;
  absl::flat_hash_map<IpAddress, uint32_t> numbers_;
  std::vector<IpAddress> addresses_;
  absl::flat_hash_map<IpPrefix, absl::InlinedVector<Path, 1>> paths_;
};

}  // namespace roost
