#include <absl/container/flat_hash_set.h>
#include <absl/functional/function_ref.h>

#include "lib/base/text.h"
#include "lib/formats/packets/packet_file.h"
#include "lib/formats/rules/rule_syntax.h"
#include "lib/formats/text/line_reader.h"
#include "lib/net/transport.h"
#include "tools/plan/plan.h"

namespace roost::plan {
namespace {

using Take = absl::FunctionRef<void(const FlowTuple&)>;

Status ReadPackets(Input& input, Take take) {
  ASSIGN_OR_RETURN(const auto packets, OpenPackets(input));
  while (true) {
    ASSIGN_OR_RETURN(const std::optional<PacketRecord> packet, packets->Next());
    if (!packet) return OkStatus();
    if (packet->traced) take(*packet->traced);
    if (packet->ip.empty()) continue;
    WithFamily(IsV6(packet->ip), [&]<typename Family>(Family) {
      if (packet->ip.size() < sizeof(IpHeader<Family>) ||
          !IsWhole<Family>(packet->ip.data(), SIZE_MAX))
        return;
      FlowKey<Family> key;
      ParseTransport(packet->ip, key);
      take(FlowTuple::Of(key));
    });
  }
}

// What follows the 5-tuple does not matter here, so `flow show` serves too.
Status ReadFlows(Input& input, Take take) {
  for (LineReader lines(input);;) {
    ASSIGN_OR_RETURN(const std::optional<std::string_view> line, lines.NextContent());
    if (!line) return OkStatus();
    Words words(*line);
    const StatusOr<FlowTuple> tuple = ParseTuple(words);
    if (!tuple.ok()) return lines.Here(tuple.status());
    take(*tuple);
  }
}

bool LooksLikeTrace(std::string_view start) {
  const std::string_view line = start.substr(0, start.find('\n'));
  return !Trim(line).empty() && line.find_first_not_of("0123456789 \t\r") == std::string_view::npos;
}

}  // namespace

StatusOr<placement::Keys> OpenKeys(const std::string& source, uint64_t seed) {
  if (const std::optional<placement::Keys> pattern = placement::Pattern(source, seed))
    return *pattern;
  const auto input = Input::Open(source);
  if (!input.ok())
    return Invalid("{}; the patterns are {}", Message(input.status()),
                   fmt::join(placement::PatternNames(), ", "));
  const auto keys = std::make_shared<std::vector<FlowTuple>>();
  absl::flat_hash_set<FlowTuple> seen;
  const auto take = [&](const FlowTuple& key) {
    if (seen.insert(key).second) keys->push_back(key);
  };
  ASSIGN_OR_RETURN(const std::string_view start, (*input)->Peek(256));
  RETURN_IF_ERROR(LooksLikeCapture(start) || LooksLikeTrace(start) ? ReadPackets(**input, take)
                                                                   : ReadFlows(**input, take));
  if (keys->empty()) return Invalid("{}: there are no flows in it", (*input)->name());
  return placement::Keys{keys->size(), [keys](uint32_t i) { return (*keys)[i]; }};
}

}  // namespace roost::plan
