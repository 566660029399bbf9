// The stage for routes with `balance two-choice`. lib/balance/pins.h chooses; this finds each
// packet's flow.
#include "daemon/dataplane/stages.h"
#include "lib/net/icmp.h"

namespace roost {
namespace {

// A later fragment shows no ports, so it goes by the note that its first has left.
template <typename Family>
std::optional<Forwarding> SteerLaterFragment(Lane& lane, const Burst<Family>& burst, size_t i,
                                             const Paths& paths, bool may_hold) {
  const NextHopTable& next_hops = lane.dataplane.tables.next_hops;
  const SharedPins& pins = *burst.pinning.pins;
  const uint64_t datagram = pins.Digest(track::DatagramOf(burst.Packet(i), burst.keys[i]));
  const track::Ticks now = track::TicksNow();
  const std::optional<PinPath> noted = pins.fragments.Find(datagram, now);
  if (const WeightedPath* const path = paths.Find(noted.value_or(0))) return path->forwarding;
  if (may_hold && !noted && !burst.decided &&
      lane.strays.Hold({{burst.packets[i], burst.ingress[i]}, datagram, now})) {
    lane.counters.parked.Add();
    return std::nullopt;
  }
  return NextHopTable::Through(next_hops.Choose(paths, next_hops.HashFlow(burst.keys[i], true)));
}

}  // namespace

template <typename Family>
void StartPins(Lane& lane, Burst<Family>& burst) {
  PinSearch<Family>& search = burst.pinning;
  search.table = &search.pins->sides[Family{}].table.Read();
  WithBits(lane.dataplane.isa, [&] {
    const size_t count = burst.size;
    const auto digest = lane.dataplane.tables.next_hops.digest(Family{});
    for (size_t i = 0; i < count; ++i) search.digests[i] = digest(burst.keys[i]);
    search.table->index().FetchFirsts({search.digests, count}, lane.fetches);
  });
}

template <typename Family>
void AdvancePins(Lane& lane, Burst<Family>& burst) {
  PinSearch<Family>& search = burst.pinning;
  const size_t count = burst.size;
  const Isa isa = lane.dataplane.isa;
  WithBits(isa, [&] { search.table->index().Guess(isa, {search.digests, count}, search.numbers); });
  const balance::Pin<Family>* const records = &search.table->record(0);
  lane.fetches.Add(FirstBits(count),
                   [&search, records](size_t i) { return records + search.numbers[i]; });
}

// An ICMP error has the key of an echo, and must not take its pin.
template <typename Family>
const cuckoo::Value* FinishPins(Burst<Family>& burst) {
  PinSearch<Family>& search = burst.pinning;
  const balance::Pin<Family>* const records = &search.table->record(0);
  uint32_t found = 0;
  for (size_t i = burst.size; i-- != 0;) {
    const balance::Pin<Family>& pin = records[search.numbers[i]];
    const bool has_it = (pin.key == burst.keys[i]) &
                        (burst.keys[i].protocol != kIcmpOf<Family>)&(search.numbers[i] != 0);
    search.verdicts[i] = has_it ? pin.verdict.load(std::memory_order_relaxed) : cuckoo::kAbsent;
    found += found + static_cast<uint32_t>(has_it);
  }
  for (const size_t i : Bits(burst.odd)) search.verdicts[i] = cuckoo::kAbsent;
  search.found = found & ~burst.odd;
  return search.verdicts;
}

template <typename Family>
void TeachPins(const Lane& lane, const Burst<Family>& burst, Rulings& rulings) {
  const PinSearch<Family>& search = burst.pinning;
  for (const size_t i : Bits(rulings.learnable & search.found)) {
    search.table->record(search.numbers[i])
        .verdict.store(rulings.Lesson(i, burst.ingress[i]), std::memory_order_relaxed);
  }
  rulings.learnable &= ~search.found;
  // These are about to have a pin.
  for (const size_t i : Bits(rulings.learnable & ~rulings.special)) {
    if (lane.dataplane.tables.next_hops.group(burst.groups[i]).kind == Forwarding::kBalanced &&
        !search.pins->sides[Family{}].has_overflowed.load(std::memory_order_relaxed)) {
      rulings.learnable &= ~(1U << i);
    }
  }
}

template <typename Family>
std::optional<Forwarding> SteerByPin(Lane& lane, const Burst<Family>& burst, size_t i,
                                     Purpose purpose) {
  constexpr uint8_t kSynAndAck = 0x12;
  constexpr uint8_t kSyn = 0x02;
  SharedPins& pins = *burst.pinning.pins;
  const Paths& paths = lane.dataplane.tables.next_hops.paths(burst.groups[i]);
  const FlowKey<Family>& key = burst.keys[i];
  const PacketTraits& traits = burst.traits[i];
  if (traits.Has(PacketTraits::kLaterFragment))
    return SteerLaterFragment(lane, burst, i, paths, purpose == Purpose::kSend);
  const std::optional<FlowKey<Family>> quoted =
      key.protocol == kIcmpOf<Family> ? AnswerToQuoted(burst.Packet(i), key, traits) : std::nullopt;
  const balance::Question<Family> flow = {
      paths, quoted ? *quoted : key, pins.Digest(quoted ? *quoted : key), track::TicksNow(),
      traits.Has(PacketTraits::kHasTcpFlags) && (traits.detail & kSynAndAck) == kSyn};
  if (quoted || purpose == Purpose::kForesee)
    return NextHopTable::Through((quoted ? pins.Follow(flow) : pins.Foresee(flow)).path);

  const balance::Steered steered = pins.Steer<Family>(
      flow,
      [&](const balance::Claimed<Family>& claimed) { return pins.asked[Family{}].Push(claimed); });
  if (steered.overflowed && purpose == Purpose::kSend) lane.counters.unpinned.Add();
  if (traits.Has(PacketTraits::kFragment) && steered.path != nullptr) {
    pins.fragments.Note(pins.Digest(track::DatagramOf(burst.Packet(i), key)), steered.path->pin,
                        flow.now);
    lane.saw_stray_path = true;
  }
  return NextHopTable::Through(steered.path);
}

template void StartPins(Lane&, Burst<Ipv4>&);
template void AdvancePins(Lane&, Burst<Ipv4>&);
template const cuckoo::Value* FinishPins(Burst<Ipv4>&);
template void TeachPins(const Lane&, const Burst<Ipv4>&, Rulings&);
template std::optional<Forwarding> SteerByPin(Lane&, const Burst<Ipv4>&, size_t, Purpose);
template void StartPins(Lane&, Burst<Ipv6>&);
template void AdvancePins(Lane&, Burst<Ipv6>&);
template const cuckoo::Value* FinishPins(Burst<Ipv6>&);
template void TeachPins(const Lane&, const Burst<Ipv6>&, Rulings&);
template std::optional<Forwarding> SteerByPin(Lane&, const Burst<Ipv6>&, size_t, Purpose);

}  // namespace roost
