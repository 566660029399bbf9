#include "daemon/worker/hold_queue.h"

namespace roost {

HoldQueue::HoldQueue(size_t workers, Counters& counters)
    : counters_(counters),
      most_for_connections_(HoldLimits::ForConnections(workers)),
      nodes_(HoldLimits::Total(workers) + 1),
      heads_(2 * std::bit_ceil(nodes_.size())) {
  for (HoldLine node = nodes_.size() - 1; node != kNone; --node)
    nodes_[node].next = std::exchange(free_, node);
  fragment_lines_.reserve(HoldLimits::kForFragments);
}

HoldQueue::~HoldQueue() {
  for (const HoldLine head : heads_) {
    for (HoldLine line = head; line != kNone; line = nodes_[line].chain) {
      for (HoldLine node = line; node != kNone; node = nodes_[node].next)
        rte_pktmbuf_free(nodes_[node].held.packet);
    }
  }
}

bool HoldQueue::HasRoom(Wait wait, HoldLine line) const {
  if (line != kNone) wait = nodes_[line].wait;
  if (wait == Wait::kConnection) return size(wait) < most_for_connections_;
  if (wait == Wait::kFirstFragment) return size(wait) < HoldLimits::kForFragments;

  // Each neighbour that may be unanswered can have one packet, so a sweep across a subnet crowds
  // no other host out. Hosts leave a share to gateways.
  constexpr size_t kQuarter = HoldLimits::kForNeighbours / 4;
  const size_t held = size(Wait::kGateway) + size(Wait::kHost);
  if (line == kNone)
    return held < 4 * kQuarter && (wait != Wait::kHost || size(wait) < 3 * kQuarter);
  return nodes_[line].size < kHeldForEachNeighbour &&
         held < (wait == Wait::kGateway ? 2 * kQuarter : kQuarter);
}

void HoldQueue::Add(Wait wait, uint64_t key, HoldLine line, const Held& held, track::Ticks now) {
  const HoldLine node = std::exchange(free_, nodes_[free_].next);
  if (line == kNone) {
    const HoldLine chain = std::exchange(heads_[key & (heads_.size() - 1)], node);
    nodes_[node] = {held, kNone, node, chain, 1, key, now, wait};
    if (wait == Wait::kFirstFragment) fragment_lines_.push_back(node);
  } else {
    nodes_[node].held = held;
    nodes_[node].next = kNone;
    nodes_[std::exchange(nodes_[line].last, node)].next = node;
    ++nodes_[line].size;
    wait = nodes_[line].wait;
  }
  ++total_;
  ++sizes_[static_cast<size_t>(wait)];
  CountersFor(wait).held.Add();
}

void HoldQueue::Release(HoldLine line, Outcome outcome, std::vector<Held>& out) {
  const Node& first = nodes_[line];
  HoldLine* link = &heads_[first.key & (heads_.size() - 1)];
  while (*link != line) link = &nodes_[*link].chain;
  *link = first.chain;
  if (first.wait == Wait::kFirstFragment) std::erase(fragment_lines_, line);
  total_ -= first.size;
  sizes_[static_cast<size_t>(first.wait)] -= first.size;
  CountersFor(first.wait).released.Add(first.size);

  uint8_t outcomes = outcome;
  for (HoldLine node = line; node != kNone; outcomes &= ~kOpened) {
    out.emplace_back(nodes_[node].held).outcomes |= outcomes;
    node = std::exchange(nodes_[node].next, std::exchange(free_, node));
  }
}

}  // namespace roost
