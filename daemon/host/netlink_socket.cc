#include "daemon/host/netlink_socket.h"

#include <libmnl/libmnl.h>
#include <linux/nexthop.h>
#include <linux/rtnetlink.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

namespace roost {
namespace {

Status Fault(std::string_view action) {
  return Failed("netlink: cannot {}: {}", action, std::strerror(errno));
}

}  // namespace

void NetlinkSocket::Close::operator()(mnl_socket* socket) const { mnl_socket_close(socket); }

int NetlinkSocket::descriptor() const { return mnl_socket_get_fd(socket_.get()); }

StatusOr<NetlinkSocket> NetlinkSocket::Open() {
  NetlinkSocket opened;
  opened.buffer_.resize(kLargest);
  opened.socket_.reset(mnl_socket_open2(NETLINK_ROUTE, SOCK_NONBLOCK | SOCK_CLOEXEC));
  if (!opened.socket_ || mnl_socket_bind(opened.socket_.get(), 0, MNL_SOCKET_AUTOPID) != 0)
    return Fault("open a socket");
  // Has the kernel filter a dump by table, where it can.
  int strict = 1;
  mnl_socket_setsockopt(opened.socket_.get(), NETLINK_GET_STRICT_CHK, &strict, sizeof(strict));
  return opened;
}

Status NetlinkSocket::Subscribe(Topic topic) {
  std::vector<int> groups = {RTNLGRP_NEIGH};
  if (topic == Topic::kAddresses) groups = {RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR};
  if (topic == Topic::kRoutes) {
    groups = {RTNLGRP_LINK,       RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR,
              RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE,  RTNLGRP_NEXTHOP};
  }
  for (int group : groups) {
    const int result =
        mnl_socket_setsockopt(socket_.get(), NETLINK_ADD_MEMBERSHIP, &group, sizeof(group));
    if (result != 0 && group != RTNLGRP_NEXTHOP) return Fault("subscribe");
  }
  // Room for some tens of thousands of changes. More cost a new dump.
  const int room = 16 << 20;
  if (setsockopt(descriptor(), SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof(room)) != 0) {
    setsockopt(descriptor(), SOL_SOCKET, SO_RCVBUF, &room, sizeof(room));
  }
  return OkStatus();
}

nlmsghdr* NetlinkSocket::StartWith(uint16_t type, uint16_t flags, Bytes header) {
  nlmsghdr* const message = mnl_nlmsg_put_header(buffer_.data());
  message->nlmsg_type = type;
  message->nlmsg_flags = NLM_F_REQUEST | flags;
  std::memcpy(mnl_nlmsg_put_extra_header(message, header.size()), header.data(), header.size());
  return message;
}

Status NetlinkSocket::Send() {
  const auto* const message = reinterpret_cast<const nlmsghdr*>(buffer_.data());
  return mnl_socket_sendto(socket_.get(), message, message->nlmsg_len) < 0 ? Fault("send")
                                                                           : OkStatus();
}

Status NetlinkSocket::RequestRoutes(uint8_t family, uint32_t table) {
  mnl_attr_put_u32(Start(RTM_GETROUTE, NLM_F_DUMP, rtmsg{.rtm_family = family}), RTA_TABLE, table);
  return Send();
}

Status NetlinkSocket::RequestNeighbours() {
  Start(RTM_GETNEIGH, NLM_F_DUMP, ndmsg{});
  return Send();
}

Status NetlinkSocket::RequestNextHops() {
  Start(RTM_GETNEXTHOP, NLM_F_DUMP, nhmsg{});
  return Send();
}

StatusOr<std::vector<KernelMessage>> NetlinkSocket::Ask(std::string_view action) {
  reinterpret_cast<nlmsghdr*>(buffer_.data())->nlmsg_flags |= NLM_F_ACK;  // A dump ignores it.
  RETURN_IF_ERROR(Send());
  std::vector<KernelMessage> answer;
  while (answer.empty() || answer.back().kind != KernelMessage::kEnd) {
    ASSIGN_OR_RETURN(const Bytes datagram, Receive());
    if (datagram.empty()) return Failed("cannot {}: Linux does not answer", action);
    ASSIGN_OR_RETURN(std::vector<KernelMessage> part, ParseNetlink(datagram));
    std::ranges::move(part, std::back_inserter(answer));
  }
  if (const int error = answer.back().error; error != 0) {
    const bool absent = error == ENOENT || error == ENODEV || error == EADDRNOTAVAIL;
    return Error(absent            ? StatusCode::kNotFound
                 : error == EEXIST ? StatusCode::kAlreadyExists
                                   : StatusCode::kInternal,
                 "cannot {}: {}", action, std::strerror(error));
  }
  if (std::ranges::any_of(answer, &KernelMessage::interrupted))
    return Error(StatusCode::kDataLoss, "cannot {}: they keep changing", action);
  answer.pop_back();
  return answer;
}

StatusOr<Bytes> NetlinkSocket::Receive(size_t most) {
  sockaddr_nl sender{};
  socklen_t sender_size = sizeof(sender);
  const ssize_t size = recvfrom(descriptor(), buffer_.data(), std::min(most, kLargest), 0,
                                reinterpret_cast<sockaddr*>(&sender), &sender_size);
  // Only the kernel is believed.
  if (size >= 0) return Bytes(buffer_.data(), sender.nl_pid == 0 ? size : 0);
  if (errno == EAGAIN) return Bytes();
  return errno == ENOBUFS ? Error(StatusCode::kDataLoss, "the kernel dropped messages")
                          : Fault("receive");
}

}  // namespace roost
