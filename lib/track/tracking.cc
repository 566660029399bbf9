#include "lib/track/tracking.h"

#include "lib/track/tuple_avx2.h"

namespace roost::track {

template <typename Family>
[[gnu::noinline]] void Tracking<Family>::ReadTuple(size_t i) {
  const Tuple<Family> seen = TupleOf(packets_->Packet(i), packets_->keys[i], packets_->traits[i]);
  keys_[i] = seen.key;
  sides_[i] = seen.side;
  events_[i] = seen.event;
  digests_[i] = table_->Digest(seen.key);
}

template <typename Family>
void Tracking<Family>::Start(Columns<Family>& packets, const ConnectionTable<Family>& table,
                             Isa isa, FetchQueue* queue) {
  packets_ = &packets;
  table_ = &table;
  isa_ = isa;
  WithBits(isa, [&] {
    const size_t count = packets.size;
    const cuckoo::ProductHash<FlowKey<Family>> digest = table.hash();
    uint32_t plain = 0;
    const size_t by_vectors = Family::kIsV6 || isa == Isa::kPortable ? 0 : count / 8 * 8;
    for (size_t i = count; i-- != by_vectors;) {
      sides_[i] = Order(packets.keys[i], keys_[i]);
      plain += plain + static_cast<uint32_t>(IsPlainData(packets.traits[i]));
    }
    if constexpr (!Family::kIsV6) {
      for (size_t i = by_vectors; i != 0;) {
        i -= 8;
        plain =
            plain << 8 | OrderEight(&packets.keys[i], &packets.traits[i], &keys_[i], &sides_[i]);
      }
    }
    std::ranges::fill(events_, Event::kData);
#pragma GCC unroll 2
    for (size_t i = 0; i < count; ++i) digests_[i] = digest(keys_[i]);
    plain_ = plain;
    for (const size_t i : Bits(FirstBits(count) & ~plain)) ReadTuple(i);
    if (queue != nullptr) table.index().FetchFirsts({digests_, count}, *queue);
  });
}

template <typename Family>
void Tracking<Family>::Advance(FetchQueue* queue) {
  WithBits(isa_, [&] {
    const ConnectionTable<Family>& table = *table_;
    const size_t count = packets_->size;
    table.index().Guess(isa_, {digests_, count}, numbers_);
    const Record<Family>* const records = &table.record(0);
    if (queue != nullptr)
      queue->Add(FirstBits(count), [this, records](size_t i) { return records + numbers_[i]; });
  });
}

template <typename Family>
void Tracking<Family>::Finish(uint32_t chosen, const Moment& moment, Purpose purpose) {
  memorable = chosen;
  unrecorded = unconnected = opening = changing = aging = examined_ = 0;
  const Record<Family>* const records = &table_->record(0);
  PacketTraits* const traits = packets_->traits;
  const uint32_t plain = plain_;
  const Ticks now = moment.now;
  const int32_t slack = moment.limits.slack();
  const int32_t alive = moment.limits.ShortestSteady();
  const bool tracks = purpose == Purpose::kConnection;
  const PacketState shown = tracks ? PacketState::kEstablished : PacketState::kUntracked;
  constexpr int kProtocolAt = 8 * offsetof(State, protocol);
  const uint32_t steady = (tracks ? State::kSteady : State::kPinSteady)
                          << 8 * offsetof(State, flags);
  constexpr uint32_t kYoung = State::kSteady << 8 * offsetof(State, flags);
  constexpr uint32_t kMaturity = kYoung | State::kAssured << 8 * offsetof(State, flags);
  const uint32_t deciding = steady | 0xff << kProtocolAt;
  for (const size_t i : Bits(FirstBits(packets_->size) & ~chosen)) verdicts_[i] = cuckoo::kAbsent;
  // Calls stay out of the inner loop, which so keeps all in registers.
  for (uint32_t rest = chosen; rest != 0; rest &= rest - 1) {
    for (; (rest & -rest & plain) != 0; rest &= rest - 1) {
      const size_t i = *Bits(rest);
      // No phase changes here, so nothing need be ordered.
      const Record<Family>& record = records[numbers_[i]];
      const int32_t idle = Since(record.seen.load(std::memory_order_relaxed), now);
      const uint64_t word = record.word.load(std::memory_order_relaxed);
      if (!record.HasEndsOf(keys_[i]) ||
          (word & deciding) != (steady | keys_[i].protocol << kProtocolAt)) [[unlikely]]
        break;
      if (idle > slack) [[unlikely]] {
        // One that is not yet assured has now lasted long enough.
        if (idle > alive || (word & kMaturity) == kYoung) break;
        aging |= rest & -rest;
      }
      traits[i].state = shown;
      states_[i] = word;
      verdicts_[i] = record.verdicts[sides_[i]].load(std::memory_order_relaxed);
    }
    if (rest != 0) Examine(*Bits(rest), moment, purpose);
  }
}

template <typename Family>
[[gnu::noinline]] void Tracking<Family>::Examine(size_t i, const Moment& moment, Purpose purpose) {
  PacketTraits& traits = packets_->traits[i];
  const uint32_t bit = 1U << i;
  const Finding& finding = findings_[i] = table_->Examine(tuple(i), digests_[i], moment, purpose);
  const Record<Family>& record = table_->record(finding.number);
  examined_ |= bit;
  numbers_[i] = finding.number;
  states_[i] = std::bit_cast<uint64_t>(finding.after);
  if (finding.number == 0) unrecorded |= bit;
  if (finding.after != finding.before || finding.landmark) {
    changing |= bit;
  } else if (finding.refreshes &&
             Since(record.seen.load(std::memory_order_relaxed), moment.now) > 0) {
    aging |= bit;
  }
  bool alike = finding.number != 0 && events_[i] != Event::kError;
  if (purpose == Purpose::kConnection) {
    traits.state = finding.state;
    if (!finding.connected) unconnected |= bit;
    if (finding.opens) opening |= bit;
    alike = finding.state == PacketState::kEstablished;
  }
  if (!alike || traits.is_odd()) memorable &= ~bit;
  verdicts_[i] = HasBit(memorable, i) ? record.verdicts[sides_[i]].load(std::memory_order_relaxed)
                                      : cuckoo::kAbsent;
}

template class Tracking<Ipv4>;
template class Tracking<Ipv6>;

}  // namespace roost::track
