// The Link Aggregation Control Protocol of IEEE 802.1AX, for one bond. It speaks first, and asks
// its partner for a message each second.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <vector>

#include "lib/base/token_bucket.h"
#include "lib/net/headers.h"

namespace roost {

// What a message says of one end of a link, as it lies on the wire.
struct LacpEnd {
  enum State : uint8_t {
    kActive = 1,
    kShortTimeout = 2,
    kAggregates = 4,
    kInSync = 8,
    kCollecting = 16,
    kDistributing = 32,
    kDefaulted = 64,
    kExpired = 128,
  };

  bool Has(State bit) const { return (state & bit) != 0; }

  Big<uint16_t> system_priority;
  MacAddress system;
  Big<uint16_t> key;
  Big<uint16_t> port_priority;
  Big<uint16_t> port;
  uint8_t state;
};

class Lacp {
 public:
  using Time = std::chrono::steady_clock::time_point;

  struct Member {
    bool collects() const { return actor.Has(LacpEnd::kCollecting); }
    bool distributes() const { return actor.Has(LacpEnd::kDistributing); }

    LacpEnd actor{};
    std::optional<LacpEnd> partner;
    bool link = false;
    bool in_service = true;  // Otherwise it tells its partner that it is not in the bond.
    bool partner_agrees = false;
    bool must_speak = false;
    Time heard;
    Time spoke;
    TokenBucket allowance;
  };

  Lacp(const MacAddress& system, uint16_t key, size_t members);

  void SetLink(size_t member, bool link, bool in_service);

  // `body` follows the Ethernet header. Gives the answer to a marker, or nothing.
  Datagram Receive(size_t member, Bytes body, Time now);

  // Call after either of those, and several times a second. Gives what each member is to send.
  std::vector<std::pair<size_t, Datagram>> Advance(Time now);

  const Member& member(size_t number) const { return members_[number]; }

 private:
  bool CanJoin(const Member& member, Time now) const;

  std::vector<Member> members_;
  std::optional<LacpEnd> chosen_;  // A port of the partner whose links make up the bond.
};

}  // namespace roost
