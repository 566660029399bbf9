// The appliance as a host: it answers echoes, sends ICMP errors and pings, and passes the rest of
// what is addressed to it on to Linux.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "daemon/host/host_taps.h"
#include "daemon/host/neighbours.h"
#include "daemon/tables/connections.h"
#include "lib/net/icmp.h"
#include "lib/net/reassembly.h"

namespace roost {

class LocalStack {
 public:
  struct Ping {
    IpAddress address;
    std::optional<InterfaceId> interface;
    size_t size;
    uint8_t hop_limit;
    Clock::duration patience;
  };

  struct Echo {
    IpAddress from;
    uint8_t hop_limit;
    Clock::duration time;
    std::string error;  // Empty for a reply.
  };

  LocalStack(Dataplane& dataplane, Output& output, Neighbours& neighbours, HostTaps& taps,
             Connections& connections, Loop& loop)
      : dataplane_(dataplane),
        output_(output),
        neighbours_(neighbours),
        taps_(taps),
        connections_(connections),
        loop_(loop) {}

  void Receive(const rte_mbuf* packet, InterfaceId ingress);

  // What Linux sends: as it is, and by Roost's routes. What it only forwards meets the rules.
  void SendFrame(Bytes frame, InterfaceId egress);
  void SendPacket(Bytes packet);

  // Tells the sender of a packet that was dropped, unless that is forbidden or over the rate.
  void SendError(const rte_mbuf* packet, InterfaceId ingress, IcmpError error, uint32_t parameter);

  // The same for a packet that came from Linux, which knows the way back.
  void TellLinux(Bytes offender, IcmpError error, uint32_t parameter);

  // Gives nothing if no answer came in time.
  Task<StatusOr<std::optional<Echo>>> SendEcho(Ping ping);

 private:
  struct Hop {
    InterfaceId interface;
    IpAddress address;
    uint16_t mtu = UINT16_MAX;  // The route's.
  };

  struct Pending {
    FileDescriptor answered;
    Clock::time_point sent;
    std::optional<Echo> echo;
  };

  // Gives whether the datagram was for Roost itself.
  bool Consume(Bytes datagram, InterfaceId ingress);
  void SendError(Bytes offender, InterfaceId ingress, IcmpError error, uint32_t parameter);

  // `scope` is the link that a link-local destination is on. Of several paths it takes that of the
  // `packet`, or with `to_answer` that of its answers.
  StatusOr<Hop> Route(const IpAddress& destination, std::optional<InterfaceId> scope,
                      Bytes packet = {}, bool to_answer = true) const;

  // Chooses a source if the message has no unicast one.
  Status Send(IcmpMessage message, const Hop& hop);

  // Fragments it if need be.
  void Transmit(Bytes datagram, const Hop& hop);

  // For what Linux sends.
  bool IsForwarded(Bytes packet) const;
  void HandToWorker(Bytes packet, InterfaceId egress, const std::optional<MacAddress>& next_hop);
  void NoteOwn(Bytes packet);

  Dataplane& dataplane_;
  Output& output_;
  Neighbours& neighbours_;
  HostTaps& taps_;
  Connections& connections_;
  Loop& loop_;
  Reassembler reassembler_;
  TokenBucket errors_;
  TokenBucket too_big_errors_;
  Random random_{SecretSeed()};
  std::map<uint32_t, Pending*> pings_;
};

}  // namespace roost
