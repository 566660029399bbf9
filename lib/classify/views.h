// Chooses how a rule's IPv6 addresses are folded. Each view in use costs every packet its own
// probes, so a prefix takes the second way only where it would look like several others.
#pragma once

#include <absl/container/btree_map.h>

#include <cstdint>
#include <utility>

#include "lib/classify/lanes.h"

namespace roost::classify {

class ViewChooser {
 public:
  // One for a rule that comes, and minus one for one that goes.
  void Count(const Match& match, int change) {
    ForEachAlike(match, [&](const Place& place) {
      const int count = counts_[place] += change;
      if (count == 0) counts_.erase(place);
    });
  }

  // For a rule that has been counted.
  View ViewOf(const Match& match) const {
    constexpr int kMostAlike = 2;
    View view = 0;
    ForEachAlike(match, [&](const Place& place) {
      if (counts_.at(place) > kMostAlike) view |= place.first;
    });
    return view;
  }

  // The views that ViewOf may ever have given are the subsets of this one.
  static View WidestView(const Match& match) {
    View view = 0;
    ForEachAlike(match, [&](const Place& place) { view |= place.first; });
    return view;
  }

 private:
  using Place = std::pair<View, uint64_t>;  // Which address, and its /64.

  template <typename Visit>
  static void ForEachAlike(const Match& match, const Visit& visit) {
    for (const View which : {kOfSource, kOfDestination}) {
      const std::optional<IpPrefix>& prefix = which == kOfSource ? match.from : match.to;
      if (prefix && prefix->length > 64 && prefix->length < 112)
        visit(Place(which, LoadRaw<uint64_t>(prefix->address.bytes().data())));
    }
  }

  absl::btree_map<Place, int> counts_;
};

}  // namespace roost::classify
