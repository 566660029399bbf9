// roost-bench: Roost's lookups beside DPDK's own, in one process.
#include <algorithm>

#include "daemon/base/log.h"
#include "daemon/ports/eal.h"
#include "lib/base/text.h"
#include "lib/formats/json.h"
#include "tools/bench/harness.h"
#include "tools/bench/peer_heap.h"
#include "tools/common/command.h"

namespace roost::bench {
namespace {

Json ToJson(const Result& result, const Session& session, size_t page_size) {
  const auto& rates = result.rates;
  Json json = {{"case", result.name},
               {"roost", rates[0].second},
               {"peer", rates[1].second},
               {"peer_name", rates[1].first},
               {"ratio", rates[0].second / rates[1].second},
               {"vectors", ToString(session.isa)},
               {"page_bytes", page_size}};
  for (size_t i = 2; i < rates.size(); ++i) json["others"][rates[i].first] = rates[i].second;
  for (const auto& [name, value] : result.notes) json[name] = value;
  return json;
}

void Print(const Result& result) {
  const auto& rates = result.rates;
  fmt::print("{:<24} {:>8.2f} {:>8.2f} {:>6.2f}x  {}\n", result.name, rates[0].second,
             rates[1].second, rates[0].second / rates[1].second, rates[1].first);
  std::vector<std::string> more;
  for (size_t i = 2; i < rates.size(); ++i)
    more.push_back(fmt::format("{} {:.1f}", rates[i].first, rates[i].second));
  for (const auto& [name, value] : result.notes)
    more.push_back(value < 1000 ? fmt::format("{} {:.3g}", name, value)
                                : fmt::format("{} {:.0f}", name, value));
  if (!more.empty()) fmt::print("    {}\n", fmt::join(more, ", "));
  std::ignore = std::fflush(stdout);
}

Status Run(const Arguments& arguments, Status (*bench)(Session&)) {
  const std::optional<Isa> isa = ParseIsa(arguments.Get("--vectors", ToString(BestIsa())));
  if (!isa || *isa > BestIsa())
    return Invalid("--vectors takes portable, avx2 or avx512, up to this processor's {}",
                   ToString(BestIsa()));
  ASSIGN_OR_RETURN(const uint32_t flows,
                   ParseNumber(arguments.Get("--flows", "1000000"), "--flows", 1024, 10'000'000));
  Session session = {*isa,
                     AllowedCpus(),
                     arguments.words,
                     arguments.Get("--updates"),
                     arguments.Get("--rules"),
                     !arguments.Has("--no-tags"),
                     flows,
                     arguments.All("--case")};
  std::ranges::reverse(session.cpus);  // The first CPU takes most interrupts.

  SetLogLevel(LogLevel::kError);
  const int bits = *isa == Isa::kAvx512 ? 512 : *isa == Isa::kAvx2 ? 256 : 128;
  ASSIGN_OR_RETURN(
      const auto eal,
      Eal::Start({session.cpus[0],
                  size_t{256} << 20,
                  {},
                  {fmt::format("--force-max-simd-bitwidth={}", bits), "--log-level=*:critical"}}));
  ASSIGN_OR_RETURN(const size_t page_size, OpenPeerHeap());

  Json results = Json::array();
  session.report = [&](const Result& result) {
    if (results.empty() && !arguments.json()) {
      fmt::print(
          "Millions a second; median of {} alternating runs; {}; {} kB pages on both "
          "sides.\n\n{:<24} {:>8} {:>8} {:>7}\n",
          kRuns, ToString(*isa), page_size >> 10, "case", "Roost", "peer", "ratio");
    }
    results.push_back(ToJson(result, session, page_size));
    if (!arguments.json()) Print(result);
  };
  RETURN_IF_ERROR(bench(session));
  for (const std::string& name : session.cases) {
    if (std::ranges::count(session.offered, name) != 0) continue;
    return Ungrammatical("there is no case {} for this input; there are: {}", Quote(name),
                         fmt::join(session.offered, ", "));
  }
  if (arguments.json()) fmt::print("{}\n", results.dump(1));
  return OkStatus();
}

auto With(Status (*bench)(Session&)) {
  return [bench](const Arguments& arguments) { return Run(arguments, bench); };
}

}  // namespace
}  // namespace roost::bench

int main(int argc, char** argv) {
  namespace bench = roost::bench;
  return roost::RunProgram(
      {"roost-bench",
       "Measure Roost beside DPDK's own tables",
       "With no FILE it generates its input. Run nothing else meanwhile.",
       {{"--case", "NAME", "Only this case, such as flow4/hit/1M", true},
        {"--vectors", "ISA", "Hold both sides to avx512, avx2 or portable"},
        {"--updates", "FILE", "A and W lines for the route updates"},
        {"--rules", "FILE", "The rules for the pipeline, in place of generated ones"},
        {"--flows", "N", "The flows or connections in the pipeline (1000000)"},
        {"--no-tags", "", "Flow tables without tags, as [flows] tags = false makes them"},
        {"--json", "", "Print one JSON array"}},
       {{"flow", "", "The flow table beside rte_hash, Abseil and libcuckoo",
         bench::With(bench::BenchFlows)},
        {"route", "[FILE...]", "Route lookups and updates beside rte_fib and rte_fib6",
         bench::With(bench::BenchRoutes)},
        {"rule", "[FILE...]", "Rules beside rte_acl, and forwarding with learned flows",
         bench::With(bench::BenchRules)},
        {"forward", "[FILE...]", "The worker's loop beside a bare one, and under churn",
         bench::With(bench::BenchForwarding)},
        {"pipeline", "[FILE...]",
         "The worker's loop behind rules, flows, connections, sets and limits, beside a bare one",
         bench::With(bench::BenchPipeline)}}},
      argc, argv);
}
