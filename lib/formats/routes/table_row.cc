#include "lib/formats/routes/table_row.h"

#include <algorithm>
#include <array>
#include <utility>

#include "lib/base/text.h"
#include "lib/formats/routes/prefix_fields.h"
#include "lib/formats/text/line_reader.h"

namespace roost {
namespace {

std::string_view Cell(const Fields& row, int column) {
  if (column < 0 || static_cast<size_t>(column) >= row.size()) return "";
  return row[column];
}

StatusOr<std::vector<IpPrefix>> ParseBlock(const TableHeader& columns, const Fields& row) {
  std::string block(Trim(WithoutComment(Cell(row, columns.block))));
  if (block.empty()) return Invalid("column {} holds no prefix", columns.block + 1);
  if (!Cell(row, columns.last).empty()) return CoverRange(block, Cell(row, columns.last));
  if (const StatusOr<IpAddress> start = ParseAddress(block); start.ok() && columns.count >= 0) {
    if (!start->is_v6() || !columns.count_is_value)
      return CoverCount(block, Cell(row, columns.count));
    block = fmt::format("{}/{}", block, Cell(row, columns.count));
  }

  std::string_view mask = Cell(row, columns.mask);
  if (mask.starts_with('/')) mask.remove_prefix(1);
  if (!mask.empty()) {
    const size_t slash = block.find('/');
    const std::string masked = fmt::format("{}/{}", block.substr(0, slash), mask);
    if (slash != std::string::npos && ParsePrefix(masked) != ParsePrefix(block)) {
      return Invalid("{} disagrees with the mask {} beside it", Quote(block), Quote(mask));
    }
    block = masked;
  }

  std::vector<std::string_view> all;
  for (Words words(block); !words.done();) all.push_back(words.Next());
  std::span<const std::string_view> words = all;
  ASSIGN_OR_RETURN(std::vector<IpPrefix> prefixes, TakeBlock(words));
  if (!words.empty()) return Invalid("unexpected word {}", Quote(words[0]));
  return prefixes;
}

// Other fields are remarks, unless they could make something else of a bare address.
Status CheckRemarks(const IpAddress& address, std::span<const std::string_view> words) {
  for (const std::string_view word : words) {
    if (MayWiden(address, word))
      return AskForColumn(fmt::format("{} may be a length or mask of {}, or a remark",
                                      IsUtf8(word) ? Escape(word) : Quote(word), address));
    if (LooksLikeAddress(word) &&
        (ParseInterfaceAddress(word).ok() || word.find('-') != std::string_view::npos))
      return AskForColumn(fmt::format("the row holds both {} and {}", address, Quote(word)));
  }
  return OkStatus();
}

// Refuses a second entry beside the block, unless that only repeats it or names its ends.
Status CheckOthers(const Fields& row, const std::vector<IpPrefix>& block,
                   std::initializer_list<int> known) {
  const IpPrefix& first = block.front();
  const IpAddress last = WithFamily(
      first.is_v6(), [&](auto family) { return IpAddress(block.back().As(family).Last()); });
  for (int column = 0; std::cmp_less(column, row.size()); ++column) {
    const std::string_view cell = row[column];
    if (std::ranges::count(known, column) != 0 || !IsEntry(cell)) continue;
    std::span<const std::string_view> words(&cell, 1);
    const StatusOr<IpAddress> address = ParseAddress(cell);
    const bool agrees = address.ok() ? *address == first.address || *address == last ||
                                           (MayWiden(first.address, cell) &&
                                            NetmaskLength(*address) == first.length)
                                     : TakeBlock(words).value_or(std::vector<IpPrefix>()) == block;
    if (!agrees)
      return AskForColumn(fmt::format("the record holds both {} and {}", first, Quote(cell)));
  }
  return OkStatus();
}

// Of a row in which no column is known to hold the block.
StatusOr<std::vector<IpPrefix>> ParseUnnamed(const Fields& cells) {
  const auto first = std::ranges::find_if(
      cells, [](const std::string& cell) { return LooksLikeAddress(Words(cell).Peek()); });
  if (first == cells.end()) return Invalid("{} is not a prefix or an address", Quote(cells[0]));
  if (first != cells.begin() && cells.end() - first > 2 &&
      (first[-1] == "ipv4" || first[-1] == "ipv6") && ParseAddress(*first).ok() &&
      IsNumber(first[1]) && (first[2].empty() || IsNumber(first[2]))) {
    return Invalid(
        "this is a registry's delegation, in a file that is not as the registry wrote it; load "
        "that file, or name the columns 'start' and 'value' in a header, or pick one with "
        "--column");
  }
  std::vector<std::string_view> all;
  size_t in_first_cell = 0;
  std::vector<std::string_view> whole_cells;  // Those of one word. A sentence is a remark.
  for (auto cell = first; cell != cells.end(); ++cell) {
    const size_t before = all.size();
    for (Words words(WithoutComment(*cell)); !words.done();) all.push_back(words.Next());
    if (cell == first) in_first_cell = all.size();
    if (all.size() > before && (cell == first || all.size() == before + 1))
      whole_cells.insert(whole_cells.end(),
                         all.begin() + static_cast<int>(std::max<size_t>(before, 1)), all.end());
  }
  std::span<const std::string_view> rest = all;
  ASSIGN_OR_RETURN(std::vector<IpPrefix> prefixes, TakeBlock(rest));
  if (!rest.empty() && LooksLikeAddress(rest[0])) {
    return Invalid(
        "{} is ambiguous; put one prefix on a line and 'via' before a gateway, or choose with "
        "--column",
        Quote(rest[0]));
  }
  if (const StatusOr<IpAddress> bare = ParseAddress(all[0]);
      bare.ok() && rest.size() + 1 == all.size())
    RETURN_IF_ERROR(CheckRemarks(*bare, whole_cells));
  if (all.size() - rest.size() < in_first_cell)
    return Invalid("unexpected word {}; a comment starts with #, and --column picks a field",
                   Quote(rest[0]));
  const int place = static_cast<int>(first - cells.begin());
  RETURN_IF_ERROR(CheckOthers(cells, prefixes,
                              {place, all.size() - rest.size() > in_first_cell ? place + 1 : -1}));
  return prefixes;
}

// For a row whose block has come out as one bare address.
Status CheckUnknown(const TableHeader& columns, const Fields& row, const IpAddress& address) {
  const std::array known = {columns.block, columns.gateway, columns.port, columns.metric};
  for (int column = 0; std::cmp_less(column, row.size()); ++column) {
    const bool is_remark =
        std::cmp_less(column, columns.is_remark.size()) && columns.is_remark[column];
    if (is_remark || std::ranges::count(known, column) != 0) continue;
    const std::string_view cell = row[column];
    if (MayWiden(address, cell) || LooksLikeAddress(cell) ||
        (columns.block == columns.first && IsNumber(cell))) {
      return AskForColumn(
          fmt::format("the header does not say what {}, in column {}, means beside {}", Quote(cell),
                      column + 1, address));
    }
  }
  return OkStatus();
}

// Whatever the user has chosen, an address is no host if its end or its mask follows it.
void FitToNextCell(const Fields& row, TableHeader& columns) {
  const StatusOr<IpAddress> address = ParseAddress(Cell(row, columns.block));
  const std::string_view next = Cell(row, columns.block + 1);
  if (!address.ok() || IsNumber(next) || columns.block + 1 == columns.gateway) return;
  const StatusOr<IpAddress> end = ParseAddress(next);
  if (MayWiden(*address, next)) {
    columns.mask = columns.block + 1;
  } else if (end.ok() && (LookLikeRange(*address, *end) ||
                          (columns.is_remark.empty() && AreNear(*address, *end)))) {
    columns.last = columns.block + 1;
  }
}

// A name may mean several things, and the row tells which.
TableHeader FitTo(const Fields& row, TableHeader columns) {
  const auto holds_address = [&](int column) { return LooksLikeAddress(Cell(row, column)); };
  if (!holds_address(columns.block) && holds_address(columns.first)) columns.block = columns.first;
  if (columns.chosen && std::max({columns.last, columns.mask}) < 0) FitToNextCell(row, columns);
  if (holds_address(columns.mask) && (Cell(row, columns.mask).find('/') != std::string_view::npos ||
                                      !holds_address(columns.block))) {
    if (!columns.chosen) columns.block = columns.mask;
    columns.mask = columns.last = -1;
  }
  if (Cell(row, columns.mask).empty()) columns.mask = -1;
  const bool is_start =
      columns.block == columns.first && ParseAddress(Cell(row, columns.block)).ok();
  if (Cell(row, columns.last).empty() || (!is_start && !holds_address(columns.last)))
    columns.last = -1;
  if (!is_start || columns.mask >= 0) columns.count = -1;
  return columns;
}

StatusOr<std::vector<IpPrefix>> ParseNamed(const TableHeader& header, const Fields& row) {
  const TableHeader columns = FitTo(row, header);
  ASSIGN_OR_RETURN(std::vector<IpPrefix> prefixes, ParseBlock(columns, row));
  const StatusOr<IpAddress> bare = ParseAddress(Cell(row, columns.block));
  if (bare.ok() && !columns.chosen && std::max({columns.last, columns.count, columns.mask}) < 0)
    RETURN_IF_ERROR(CheckUnknown(columns, row, *bare));
  if (!columns.chosen)
    RETURN_IF_ERROR(CheckOthers(row, prefixes, {columns.block, columns.mask, columns.gateway}));
  return prefixes;
}

// The header may still name a mask, and remarks.
StatusOr<std::vector<IpPrefix>> ParseWithoutBlockName(TableHeader header, Fields& row) {
  for (int column = 0; std::cmp_less(column, row.size()); ++column) {
    const bool holds_address = LooksLikeAddress(Words(row[column]).Peek());
    if (holds_address && header.mask >= 0 && column != header.mask && column != header.gateway) {
      header.block = column;
      return ParseNamed(header, row);
    }
  }
  for (size_t column = 0; column < std::min(row.size(), header.is_remark.size()); ++column) {
    if (header.is_remark[column] && IsNumber(row[column])) row[column] = "remark";
  }
  return ParseUnnamed(row);
}

}  // namespace

void LengthDoubt::Note(const TableHeader& header, const Fields& row, uint64_t line) {
  if (is_lifted_ || !header.chosen || !header.is_remark.empty()) return;
  const StatusOr<IpAddress> address = ParseAddress(Cell(row, header.block));
  const std::string_view next = Cell(row, header.block + 1);
  if (!address.ok() || !IsNumber(next)) return;
  is_lifted_ = !ParsePrefix(fmt::format("{}/{}", *address, next)).ok();
  if (!status_.ok() || !MayWiden(*address, next)) return;
  line_ = line;
  status_ = Invalid(
      "{} may be the length of {}; name the columns in a header, as 'network,length' or 'ip,hits'",
      next, *address);
}

StatusOr<std::vector<Route>> ParseRow(const TableHeader& header, Fields row) {
  ASSIGN_OR_RETURN(const std::vector<IpPrefix> prefixes, header.block >= 0
                                                             ? ParseNamed(header, row)
                                                             : ParseWithoutBlockName(header, row));
  Route route;
  if (header.block >= 0 || header.mask >= 0) {
    NextHop hop = {.dev = std::string(Cell(row, header.port))};
    if (!IsUtf8(hop.dev)) return CheckName(hop.dev, "the port");
    if (!Cell(row, header.gateway).empty()) {
      ASSIGN_OR_RETURN(const IpAddress address, ParseAddress(Cell(row, header.gateway)));
      if (!address.IsUnspecified()) hop.via = address;
    }
    if (hop.via || !hop.dev.empty()) route.target.nexthops.push_back(hop);
    if (!Cell(row, header.metric).empty()) {
      ASSIGN_OR_RETURN(route.metric, ParseNumber<uint32_t>(Cell(row, header.metric), "the metric"));
    }
  }
  std::vector<Route> routes;
  for (const IpPrefix& prefix : prefixes) {
    route.prefix = prefix;
    routes.push_back(route);
  }
  return routes;
}

}  // namespace roost
