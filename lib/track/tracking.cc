#include "lib/track/tracking.h"

#include "lib/track/sighting_avx2.h"

namespace roost::track {

template <typename Family>
[[gnu::noinline]] void Tracking<Family>::SightInFull(size_t i) {
  const Sighting<Family> seen = Sight(packets_->Packet(i), packets_->keys[i], packets_->traits[i]);
  keys_[i] = seen.key;
  sides_[i] = seen.side;
  events_[i] = seen.event;
  digests_[i] = table_->Digest(seen.key);
}

template <typename Family>
void Tracking<Family>::Start(Columns<Family>& packets, const Tables& tables, Isa isa,
                             FetchQueue& queue) {
  packets_ = &packets;
  table_ = &tables.connections[Family{}];
  fragments_ = &tables.fragments;
  isa_ = isa;
  WithBits(isa, [&] {
    const ConnectionTable<Family>& table = *table_;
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
    for (const size_t i : Bits(FirstBits(count) & ~plain)) SightInFull(i);
    table.index().FetchFirsts({digests_, count}, queue);
  });
}

template <typename Family>
void Tracking<Family>::Advance(FetchQueue& queue) {
  WithBits(isa_, [&] {
    const ConnectionTable<Family>& table = *table_;
    const size_t count = packets_->size;
    table.index().Guess(isa_, {digests_, count}, numbers_);
    const Record<Family>* const records = &table.record(0);
    queue.Add(FirstBits(count), [this, records](size_t i) { return records + numbers_[i]; });
  });
}

template <typename Family>
void Tracking<Family>::Finish(uint32_t chosen, const Moment& moment) {
  memorable = chosen;
  unconnected = opening = orphans = firsts = 0;
  Record<Family>* const records = &table_->record(0);
  PacketTraits* const traits = packets_->traits;
  const uint32_t plain = plain_;
  const Ticks now = moment.now;
  const int32_t slack = moment.limits.slack();
  const int32_t alive = moment.limits.ShortestSteady();
  for (const size_t i : Bits(FirstBits(packets_->size) & ~chosen)) verdicts_[i] = cuckoo::kAbsent;
  // Calls stay out of the inner loop, which so keeps all in registers.
  for (uint32_t rest = chosen; rest != 0; rest &= rest - 1) {
    for (; (rest & -rest & plain) != 0; rest &= rest - 1) {
      const size_t i = *Bits(rest);
      // No phase changes here, so nothing need be ordered.
      Record<Family>& record = records[numbers_[i]];
      const int32_t idle = Since(record.seen.load(std::memory_order_relaxed), now);
      if (record.key != keys_[i] || !record.progress.load(std::memory_order_relaxed).steady)
          [[unlikely]]
        break;
      if (idle > slack) [[unlikely]] {
        if (idle > alive) break;
        record.seen.store(now, std::memory_order_relaxed);
      }
      traits[i].state = PacketState::kEstablished;
      verdicts_[i] = record.verdicts[sides_[i]].load(std::memory_order_relaxed);
    }
    if (rest != 0) FollowInFull(*Bits(rest), moment);
  }
}

template <typename Family>
std::optional<uint64_t> Tracking<Family>::DatagramOfFirstFragment(size_t i) const {
  const PacketTraits& traits = packets_->traits[i];
  if (!traits.Has(PacketTraits::kFragment) || traits.Has(PacketTraits::kLaterFragment))
    return std::nullopt;
  return table_->Digest(DatagramOf(packets_->Packet(i), packets_->keys[i]));
}

template <typename Family>
[[gnu::noinline]] void Tracking<Family>::FollowInFull(size_t i, const Moment& moment) {
  PacketTraits& traits = packets_->traits[i];
  const uint32_t bit = 1U << i;
  Finding finding = table_->Follow(sighting(i), digests_[i], moment);
  if (events_[i] == Event::kLaterFragment) {
    const std::optional<PacketState> first = fragments_->Find(digests_[i], moment.now);
    finding.state = first.value_or(PacketState::kInvalid);
    if (!first) orphans |= bit;
  } else if (const std::optional<uint64_t> datagram = DatagramOfFirstFragment(i)) {
    fragments_->Note(*datagram, finding.state, moment.now);
    firsts |= bit;
  }
  traits.state = finding.state;
  numbers_[i] = finding.number;
  if (finding.number == 0) unconnected |= bit;
  if (finding.opens) opening |= bit;
  if (finding.state != PacketState::kEstablished || traits.is_odd()) memorable &= ~bit;
  verdicts_[i] =
      HasBit(memorable, i)
          ? table_->record(finding.number).verdicts[sides_[i]].load(std::memory_order_relaxed)
          : cuckoo::kAbsent;
}

template class Tracking<Ipv4>;
template class Tracking<Ipv6>;

}  // namespace roost::track
