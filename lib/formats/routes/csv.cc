#include "lib/formats/routes/csv.h"

#include <algorithm>
#include <initializer_list>

#include "lib/base/text.h"
#include "lib/formats/routes/prefix_fields.h"
#include "lib/formats/text/line_reader.h"

namespace roost {
namespace {

// The column with the earliest of the wanted names, whatever its case and punctuation.
int FindColumn(const Fields& names, std::initializer_list<std::string_view> wanted) {
  for (const std::string_view name : wanted) {
    for (size_t i = 0; i < names.size(); ++i) {
      std::string letters = Lower(names[i]);
      std::erase_if(letters, [](char c) { return c < 'a' || c > 'z'; });
      if (letters == name) return static_cast<int>(i);
    }
  }
  return -1;
}

std::string_view Cell(const Fields& row, int column) {
  if (column < 0 || static_cast<size_t>(column) >= row.size()) return "";
  return row[column];
}

StatusOr<std::vector<IpPrefix>> ParseBlock(const Columns& columns, const Fields& row) {
  std::string block(Trim(WithoutComment(Cell(row, columns.block))));
  if (block.empty()) return Invalid("column {} holds no prefix", columns.block + 1);
  if (!Cell(row, columns.last).empty()) return CoverRange(block, Cell(row, columns.last));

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

}  // namespace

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

std::optional<Columns> Columns::FromHeader(const Fields& names) {
  Columns columns;
  columns.block = FindColumn(
      names,
      {"network",   "networks", "networkaddress", "destination", "dest",    "dst",   "ip",
       "ipaddress", "address",  "addresses",      "subnet",      "subnets", "route", "routes",
       "net",       "netblock", "block",          "range",       "iprange", "host",  "start",
       "startip",   "ipstart",  "first",          "firstip",     "from",    "ipfrom"});
  columns.mask = FindColumn(names, {"netmask", "mask", "subnetmask", "genmask", "length", "len",
                                    "prefixlength", "prefixlen", "masklen", "bits"});
  // "Prefix" and "CIDR" name the block, or beside an address its length. Rows tell which.
  const int prefix = FindColumn(names, {"prefix", "prefixes", "ipprefix", "cidr", "cidrs"});
  if (columns.block < 0 || columns.mask >= 0) {
    if (prefix >= 0) columns.block = prefix;
  } else {
    columns.mask = prefix;
  }
  if (columns.block < 0) return std::nullopt;
  columns.last = FindColumn(names, {"end", "endip", "ipend", "last", "lastip", "to", "ipto"});
  columns.gateway = FindColumn(names, {"via", "gateway", "gw", "nexthop"});
  columns.port = FindColumn(names, {"dev", "iface", "interface"});
  columns.metric = FindColumn(names, {"metric"});
  return columns;
}

StatusOr<std::vector<Route>> Columns::Parse(const Fields& row) const {
  Columns used = *this;
  const std::string_view beside = Cell(row, mask);
  if (LooksLikeAddress(beside) &&
      (beside.find('/') != std::string_view::npos || !LooksLikeAddress(Cell(row, block)))) {
    used.block = mask;
    used.mask = used.last = -1;
  }
  if (!LooksLikeAddress(Cell(row, used.last))) used.last = -1;
  ASSIGN_OR_RETURN(const std::vector<IpPrefix> prefixes, ParseBlock(used, row));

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
