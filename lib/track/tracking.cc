#include "lib/track/tracking.h"

namespace roost::track {

template <typename Family>
[[gnu::noinline]] void Tracking<Family>::SightInFull(size_t i) {
  sightings_[i] = Sight(packets_->Packet(i), packets_->keys[i], packets_->traits[i]);
  digests_[i] = table_->Digest(sightings_[i].key);
}

template <typename Family>
void Tracking<Family>::Start(Columns<Family>& packets, const Tables& tables, Isa isa) {
  packets_ = &packets;
  table_ = &tables.connections[Family{}];
  fragments_ = &tables.fragments;
  isa_ = isa;
  WithBits(isa, [&] {
    const ConnectionTable<Family>& table = *table_;
    const size_t count = packets.size;
    uint32_t plain = 0;
    for (size_t i = 0; i < count; ++i) {
      Order(packets.keys[i], sightings_[i]);
      sightings_[i].event = Event::kData;
      digests_[i] = table.Digest(sightings_[i].key);
      plain |= static_cast<uint32_t>(IsPlainData(packets.traits[i])) << i;
    }
    plain_ = plain;
    for (const size_t i : Bits(FirstBits(count) & ~plain)) SightInFull(i);
    for (size_t i = 0; i < count; ++i) table.index().FetchFirst(digests_[i]);
  });
}

template <typename Family>
void Tracking<Family>::Advance() {
  WithBits(isa_, [&] {
    const ConnectionTable<Family>& table = *table_;
    const size_t count = packets_->size;
    for (size_t i = 0; i < count; ++i) {
      numbers_[i] = table.index().Guess(digests_[i]);
      if (numbers_[i] == 0) [[unlikely]]
        table.index().FetchSecond(digests_[i]);
    }
    for (size_t i = 0; i < count; ++i) Prefetch(&table.record(numbers_[i]));
  });
}

template <typename Family>
void Tracking<Family>::Finish(uint32_t chosen, const Moment& moment) {
  memorable = chosen;
  unconnected = opening = orphans = firsts = 0;
  const Record<Family>* const records = &table_->record(0);
  PacketTraits* const traits = packets_->traits;
  const uint32_t plain = plain_;
  const Ticks now = moment.now;
  const int32_t slack = moment.limits.slack();
  for (const size_t i : Bits(FirstBits(packets_->size) & ~chosen)) verdicts_[i] = cuckoo::kAbsent;
  for (const size_t i : Bits(chosen)) {
    // Nothing is written, so nothing need be ordered.
    const Record<Family>& record = records[numbers_[i]];
    if (HasBit(plain, i) && record.key == sightings_[i].key &&
        record.progress.load(std::memory_order_relaxed).steady &&
        Since(record.seen.load(std::memory_order_relaxed), now) <= slack) [[likely]] {
      traits[i].state = PacketState::kEstablished;
      verdicts_[i] = record.verdicts[sightings_[i].side].load(std::memory_order_relaxed);
    } else {
      FollowInFull(i, moment);
    }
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
  Finding finding = table_->Follow(sightings_[i], digests_[i], moment);
  if (sightings_[i].event == Event::kLaterFragment) {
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
  verdicts_[i] = HasBit(memorable, i) ? table_->record(finding.number)
                                            .verdicts[sightings_[i].side]
                                            .load(std::memory_order_relaxed)
                                      : cuckoo::kAbsent;
}

template class Tracking<Ipv4>;
template class Tracking<Ipv6>;

}  // namespace roost::track
