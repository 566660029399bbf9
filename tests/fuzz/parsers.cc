// The parsers that need no daemon. What one accepts must survive being written and read again.
#include "lib/formats/json.h"
#include "lib/formats/packets/packet_file.h"
#include "lib/formats/routes/bgp_view.h"
#include "lib/formats/routes/mrt.h"
#include "lib/formats/routes/netlink.h"
#include "lib/formats/routes/route_file.h"
#include "lib/formats/routes/route_list.h"
#include "lib/formats/rules/rule_file.h"
#include "lib/formats/rules/rule_syntax.h"
#include "tests/fuzz/targets.h"

namespace roost::fuzz {
namespace {

template <typename Read>
void WithInput(std::string_view bytes, const Read& read) {
  if (const auto input = Input::FromBytes("input", std::string(bytes)); input.ok()) read(**input);
}

// Calls take(item) until next() ends or fails.
template <typename Next, typename Take>
void Drain(const Next& next, const Take& take) {
  for (auto item = next(); item.ok() && *item; item = next()) take(**item);
}

void ReadRoutes(RouteReader& reader) {
  std::vector<RouteRecord> records;
  while (reader.Read(records).value_or(false)) {
    for (const RouteRecord& record : records) {
      const StatusOr<IpPrefix> again = ParsePrefix(ToString(record.route.prefix));
      Expect(again.ok() && *again == record.route.prefix, "a prefix reads back");
    }
  }
}

}  // namespace

void RouteLists(std::string_view input) {
  WithInput(input, [](Input& file) {
    BgpView view;
    if (const auto reader = OpenRoutes(file, view); reader.ok()) ReadRoutes(**reader);
  });
}

void Mrt(std::string_view input) {
  WithInput(input, [](Input& file) {
    BgpView view;
    ReadRoutes(*NewMrtReader(file, view));
  });
}

void Rules(std::string_view input) {
  WithInput(input, [](Input& file) {
    RuleReader reader(file, std::nullopt);
    Drain([&] { return reader.Next(); },
          [](const Rule& rule) {
            const StatusOr<Rule> again = RuleFromJson(ToJson(rule));
            Expect(again.ok() && ToJson(*again) == ToJson(rule), "a rule reads back");
          });
  });
  WithInput(input, [](Input& file) {
    LineReader lines(file);
    Drain([&] { return ReadFlow(lines); },
          [](const Flow& flow) {
            const StatusOr<Flow> again = FlowFromJson(ToJson(flow));
            Expect(again.ok() && ToJson(*again) == ToJson(flow), "a flow reads back");
          });
  });
  WithInput(input, [](Input& file) {
    const auto reader = OpenPackets(file);
    if (reader.ok()) Drain([&] { return (*reader)->Next(); }, [](const PacketRecord&) {});
  });
}

void Netlink(std::string_view input) {
  const auto messages =
      ParseNetlink({reinterpret_cast<const uint8_t*>(input.data()), input.size()});
  for (const KernelMessage& message : messages.value_or(std::vector<KernelMessage>())) {
    if (message.kind != KernelMessage::kRoute || !message.plain) continue;
    Expect(ParsePrefix(ToString(message.prefix)).ok(), "a route has a valid prefix");
  }
}

}  // namespace roost::fuzz
