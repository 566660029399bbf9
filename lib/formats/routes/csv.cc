#include "lib/formats/routes/csv.h"

#include <algorithm>
#include <array>
#include <initializer_list>
#include <utility>

#include "lib/base/text.h"
#include "lib/formats/routes/prefix_fields.h"
#include "lib/formats/text/line_reader.h"

namespace roost {
namespace {

std::string LettersOf(std::string_view name) {
  std::string letters = Lower(name);
  std::erase_if(letters, [](char c) { return c < 'a' || c > 'z'; });
  return letters;
}

// The column with the earliest of the wanted names, whatever its case and punctuation.
int FindColumn(const Fields& names, std::initializer_list<std::string_view> wanted) {
  for (const std::string_view name : wanted) {
    for (size_t i = 0; i < names.size(); ++i) {
      if (LettersOf(names[i]) == name) return static_cast<int>(i);
    }
  }
  return -1;
}

// Whether the name says that the column is only about the block: how often, how bad, whose or when.
bool NamesARemark(std::string_view name) {
  constexpr std::array kEndings = {
      "count",    "hits",     "attacks",     "attempts",   "reports", "targets",  "packets",
      "bytes",    "requests", "score",       "confidence", "level",   "rank",     "risk",
      "severity", "weight",   "priority",    "port",       "ports",   "protocol", "proto",
      "asn",      "id",       "vlan",        "age",        "days",    "ttl",      "timeout",
      "time",     "date",     "seen",        "category",   "type",    "version",  "code",
      "status",   "name",     "description", "comment",    "reason",  "note",     "flags",
      "ref",      "use"};
  const std::string letters = LettersOf(name);
  const bool is_of_bits = letters.find("bit") != std::string::npos || letters.starts_with("mask");
  return letters == "as" || (!is_of_bits && std::ranges::any_of(kEndings, [&](auto ending) {
           return letters.ends_with(ending);
         }));
}

int ChosenColumn(const Fields& names, const ColumnChoice& choice) {
  if (choice.number != 0) return static_cast<int>(choice.number) - 1;
  auto found = std::ranges::find(names, choice.name);
  if (found == names.end()) found = std::ranges::find(names, Lower(choice.name), Lower);
  return found == names.end() ? -1 : static_cast<int>(found - names.begin());
}

std::string_view Cell(const Fields& row, int column) {
  if (column < 0 || static_cast<size_t>(column) >= row.size()) return "";
  return row[column];
}

StatusOr<std::vector<IpPrefix>> ParseBlock(const Columns& columns, const Fields& row) {
  std::string block(Trim(WithoutComment(Cell(row, columns.block))));
  if (block.empty()) return Invalid("column {} holds no prefix", columns.block + 1);
  if (!Cell(row, columns.last).empty()) return CoverRange(block, Cell(row, columns.last));
  if (columns.block == columns.first && Cell(row, columns.mask).empty() &&
      !Cell(row, columns.count).empty() && ParseAddress(block).ok()) {
    return CoverCount(block, Cell(row, columns.count));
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

// For a row whose block is one bare address.
Status CheckUnknown(const Columns& columns, const Fields& row, const IpAddress& address) {
  for (const int column : columns.unknown) {
    const std::string_view cell = Cell(row, column);
    if (MayWiden(address, cell) || (!columns.names_a_host && LooksLikeAddress(cell))) {
      return Invalid(
          "{}, in column {}, may belong to {}; call that column 'length', 'mask' or 'end', or say "
          "with --column {} that it does not",
          Quote(cell), column + 1, address, columns.block + 1);
    }
  }
  return OkStatus();
}

// Other fields are remarks, unless they could make something else of a bare address.
Status CheckRemarks(const IpAddress& address, std::span<const std::string_view> words) {
  for (const std::string_view word : words) {
    if (MayWiden(address, word))
      return AskForColumn(
          fmt::format("{} may be a length or mask of {}, or a remark", Escape(word), address));
    if (LooksLikeAddress(word) &&
        (ParseInterfaceAddress(word).ok() || word.find('-') != std::string_view::npos))
      return AskForColumn(fmt::format("the row holds both {} and {}", address, Quote(word)));
  }
  return OkStatus();
}

}  // namespace

std::vector<std::string_view> SplitAt(std::string_view line, char separator) {
  std::vector<std::string_view> fields;
  for (size_t begin = 0; begin <= line.size();) {
    const size_t end = std::min(line.find(separator, begin), line.size());
    fields.push_back(Trim(line.substr(begin, end - begin)));
    begin = end + 1;
  }
  return fields;
}

StatusOr<std::vector<IpPrefix>> ParseUnnamed(const Fields& cells) {
  const auto first = std::ranges::find_if(
      cells, [](const std::string& cell) { return LooksLikeAddress(Words(cell).Peek()); });
  if (first == cells.end()) return Invalid("{} is not a prefix or an address", Quote(cells[0]));
  if (first != cells.begin() && first + 1 != cells.end() && first[-1] == "ipv4" &&
      IsNumber(first[1]) && ParseAddress(*first).ok() && first - cells.begin() == 3) {
    return AskForColumn("this is a registry's delegation, in a file that does not start as one");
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
  return prefixes;
}

char FindSeparator(std::string_view line) {
  bool quoted = false;
  for (const char c : line) {
    if (c == '"') quoted = !quoted;
    if (!quoted && (c == ',' || c == ';' || c == '\t' || c == '|')) return c;
  }
  return '\0';
}

std::optional<Fields> SplitFields(std::string_view line, char separator) {
  Fields fields(1);
  bool quoted = false;
  bool was_quoted = false;
  for (const char c : line) {
    // A quotation mark within a field that did not start with one is just a character.
    if (c == '"' && (was_quoted || Trim(fields.back()).empty())) {
      quoted = !quoted;
      was_quoted = true;
    } else if (c == separator && !quoted) {
      fields.emplace_back();
      was_quoted = false;
    } else {
      fields.back() += c;
    }
  }
  if (quoted) return std::nullopt;
  for (std::string& field : fields) field = std::string(Trim(field));
  return fields;
}

std::optional<Columns> Columns::FromHeader(const Fields& names,
                                           const std::optional<ColumnChoice>& choice) {
  Columns columns;
  columns.first =
      FindColumn(names, {"start", "startip", "ipstart", "startaddress", "startaddr", "rangestart",
                         "iprangestart", "first", "firstip", "firstaddress", "begin", "beginip",
                         "from", "ipfrom", "fromip"});
  columns.block =
      FindColumn(names, {"network",  "networks", "networkaddress", "destination", "dest",
                         "dst",      "ip",       "ipaddress",      "address",     "addresses",
                         "subnet",   "subnets",  "route",          "routes",      "net",
                         "netblock", "block",    "range",          "iprange",     "host"});
  if (columns.block < 0) columns.block = columns.first;
  columns.mask =
      FindColumn(names, {"netmask", "mask", "subnetmask", "genmask", "length", "len",
                         "prefixlength", "prefixlen", "masklen", "masklength", "maskbits", "bits"});
  // "Prefix" and "CIDR" name the block, or beside an address its length. Rows tell which.
  const int prefix = FindColumn(names, {"prefix", "prefixes", "ipprefix", "cidr", "cidrs"});
  if (columns.block < 0 || columns.mask >= 0) {
    if (prefix >= 0) columns.block = prefix;
  } else {
    columns.mask = prefix;
  }
  columns.last =
      FindColumn(names, {"end", "endip", "ipend", "endaddress", "endaddr", "rangeend", "iprangeend",
                         "last", "lastip", "lastaddress", "stop", "to", "ipto", "toip"});
  columns.count = FindColumn(names, {"count", "size", "value", "addresses", "hosts", "ipcount",
                                     "addresscount", "numaddresses", "numips"});
  columns.gateway = FindColumn(names, {"via", "gateway", "gw", "nexthop"});
  columns.port = FindColumn(names, {"dev", "iface", "interface"});
  columns.metric = FindColumn(names, {"metric"});

  if (choice) {
    const int chosen = ChosenColumn(names, *choice);
    // The columns that complete a block do so only for their own.
    if (chosen != columns.block && chosen != columns.first) columns.mask = columns.last = -1;
    if (chosen != columns.first) columns.first = -1;
    columns.chosen = true;
    for (int* const other : {&columns.gateway, &columns.port, &columns.metric}) {
      if (*other == chosen) *other = -1;
    }
    columns.block = chosen;
  }
  if (columns.block < 0) return std::nullopt;
  columns.names_a_host = columns.block == FindColumn(names, {"ip", "ipaddress", "address", "host"});
  for (int i = 0; std::cmp_less(i, names.size()) && !choice; ++i) {
    const std::array known = {columns.block, columns.mask, columns.gateway, columns.port,
                              columns.metric};
    if (std::ranges::count(known, i) == 0 && !NamesARemark(names[i])) columns.unknown.push_back(i);
  }
  return columns;
}

StatusOr<std::vector<Route>> Columns::Parse(const Fields& row) const {
  Columns used = *this;
  if (first >= 0 && !LooksLikeAddress(Cell(row, block)) && LooksLikeAddress(Cell(row, first)))
    used.block = first;
  const std::string_view beside = Cell(row, mask);
  if (LooksLikeAddress(beside) &&
      (beside.find('/') != std::string_view::npos || !LooksLikeAddress(Cell(row, used.block)))) {
    if (!chosen) used.block = mask;
    used.mask = used.last = -1;
  }
  if (!LooksLikeAddress(Cell(row, used.last))) used.last = -1;
  ASSIGN_OR_RETURN(const std::vector<IpPrefix> prefixes, ParseBlock(used, row));
  if (const StatusOr<IpAddress> bare = ParseAddress(Cell(row, used.block));
      bare.ok() && used.last < 0 && Cell(row, used.mask).empty() &&
      (used.block != first || Cell(row, count).empty())) {
    std::erase(used.unknown, used.block);
    RETURN_IF_ERROR(CheckUnknown(used, row, *bare));
  }

  Route route;
  NextHop hop = {.dev = std::string(Cell(row, port))};
  if (!Cell(row, gateway).empty()) {
    ASSIGN_OR_RETURN(const IpAddress address, ParseAddress(Cell(row, gateway)));
    if (!address.IsUnspecified()) hop.via = address;
  }
  if (hop.via || !hop.dev.empty()) route.target.nexthops.push_back(hop);
  if (!Cell(row, metric).empty()) {
    ASSIGN_OR_RETURN(route.metric, ParseNumber<uint32_t>(Cell(row, metric), "the metric"));
  }
  std::vector<Route> routes;
  for (const IpPrefix& prefix : prefixes) {
    route.prefix = prefix;
    routes.push_back(route);
  }
  return routes;
}

}  // namespace roost
