#include "lib/formats/routes/text_routes.h"

#include "lib/base/text.h"
#include "lib/formats/routes/bgp_view.h"
#include "lib/formats/routes/line_format.h"
#include "lib/formats/routes/route_syntax.h"

namespace roost {
namespace {

class TextRouteReader : public RouteReader {
 public:
  TextRouteReader(Input& input, BgpView& view, const std::optional<ColumnChoice>& column)
      : context_{LineReader(input), view},
        format_(NewRouteList(context_, column)),
        is_table_(column) {}

  StatusOr<bool> Read(std::vector<RouteRecord>& records) override {
    constexpr size_t kBatch = 256;
    context_.records.clear();
    while (context_.records.size() < kBatch && !ended_) {
      ASSIGN_OR_RETURN(const std::optional<std::string_view> line, context_.lines.Next());
      ended_ = !line;
      if (line && !chosen_) RETURN_IF_ERROR(Choose(Trim(WithoutComment(*line))));
      RETURN_IF_ERROR(line ? format_->Take(*line) : format_->Finish());
    }
    Count(std::exchange(context_.routes, 0));
    Skip(std::exchange(context_.skipped, 0));
    records.swap(context_.records);
    return !records.empty();
  }

  std::string format() const override { return format_->name(); }

 private:
  Status Choose(std::string_view content) {
    if (content.empty()) return OkStatus();
    chosen_ = true;
    for (const auto recognise :
         {RecogniseDelegations, RecogniseBgpdump, RecogniseIpset, RecogniseBird}) {
      if (auto format = is_table_ ? nullptr : recognise(content, context_))
        format_ = std::move(format);
    }
    if (!context_.view.only_peer() || format_->has_peers()) return OkStatus();
    return context_.lines.Here(
        Invalid("--peer needs an MRT file or `bgpdump -m`, and this is other text"));
  }

  LineContext context_;
  std::unique_ptr<LineFormat> format_;
  bool is_table_;
  bool chosen_ = false;
  bool ended_ = false;
};

}  // namespace

Status LineContext::AddListed(std::string_view text, uint64_t line) {
  StatusOr<ListedRoute> listed = ParseListedRoute(text);
  if (!listed.ok()) return lines.At(line, listed.status());
  if (listed->foreign) {
    ++skipped;
  } else {
    Add(std::move(listed->route), RouteRecord::kEntry, line);
  }
  return OkStatus();
}

std::unique_ptr<RouteReader> NewTextRouteReader(Input& input, BgpView& view,
                                                const std::optional<ColumnChoice>& column) {
  return std::make_unique<TextRouteReader>(input, view, column);
}

}  // namespace roost
