#include "lib/formats/routes/route_list.h"

#include <algorithm>

#include "lib/base/text.h"
#include "lib/formats/routes/csv.h"
#include "lib/formats/routes/prefix_fields.h"
#include "lib/formats/routes/route_syntax.h"
#include "lib/formats/text/line_reader.h"

namespace roost {
namespace {

constexpr std::string_view kSeparators = " \t,;|\"";

bool HoldsAddress(std::string_view line) {
  for (size_t begin = 0; begin < line.size();) {
    const size_t end = std::min(line.find_first_of(kSeparators, begin), line.size());
    if (LooksLikeAddress(line.substr(begin, end - begin))) return true;
    begin = end + 1;
  }
  return false;
}

bool IsListedRoute(std::string_view content) {
  Words words(content);
  const std::string_view first = words.Next();
  if (first == "default") return true;
  if (StartsRoute(first)) return words.Peek() == "default" || LooksLikeAddress(words.Peek());
  return LooksLikeAddress(first) && first.find_first_of(kSeparators) == std::string_view::npos &&
         ContinuesRoute(words.Peek());
}

// Most lines of most files.
bool IsBare(std::string_view content) {
  const auto separates = [](char c) {
    return c == ' ' || c == '\t' || c == ',' || c == '|' || c == '-';
  };
  return std::ranges::none_of(content, separates) && content != "default";
}

class RouteListReader : public RouteReader {
 public:
  explicit RouteListReader(Input& input) : lines_(input) {}

  StatusOr<bool> Read(std::vector<RouteRecord>& records) override {
    constexpr size_t kBatch = 256;
    records.clear();
    records_ = &records;
    while (records.size() < kBatch) {
      ASSIGN_OR_RETURN(const std::optional<std::string_view> line, lines_.Next());
      if (!line) {
        RETURN_IF_ERROR(Finish());
        break;
      }
      RETURN_IF_ERROR(Take(*line));
    }
    Count(records.size());
    return !records.empty();
  }

 private:
  // Text that starts on line `number`.
  struct Held {
    std::string text;
    uint64_t number = 0;
  };

  Status Finish() {
    if (!row_.text.empty())
      return lines_.At(row_.number, Invalid("a quotation mark is never closed"));
    if (!columns_) RETURN_IF_ERROR(RefuseTitles());
    return FlushListed();
  }

  Status Take(std::string_view line) {
    if (!row_.text.empty()) return TakeRow(line);
    const std::string_view trimmed = Trim(line);
    const std::string_view content = Trim(WithoutComment(trimmed));
    // In a table, a line that starts with a semicolon may be a row whose first cell is empty.
    const bool is_row = columns_ && separator_ == ';' && trimmed.starts_with(';') &&
                        std::ranges::count(trimmed, ';') + 1 >= header_size_ &&
                        columns_->block > 0 && HoldsAddress(trimmed);
    const bool is_header = !started_ && trimmed.starts_with(';') && HeaderOf(line) &&
                           !trimmed.starts_with("; ") && !HoldsAddress(trimmed);
    if (content.empty() && !is_row && !is_header) return OkStatus();
    if (trimmed.find_first_not_of(kSeparators) == std::string_view::npos) return OkStatus();

    if (content.starts_with("nexthop") && !listed_.text.empty()) {
      listed_.text += fmt::format(" {}", content);
      return listed_.text.size() <= LineReader::kLongestLine
                 ? OkStatus()
                 : lines_.Here(Exhausted("a route has at most {} paths", kMostPaths));
    }
    RETURN_IF_ERROR(FlushListed());

    if (!started_) {
      const bool is_data = IsListedRoute(content) || HoldsAddress(content) ||
                           (columns_ && !SplitFields(line, separator_)) ||
                           (separator_ != '\0' && HoldsAddress(trimmed));
      if (!is_data) return TakeTitle(line);
      started_ = true;
      // Without a name that it knows, a header must at least be cut like the rows.
      if (!columns_ && (separator_ == '\0' || FindSeparator(line) != separator_)) {
        RETURN_IF_ERROR(RefuseTitles());
        separator_ = '\0';
      }
      title_ = {};
    }
    if (separator_ != '\0' || content.starts_with('"')) return TakeRow(line);
    return lines_.Here(TakeLine(content));
  }

  static std::optional<Columns> HeaderOf(std::string_view line) {
    const std::optional<Fields> names = SplitFields(line, FindSeparator(line));
    return names ? Columns::FromHeader(*names) : std::nullopt;
  }

  // A line before the first route: a title or a header, if the file turns out to be a table.
  Status TakeTitle(std::string_view line) {
    constexpr int kMostTitles = 20;
    if (title_.text.empty() || columns_) title_ = {std::string(Trim(line)), lines_.number()};
    if (columns_ || ++titles_ > kMostTitles) return RefuseTitles();
    separator_ = FindSeparator(line);
    columns_ = HeaderOf(line);
    header_size_ = std::ranges::count(line, separator_) + 1;
    return OkStatus();
  }

  Status RefuseTitles() const {
    if (title_.text.empty()) return OkStatus();
    Words words(title_.text);
    return lines_.At(title_.number,
                     Invalid("{} is not a prefix or an address", Quote(words.Peek())));
  }

  Status TakeRow(std::string_view line) {
    if (row_.text.empty()) row_.number = lines_.number();
    row_.text += fmt::format("{} ", line);
    const std::optional<Fields> row =
        SplitFields(row_.text, separator_ != '\0' ? separator_ : FindSeparator(row_.text));
    if (!row) return row_.text.size() <= LineReader::kLongestLine ? OkStatus() : Finish();
    row_.text.clear();
    if (!columns_) return lines_.At(row_.number, TakeCells(*row));
    if (!std::ranges::any_of(*row, HoldsAddress) && Columns::FromHeader(*row)) return OkStatus();
    const StatusOr<std::vector<Route>> routes = columns_->Parse(*row);
    if (!routes.ok()) return lines_.At(row_.number, routes.status());
    for (const Route& route : *routes)
      records_->push_back({route, RouteRecord::kEntry, row_.number});
    return OkStatus();
  }

  Status TakeLine(std::string_view content) {
    if (IsBare(content) || IsListedRoute(content)) {
      listed_.text = content;
      listed_.number = lines_.number();
      return OkStatus();
    }
    Words words(content);
    if (words.Peek() == "A" || words.Peek() == "W") {
      const auto kind = words.Next() == "A" ? RouteRecord::kAnnounce : RouteRecord::kWithdraw;
      RETURN_IF_ERROR(Add(words.Next(), kind));
      return words.ExpectEnd();
    }
    const char separator = FindSeparator(content);
    return TakeCells(SplitFields(content, separator).value_or(Fields{std::string(content)}));
  }

  // A row of unnamed cells holds one block. Other cells are remarks, unless they hold addresses.
  Status TakeCells(const Fields& cells) {
    const auto first = std::ranges::find_if(
        cells, [](const std::string& cell) { return LooksLikeAddress(Words(cell).Peek()); });
    if (first == cells.end()) return Invalid("{} is not a prefix or an address", Quote(cells[0]));
    std::vector<std::string_view> all;
    size_t in_first_cell = 0;
    for (auto cell = first; cell != cells.end(); ++cell) {
      for (Words words(WithoutComment(*cell)); !words.done();) all.push_back(words.Next());
      if (cell == first) in_first_cell = all.size();
    }
    std::span<const std::string_view> rest = all;
    ASSIGN_OR_RETURN(const std::vector<IpPrefix> prefixes, TakeBlock(rest));
    if (!rest.empty() && LooksLikeAddress(rest[0])) {
      return Invalid("{} is ambiguous; put one prefix on a line, and 'via' before a gateway",
                     Quote(rest[0]));
    }
    if (all.size() - rest.size() < in_first_cell) {
      return Invalid("unexpected word {}; a comment starts with #", Quote(rest[0]));
    }
    for (const IpPrefix& prefix : prefixes) Add(prefix, RouteRecord::kEntry);
    return OkStatus();
  }

  Status Add(std::string_view text, RouteRecord::Kind kind) {
    ASSIGN_OR_RETURN(const IpPrefix prefix, ParsePrefix(text));
    Add(prefix, kind);
    return OkStatus();
  }

  void Add(const IpPrefix& prefix, RouteRecord::Kind kind) {
    records_->push_back({{{}, prefix}, kind, lines_.number()});
  }

  // A route is held until it is clear that no `nexthop` line follows.
  Status FlushListed() {
    if (listed_.text.empty()) return OkStatus();
    if (IsBare(listed_.text)) {
      const StatusOr<IpPrefix> prefix = ParsePrefix(listed_.text);
      if (prefix.ok()) records_->push_back({{{}, *prefix}, RouteRecord::kEntry, listed_.number});
      listed_.text.clear();
      return lines_.At(listed_.number, prefix.status());
    }
    StatusOr<ListedRoute> listed = ParseListedRoute(listed_.text);
    if (!listed.ok()) return lines_.At(listed_.number, listed.status());
    listed_.text.clear();
    if (listed->foreign) {
      Skip();
    } else {
      records_->push_back({std::move(listed->route), RouteRecord::kEntry, listed_.number});
    }
    return OkStatus();
  }

  LineReader lines_;
  std::vector<RouteRecord>* records_ = nullptr;
  bool started_ = false;
  Held title_;
  int titles_ = 0;
  char separator_ = '\0';
  std::ptrdiff_t header_size_ = 0;
  std::optional<Columns> columns_;
  Held row_;
  Held listed_;
};

}  // namespace

std::unique_ptr<RouteReader> NewRouteListReader(Input& input) {
  return std::make_unique<RouteListReader>(input);
}

}  // namespace roost
