// What workers hand to the control thread. Each kind has its own bounded queue for each port, so
// that a flood of one kind, or on one port, starves no other.
#pragma once

#include <absl/functional/function_ref.h>

#include <array>
#include <cstdint>
#include <string_view>
#include <vector>

#include "daemon/dataplane/bell.h"
#include "daemon/dataplane/requests.h"
#include "daemon/ports/packet.h"
#include "daemon/ports/port.h"
#include "daemon/ports/ring.h"
#include "lib/classify/flow_table.h"
#include "lib/net/icmp.h"

namespace roost {

struct PuntClass {
  std::string_view name;
  unsigned queued;
  unsigned share;         // Of one turn of the control thread.
  double per_second = 0;  // From each worker and port. Zero: as many as the queue takes.
  bool by_port = true;
};

struct Punt {
  enum Kind : uint8_t {
    kSession,     // Of a flow in which Linux has spoken.
    kRouting,     // BFD, OSPF, VRRP and the like.
    kDiscovery,   // ARP and NDP.
    kLink,        // LACP, LLDP and the like.
    kPeering,     // What may open a BGP session.
    kOther,       // All else that is for the appliance itself.
    kPing,        // Echo requests.
    kError,       // Dropped and counted; its sender is to be told.
    kForGateway,  // No packet: a worker holds some for a next hop's MAC address.
    kForHost,     // The same, where the next hop is the destination.
  };
  static constexpr size_t kKinds = 10;

  static constexpr std::array<PuntClass, kKinds> kClasses = {{{"session", 1024, 128},
                                                              {"routing", 128, 32},
                                                              {"discovery", 512, 32},
                                                              {"link", 64, 8, 1'000},
                                                              {"peering", 64, 8, 1'000},
                                                              {"other", 512, 16, 50'000},
                                                              {"ping", 256, 16, 10'000},
                                                              {"error", 256, 16},
                                                              {"for_gateway", 1024, 64, 0, false},
                                                              {"for_host", 1024, 64, 0, false}}};

  rte_mbuf* packet;
  InterfaceId ingress;
  InterfaceId egress;  // Of a next hop. For an error: kHostInterface if Linux sent the packet.
  uint16_t parameter;  // The error's.
  IcmpError error;
  IpAddress next_hop;
  uint16_t worker;
  HoldLine line;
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
  // The buffers that it can hold.
  static size_t MostQueued(const Config& config);

  explicit Inbox(size_t ports);
  ~Inbox();

  template <typename Family>
  struct Offers : Ring<Offer<Family>> {
    Offers() : Ring<Offer<Family>>(8192) {}
  };

  // Takes the packet if it returns true.
  bool Post(Punt::Kind kind, PortId port, const Punt& punt) {
    if (!queues_[kind][Punt::kClasses[kind].by_port ? port : 0].Push(punt)) return false;
    bell_.Sound();
    return true;
  }

  // The rest are the control thread's. This gives `take` a share of each queue.
  void Serve(absl::FunctionRef<void(Punt::Kind, const Punt&)> take);

  // True if it may now wait for bell() to be readable.
  bool PrepareToSleep();
  int bell() const { return bell_.descriptor(); }

  // The control thread polls these, and rings no bell for them.
  PerFamily<Offers> offers;

 private:
  std::array<std::vector<Ring<Punt>>, Punt::kKinds> queues_;
  Bell bell_;
};

}  // namespace roost
