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
  template <typename Family>
  struct Side {
    struct Entry {
      Prefix<Family> prefix;
      uint32_t order : 31;  // Among those since the last compaction, from 1.
      bool withdrawn : 1;
    };

    void Compact();

    std::vector<Entry> entries;
    size_t compacted = 0;  // So many are in order, and differ.
  };

  PerFamily<Side> sides_;
};

}  // namespace roost
