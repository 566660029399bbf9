// Reads routes from a file of any supported format, which it tells by content.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "lib/formats/text/input.h"
#include "lib/route/route.h"

namespace roost {

struct RouteRecord {
  enum Kind : uint8_t {
    kEntry,     // Of a table: a second entry for the same route must agree with the first.
    kAnnounce,  // Of a stream of updates, in which the last word counts.
    kWithdraw,
  };

  Route route;  // A bare prefix is unicast without next hops.
  Kind kind = kEntry;
  uint64_t line = 0;    // In an MRT file, the record's number.
  int64_t seconds = 0;  // That a set's entry has left. Zero: the file gives it no time.
};

class RouteReader {
 public:
  virtual ~RouteReader() = default;

  // Replaces `records` with the next few. Gives false at the end.
  virtual StatusOr<bool> Read(std::vector<RouteRecord>& records) = 0;

  // What the file has turned out to be, for the user.
  virtual std::string format() const = 0;

  // The routes and withdrawals read, whether or not they made a record.
  uint64_t routes() const { return routes_; }

  // Well-formed lines and records that hold no route for Roost.
  uint64_t skipped() const { return skipped_; }

 protected:
  void Count(size_t routes) { routes_ += routes; }
  void Skip(size_t count = 1) { skipped_ += count; }

 private:
  uint64_t routes_ = 0;
  uint64_t skipped_ = 0;
};

class BgpView;

// Where a table or a JSON file holds its prefixes, as the user says.
struct ColumnChoice {
  // A name, or a number from 1.
  static StatusOr<ColumnChoice> Parse(std::string_view text);

  std::string name;
  size_t number = 0;
};

// `view` carries what peers have announced from one file of BGP to the next.
StatusOr<std::unique_ptr<RouteReader>> OpenRoutes(Input& input, BgpView& view,
                                                  const std::optional<ColumnChoice>& column = {});

// All the records of a file.
StatusOr<std::vector<RouteRecord>> ReadAllRoutes(Input& input, BgpView& view,
                                                 const std::optional<ColumnChoice>& column = {});

}  // namespace roost
