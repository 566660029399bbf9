#include "lib/formats/routes/netlink.h"

#include <libmnl/libmnl.h>
#include <linux/fib_rules.h>
#include <linux/nexthop.h>
#include <linux/rtnetlink.h>
#include <net/if.h>

#include <algorithm>

#include "lib/formats/text/byte_cursor.h"

namespace roost {
namespace {

// Calls visit(type, value) for each attribute.
template <typename Visit>
void ForEachAttribute(ByteCursor attributes, const Visit& visit) {
  while (attributes.more()) {
    const auto header = attributes.Raw<nlattr>();
    ByteCursor value = attributes.Cut(header.nla_len - sizeof(header));
    attributes.Take(
        std::min<size_t>(attributes.size(), MNL_ALIGN(header.nla_len) - header.nla_len));
    visit(mnl_attr_get_type(&header), value);
  }
}

IpAddress TakeAddress(ByteCursor& value) {
  return value.size() == sizeof(Address<Ipv4>) ? IpAddress(value.Raw<Address<Ipv4>>())
                                               : value.Raw<Address<Ipv6>>();
}

void TakeHopAttribute(uint16_t type, ByteCursor& value, KernelHop& hop, KernelMessage& message) {
  if (type == RTA_VIA) value.Take(sizeof(rtvia::rtvia_family));
  if (type == RTA_GATEWAY || type == RTA_VIA) hop.via = TakeAddress(value);
  if (type == RTA_OIF) hop.interface = value.Raw<uint32_t>();
  if (type == RTA_ENCAP) message.plain = false;
}

void TakePaths(ByteCursor paths, KernelMessage& message) {
  while (paths.more()) {
    const auto path = paths.Raw<rtnexthop>();
    KernelHop hop = {{}, static_cast<uint32_t>(path.rtnh_ifindex), path.rtnh_hops + 1U};
    hop.dead = (path.rtnh_flags & RTNH_F_DEAD) != 0;
    hop.onlink = (path.rtnh_flags & RTNH_F_ONLINK) != 0;
    ForEachAttribute(
        paths.Cut(path.rtnh_len - sizeof(path)),
        [&](uint16_t type, ByteCursor& value) { TakeHopAttribute(type, value, hop, message); });
    message.hops.push_back(hop);
  }
}

bool TakeRoute(ByteCursor& body, KernelMessage& message) {
  const auto route = body.Raw<rtmsg>();
  if ((route.rtm_family != AF_INET && route.rtm_family != AF_INET6) ||
      (route.rtm_flags & RTM_F_CLONED) != 0)
    return false;
  message.kind = KernelMessage::kRoute;
  message.id = route.rtm_table;
  IpAddress address = route.rtm_family == AF_INET6 ? IpAddress(Address<Ipv6>{}) : IpAddress();
  if (route.rtm_type == RTN_BLACKHOLE) message.type = RouteType::kBlackhole;
  if (route.rtm_type == RTN_UNREACHABLE) message.type = RouteType::kUnreachable;
  if (route.rtm_type == RTN_PROHIBIT) message.type = RouteType::kProhibit;
  message.plain = route.rtm_type == RTN_UNICAST || message.type != RouteType::kUnicast;
  message.selective = route.rtm_src_len != 0 || route.rtm_tos != 0;
  if (message.selective) message.plain = false;

  KernelHop only = {.dead = (route.rtm_flags & RTNH_F_DEAD) != 0,
                    .onlink = (route.rtm_flags & RTNH_F_ONLINK) != 0};
  ForEachAttribute(body, [&](uint16_t type, ByteCursor& value) {
    if (type == RTA_DST) address = TakeAddress(value);
    if (type == RTA_TABLE) message.id = value.Raw<uint32_t>();
    if (type == RTA_PRIORITY) message.metric = value.Raw<uint32_t>();
    if (type == RTA_NH_ID) only.object = value.Raw<uint32_t>();
    if (type == RTA_MULTIPATH) TakePaths(value, message);
    if (type == RTA_METRICS) {
      ForEachAttribute(value, [&](uint16_t metric, ByteCursor& number) {
        if (metric == RTAX_MTU) message.mtu = number.Raw<uint32_t>();
      });
    }
    TakeHopAttribute(type, value, only, message);
  });
  if (message.selective) message.metric = 0;
  if (only.object != 0 || message.hops.empty()) message.hops = {only};
  if (message.type != RouteType::kUnicast && only.object == 0) message.hops.clear();
  if (route.rtm_dst_len > address.bits()) body.Fail();
  message.prefix = IpPrefix(address, std::min<int>(route.rtm_dst_len, address.bits())).Network();
  return true;
}

void TakeNextHop(ByteCursor& body, KernelMessage& message) {
  const auto header = body.Raw<nhmsg>();
  message.kind = KernelMessage::kNextHop;
  KernelHop only = {.onlink = (header.nh_flags & RTNH_F_ONLINK) != 0};
  ForEachAttribute(body, [&](uint16_t type, ByteCursor& value) {
    if (type == NHA_ID) message.id = value.Raw<uint32_t>();
    if (type == NHA_OIF) only.interface = value.Raw<uint32_t>();
    if (type == NHA_GATEWAY) only.via = TakeAddress(value);
    if (type == NHA_BLACKHOLE) message.type = RouteType::kBlackhole;
    if (type == NHA_ENCAP || type == NHA_FDB) message.plain = false;
    while (type == NHA_GROUP && value.more()) {
      const auto member = value.Raw<uint32_t>();
      const uint32_t weight = std::min<uint32_t>(value.Raw<uint16_t>() + 1U, kMostWeight);
      value.Take(2);
      message.hops.push_back({{}, 0, weight, member});
    }
  });
  if (message.hops.empty() && message.type == RouteType::kUnicast) message.hops = {only};
}

bool TakeNeighbour(ByteCursor& body, KernelMessage& message) {
  const auto neighbour = body.Raw<ndmsg>();
  if (neighbour.ndm_family != AF_INET && neighbour.ndm_family != AF_INET6) return false;
  message.kind = KernelMessage::kNeighbour;
  message.id = neighbour.ndm_ifindex;
  ForEachAttribute(body, [&](uint16_t type, ByteCursor& value) {
    if (type == NDA_DST) message.prefix.address = TakeAddress(value);
    if (type == NDA_LLADDR && value.size() == sizeof(MacAddress) &&
        (neighbour.ndm_state & NUD_PERMANENT) != 0) {
      message.permanent = value.Raw<MacAddress>();
    }
  });
  return (neighbour.ndm_flags & NTF_PROXY) == 0;
}

std::string TakeName(ByteCursor& value) {
  const Bytes bytes = value.Take(value.size());
  return {bytes.begin(), std::ranges::find(bytes, 0)};
}

void TakeLink(ByteCursor& body, KernelMessage& message) {
  const auto link = body.Raw<ifinfomsg>();
  message.kind = KernelMessage::kLink;
  message.id = link.ifi_index;
  message.link_state = link.ifi_flags & (IFF_UP | IFF_RUNNING);
  message.names.resize(1);
  ForEachAttribute(body, [&](uint16_t type, ByteCursor& value) {
    if (type == IFLA_IFNAME) message.names[0] = TakeName(value);
    if (type != IFLA_PROP_LIST) return;
    ForEachAttribute(value, [&](uint16_t property, ByteCursor& name) {
      if (property == IFLA_ALT_IFNAME) message.names.push_back(TakeName(name));
    });
  });
}

bool TakeLinkAddress(ByteCursor& body, KernelMessage& message) {
  const auto header = body.Raw<ifaddrmsg>();
  if (header.ifa_family != AF_INET && header.ifa_family != AF_INET6) return false;
  message.kind = KernelMessage::kAddress;
  message.id = header.ifa_index;
  std::optional<IpAddress> own;
  ForEachAttribute(body, [&](uint16_t type, ByteCursor& value) {
    // Where there are both, the second is the peer's.
    if (type == IFA_LOCAL || (type == IFA_ADDRESS && !own)) own = TakeAddress(value);
    if (type == IFA_PROTO) message.protocol = value.Raw<uint8_t>();
  });
  if (own) message.prefix = IpPrefix(*own, std::min<int>(header.ifa_prefixlen, own->bits()));
  return true;
}

void TakePolicy(ByteCursor& body, KernelMessage& message) {
  body.Raw<fib_rule_hdr>();
  message.kind = KernelMessage::kPolicy;
  ForEachAttribute(body, [&](uint16_t type, ByteCursor& value) {
    if (type == FRA_TABLE) message.id = value.Raw<uint32_t>();
    if (type == FRA_SRC) message.prefix.address = TakeAddress(value);
  });
}

bool TakeBody(uint16_t type, ByteCursor& body, KernelMessage& message) {
  message.removed = type == RTM_DELROUTE || type == RTM_DELNEXTHOP || type == RTM_DELLINK ||
                    type == RTM_DELADDR || type == RTM_DELNEIGH;
  if (type == RTM_NEWNEIGH || type == RTM_DELNEIGH) return TakeNeighbour(body, message);
  if (type == RTM_NEWROUTE || type == RTM_DELROUTE) return TakeRoute(body, message);
  if (type == RTM_NEWADDR || type == RTM_DELADDR) return TakeLinkAddress(body, message);
  if (type == RTM_NEWNEXTHOP || type == RTM_DELNEXTHOP) {
    TakeNextHop(body, message);
  } else if (type == RTM_NEWLINK || type == RTM_DELLINK) {
    TakeLink(body, message);
  } else if (type == RTM_NEWRULE) {
    TakePolicy(body, message);
  } else if (type == NLMSG_DONE || type == NLMSG_ERROR) {
    message.error = body.size() >= sizeof(int) ? static_cast<int>(-body.Raw<uint32_t>()) : 0;
  } else {
    return false;
  }
  return true;
}

}  // namespace

StatusOr<std::vector<KernelMessage>> ParseNetlink(Bytes datagram) {
  std::vector<KernelMessage> messages;
  bool overrun = false;
  for (ByteCursor cursor(datagram, overrun); cursor.more();) {
    const auto header = cursor.Raw<nlmsghdr>();
    ByteCursor body = cursor.Cut(header.nlmsg_len - sizeof(header));
    cursor.Take(std::min<size_t>(cursor.size(), -header.nlmsg_len % MNL_ALIGNTO));
    KernelMessage message;
    message.replaces = (header.nlmsg_flags & NLM_F_REPLACE) != 0;
    message.alone = header.nlmsg_type == RTM_NEWROUTE && (header.nlmsg_flags & NLM_F_EXCL) != 0;
    message.interrupted = (header.nlmsg_flags & NLM_F_DUMP_INTR) != 0;
    if (TakeBody(header.nlmsg_type, body, message)) messages.push_back(std::move(message));
  }
  if (overrun) return Error(StatusCode::kDataLoss, "a netlink message is malformed");
  return messages;
}

}  // namespace roost
