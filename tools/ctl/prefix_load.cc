#include "tools/ctl/prefix_load.h"

#include "lib/formats/routes/bgp_view.h"
#include "tools/ctl/load_summary.h"

namespace roost::ctl {

Status LoadPrefixes(const Arguments& arguments, const Url& url,
                    const std::function<Status(const RouteRecord&, std::string&)>& encode,
                    const std::function<StatusOr<std::string>(const Json&)>& format,
                    bool takes_everybody) {
  std::optional<PeerChoice> peer;
  if (arguments.Has("--peer")) {
    ASSIGN_OR_RETURN(peer, PeerChoice::Parse(arguments.Get("--peer")));
  }
  std::optional<ColumnChoice> column;
  if (arguments.Has("--column")) {
    ASSIGN_OR_RETURN(column, ColumnChoice::Parse(arguments.Get("--column")));
  }
  BgpView view(peer);
  LoadSummary summary(arguments);
  std::vector<RouteRecord> records;
  const auto open = [&](Input& input) -> StatusOr<RecordSource> {
    ASSIGN_OR_RETURN(const std::shared_ptr<RouteReader> reader, OpenRoutes(input, view, column));
    return [&, reader](std::string& out, uint64_t& count) -> StatusOr<bool> {
      ASSIGN_OR_RETURN(const bool more, reader->Read(records));
      for (const RouteRecord& record : records) {
        const Status status = encode(record, out);
        if (!status.ok()) return At(fmt::format("{}:{}", input.name(), record.line), status);
        summary.Add(record);
      }
      if (!more) RETURN_IF_ERROR(summary.EndFile(input, *reader));
      count = reader->routes();
      return more;
    };
  };
  const auto finish = [&] {
    RETURN_IF_ERROR(At("--peer " + Escape(arguments.Get("--peer")), view.CheckPeerWasSeen()));
    if (!takes_everybody) RETURN_IF_ERROR(summary.CheckSomeAreLeftOut());
    return summary.CheckSomeRemain();
  };
  ASSIGN_OR_RETURN(const Json tally, Load(arguments, url, open, finish));
  return summary.Print(tally, format);
}

}  // namespace roost::ctl
