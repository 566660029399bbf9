// The parsers that need no daemon. What one accepts must survive being written and read again.
#include "lib/formats/json.h"
#include "lib/formats/packets/packet_file.h"
#include "lib/formats/packets/pcapng.h"
#include "lib/formats/packets/pcapng_reader.h"
#include "lib/formats/packets/summary.h"
#include "lib/formats/routes/bgp_view.h"
#include "lib/formats/routes/mrt.h"
#include "lib/formats/routes/netlink.h"
#include "lib/formats/routes/route_file.h"
#include "lib/formats/rules/rule_file.h"
#include "lib/formats/rules/rule_syntax.h"
#include "lib/net/lacp.h"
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

// `start` settles the format.
void ReadRouteFile(std::string_view start, std::string_view input,
                   const std::optional<ColumnChoice>& column = {}) {
  WithInput(fmt::format("{}{}", start, input), [&](Input& file) {
    BgpView view;
    if (const auto reader = OpenRoutes(file, view, column); reader.ok()) ReadRoutes(**reader);
  });
}

void ReadWithColumns(std::string_view start, std::string_view input) {
  ReadRouteFile(start, input);
  ReadRouteFile(start, input, ColumnChoice{"ip"});
  ReadRouteFile(start, input, ColumnChoice{"", 2});
}

}  // namespace

void RouteLists(std::string_view input) { ReadWithColumns("", input); }
void Delegations(std::string_view input) { ReadRouteFile("2|r|1|1|1|1|+0000\n", input); }
void Bgpdump(std::string_view input) { ReadRouteFile("BGP4MP|1|STATE|192.0.2.1|1|1|2\n", input); }
void Ipset(std::string_view input) { ReadRouteFile("create a hash:net\n", input); }
void Bird(std::string_view input) { ReadRouteFile("BIRD 2 ready.\n", input); }
void JsonRoutes(std::string_view input) { ReadWithColumns("{}\n", input); }

void Pcapng(std::string_view input) {
  for (std::string_view rest = input; pcapng::SizeOfFirst(rest) != 0;) {
    const std::string_view block = rest.substr(0, pcapng::SizeOfFirst(rest));
    rest.remove_prefix(block.size());
    Expect(!pcapng::DescriptionIn(block) || !pcapng::LostIn(block), "a block has one type");
    const std::string summary =
        SummariseFrame(pcapng::PacketIn(block).value_or(pcapng::Frame()).bytes);
    Expect(Escape(summary) == summary, "a summary is plain text");
  }
  WithInput(input, [&](Input& file) {
    const auto reader = NewPcapngReader(file);
    Drain([&] { return reader->Next(); },
          [&](const PacketRecord& packet) {
            const std::string_view ip(reinterpret_cast<const char*>(packet.ip.data()),
                                      packet.ip.size());
            Expect(input.find(ip) != std::string_view::npos || !LooksLikeCapture(input),
                   "a packet is a part of its file");
          });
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
    FlowReader reader(file);
    Drain([&] { return reader.Next(); },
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

// Each message of the input comes a little later, on the other member.
void SlowProtocols(std::string_view input) {
  constexpr size_t kEach = 110;
  Lacp bond({{2, 0, 0, 0, 0, 1}}, 1, 2);
  Lacp::Time now;
  for (size_t at = 0; at < input.size(); at += kEach, now += std::chrono::milliseconds(700)) {
    const std::string_view message = input.substr(at, kEach);
    const size_t member = at / kEach % 2;
    bond.SetLink(member, true, true);
    bond.Receive(member, {reinterpret_cast<const uint8_t*>(message.data()), message.size()}, now);
    bond.Advance(now);
    Expect(!bond.member(member).distributes() || bond.member(member).collects(),
           "a member that sends also receives");
  }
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
