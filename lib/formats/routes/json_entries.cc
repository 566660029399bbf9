#include "lib/formats/routes/json_entries.h"

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>

#include <algorithm>

#include "lib/base/text.h"
#include "lib/formats/routes/prefix_fields.h"

namespace roost {
namespace {

// A longer array is a list, and a larger object a map.
constexpr size_t kLongestRow = 256;

// Right or wrong: what is wrong is refused, and not passed over.
bool IsMeantAsEntry(std::string_view text) {
  const auto may_be_in_one = [](char c) {
    return absl::ascii_isxdigit(c) || (c >= '-' && c <= ':');
  };
  if (!std::ranges::all_of(text, may_be_in_one) || !LooksLikeAddress(text)) return false;
  const size_t slash = text.find('/');
  if (slash == std::string_view::npos) return std::ranges::count(text, '.') == 3 || IsEntry(text);
  return text.find('-') == std::string_view::npos && LooksLikeAddress(text.substr(0, slash)) &&
         (IsNumber(text.substr(slash + 1)) || IsEntry(text));
}

bool IsBareAddress(const std::string& text) {
  return text.find('/') == std::string::npos && LooksLikeAddress(text) && ParseAddress(text).ok();
}

}  // namespace

JsonEntries::JsonEntries(std::optional<ColumnChoice> column)
    : column_(std::move(column)), takes_all_(column_ && column_->name == "*") {
  if (takes_all_) column_.reset();
}

Status JsonEntries::Take(const JsonTokens::Token& token, std::string_view text,
                         std::vector<RouteRecord>& records) {
  constexpr size_t kLongestEntry = 96;
  records_ = &records;
  line_ = token.line;
  text = Trim(text);
  if (token.kind == JsonTokens::kEnd) return Close();
  if (token.kind == JsonTokens::kObject || token.kind == JsonTokens::kArray) {
    Level level = {token.kind == JsonTokens::kArray};
    if (!open_.empty()) {
      level.is_row = level.is_array && open_.back().is_array;
      level.key = open_.back().key;
    }
    open_.push_back(std::move(level));
    return OkStatus();
  }
  if (open_.empty()) return Invalid("expected an array or an object, not {}", Quote(text));
  Level& level = open_.back();
  if (token.kind == JsonTokens::kKey) {
    level.key = text;
    return !column_ && IsMeantAsEntry(text) ? AddEntry(level, "", text) : OkStatus();
  }
  saw_values_ = true;
  const bool is_null = token.kind == JsonTokens::kLiteral && text == "null";
  level.cells.emplace_back(is_null ? "" : text.substr(0, kLongestEntry + 1));
  level.lines.push_back(token.line);
  if (!level.is_array) level.names.push_back(level.key);
  return level.cells.size() > kLongestRow ? ReadCells(level, false) : OkStatus();
}

Status JsonEntries::Close() {
  RETURN_IF_ERROR(ReadCells(open_.back(), open_.back().values == 0));
  const auto fields = std::move(open_.back().fields);
  open_.pop_back();
  for (const bool is_v6 : {false, true}) {
    if (!open_.empty() && fields[is_v6])
      RETURN_IF_ERROR(NoteField(open_.back(), is_v6, *fields[is_v6]));
  }
  return OkStatus();
}

bool JsonEntries::IsWanted(const Level& level, size_t cell) const {
  if (!column_) return IsMeantAsEntry(level.cells[cell]);
  if (column_->number == 0)
    return absl::EqualsIgnoreCase(level.is_array ? level.key : level.names[cell], column_->name);
  return level.is_array && (level.values + cell + 1 == column_->number ||
                            (open_.size() == 1 && column_->number == 1));
}

Status JsonEntries::ReadCells(Level& level, bool is_whole) {
  const Fields& cells = level.cells;
  std::vector<size_t> wanted;
  for (size_t i = 0; i < cells.size(); ++i) {
    const bool is_wanted = IsWanted(level, i);
    found_ |= is_wanted;
    if (is_wanted && !cells[i].empty()) wanted.push_back(i);
  }
  const auto is_bare = [&](size_t i) { return IsBareAddress(cells[i]); };
  const bool may_be_row = is_whole && std::ranges::any_of(wanted, is_bare);
  const size_t before = records_->size();
  if (may_be_row && (level.is_row ? !column_ || column_->number != 0
                                  : !level.is_array && !(takes_all_ && wanted.size() > 1))) {
    RETURN_IF_ERROR(ReadRow(level, wanted[0]));
  } else if (may_be_row && level.is_array && cells.size() == 2 && is_bare(0) && is_bare(1) &&
             cells[0] != cells[1] &&
             LookLikeRange(*ParseAddress(cells[0]), *ParseAddress(cells[1]))) {
    RETURN_IF_ERROR(AddEntry(level, level.key, cells[0] + "-" + cells[1]));
  } else {
    for (const size_t i : wanted) {
      line_ = level.lines[i];
      RETURN_IF_ERROR(AddEntry(level, level.is_array ? level.key : level.names[i], cells[i]));
    }
  }

  // As `set show` writes an entry.
  if (level.names == Fields{"prefix", "expires"} || level.names == Fields{"expires", "prefix"}) {
    const StatusOr<uint32_t> left =
        ParseNumber<uint32_t>(cells[level.names[0] == "prefix" ? 1 : 0], "");
    for (size_t i = before; left.ok() && i < records_->size(); ++i)
      (*records_)[i].seconds = std::max<int64_t>(1, *left);
  }
  level.values += cells.size();
  level.cells.clear();
  level.names.clear();
  level.lines.clear();
  return OkStatus();
}

// `first` is the first cell that holds an entry.
Status JsonEntries::ReadRow(Level& level, size_t first) {
  line_ = level.lines[first];
  if (level.names != header_names_ || level.is_array) {
    header_names_ = level.names;
    header_ = TableHeader::Of(level.names, column_);
    header_.port = header_.metric = -1;
  }
  TableHeader header = header_;
  if (!level.is_array && (header.block < 0 || !IsEntry(level.cells[header.block])))
    header.block = static_cast<int>(first);
  doubt_.Note(header, level.cells, line_);
  ASSIGN_OR_RETURN(std::vector<Route> routes, ParseRow(header, level.cells));
  for (Route& route : routes)
    RETURN_IF_ERROR(
        Add(level, level.is_array ? level.key : level.names[header.block], std::move(route)));
  return OkStatus();
}

Status JsonEntries::AddEntry(Level& level, const std::string& key, std::string_view text) {
  std::span<const std::string_view> block(&text, 1);
  ASSIGN_OR_RETURN(const std::vector<IpPrefix> prefixes, TakeBlock(block));
  for (const IpPrefix& prefix : prefixes) RETURN_IF_ERROR(Add(level, key, {{}, prefix}));
  return OkStatus();
}

Status JsonEntries::Add(Level& level, const std::string& key, Route route) {
  RETURN_IF_ERROR(NoteField(level, Unmapped(route.prefix).is_v6(), key));
  records_->push_back({std::move(route), RouteRecord::kEntry, line_});
  return OkStatus();
}

Status JsonEntries::NoteField(Level& level, bool is_v6, const std::string& key) const {
  std::optional<std::string>& known = level.fields[is_v6];
  if (!known) known = key;
  if (level.is_array || column_ || takes_all_ || *known == key) return OkStatus();
  const auto name = [](const std::string& field) { return field.empty() ? "a key" : Quote(field); };
  return Invalid(
      "both {} and {} hold addresses; pick one with --column, or take all with --column '*'",
      name(*known), name(key));
}

Status JsonEntries::Finish(bool is_empty) {
  line_ = doubt_.line();
  RETURN_IF_ERROR(doubt_.status());
  line_ = 1;
  if (!is_empty || !column_ || !saw_values_ || found_) return OkStatus();
  return column_->number != 0 ? Invalid("no array has a place {}", column_->number)
                              : Invalid("no key is named {}", Quote(column_->name));
}

}  // namespace roost
