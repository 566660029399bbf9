// Prefix lists, tables, and the listings of `ip route` and `route show`.
#include <absl/strings/ascii.h>

#include <algorithm>

#include "lib/base/text.h"
#include "lib/formats/routes/line_format.h"
#include "lib/formats/routes/prefix_fields.h"
#include "lib/formats/routes/route_syntax.h"
#include "lib/formats/routes/table_row.h"
#include "lib/formats/text/json_reader.h"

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

// A semicolon starts a comment, unless what follows could be part of the entry.
bool IsCutAtSemicolon(std::string_view line, std::string_view content) {
  const std::string_view rest = Trim(line.substr(content.size()));
  if (!rest.starts_with(';')) return false;
  const StatusOr<IpAddress> address = ParseAddress(content);
  return std::ranges::any_of(
      SplitAt(rest.substr(0, rest.find('#')), ';'), [&](std::string_view field) {
        return IsEntry(Trim(field)) || (address.ok() && MayWiden(*address, Trim(field)));
      });
}

// Whether a first line is a column's name, and not an address that was mistyped or cut.
bool MayNameColumn(std::string_view line) {
  const auto is_letter = [](char c) {
    return absl::ascii_isalpha(c) || static_cast<uint8_t>(c) >= 0x80;
  };
  size_t dotted_digits = 0;
  for (size_t i = 1; i < line.size(); ++i)
    dotted_digits += line[i - 1] == '.' && absl::ascii_isdigit(line[i]) ? 1 : 0;
  const bool is_like_v6 =
      std::ranges::count(line, ':') >= 2 && line.find(' ') == std::string_view::npos;
  return std::ranges::any_of(line, is_letter) && dotted_digits < 2 && !is_like_v6 &&
         !line.starts_with('<');
}

class RouteList : public LineFormat {
 public:
  RouteList(LineContext& context, std::optional<ColumnChoice> choice)
      : LineFormat(context), lines_(context.lines), choice_(std::move(choice)) {}

  Status Finish() override {
    if (!row_.text.empty())
      return lines_.At(row_.number, Invalid("a quotation mark is never closed"));
    if (!columns_) RETURN_IF_ERROR(RefuseTitles());
    RETURN_IF_ERROR(lines_.At(doubt_.line(), doubt_.status()));
    return FlushListed();
  }

  std::string name() const override {
    if (!header_.empty()) return fmt::format("a table with the header {}", QuoteHeader());
    return choice_ ? "a table" : saw_listed_ ? "ip route" : "a prefix list";
  }

  Status Take(std::string_view line) override {
    if (!row_.text.empty()) return TakeRow(line);
    const std::string_view trimmed = Trim(line);
    const std::string_view content = Trim(WithoutComment(trimmed));
    // In a table, a line that starts with a semicolon may be a row whose first cell is empty.
    const bool is_row = columns_ && separator_ == ';' && trimmed.starts_with(';') &&
                        std::ranges::count(trimmed, ';') + 1 >= header_size_ &&
                        columns_->block > 0 && HoldsAddress(trimmed);
    // Some lists have their header in a comment.
    const bool names_choice = choice_ && choice_->number == 0 && trimmed.starts_with('#');
    const bool is_header =
        !started_ && !HoldsAddress(trimmed) &&
        (names_choice || (trimmed.starts_with(';') && !trimmed.starts_with("; "))) &&
        HeaderOf(line.substr(names_choice ? line.find('#') + 1 : 0));
    if (content.empty() && !is_row && !is_header) return OkStatus();
    if (trimmed.find_first_not_of(kSeparators) == std::string_view::npos) return OkStatus();
    if (is_header && names_choice) {
      columns_.reset();
      title_ = {};
      return TakeTitle(line.substr(line.find('#') + 1));
    }

    if (content.starts_with("nexthop") && !listed_.text.empty()) {
      listed_.text += fmt::format(" {}", content);
      return listed_.text.size() <= LineReader::kLongestLine
                 ? OkStatus()
                 : lines_.Here(Exhausted("a route has at most {} paths", kMostPaths));
    }
    RETURN_IF_ERROR(FlushListed());

    if (!started_) {
      // As a table's row, it would give one of its addresses and lose the rest.
      if (content.size() > 1 && LooksLikeJson(content))
        return lines_.Here(Invalid("this is JSON, which can have no comment or title before it"));
      const bool is_data = IsListedRoute(content) || HoldsAddress(content) ||
                           (columns_ && !SplitFields(line, separator_)) ||
                           ((separator_ != '\0' || choice_) && HoldsAddress(trimmed));
      // A spreadsheet's note of its separator.
      if (!is_data && trimmed.starts_with("sep=") && trimmed.size() <= 5) return OkStatus();
      if (!is_data) return TakeTitle(line);
      RETURN_IF_ERROR(Start(line));
    }
    if (separator_ != '\0' || choice_ || content.starts_with('"')) return TakeRow(line);
    if (IsCutAtSemicolon(trimmed, content))
      return AddRow(SplitFields(trimmed.substr(0, trimmed.find('#')), ';')
                        .value_or(Fields{std::string(trimmed)}),
                    lines_.number());
    return TakeLine(content, trimmed.substr(content.size()));
  }

 private:
  // Text that starts on line `number`.
  struct Held {
    std::string text;
    uint64_t number = 0;
  };

  std::string QuoteHeader() const {
    std::string spaced = header_;
    std::ranges::replace(spaced, '\t', ' ');
    return Quote(spaced);
  }

  // With --column, spaces part the fields of a line that has no other separator.
  std::optional<Fields> Split(std::string_view line, char separator) const {
    if (separator != '\0' || !choice_ || Trim(line).starts_with('"'))
      return SplitFields(line, separator);
    Fields fields;
    for (Words words(line); !words.done();) fields.emplace_back(words.Next());
    return fields;
  }

  std::optional<TableHeader> HeaderOf(std::string_view line) const {
    const bool is_one_name = choice_ && Lower(Trim(line)) == Lower(choice_->name);
    const std::optional<Fields> names =
        is_one_name ? Fields{choice_->name} : Split(line, FindSeparator(line));
    const TableHeader header = TableHeader::Of(names.value_or(Fields()), choice_);
    return header.block >= 0 ? std::optional(header) : std::nullopt;
  }

  // A line before the first route: a title or a header, if the file turns out to be a table.
  Status TakeTitle(std::string_view line) {
    constexpr int kMostTitles = 20;
    const bool has_header = columns_ && (!choice_ || choice_->number == 0);
    if (title_.text.empty() || has_header) title_ = {std::string(Trim(line)), lines_.number()};
    if (has_header || ++titles_ > kMostTitles) return RefuseTitles();
    separator_ = FindSeparator(line);
    columns_ = HeaderOf(line);
    header_ = Trim(line);
    header_size_ = std::ranges::count(line, separator_) + 1;
    return OkStatus();
  }

  // `line` is the first with a route.
  Status Start(std::string_view line) {
    started_ = true;
    if (choice_ && choice_->number != 0 && (!columns_ || FindSeparator(line) != separator_)) {
      columns_ = TableHeader::Of({}, choice_);
      separator_ = FindSeparator(line);
    }
    if (choice_ && !columns_) {
      return lines_.Here(Invalid("no column is named {}; {}", Quote(choice_->name),
                                 header_.empty() ? "with no header, give --column a number"
                                                 : "the header is " + QuoteHeader()));
    }
    // Without a name that it knows, a header must at least be cut like the rows.
    if (!columns_ && (separator_ == '\0' || FindSeparator(line) != separator_)) {
      const std::string_view content = Trim(WithoutComment(line));
      const bool is_one_column = FindSeparator(content) == '\0' && !IsListedRoute(content);
      if (titles_ != 1 || !is_one_column || !MayNameColumn(title_.text))
        RETURN_IF_ERROR(RefuseTitles());
      separator_ = '\0';
    }
    if (!columns_ && separator_ != '\0')
      unnamed_ = TableHeader::Of(SplitFields(header_, separator_).value_or(Fields()), choice_);
    title_ = {};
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
        Split(row_.text, separator_ != '\0' || choice_ ? separator_ : FindSeparator(row_.text));
    if (!row) return row_.text.size() <= LineReader::kLongestLine ? OkStatus() : Finish();
    row_.text.clear();
    // Files that were joined repeat their header.
    if (columns_ && !std::ranges::any_of(*row, HoldsAddress) &&
        (Trim(line) == header_ || (!choice_ && TableHeader::Of(*row, choice_).block >= 0))) {
      return OkStatus();
    }
    return AddRow(*row, row_.number);
  }

  Status TakeLine(std::string_view content, std::string_view remark) {
    constexpr std::string_view kTimeLeft = "# expires in ";  // As `set show` writes it.
    remark = Trim(remark);
    listed_seconds_ = 0;
    if (remark.starts_with(kTimeLeft)) {
      const StatusOr<int64_t> left = ParseDuration(remark.substr(kTimeLeft.size()));
      if (left.ok()) listed_seconds_ = std::max<int64_t>(1, *left);
    }
    listed_.text = content;
    listed_.number = lines_.number();
    if (IsBare(content)) return OkStatus();
    std::ranges::replace(listed_.text, '\\', ' ');  // Where `ip -o` has joined lines.
    if (IsListedRoute(listed_.text)) return OkStatus();
    listed_.text.clear();

    Words words(content);
    if (words.Peek() == "A" || words.Peek() == "W") {
      const auto kind = words.Next() == "A" ? RouteRecord::kAnnounce : RouteRecord::kWithdraw;
      const StatusOr<IpPrefix> prefix = ParsePrefix(words.Next());
      if (prefix.ok()) context().Add(*prefix, kind);
      return lines_.Here(prefix.ok() ? words.ExpectEnd() : prefix.status());
    }
    return AddRow(
        SplitFields(content, FindSeparator(content)).value_or(Fields{std::string(content)}),
        lines_.number());
  }

  Status AddRow(const Fields& cells, uint64_t line) {
    StatusOr<std::vector<Route>> routes = ParseRow(columns_ ? *columns_ : unnamed_, cells);
    if (columns_) doubt_.Note(*columns_, cells, line);
    if (!routes.ok()) return lines_.At(line, routes.status());
    for (Route& route : *routes) context().Add(std::move(route), RouteRecord::kEntry, line);
    return OkStatus();
  }

  // A route is held until it is clear that no `nexthop` line follows.
  Status FlushListed() {
    if (listed_.text.empty()) return OkStatus();
    Status status;
    if (IsBare(listed_.text)) {
      const StatusOr<IpPrefix> prefix = ParsePrefix(listed_.text);
      if (prefix.ok()) context().Add({{}, *prefix}, RouteRecord::kEntry, listed_.number);
      if (prefix.ok()) context().records.back().seconds = listed_seconds_;
      status = lines_.At(listed_.number, prefix.status());
    } else {
      saw_listed_ = true;
      status = context().AddListed(listed_.text, listed_.number);
    }
    listed_.text.clear();
    return status;
  }

  LineReader& lines_;
  std::optional<ColumnChoice> choice_;
  bool started_ = false;
  bool saw_listed_ = false;
  Held title_;  // The first.
  std::string header_;
  int titles_ = 0;
  char separator_ = '\0';
  std::ptrdiff_t header_size_ = 0;
  std::optional<TableHeader> columns_;  // Of a header that names the block.
  TableHeader unnamed_;                 // Of any other.
  Held row_;
  Held listed_;
  int64_t listed_seconds_ = 0;
  LengthDoubt doubt_;
};

}  // namespace

std::unique_ptr<LineFormat> NewRouteList(LineContext& context,
                                         const std::optional<ColumnChoice>& column) {
  return std::make_unique<RouteList>(context, column);
}

}  // namespace roost
