// How many addresses the prefixes of a load cover, each counted once. The last word on a prefix
// holds.
#pragma once

#include <vector>

#include "lib/formats/routes/route_file.h"

namespace roost {

class Coverage {
 public:
  void Add(const RouteRecord& record);

  // Exact up to 2^64, and beyond that to 19 digits.
  long double Addresses(bool is_v6);

 private:
  static constexpr int kOrderBits = 23;

  template <typename Family>
  struct Side {
    // Plain numbers, which sort several times faster than prefixes.
    struct Entry {
      auto operator<=>(const Entry&) const = default;

      int length() const { return static_cast<int>(rest >> kOrderBits >> 1); }

      Family::Number address;
      uint32_t rest;  // The length, the order among those since a compaction, and a bit for a
                      // withdrawal.
    };

    void Compact();

    std::vector<Entry> entries;
    size_t compacted = 0;  // So many are in order, and differ.
  };

  PerFamily<Side> sides_;
};

}  // namespace roost
