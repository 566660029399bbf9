// Looks into an Ethernet frame that has passed no check, and may be cut short.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>

#include "lib/net/transport.h"

namespace roost {

struct FrameView {
  // Nothing if it is shorter than its header.
  static std::optional<FrameView> Of(Bytes frame) {
    if (frame.size() < sizeof(EthernetHeader)) return std::nullopt;
    FrameView view = {HeaderAt<EthernetHeader>(frame.data()).type,
                      frame.subspan(sizeof(EthernetHeader))};
    if (view.type == ether_type::kVlan && view.payload.size() >= sizeof(VlanTag)) {
      const auto& tag = HeaderAt<VlanTag>(view.payload.data());
      view = {tag.type, view.payload.subspan(sizeof(tag)), tag.id()};
    }
    return view;
  }

  // Nothing unless it holds the header of that family.
  template <typename Family>
  std::optional<PacketTraits> Parse(FlowKey<Family>& key) const {
    using Header = IpHeader<Family>;
    if (type != kEtherTypeOf<Family> || payload.size() < sizeof(Header) ||
        !IsWhole<Family>(payload.data(), SIZE_MAX)) {
      return std::nullopt;
    }
    const size_t stated = HeaderAt<Header>(payload.data()).packet_size();
    return ParseTransport(payload.first(std::min(payload.size(), stated)), key);
  }

  std::optional<std::pair<FlowTuple, PacketTraits>> Flow() const {
    return WithFamily(type == ether_type::kIpv6, [&]<typename Family>(Family) {
      FlowKey<Family> key;
      const std::optional<PacketTraits> traits = Parse(key);
      return traits ? std::optional(std::pair(FlowTuple::Of(key), *traits)) : std::nullopt;
    });
  }

  uint16_t type;
  Bytes payload;
  std::optional<uint16_t> vlan;
};

}  // namespace roost
