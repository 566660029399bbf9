// The packets that one worker holds back for connection tracking, or for a first fragment. Each
// later takes the whole way again, under the tables as they then are.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <span>
#include <vector>

#include "daemon/ports/packet.h"
#include "lib/base/isa.h"
#include "lib/track/fragment_notes.h"

namespace roost {

struct Parked {
  rte_mbuf* packet;
  InterfaceId ingress;
  bool paid = false;  // It has passed its rule's limit.
};

// A packet waits as a leader, and those of its flow that come meanwhile wait behind it. Leaders
// leave in the order in which they came, each with all its followers. So a busy flow waits only
// once, and no other flow waits for it.
class WaitingRoom {
 public:
  using Seat = uint16_t;
  static constexpr Seat kNone = 0;

  // `seats` is a power of two, and one fewer packets fit.
  explicit WaitingRoom(size_t seats);
  ~WaitingRoom();

  bool empty() const { return first_ == end_; }
  bool full() const { return free_ == kNone; }

  // The leader behind which a packet with that digest belongs, if there is one.
  Seat LeaderFor(uint64_t digest) const {
    Seat sign = heads_[digest & (heads_.size() - 1)];
    while (sign != kNone && signs_[sign].digest != digest) sign = signs_[sign].next;
    return signs_[sign].leader;
  }

  // These two need a free seat, and return it.
  Seat Lead(Parked parked, uint64_t digest);
  Seat Follow(Parked parked, Seat leader);

  // The packet in that seat is a first fragment, and its later ones are to follow too.
  void AddDatagram(Seat seat, Seat leader, uint64_t digest) { Post(2 * seat + 1, digest, leader); }

  // Calls take(parked, is_leader) for the first leader and its followers. `take` may seat packets.
  template <typename Take>
  void ReleaseFirst(const Take& take) {
    const Seat leader = leaders_[first_++ & (leaders_.size() - 1)];
    for (Seat seat = leader; seat != kNone; seat = seats_[seat].next) {
      TakeDown(2 * seat);
      TakeDown(2 * seat + 1);
    }
    bool is_leader = true;
    for (Seat seat = leader; seat != kNone;) {
      const Occupant occupant = seats_[seat];
      seats_[seat].next = std::exchange(free_, seat);
      take(occupant.parked, std::exchange(is_leader, false));
      seat = occupant.next;
    }
  }

 private:
  struct Occupant {
    Parked parked;
    Seat next;  // Behind it; or the next free seat.
    Seat last;  // Of a leader's line.
  };

  // Each seat has one for its connection, and one for its datagram.
  struct Sign {
    uint64_t digest;
    Seat leader;  // kNone while it is not up.
    Seat next;    // Under the same head.
  };

  Seat Take(Parked parked);
  void Post(Seat sign, uint64_t digest, Seat leader);
  void TakeDown(Seat sign);

  std::vector<Occupant> seats_;
  std::vector<Sign> signs_;
  std::vector<Seat> heads_;
  std::vector<Seat> leaders_;  // A ring.
  size_t first_ = 0;
  size_t end_ = 0;
  Seat free_ = kNone;
};

// Later fragments that have come before their first. When there are many, the oldest give up early.
class Orphanage {
 public:
  static constexpr size_t kMost = 512;

  struct Orphan {
    Parked parked;
    uint64_t datagram;
    track::Ticks since;
  };

  Orphanage() = default;
  Orphanage(const Orphanage&) = delete;
  ~Orphanage();

  bool empty() const { return size_ == 0; }
  bool crowded() const { return size_ > kCrowd; }

  // False if it has no room.
  bool Hold(const Orphan& orphan) {
    if (size_ == kMost) return false;
    orphans_[size_++] = orphan;
    return true;
  }

  bool Awaits(uint64_t datagram) const {
    return std::ranges::count(std::span(orphans_).first(size_), datagram, &Orphan::datagram) != 0;
  }

  // These two call take(parked), which must not call Hold: for that datagram's fragments,
  template <typename Take>
  void HandOver(uint64_t datagram, const Take& take) {
    ReleaseIf([&](size_t i) { return orphans_[i].datagram == datagram; }, take);
  }

  // and for those that are to wait no longer.
  template <typename Notes, typename Take>
  void Release(const Notes* notes, track::Ticks now, const Take& take) {
    const size_t excess = crowded() ? size_ - kCrowd + kBurst : 0;
    ReleaseIf(
        [&](size_t i) {
          return notes == nullptr || i < excess || notes->Find(orphans_[i].datagram, now) ||
                 track::Since(orphans_[i].since, now) >= track::kFragmentPatience;
        },
        take);
  }

 private:
  static constexpr size_t kCrowd = kMost - 3 * kBurst;

  template <typename Goes, typename Take>
  void ReleaseIf(const Goes& goes, const Take& take) {
    size_t kept = 0;
    for (size_t i = 0; i < size_; ++i) {
      if (goes(i)) {
        take(orphans_[i].parked);
      } else {
        orphans_[kept++] = orphans_[i];
      }
    }
    size_ = kept;
  }

  std::array<Orphan, kMost> orphans_;
  size_t size_ = 0;
};

}  // namespace roost
