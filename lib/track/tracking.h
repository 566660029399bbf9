// Finds the records of a burst of packets, and so their states, pins and remembered verdicts.
#pragma once

#include <cstdint>

#include "lib/net/columns.h"
#include "lib/track/connection_table.h"

namespace roost::track {

// Take the three steps with the same packets, and no quiescent point among them or before the last
// use of what they found. The first two queue the lines that the next will read, if they are given
// a queue. None of them changes a record, so each packet finds its own as it was before the burst.
template <typename Family>
class Tracking {
 public:
  void Start(Columns<Family>& packets, const ConnectionTable<Family>& table, Isa isa,
             FetchQueue* queue);
  void Advance(FetchQueue* queue);

  // For connections, it also sets the states of the `chosen` packets.
  void Finish(uint32_t chosen, const Moment& moment, Purpose purpose);

  // After Finish: the packet is to have that state, whatever its record says.
  void Assume(size_t i, PacketState state) {
    packets_->traits[i].state = state;
    verdicts_[i] = cuckoo::kAbsent;
    if (state != PacketState::kNew) opening &= ~(1U << i);
  }

  // These two are known from the start.
  Tuple<Family> tuple(size_t i) const {
    return {keys_[i], static_cast<uint8_t>(sides_[i]), events_[i],
            SequenceOf(packets_->Packet(i), packets_->traits[i])};
  }
  uint64_t digest(size_t i) const { return digests_[i]; }

  // The rest are for the chosen packets.
  Finding finding(size_t i) const {
    if (HasBit(examined_, i)) return findings_[i];
    const auto state = std::bit_cast<State>(states_[i]);
    return {state, state, numbers_[i], PacketState::kEstablished, true, false, HasBit(aging, i)};
  }

  // An error goes the way of the answers to what it quotes.
  PinPath pin(size_t i) const {
    const uint32_t side = sides_[i] ^ static_cast<uint32_t>(events_[i] == Event::kError);
    return states_[i] >> (8 * offsetof(State, paths) + 16 * side);
  }

  // What each packet's record remembers for it, or kAbsent.
  const cuckoo::Value* verdicts() const { return verdicts_; }

  // These two write: for a packet that is `memorable`, and for those that are `aging`.
  void Remember(size_t i, cuckoo::Value verdict) const {
    table_->record(numbers_[i]).verdicts[sides_[i]].store(verdict, std::memory_order_relaxed);
  }
  void Refresh(uint32_t packets, Ticks now) const {
    for (const size_t i : Bits(packets))
      table_->record(numbers_[i]).seen.store(now, std::memory_order_relaxed);
  }

  // Each has a bit for each packet.
  uint32_t memorable;    // Like the others of its direction; for connections, established.
  uint32_t unrecorded;   // It has no record.
  uint32_t unconnected;  // It has no connection, and quotes none.
  uint32_t opening;      // It opens one if the rules let it pass.
  uint32_t changing;     // It changes its record's state, or its landmark.
  uint32_t aging;        // It changes only its record's time.

 private:
  void ReadTuple(size_t i);
  void Examine(size_t i, const Moment& moment, Purpose purpose);

  Columns<Family>* packets_;
  const ConnectionTable<Family>* table_;
  Isa isa_;
  uint32_t plain_;
  uint32_t examined_;  // It has a finding.

  // The tuples, by column.
  alignas(kCacheLine) FlowKey<Family> keys_[kBurst];
  uint32_t sides_[kBurst];
  Event events_[kBurst];

  uint64_t digests_[kBurst];
  uint32_t numbers_[kBurst];
  cuckoo::Value verdicts_[kBurst];
  uint64_t states_[kBurst];  // As each packet would leave them.
  Finding findings_[kBurst];
};

}  // namespace roost::track
