// The text formats that hold routes, each of which is given a file's lines in turn.
#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "lib/formats/routes/route_file.h"
#include "lib/formats/text/line_reader.h"

namespace roost {

// What a format reads from, and writes to.
struct LineContext {
  void Add(Route route, RouteRecord::Kind kind, uint64_t line) {
    ++routes;
    records.push_back({std::move(route), kind, line});
  }
  void Add(const IpPrefix& prefix, RouteRecord::Kind kind = RouteRecord::kEntry) {
    Add({{}, prefix}, kind, lines.number());
  }

  // A route in the words of `ip route`.
  Status AddListed(std::string_view text, uint64_t line);

  LineReader lines;
  BgpView& view;
  std::vector<RouteRecord> records;
  uint64_t routes = 0;
  uint64_t skipped = 0;
};

class LineFormat {
 public:
  explicit LineFormat(LineContext& context) : context_(context) {}
  virtual ~LineFormat() = default;

  // Errors name their line.
  virtual Status Take(std::string_view line) = 0;
  virtual Status Finish() { return OkStatus(); }

  virtual std::string name() const = 0;
  virtual bool has_peers() const { return false; }

 protected:
  LineContext& context() const { return context_; }

 private:
  LineContext& context_;
};

// Each gives null unless a file whose first line, comments aside, is this one is of its format.
std::unique_ptr<LineFormat> RecogniseDelegations(std::string_view line, LineContext& context);
std::unique_ptr<LineFormat> RecogniseBgpdump(std::string_view line, LineContext& context);
std::unique_ptr<LineFormat> RecogniseIpset(std::string_view line, LineContext& context);
std::unique_ptr<LineFormat> RecogniseBird(std::string_view line, LineContext& context);

// Any other: prefix lists, tables, and the listings of `ip route` and `route show`.
std::unique_ptr<LineFormat> NewRouteList(LineContext& context,
                                         const std::optional<ColumnChoice>& column);

}  // namespace roost
