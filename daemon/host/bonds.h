// Chooses the members through which each bond receives and sends.
#pragma once

#include <map>
#include <optional>

#include "daemon/dataplane/output.h"
#include "lib/net/lacp.h"

namespace roost {

class Bonds {
 public:
  Bonds(Dataplane& dataplane, Output& output);

  // Call when a member's link has changed, and several times a second. Gives a bit for each bond
  // that has moved to another member, and so must announce its addresses.
  uint32_t Advance();

  // Takes LACP from a member.
  void Receive(PortId member, const rte_mbuf* packet);

  // Has a member tell its partner that it is about to leave, or that it no longer is.
  void SetLeaving(PortId member, bool leaving) { leaving_[member] = leaving; }

  static constexpr std::array kStates = {"down", "standby", "negotiating", "active"};
  std::string_view StateOf(const Port& member) const;
  std::optional<LacpEnd> PartnerOf(const Port& member) const;

 private:
  static size_t PlaceOf(const Port& member);
  void AdvanceLacp(Port& bond, Lacp& lacp);
  void ChooseOne(Port& bond) const;
  void Use(Port& bond, uint32_t collecting, uint32_t distributing) const;
  void Send(PortId member, Bytes body);

  Dataplane& dataplane_;
  Output& output_;
  std::map<PortId, Lacp> lacp_;  // By bond.
  std::bitset<kMostPorts> leaving_;
};

}  // namespace roost
