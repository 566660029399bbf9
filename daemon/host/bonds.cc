#include "daemon/host/bonds.h"

#include <algorithm>

#include "daemon/base/log.h"
#include "daemon/base/loop.h"
#include "lib/net/link_control.h"

namespace roost {

Bonds::Bonds(Dataplane& dataplane, Output& output) : dataplane_(dataplane), output_(output) {
  for (const auto& port : dataplane.ports) {
    if (port->config().is_bond() && port->config().mode == BondMode::kLacp)
      lacp_.try_emplace(port->id(), port->mac(), port->id() + 1, port->members().size());
  }
}

size_t Bonds::PlaceOf(const Port& member) {
  const std::vector<Port*>& members = member.upper().members();
  return std::ranges::find(members, &member) - members.begin();
}

void Bonds::Send(PortId member, Bytes body) {
  if (rte_mbuf* const frame = output_.NewFrame(ether_type::kSlowProtocols, body.size())) {
    std::ranges::copy(body, FrameOf(frame) + sizeof(EthernetHeader));
    output_.Send(frame, dataplane_.interfaces.link(member), kSlowProtocolsGroup);
  }
}

void Bonds::Receive(PortId member, const rte_mbuf* packet) {
  const Port& port = *dataplane_.ports[member];
  const auto lacp = lacp_.find(port.upper().id());
  if (lacp == lacp_.end()) return;
  const Datagram answer = lacp->second.Receive(PlaceOf(port), PayloadOf(packet), Clock::now());
  if (!answer.empty()) Send(member, answer);
}

void Bonds::Use(Port& bond, uint32_t collecting, uint32_t distributing) const {
  if (bond.collecting != collecting) bond.collecting = collecting;
  const uint32_t changed = bond.distributing ^ distributing;
  if (changed != 0) bond.distributing = distributing;
  for (const size_t member : Bits(changed)) {
    LogInfo("bond {}: {} {}", bond.config().name, dataplane_.ports[member]->config().name,
            HasBit(distributing, member) ? "carries traffic" : "no longer carries traffic");
  }
}

void Bonds::AdvanceLacp(Port& bond, Lacp& lacp) {
  const std::vector<Port*>& members = bond.members();
  for (size_t i = 0; i < members.size(); ++i) {
    lacp.SetLink(i, dataplane_.tables.next_hops.link_up(members[i]->id()),
                 bond.enabled && !leaving_[members[i]->id()]);
  }
  const auto messages = lacp.Advance(Clock::now());
  uint32_t collecting = 0;
  uint32_t distributing = 0;
  for (size_t i = 0; i < members.size(); ++i) {
    collecting |= static_cast<uint32_t>(lacp.member(i).collects()) << members[i]->id();
    distributing |= static_cast<uint32_t>(lacp.member(i).distributes()) << members[i]->id();
  }
  Use(bond, collecting, distributing);
  for (const auto& [place, body] : messages) Send(members[place]->id(), body);
}

// The active member stays so while it has link.
void Bonds::ChooseOne(Port& bond) const {
  uint32_t chosen = 0;
  for (const Port* const member : bond.members()) {
    if (bond.enabled && dataplane_.tables.next_hops.link_up(member->id()) &&
        (chosen == 0 || HasBit(bond.distributing, member->id()))) {
      chosen = 1U << member->id();
    }
  }
  Use(bond, chosen, chosen);
}

uint32_t Bonds::Advance() {
  uint32_t moved = 0;
  for (const auto& port : dataplane_.ports) {
    if (const auto lacp = lacp_.find(port->id()); lacp != lacp_.end()) {
      AdvanceLacp(*port, lacp->second);
    } else if (port->config().is_bond()) {
      const uint32_t before = port->distributing;
      ChooseOne(*port);
      moved |= static_cast<uint32_t>(before != 0 && port->distributing != before) << port->id();
    }
  }
  return moved;
}

std::string_view Bonds::StateOf(const Port& member) const {
  if (!dataplane_.tables.next_hops.link_up(member.id())) return "down";
  if (HasBit(member.upper().distributing, member.id())) return "active";
  return lacp_.contains(member.upper().id()) ? "negotiating" : "standby";
}

std::optional<LacpEnd> Bonds::PartnerOf(const Port& member) const {
  const auto lacp = lacp_.find(member.upper().id());
  return lacp == lacp_.end() ? std::nullopt : lacp->second.member(PlaceOf(member)).partner;
}

}  // namespace roost
