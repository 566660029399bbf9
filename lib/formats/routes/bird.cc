// What `birdc show route` prints, in BIRD 1 and 2. Of a prefix's routes it takes the first, which
// is the one in use, and puts that into the words of `ip route`.
#include <algorithm>

#include "lib/base/text.h"
#include "lib/formats/routes/line_format.h"
#include "lib/formats/routes/prefix_fields.h"

namespace roost {
namespace {

bool IsBirdsOwnLine(std::string_view line) {
  return (line.starts_with("BIRD ") && line.ends_with(" ready.")) || line == "Access restricted" ||
         (line.starts_with("Table ") && line.ends_with(':') &&
          std::ranges::count(line, ' ') == 1) ||
         (line.find(" routes for ") != std::string_view::npos &&
          line.find(" networks") != std::string_view::npos);
}

// What follows the prefix: the kind of route, and then its protocol in brackets.
bool DescribesBirdRoute(std::string_view text) {
  const std::string_view kind = Words(text).Peek();
  return text.find(" [") != std::string_view::npos &&
         (kind == "unicast" || kind == "blackhole" || kind == "unreachable" ||
          kind == "prohibited" || kind == "multipath" || kind == "via" || kind == "dev");
}

std::string_view AfterFirstWord(std::string_view line) {
  return line.substr(Words(line).Peek().size());
}

class Bird : public LineFormat {
 public:
  using LineFormat::LineFormat;

  Status Take(std::string_view line) override {
    const std::string_view text = Trim(line);
    if (text.empty() || text.starts_with('#')) return OkStatus();
    const std::string_view first = Words(text).Peek();
    if (LooksLikeAddress(first) && DescribesBirdRoute(AfterFirstWord(text))) {
      RETURN_IF_ERROR(Finish());
      return context().lines.Here(Begin(first, AfterFirstWord(text)));
    }
    if (DescribesBirdRoute(text) && begun_ != 0) {
      ++context().skipped;
      return Finish();
    }
    if ((first == "via" || first == "dev") && begun_ != 0)
      return route_.empty() ? OkStatus() : context().lines.Here(AddPath(text));
    if (IsBirdsOwnLine(text)) return Finish();
    // The attributes that `show route all` adds.
    if (begun_ != 0 && !line.starts_with(first) && !LooksLikeAddress(first)) return OkStatus();
    return context().lines.Here(
        Invalid("{} is not a route as `birdc show route` prints it", Quote(text)));
  }

  Status Finish() override {
    if (route_.empty()) return OkStatus();
    if (needs_path_)
      return context().lines.At(begun_,
                                Invalid("the route's next hop is missing; is the file cut off?"));
    return context().AddListed(std::exchange(route_, ""), begun_);
  }

  std::string name() const override { return "birdc show route"; }

 private:
  Status Begin(std::string_view prefix, std::string_view rest) {
    const std::string_view kind = Words(rest).Peek();
    begun_ = context().lines.number();
    needs_path_ = kind != "blackhole" && kind != "unreachable" && kind != "prohibited";
    route_ = fmt::format("{} {}",
                         needs_path_            ? ""
                         : kind == "prohibited" ? "prohibit"
                                                : kind,
                         prefix);
    return kind == "via" || kind == "dev" ? AddPath(rest.substr(0, rest.find('['))) : OkStatus();
  }

  Status AddPath(std::string_view text) {
    needs_path_ = false;
    route_ += " nexthop";
    for (Words words(text); !words.done();) {
      const std::string_view word = words.Next();
      if (word == "mpls") return Invalid("Roost has no routes with MPLS labels; remove the route");
      route_ += fmt::format(" {}", word == "on" ? "dev" : word);
    }
    return route_.size() <= LineReader::kLongestLine
               ? OkStatus()
               : Exhausted("a route has at most {} paths", kMostPaths);
  }

  std::string route_;   // Empty within a route that is passed over.
  uint64_t begun_ = 0;  // The line of the latest prefix.
  bool needs_path_ = false;
};

}  // namespace

std::unique_ptr<LineFormat> RecogniseBird(std::string_view line, LineContext& context) {
  const bool is_route =
      LooksLikeAddress(Words(line).Peek()) && DescribesBirdRoute(AfterFirstWord(line));
  return is_route || IsBirdsOwnLine(line) ? std::make_unique<Bird>(context) : nullptr;
}

}  // namespace roost
