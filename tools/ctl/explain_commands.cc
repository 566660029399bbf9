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
    constexpr auto kWords =
        std::to_array<std::string_view>({"iif", "tcp-flags", "state", "fragment", "dscp",
                                         "icmp-type", "icmp-code", "icmp-id", "length", "ttl"});
    if (std::ranges::count(kWords, word) == 0)
      return Ungrammatical("unexpected word {}; {}", Quote(word), Hint(word, kWords));
    ASSIGN_OR_RETURN(const std::string_view value,
                     words.Expect(fmt::format("the value of '{}'", word)));
    std::string field(word);
    std::ranges::replace(field, '-', '_');
    if (word != "iif" && word != "tcp-flags" && word != "state") {
      ASSIGN_OR_RETURN(question[field],
                       ParseNumber(value, word, 0,
                                   word == "icmp-id" || word == "length" ? UINT16_MAX : UINT8_MAX));
    } else {
      question[field] = value;
    }
  }
  return OkStatus();
}

Status PrintExplanation(const FlowTuple& tuple, const Json& steps) {
  const auto step = [](std::string_view name, const std::string& text) {
    fmt::print("{:<10} {}\n", name, text);
  };
  step("packet", fmt::format("{} in {}", tuple, TextOf(steps.at("iif"))));
  if (const Json connection = steps.value("connection", Json()); !connection.is_null())
    step("connection", FormatConnection(connection));
  if (const Json state = steps.value("state", Json()); !state.is_null())
    step("state", TextOf(state) + (steps.value("opens", false) ? ", and opens a connection" : ""));
  const Json& flow = steps.at("flow");
  if (!steps.at("action").is_null()) {
    step("flow", flow.is_null()
                     ? "no entry"
                     : fmt::format("{}: {}", flow.at("learned") == true ? "learned" : "configured",
                                   TextOf(flow.at("action"))));
    const Json passed = steps.value("passed", Json::array());
    for (const Json& one : passed) {
      ASSIGN_OR_RETURN(const Rule rule, RuleFromJson(one, Wording::kTaken));
      step("rule", ToString(rule));
    }
    if (!passed.empty() && std::count(passed.begin(), passed.end(), steps.at("matched")) +
                                   steps["matched"].is_null() !=
                               0) {
      step("rule", "no later one matches");
    } else if (!steps.at("matched").is_null()) {
      ASSIGN_OR_RETURN(const Rule rule, RuleFromJson(steps["matched"], Wording::kTaken));
      step("rule", ToString(rule));
    } else if (flow.is_null() || flow.at("learned") == true) {
      step("rule", "none matches");
    }
  }
  if (steps.contains("steered_by") && steps["steered_by"].is_null()) {
    step("fragments", "all go by their route");
  } else if (steps.contains("steered_by")) {
    ASSIGN_OR_RETURN(const Rule rule, RuleFromJson(steps["steered_by"], Wording::kTaken));
    step("fragments", "all go by rule " + ToString(rule));
  }
  if (!steps.at("route").is_null()) {
    ASSIGN_OR_RETURN(const Route route, RouteFromJson(steps["route"]));
    step("route", FormatRoute(route, "", FlowsOnPaths(steps["route"])));
  }
  if (const Json& hop = steps.at("nexthop"); !hop.is_null()) {
    step("next hop",
         (hop.at("via").is_null() ? "on the link of " : "via " + TextOf(hop["via"]) + " dev ") +
             TextOf(hop.at("dev")) +
             (!steps.contains("pinned") ? ""
              : steps["pinned"] == true ? ", pinned"
                                        : ", not pinned yet"));
    step("neighbour", FormatNeighbour(steps.at("neighbour")));
  }
  const Json& result = steps.at("result");
  step("result", result == "forward"
                     ? "forward out " + TextOf(steps.at("port")) +
                           (steps.at("action") == "limit" ? ", within the limit" : "")
                 : result == "drop" ? "drop: " + TextOf(steps.at("drop"))
                                    : "local: for the appliance itself");
  return OkStatus();
}

std::string RecordOf(const PacketRecord& packet) {
  constexpr size_t kMostBytes = 16384;  // Far beyond any chain of headers that fits a frame.
  if (packet.traced) return Dump(ToJson(*packet.traced)) + "\n";
  const std::string digits = absl::BytesToHexString(
      {reinterpret_cast<const char*>(packet.ip.data()), std::min(packet.ip.size(), kMostBytes)});
  if (!packet.time) return "\"" + digits + "\"\n";
  return fmt::format("{{\"packet\":\"{}\",\"time\":{:.3f}}}\n", digits, *packet.time);
}

}  // namespace

Status Explain(const Arguments& arguments) {
  const std::string line = arguments.Line();
  Words words(line);
  ASSIGN_OR_RETURN(const FlowTuple tuple, ParseTuple(words));
  Json question = ToJson(tuple);
  RETURN_IF_ERROR(TakeDetails(words, question));
  ASSIGN_OR_RETURN(const Json steps, Connect(arguments).Call("POST", "/v1/explain", question));
  if (!arguments.json()) return PrintExplanation(tuple, steps);
  fmt::print("{}\n", Dump(steps));
  return OkStatus();
}

Status Classify(const Arguments& arguments) {
  if (arguments.words.size() > 1)
    return Ungrammatical("unexpected word {}", Quote(arguments.words[1]));
  ASSIGN_OR_RETURN(const auto input, Input::Open(arguments.words[0]));
  ASSIGN_OR_RETURN(const auto packets, OpenPackets(*input));

  // One request, in which connections are tracked. It is answered only once it is whole, so nothing
  // is printed unless all the file can be read.
  const auto supply = [&](std::string& body) -> StatusOr<bool> {
    while (body.size() < size_t{64} << 10) {
      ASSIGN_OR_RETURN(const std::optional<PacketRecord> packet, packets->Next());
      if (!packet) return false;
      body += RecordOf(*packet);
    }
    return true;
  };

  uint64_t number = 0;
  std::map<std::pair<uint64_t, std::string>, uint64_t> summary;
  Listing listing(
      arguments, ByRecord([&](const Json& answer) {
        const Json& rule = answer.at("rule");
        const bool passes = answer.at("action") != "drop" && answer.at("action") != "reject";
        const std::string verdict = fmt::format(
            "{:<6} {}{}{}", TextOf(answer.at("action")),
            answer.value("reason", rule.is_null() ? "no rule" : "rule " + TextOf(rule)),
            answer.contains("state") ? ", " + TextOf(answer["state"]) : "",
            passes && answer.contains("drop") ? ", dropped as " + TextOf(answer["drop"]) : "");
        ++summary[{rule.is_null() ? UINT64_MAX : rule.get<uint64_t>(), verdict}];
        ++number;
        return arguments.Has("--summary") ? "" : fmt::format("{:>7}  {}", number, verdict);
      }));
  RETURN_IF_ERROR(
      Connect(arguments).Lines("POST",
                               Url("/v1/classify")
                                   .With("iif", arguments.Get("--iif"))
                                   .WithFlag("iif_by_route", arguments.Has("--iif-by-route")),
                               supply, [&](std::string_view line) { return listing.Add(line); }));
  listing.End();
  if (arguments.json()) return OkStatus();
  fmt::print("{}{} packets, by rule:\n", arguments.Has("--summary") ? "" : "\n", number);
  for (const auto& [verdict, count] : summary) fmt::print("{:>7}  {}\n", count, verdict.second);
  return OkStatus();
}

}  // namespace roost::ctl
