#include <absl/strings/escaping.h>

#include <map>

#include "lib/formats/packets/packet_file.h"
#include "lib/formats/routes/route_syntax.h"
#include "lib/formats/rules/rule_syntax.h"
#include "tools/ctl/support.h"

namespace roost::ctl {
namespace {

Status TakeDetails(Words& words, Json& question) {
  while (!words.done()) {
    const std::string_view word = words.Next();
    if (word == "fragment") {
      question["fragment"] = true;
      continue;
    }
    if (word != "iif" && word != "tcp-flags" && word != "dscp" && word != "icmp-type") {
      return Ungrammatical("unexpected word {}", Quote(word));
    }
    ASSIGN_OR_RETURN(const std::string_view value,
                     words.Expect(fmt::format("the value of '{}'", word)));
    if (word == "iif" || word == "tcp-flags") {
      question[word == "iif" ? "iif" : "tcp_flags"] = value;
    } else {
      ASSIGN_OR_RETURN(question[word == "dscp" ? "dscp" : "icmp_type"],
                       ParseNumber<uint8_t>(value, word));
    }
  }
  return OkStatus();
}

Status PrintWay(const FlowTuple& tuple, const Json& way) {
  const auto step = [](std::string_view name, const std::string& text) {
    fmt::print("{:<10} {}\n", name, text);
  };
  step("packet", fmt::format("{} in {}", tuple, TextOf(way.at("iif"))));
  const Json& flow = way.at("flow");
  if (!way.at("action").is_null()) {
    step("flow", flow.is_null()
                     ? "no entry"
                     : fmt::format("{}: {}", flow.at("learned") == true ? "learned" : "configured",
                                   TextOf(flow.at("action"))));
    if (!way.at("matched").is_null()) {
      ASSIGN_OR_RETURN(const Rule rule, RuleFromJson(way["matched"]));
      step("rule", ToString(rule));
    } else if (flow.is_null() || flow.at("learned") == true) {
      step("rule", "none matches");
    }
  }
  if (!way.at("route").is_null()) {
    ASSIGN_OR_RETURN(const Route route, RouteFromJson(way["route"]));
    step("route", FormatRoute(route));
  }
  if (const Json& hop = way.at("nexthop"); !hop.is_null()) {
    step("next hop",
         (hop.at("via").is_null() ? "on the link of " : "via " + TextOf(hop["via"]) + " dev ") +
             TextOf(hop.at("dev")));
    step("neighbour", FormatNeighbour(way.at("neighbour")));
  }
  const Json& result = way.at("result");
  step("result", result == "forward" ? "forward out " + TextOf(way.at("port"))
                 : result == "drop"  ? "drop: " + TextOf(way.at("drop"))
                                     : "local: for the appliance itself");
  return OkStatus();
}

std::string RecordOf(const PacketRecord& packet) {
  constexpr size_t kMostBytes = 16384;  // Far beyond any chain of headers that fits a frame.
  if (packet.traced) return Dump(ToJson(*packet.traced)) + "\n";
  return "\"" +
         absl::BytesToHexString({reinterpret_cast<const char*>(packet.ip.data()),
                                 std::min(packet.ip.size(), kMostBytes)}) +
         "\"\n";
}

}  // namespace

Status Explain(const Arguments& arguments) {
  const std::string line = arguments.Line();
  Words words(line);
  ASSIGN_OR_RETURN(const FlowTuple tuple, ParseTuple(words));
  Json question = ToJson(tuple);
  RETURN_IF_ERROR(TakeDetails(words, question));
  ASSIGN_OR_RETURN(const Json way, Connect(arguments).Call("POST", "/v1/explain", question));
  if (!arguments.json()) return PrintWay(tuple, way);
  fmt::print("{}\n", Dump(way));
  return OkStatus();
}

Status Classify(const Arguments& arguments) {
  constexpr size_t kBatchBytes = 256 << 10;  // Even of empty records, fewer than a request allows.
  if (arguments.words.size() > 1)
    return Ungrammatical("unexpected word {}", Quote(arguments.words[1]));
  ASSIGN_OR_RETURN(const auto input, Input::Open(arguments.words[0]));
  ASSIGN_OR_RETURN(const auto packets, OpenPackets(*input));

  // Nothing is printed unless the whole file can be read.
  std::string answers;
  Client client = Connect(arguments);
  for (bool more = true; more;) {
    std::string body;
    while (more && body.size() < kBatchBytes) {
      ASSIGN_OR_RETURN(const std::optional<PacketRecord> packet, packets->Next());
      more = packet.has_value();
      if (packet) body += RecordOf(*packet);
    }
    RETURN_IF_ERROR(client.Lines("POST", Url("/v1/classify").With("iif", arguments.Get("--iif")),
                                 body, [&](std::string_view line) {
                                   answers.append(line).append("\n");
                                   return OkStatus();
                                 }));
  }

  uint64_t number = 0;
  std::map<std::pair<uint64_t, std::string>, uint64_t> summary;
  Listing listing(
      arguments, ByRecord([&](const Json& answer) {
        const Json& rule = answer.at("rule");
        const std::string verdict = fmt::format(
            "{:<6} {}", TextOf(answer.at("action")),
            rule.is_null() ? answer.value("reason", "no rule") : "rule " + TextOf(rule));
        ++summary[{rule.is_null() ? UINT64_MAX : rule.get<uint64_t>(), verdict}];
        ++number;
        return arguments.Has("--summary") ? "" : fmt::format("{:>7}  {}", number, verdict);
      }));
  for (size_t begin = 0, end = 0; (end = answers.find('\n', begin)) != std::string::npos;
       begin = end + 1) {
    RETURN_IF_ERROR(listing.Add(std::string_view(answers).substr(begin, end - begin)));
  }
  listing.End();
  if (arguments.json()) return OkStatus();
  fmt::print("{}{} packets, by rule:\n", arguments.Has("--summary") ? "" : "\n", number);
  for (const auto& [verdict, count] : summary) fmt::print("{:>7}  {}\n", count, verdict.second);
  return OkStatus();
}

}  // namespace roost::ctl
