// The stage on either side of the rules, while some rule asks for a state.
//
// A packet that opens a connection is parked until the control thread has inserted that, so no
// answer can come too early. Packets of its flow are parked behind it, so none overtakes it.
#include "daemon/dataplane/stages.h"

namespace roost {
namespace {

// Seats the packet behind that leader, or as a leader. False if it had to be dropped.
template <typename Family>
bool Park(Lane& lane, Burst<Family>& burst, size_t i, WaitingRoom& room,
          WaitingRoom::Seat leader = WaitingRoom::kNone) {
  burst.gone |= 1U << i;
  if (room.full()) {
    lane.Discard(burst.packets[i], {Drop::kControlBusy, burst.ingress[i]});
    return false;
  }
  const Parked parked = {burst.packets[i], burst.ingress[i], HasBit(burst.paid, i)};
  const bool leads = leader == WaitingRoom::kNone;
  const WaitingRoom::Seat seat =
      leads ? room.Lead(parked, burst.tracking.digest(i)) : room.Follow(parked, leader);
  if (const std::optional<uint64_t> datagram = burst.tracking.DatagramOfFirstFragment(i)) {
    if (leads) leader = seat;
    room.AddDatagram(seat, leader, *datagram);
    lane.orphans.HandOver(*datagram, [&](Parked orphan) {
      if (room.full()) {
        // Left behind, it would come out of its turn.
        lane.Discard(orphan.packet, {Drop::kControlBusy, orphan.ingress});
        lane.counters.unparked.Add();
      } else {
        room.Follow(orphan, leader);
      }
    });
  }
  lane.counters.parked.Add();
  return true;
}

template <typename Family>
bool FollowsALeaderIn(WaitingRoom& room, Lane& lane, Burst<Family>& burst, size_t i) {
  const WaitingRoom::Seat leader = room.LeaderFor(burst.tracking.digest(i));
  if (leader == WaitingRoom::kNone) [[likely]]
    return false;
  Park(lane, burst, i, room, leader);
  return true;
}

template <typename Family>
bool FollowsALeader(Lane& lane, Burst<Family>& burst, size_t i) {
  return FollowsALeaderIn(lane.waiting, lane, burst, i) ||
         (!lane.reunited.empty() && FollowsALeaderIn(lane.reunited, lane, burst, i));
}

template <typename Family>
[[gnu::noinline]] void HoldOrphans(Lane& lane, Burst<Family>& burst, uint32_t orphans,
                                   track::Ticks now) {
  for (const size_t i : Bits(orphans)) {
    if (!lane.orphans.Hold({{burst.packets[i], burst.ingress[i]}, burst.tracking.digest(i), now}))
      return;
    burst.gone |= 1U << i;
    lane.counters.parked.Add();
  }
}

// The first fragments whose later ones have been waiting.
template <typename Family>
[[gnu::noinline]] uint32_t Awaited(const Lane& lane, const Burst<Family>& burst) {
  uint32_t awaited = 0;
  for (const size_t i : Bits(FirstBits(burst.size) & ~burst.gone)) {
    const std::optional<uint64_t> datagram = burst.tracking.DatagramOfFirstFragment(i);
    awaited |= static_cast<uint32_t>(datagram && lane.orphans.Awaits(*datagram)) << i;
  }
  return awaited;
}

// Packets that are parked here have not yet counted for their rule; those that are dropped have.
// An awaited first fragment leads its later ones, so that the rest of its flow does not pass them.
template <typename Family>
[[gnu::noinline]] void Open(Lane& lane, Burst<Family>& burst, Rulings& rulings, uint32_t opening,
                            uint32_t awaited) {
  Opening openings[kBurst];
  size_t count = 0;
  uint32_t parked = 0;
  for (const size_t i : Bits(FirstBits(burst.size) & ~burst.gone)) {
    if (parked != 0 && FollowsALeader(lane, burst, i)) {
      parked |= 1U << i;
      continue;
    }
    if (!HasBit(opening, i)) {
      if (HasBit(awaited, i) && Park(lane, burst, i, lane.reunited)) parked |= 1U << i;
      continue;
    }
    if (HasBit(rulings.special, i)) burst.groups[i] = rulings.decisions[i].group;
    if (!HasBit(burst.local, i) && DropIfHopeless(lane, burst, i)) {
      burst.gone |= 1U << i;
    } else if (HasBit(burst.refused, i)) {
      lane.Discard(burst.packets[i], {Drop::kConnectionLimit, burst.ingress[i]});
      burst.gone |= 1U << i;
    } else if (Park(lane, burst, i, lane.waiting)) {
      openings[count++] = burst.tracking.sighting(i);
      parked |= 1U << i;
    }
  }
  rulings.Omit(parked);
  rulings.special &= ~burst.gone;
  if (count == 0) return;
  lane.openings.asked.Push(std::span<const Opening>(openings, count));
  lane.dataplane.openings.bell.Sound();
}

// A connection remembers what holds for its established packets. A flow may be learned only if it
// has no connection, and its rule would decide it in any state.
template <typename Family>
[[gnu::noinline]] void Memorise(const Burst<Family>& burst, Rulings& rulings) {
  for (const size_t i : Bits(rulings.learnable & burst.tracking.memorable))
    burst.tracking.Remember(i, rulings.Lesson(i, burst.ingress[i]));
  rulings.learnable &= burst.tracking.unconnected;
  for (const size_t i : Bits(rulings.learnable)) {
    if (!burst.inquiry.rules().IgnoresState(rulings.slot(i))) rulings.learnable &= ~(1U << i);
  }
}

}  // namespace

template <typename Family>
void Track(Lane& lane, Burst<Family>& burst) {
  if (!lane.waiting.empty() || !lane.reunited.empty()) {
    for (size_t i = 0; i < burst.size; ++i) {
      if (!FollowsALeader(lane, burst, i) || !burst.traits[i].Has(PacketTraits::kFragment))
        continue;
      // Its later fragments may have come just before it.
      for (const size_t earlier : Bits(FirstBits(i) & ~burst.gone))
        FollowsALeader(lane, burst, earlier);
    }
  }
  const track::Moment moment = lane.dataplane.tables.Now();
  burst.tracking.Finish(FirstBits(burst.size) & ~burst.gone, moment);
  lane.saw_first_fragment |= burst.tracking.firsts != 0;
  if (const uint32_t orphans = burst.tracking.orphans & ~burst.waited; orphans != 0)
    HoldOrphans(lane, burst, orphans, moment.now);
}

template <typename Family>
void Connect(Lane& lane, Burst<Family>& burst, Rulings& rulings) {
  // One whose connection was opened, and has yielded or been flushed since, passes without.
  uint32_t wanting = burst.tracking.opening & ~burst.opened;
  // Later fragments are refused with their first.
  for (const size_t i : Bits(burst.refused & burst.tracking.unconnected))
    wanting |= static_cast<uint32_t>(burst.traits[i].state == PacketState::kNew) << i;
  uint32_t opening = 0;
  for (const size_t i : Bits(wanting & ~burst.gone))
    opening |= static_cast<uint32_t>(rulings.Opens(i, burst.inquiry.rules())) << i;
  const uint32_t awaited =
      burst.tracking.firsts != 0 && !lane.orphans.empty() ? Awaited(lane, burst) : 0;
  if ((opening | awaited) != 0) Open(lane, burst, rulings, opening, awaited);
  if (rulings.learnable != 0) Memorise(burst, rulings);
}

template void Track(Lane&, Burst<Ipv4>&);
template void Track(Lane&, Burst<Ipv6>&);
template void Connect(Lane&, Burst<Ipv4>&, Rulings&);
template void Connect(Lane&, Burst<Ipv6>&, Rulings&);

}  // namespace roost
