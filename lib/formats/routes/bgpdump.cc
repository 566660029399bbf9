// What `bgpdump -m` makes of MRT:
// SOURCE|TIME|KIND|PEER|AS|PREFIX|[PATH-ID|]AS-PATH|ORIGIN|NEXT-HOP|...
#include "lib/base/text.h"
#include "lib/formats/routes/bgp_view.h"
#include "lib/formats/routes/csv.h"
#include "lib/formats/routes/line_format.h"

namespace roost {
namespace {

bool IsBgpdumpRow(const std::vector<std::string_view>& fields) {
  return fields.size() > 2 &&
         (fields[0].starts_with("TABLE_DUMP") || fields[0].starts_with("BGP4MP"));
}

class Bgpdump : public LineFormat {
 public:
  using LineFormat::LineFormat;

  Status Take(std::string_view line) override {
    const std::string_view content = Trim(WithoutComment(line));
    return content.empty() ? OkStatus() : context().lines.Here(TakeRow(SplitAt(content, '|')));
  }

  std::string name() const override { return "bgpdump -m"; }
  bool has_peers() const override { return true; }

 private:
  enum Field : uint8_t { kSource, kTime, kKind, kPeer, kAs, kPrefix, kAsPath, kOrigin, kNextHop };

  // With -M a row ends before the next hop. Where a route has none, bgpdump writes all ones.
  static StatusOr<std::optional<IpAddress>> NextHopOf(const std::vector<std::string_view>& fields) {
    if (fields.size() == kNextHop) return std::nullopt;
    if (fields.size() <= kNextHop + 1) return Invalid("the row is cut off; fetch the file again");
    if (fields[kNextHop].empty() || fields[kNextHop] == "255.255.255.255") return std::nullopt;
    return ParseAddress(Words(fields[kNextHop]).Peek());
  }

  Status TakeRow(std::vector<std::string_view> fields) {
    if (IsBgpdumpRow(fields) && fields[kKind] == "STATE") {
      ++context().skipped;
      return OkStatus();
    }
    const bool has_path_id = fields[kSource].ends_with("_AP");
    if (!IsBgpdumpRow(fields) || fields.size() <= size_t{kPrefix} + (has_path_id ? 1 : 0) ||
        (fields[kKind] != "A" && fields[kKind] != "B" && fields[kKind] != "W")) {
      return Invalid("this is not a row of `bgpdump -m`, or it is cut off");
    }
    uint32_t path_id = 0;
    if (has_path_id) {
      ASSIGN_OR_RETURN(path_id,
                       ParseNumber<uint32_t>(fields[kPrefix + 1], "the path's identifier"));
      fields.erase(fields.begin() + kPrefix + 1);
    }
    BgpPeer peer;
    ASSIGN_OR_RETURN(peer.address, ParseAddress(fields[kPeer]));
    ASSIGN_OR_RETURN(peer.as_number, ParseNumber<uint32_t>(fields[kAs], "the peer's AS"));
    if (fields[kPrefix].find('/') == std::string_view::npos)
      return Invalid("{} is not a prefix with its length", Quote(fields[kPrefix]));
    // BGP ignores the bits beyond a prefix's length.
    ASSIGN_OR_RETURN(const IpPrefix prefix, ParseInterfaceAddress(fields[kPrefix]));
    const bool withdraws = fields[kKind] == "W";
    ASSIGN_OR_RETURN(
        const std::optional<IpAddress> next_hop,
        withdraws ? StatusOr<std::optional<IpAddress>>(std::nullopt) : NextHopOf(fields));

    BgpView& view = context().view;
    if (!view.Counts(peer)) return OkStatus();
    std::optional<RouteRecord> record =
        withdraws ? view.Withdraw(prefix.Network(), peer, path_id)
                  : view.Announce(prefix.Network(), peer, path_id, next_hop);
    if (record) context().Add(std::move(record->route), record->kind, context().lines.number());
    context().routes += record ? 0 : 1;
    return OkStatus();
  }
};

}  // namespace

std::unique_ptr<LineFormat> RecogniseBgpdump(std::string_view line, LineContext& context) {
  return IsBgpdumpRow(SplitAt(line, '|')) ? std::make_unique<Bgpdump>(context) : nullptr;
}

}  // namespace roost
