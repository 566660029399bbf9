// What `explain` and `classify` work out for a packet that no worker has.
#pragma once

#include "daemon/dataplane/dataplane.h"
#include "daemon/dataplane/outcome.h"

namespace roost::api {

// A number that no rule's `iif` has.
inline constexpr InterfaceId kNoPort = kAnyInterface - 1;

template <typename Family>
Way WayFor(const Tables& tables, GroupId group, const FlowKey<Family>& key, bool is_fragment) {
  return WayOf(tables, group, key, is_fragment, true);
}

// The way that leads to its source.
template <typename Family>
Way WayBack(const Tables& tables, const FlowKey<Family>& key) {
  return WayFor(tables, tables.fibs[Family{}].Lookup(key.source),
                FlowKey<Family>{key.destination, key.source}, false);
}

// Adds the facts that come from the addresses and the routes.
template <typename Family>
PacketFacts WithWay(const Dataplane& dataplane, const FlowKey<Family>& key,
                    const PacketTraits& traits, PacketFacts facts) {
  const Tables& tables = dataplane.tables;
  if (!tables.rules->Needs(kReadsFacts)) return facts;
  const Interfaces& interfaces = dataplane.interfaces;
  const IpAddress destination = key.destination;
  facts.to_self =
      interfaces.OwnerOf(destination, traits.ingress == kNoPort ? 0 : traits.ingress).has_value();
  if (facts.to_self || !destination.IsUnicast() || destination.IsLinkLocal() ||
      interfaces.IsBroadcast(destination)) {
    return facts;
  }
  const Way way = WayFor(tables, tables.fibs[Family{}].Lookup(key.destination), key,
                         traits.Has(PacketTraits::kFragment));
  if (!way.drop) facts.egress = way.hop.interface;
  return facts;
}

}  // namespace roost::api
