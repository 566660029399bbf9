// roost-plan: sizes an appliance, and compares placement schemes on an operator's own keys.
#include "tools/plan/plan.h"

namespace roost::plan {
namespace {

Status ListSchemes(const Arguments& arguments) {
  Json json = Json::array();
  for (const placement::SchemeKind& kind : placement::SchemeKinds()) {
    json.push_back({{"scheme", kind.name},
                    {"summary", kind.summary},
                    {"slots", kind.slots},
                    {"bounded", kind.bounded}});
    if (!arguments.json()) fmt::print("{:<20} {}\n", kind.name, kind.summary);
  }
  if (arguments.json()) fmt::print("{}\n", Dump(json));
  return OkStatus();
}

}  // namespace
}  // namespace roost::plan

int main(int argc, char** argv) {
  namespace plan = roost::plan;
  constexpr roost::Option kKeys = {
      "--keys", "FILE", "A flow file, a capture, or: random, counting, port-scan, product"};
  constexpr roost::Option kSeed = {"--seed", "S", "Of the hash functions and the random keys (1)"};
  return roost::RunProgram(
      {"roost-plan",
       "Size an appliance, and compare placement schemes",
       "",
       {{"--json", "", "Print one JSON value"}},
       {{"size",
         "",
         "Print the memory and huge pages that a daemon needs, and a config",
         plan::RunSize,
         {{"--flows", "N", "How many (1000000)"},
          {"--family", "FAMILY", "Of those flows: ipv4 (the default), ipv6 or both"},
          {"--routes", "FILE", "In any format of `roostctl route load`", true},
          {"--max-moves", "H", "As in [flows]"},
          {"--ports", "N", "How many (2)"},
          {"--workers", "N", "How many (1)"},
          {"--elsewhere", "", "Plan for more memory than this machine has"}}},
        {"compare",
         "",
         "Run every scheme on the same keys, and plot them in an HTML page",
         plan::RunCompare,
         {kKeys,
          {"--count", "N", "Use this many keys (all of a file, 262144 of a pattern)"},
          {"-o,--html,--output", "FILE", "The page (roost-plan.html)"},
          kSeed}},
        {"fill",
         "",
         "Fill one scheme, to a load or to its first refusal",
         plan::RunFill,
         {{"--scheme", "NAME", "One that `roost-plan schemes` lists"},
          {"--slots", "K", "Of a bucket; where buckets are unbounded, their mean load when full"},
          {"--buckets", "N", "How many (1048576)"},
          {"--load", "F", "The share of the slots to fill; it gives up at the hundredth refusal"},
          kKeys,
          {"--hash", "NAME",
           "tabulation (the default), nh (the daemon's), polynomial, random, crc32c or "
           "multiply-shift"},
          {"--independence", "K", "Of the polynomials (5)"},
          {"--choices", "D", "Buckets for each key, where the scheme allows"},
          {"--max-moves", "H", "For bfs, random-walk and bounded-moves"},
          {"--stash", "S", "Entries, for schemes that have a stash (4)"},
          {"--beta", "B", "For one-plus-beta (0.5)"},
          kSeed}},
        {"reproduce",
         "",
         "Print the papers' claims beside measured values",
         plan::RunReproduce,
         {{"--seeds", "N", "Runs of each experiment (3)"},
          {"--quick", "", "Use tables 64 times smaller"}}},
        {"schemes", "", "List the schemes", plan::ListSchemes}}},
      argc, argv);
}
