// Gives a burst of packets their states. Workers and `classify` both run this.
#pragma once

#include <cstdint>
#include <optional>

#include "lib/net/columns.h"
#include "lib/track/connection_table.h"

namespace roost::track {

// Take the three steps with the same packets, and no quiescent point among them or before the last
// use of what they found. The first two queue the lines that the next will read.
template <typename Family>
class Tracking {
 public:
  void Start(Columns<Family>& packets, const Tables& tables, Isa isa, FetchQueue& queue);
  void Advance(FetchQueue& queue);

  // Sets the states of the `chosen` packets, which take effect in their order.
  void Finish(uint32_t chosen, const Moment& moment);

  // These three are known from the start.
  Sighting<Family> sighting(size_t i) const {
    return {keys_[i], static_cast<uint8_t>(sides_[i]), events_[i]};
  }
  uint64_t digest(size_t i) const { return digests_[i]; }
  std::optional<uint64_t> DatagramOfFirstFragment(size_t i) const;

  // What each packet's connection remembers for it, or kAbsent.
  const cuckoo::Value* verdicts() const { return verdicts_; }

  // For a packet that is `memorable`.
  void Remember(size_t i, cuckoo::Value verdict) const {
    table_->record(numbers_[i]).verdicts[sides_[i]].store(verdict, std::memory_order_relaxed);
  }

  // Each has a bit for each packet.
  uint32_t memorable;    // Established, and like the others of its direction.
  uint32_t unconnected;  // It has no connection, and quotes none.
  uint32_t opening;      // It opens one if the rules let it pass.
  uint32_t orphans;      // Invalid, as later fragments whose first has not been seen.
  uint32_t firsts;       // First fragments.

 private:
  void SightInFull(size_t i);
  void FollowInFull(size_t i, const Moment& moment);

  Columns<Family>* packets_;
  const ConnectionTable<Family>* table_;
  const FragmentNotes* fragments_;
  Isa isa_;
  uint32_t plain_;

  // The sightings, by column.
  alignas(kCacheLine) FlowKey<Family> keys_[kBurst];
  uint32_t sides_[kBurst];
  Event events_[kBurst];

  uint64_t digests_[kBurst];
  uint32_t numbers_[kBurst];
  cuckoo::Value verdicts_[kBurst];
};

}  // namespace roost::track
