// What workers hand to the control thread. Each kind has its own bounded queue, so that a flood of
// one kind starves no other.
#pragma once

#include <array>
#include <cstdint>

#include "daemon/dataplane/bell.h"
#include "daemon/ports/packet.h"
#include "daemon/ports/ring.h"
#include "lib/classify/flow_table.h"
#include "lib/net/icmp.h"

namespace roost {

struct Punt {
  enum Kind : uint8_t {
    kDiscovery,   // ARP and NDP.
    kLocal,       // For the appliance itself.
    kError,       // Dropped and counted; its sender is to be told.
    kForGateway,  // Ready to leave, but for its next hop's MAC address.
    kForHost,     // The same, where the next hop is the destination.
  };
  static constexpr size_t kKinds = 5;

  rte_mbuf* packet;
  InterfaceId ingress;
  InterfaceId egress;
  uint16_t parameter;  // The error's, or the route's MTU.
  IcmpError error;
  IpAddress next_hop;
};

// A flow that missed, and what the rules of one generation said.
template <typename Family>
struct Offer {
  FlowKey<Family> key;
  cuckoo::Value value;
  uint32_t generation;
};

class Inbox {
 public:
  static constexpr unsigned kPuntsEach = 1024;

  template <typename Family>
  struct Offers : Ring<Offer<Family>> {
    Offers() : Ring<Offer<Family>>(8192) {}
  };

  // Takes the packet if it returns true.
  bool Post(Punt::Kind kind, const Punt& punt) {
    if (!punts_[kind].Push(punt)) return false;
    bell_.Sound();
    return true;
  }

  // For the control thread: true if it may now wait for bell() to be readable.
  bool PrepareToSleep() {
    bell_.Arm();
    return std::ranges::all_of(punts_, &Punts::empty);
  }

  int bell() const { return bell_.descriptor(); }
  Ring<Punt>& punts(Punt::Kind kind) { return punts_[kind]; }

  // The control thread polls these, and rings no bell for them.
  PerFamily<Offers> offers;

 private:
  struct Punts : Ring<Punt> {
    Punts() : Ring<Punt>(kPuntsEach) {}
  };

  std::array<Punts, Punt::kKinds> punts_;
  Bell bell_;
};

}  // namespace roost
