#include "lib/formats/routes/table_header.h"

#include <absl/strings/str_replace.h>

#include <algorithm>
#include <array>
#include <initializer_list>

#include "lib/base/text.h"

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

// The column whose name is one of the `cores`, with only such words as "IP" and "address" around
// it.
int FindAmongFillers(const Fields& names, std::initializer_list<std::string_view> cores) {
  for (size_t i = 0; i < names.size(); ++i) {
    const std::string core = absl::StrReplaceAll(LettersOf(names[i]), {{"addresses", ""},
                                                                       {"address", ""},
                                                                       {"addr", ""},
                                                                       {"ips", ""},
                                                                       {"ipv", ""},
                                                                       {"ip", ""},
                                                                       {"range", ""},
                                                                       {"block", ""},
                                                                       {"hosts", ""},
                                                                       {"host", ""},
                                                                       {"of", ""}});
    const bool is_ipstart =
        LettersOf(names[i]).starts_with("ips") && std::ranges::count(cores, "s" + core) != 0;
    if (std::ranges::count(cores, core) != 0 || is_ipstart) return static_cast<int>(i);
  }
  return -1;
}

bool NamesARemark(std::string_view name) {
  constexpr std::array kEndings = {
      "count",    "hits",     "attacks",     "attempts",   "reports", "targets",  "packets",
      "bytes",    "requests", "score",       "confidence", "level",   "rank",     "risk",
      "severity", "weight",   "priority",    "port",       "ports",   "protocol", "proto",
      "asn",      "id",       "vlan",        "age",        "days",    "ttl",      "timeout",
      "time",     "date",     "seen",        "category",   "type",    "version",  "code",
      "status",   "name",     "description", "comment",    "reason",  "note",     "flags",
      "ref",      "use",      "reporter",    "sensor",     "country"};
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

}  // namespace

TableHeader TableHeader::Of(const Fields& names, const std::optional<ColumnChoice>& choice) {
  TableHeader header;
  header.first =
      FindAmongFillers(names, {"start", "starting", "first", "begin", "beginning", "from"});
  header.last = FindAmongFillers(names, {"end", "ending", "last", "stop", "to"});
  header.count = FindAmongFillers(names, {"count", "size", "value", "num", "number", "total"});
  if (header.count < 0) header.count = FindColumn(names, {"addresses", "hosts", "ips"});
  header.count_is_value = header.count == FindColumn(names, {"value"});
  header.block =
      FindColumn(names, {"network",  "networks", "networkaddress", "destination", "dest",
                         "dst",      "ip",       "ipaddress",      "address",     "addresses",
                         "subnet",   "subnets",  "route",          "routes",      "net",
                         "netblock", "block",    "range",          "iprange",     "host"});
  if (header.block < 0) header.block = header.first;
  header.mask =
      FindColumn(names, {"netmask", "mask", "subnetmask", "genmask", "length", "len",
                         "prefixlength", "prefixlen", "masklen", "masklength", "maskbits", "bits"});
  // "Prefix" and "CIDR" name the block, or beside an address its length. Rows tell which.
  const int prefix = FindColumn(names, {"prefix", "prefixes", "ipprefix", "cidr", "cidrs"});
  if (header.block < 0 || header.mask >= 0) {
    if (prefix >= 0) header.block = prefix;
  } else {
    header.mask = prefix;
  }
  header.gateway = FindColumn(names, {"via", "gateway", "gw", "nexthop"});
  header.port = FindColumn(names, {"dev", "iface", "interface"});
  header.metric = FindColumn(names, {"metric"});
  for (const std::string& name : names) header.is_remark.push_back(NamesARemark(name));
  if (!choice) return header;

  const int chosen = ChosenColumn(names, *choice);
  // The columns that complete a block do so only for their own.
  if (header.block >= 0 && chosen != header.block && chosen != header.first)
    header.mask = header.last = -1;
  if (chosen != header.first) header.first = -1;
  for (int* const other :
       {&header.mask, &header.last, &header.gateway, &header.port, &header.metric}) {
    if (*other == chosen) *other = -1;
  }
  header.block = chosen;
  header.chosen = true;
  return header;
}

}  // namespace roost
