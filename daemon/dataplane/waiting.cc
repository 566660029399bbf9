#include "daemon/dataplane/waiting.h"

namespace roost {

WaitingRoom::WaitingRoom(size_t seats)
    : seats_(seats), signs_(2 * seats), heads_(4 * seats), leaders_(seats) {
  for (Seat seat = seats - 1; seat != kNone; --seat) seats_[seat].next = std::exchange(free_, seat);
}

WaitingRoom::~WaitingRoom() {
  while (!empty())
    ReleaseFirst([](Parked parked, bool /*is_leader*/) { rte_pktmbuf_free(parked.packet); });
}

WaitingRoom::Seat WaitingRoom::Take(Parked parked) {
  const Seat seat = std::exchange(free_, seats_[free_].next);
  seats_[seat] = {parked, kNone, seat};
  return seat;
}

WaitingRoom::Seat WaitingRoom::Lead(Parked parked, uint64_t digest) {
  const Seat seat = leaders_[end_++ & (leaders_.size() - 1)] = Take(parked);
  Post(2 * seat, digest, seat);
  return seat;
}

WaitingRoom::Seat WaitingRoom::Follow(Parked parked, Seat leader) {
  const Seat seat = Take(parked);
  seats_[std::exchange(seats_[leader].last, seat)].next = seat;
  return seat;
}

void WaitingRoom::Post(Seat sign, uint64_t digest, Seat leader) {
  signs_[sign] = {digest, leader, std::exchange(heads_[digest & (heads_.size() - 1)], sign)};
}

void WaitingRoom::TakeDown(Seat sign) {
  if (std::exchange(signs_[sign].leader, kNone) == kNone) return;
  Seat* link = &heads_[signs_[sign].digest & (heads_.size() - 1)];
  while (*link != sign) link = &signs_[*link].next;
  *link = signs_[sign].next;
}

Orphanage::~Orphanage() {
  Release<track::FragmentNotes>(nullptr, 0, [](Parked parked) { rte_pktmbuf_free(parked.packet); });
}

}  // namespace roost
