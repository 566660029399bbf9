#include "lib/formats/packets/summary.h"

#include <array>
#include <vector>

#include "lib/base/bits.h"
#include "lib/formats/rules/rule_syntax.h"
#include "lib/net/discovery.h"
#include "lib/net/frame.h"

namespace roost {

std::string Summarise(const FlowTuple& flow, const PacketTraits& traits) {
  constexpr std::array kFlagNames = {"fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"};
  std::string text = traits.Has(PacketTraits::kHasPorts)
                         ? ToString(flow)
                         : fmt::format("{} {} {}", FormatProtocol(flow.protocol, flow.is_v6()),
                                       flow.source, flow.destination);
  if (traits.Has(PacketTraits::kHasTcpFlags)) {
    std::vector<std::string_view> flags;
    for (const size_t bit : Bits(traits.detail)) flags.emplace_back(kFlagNames[bit]);
    text += flags.empty() ? " none" : fmt::format(" {}", fmt::join(flags, ","));
  }
  if (traits.Has(PacketTraits::kHasIcmpType)) text += fmt::format(" type {}", traits.detail);
  if (traits.Has(PacketTraits::kFragment))
    text += traits.Has(PacketTraits::kLaterFragment) ? " later fragment" : " first fragment";
  return text;
}

std::string SummariseFrame(Bytes frame) {
  const std::optional<FrameView> view = FrameView::Of(frame);
  if (!view) return "a runt";
  const std::string vlan = view->vlan ? fmt::format("vlan {} ", *view->vlan) : "";
  if (const auto flow = view->Flow()) return vlan + Summarise(flow->first, flow->second);
  const auto& ethernet = HeaderAt<EthernetHeader>(frame.data());
  if (const auto arp = view->type == ether_type::kArp ? ParseArp(view->payload) : std::nullopt) {
    return arp->is_question ? fmt::format("{}arp {} asks for {}", vlan, arp->peer, arp->target)
                            : fmt::format("{}arp {} is at {}", vlan, arp->target,
                                          arp->sender_mac.value_or(ethernet.source));
  }
  return fmt::format("{}ethertype {:#06x} {} {}", vlan, view->type, ethernet.source,
                     ethernet.destination);
}

}  // namespace roost
