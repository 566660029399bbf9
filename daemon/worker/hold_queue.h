// The one place where a worker's packets wait. Each later starts anew, and meets the tables as they
// then are.
//
// Packets that wait for the same thing form a line, which is found by that thing's hash and leaves
// as a whole, in its order. A packet that finds a line for its connection or its neighbour joins
// it, even if it need not wait itself. So none overtakes, and no other flow waits.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "daemon/dataplane/counters.h"
#include "daemon/dataplane/requests.h"
#include "daemon/worker/burst.h"

namespace roost {

enum class Wait : uint8_t {
  kConnection,     // For the control thread to make its record.
  kFirstFragment,  // The key is its datagram's.
  kGateway,        // For a MAC address.
  kHost,           // The same, where the next hop is the destination.
};

class HoldQueue {
 public:
  static constexpr HoldLine kNone = 0;

  HoldQueue(size_t workers, Counters& counters);
  HoldQueue(const HoldQueue&) = delete;
  ~HoldQueue();

  bool empty() const { return total_ == 0; }
  size_t size(Wait wait) const { return sizes_[static_cast<size_t>(wait)]; }

  HoldLine Find(uint64_t key) const {
    HoldLine line = heads_[key & (heads_.size() - 1)];
    while (line != kNone && nodes_[line].key != key) line = nodes_[line].chain;
    return line;
  }

  // In that line, or in a new one.
  bool HasRoom(Wait wait, HoldLine line) const;

  // Needs room. A new line is next_line().
  void Add(Wait wait, uint64_t key, HoldLine line, const Held& held, track::Ticks now);
  HoldLine next_line() const { return free_; }

  // Appends the line's packets to `out`, with the outcome. Only the first has been kOpened.
  void Release(HoldLine line, Outcome outcome, std::vector<Held>& out);

  // The lines that no answer will release, the oldest first.
  const std::vector<HoldLine>& fragment_lines() const { return fragment_lines_; }
  uint64_t key(HoldLine line) const { return nodes_[line].key; }
  track::Ticks since(HoldLine line) const { return nodes_[line].since; }

 private:
  // A line has the number of its first node, and only that has the fields after `next`.
  struct Node {
    Held held;
    HoldLine next;  // In its line, or among the free.
    HoldLine last;
    HoldLine chain;  // The next line under the same head.
    uint16_t size;
    uint64_t key;
    track::Ticks since;
    Wait wait;
  };

  Counters::Holds& CountersFor(Wait wait) const {
    return wait >= Wait::kGateway ? counters_.for_neighbours : counters_.for_tracking;
  }

  Counters& counters_;
  size_t most_for_connections_;
  size_t total_ = 0;
  std::array<size_t, 4> sizes_{};
  std::vector<Node> nodes_;
  std::vector<HoldLine> heads_;
  std::vector<HoldLine> fragment_lines_;
  HoldLine free_ = kNone;
};

}  // namespace roost
