#include "daemon/host/linux_network.h"

#include <libmnl/libmnl.h>
#include <linux/fib_rules.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>

#include <array>

namespace roost {
namespace {

constexpr uint16_t kOnlyIfNew = NLM_F_CREATE | NLM_F_EXCL;

uint8_t LinuxFamily(bool is_v6) { return is_v6 ? AF_INET6 : AF_INET; }

void PutAddress(nlmsghdr* message, uint16_t type, const IpAddress& address) {
  mnl_attr_put(message, type, address.bytes().size(), address.bytes().data());
}

ifinfomsg LinkHeader(uint32_t link) { return {.ifi_index = static_cast<int>(link)}; }

}  // namespace

StatusOr<LinuxNetwork> LinuxNetwork::Open() {
  LinuxNetwork network;
  ASSIGN_OR_RETURN(network.socket_, NetlinkSocket::Open());
  return network;
}

Status LinuxNetwork::Change(std::string_view action, bool adding) {
  const Status status = socket_.Ask(action).status();
  return status.code() == (adding ? StatusCode::kAlreadyExists : StatusCode::kNotFound) ? OkStatus()
                                                                                        : status;
}

StatusOr<std::vector<KernelMessage>> LinuxNetwork::Dump(bool links) {
  constexpr int kAttempts = 10;
  for (int attempt = 1;; ++attempt) {
    if (links) socket_.Start(RTM_GETLINK, NLM_F_DUMP, ifinfomsg{});
    if (!links) socket_.Start(RTM_GETADDR, NLM_F_DUMP, ifaddrmsg{});
    auto answer = socket_.Ask(links ? "list Linux's interfaces" : "list Linux's addresses");
    if (answer.status().code() != StatusCode::kDataLoss || attempt == kAttempts) return answer;
  }
}

StatusOr<std::vector<KernelMessage>> LinuxNetwork::Links() { return Dump(true); }
StatusOr<std::vector<KernelMessage>> LinuxNetwork::Addresses() { return Dump(false); }

StatusOr<std::vector<KernelMessage>> LinuxNetwork::Policies(bool is_v6) {
  socket_.Start(RTM_GETRULE, NLM_F_DUMP, fib_rule_hdr{.family = LinuxFamily(is_v6)});
  return socket_.Ask("list Linux's policy rules");
}

Status LinuxNetwork::SetAddress(uint32_t link, const IpPrefix& address, bool present) {
  const ifaddrmsg header = {LinuxFamily(address.is_v6()), address.length, IFA_F_NODAD, 0, link};
  nlmsghdr* const message =
      socket_.Start(present ? RTM_NEWADDR : RTM_DELADDR, present ? kOnlyIfNew : 0, header);
  PutAddress(message, IFA_LOCAL, address.address);
  PutAddress(message, IFA_ADDRESS, address.address);  // With this a removal heeds the length.
  if (present) mnl_attr_put_u8(message, IFA_PROTO, kOwnAddress);
  return Change(fmt::format("{} the address {}", present ? "add" : "remove", address), present);
}

Status LinuxNetwork::SetOtherName(uint32_t link, const std::string& name, bool present) {
  nlmsghdr* const message = socket_.Start(present ? RTM_NEWLINKPROP : RTM_DELLINKPROP,
                                          present ? kOnlyIfNew : 0, LinkHeader(link));
  nlattr* const list = mnl_attr_nest_start(message, IFLA_PROP_LIST);
  mnl_attr_put_strz(message, IFLA_ALT_IFNAME, name.c_str());
  mnl_attr_nest_end(message, list);
  return Change(present ? "mark it" : "unmark it", present);
}

Status LinuxNetwork::SetGroup(uint32_t link, uint32_t group) {
  mnl_attr_put_u32(socket_.Start(RTM_SETLINK, 0, LinkHeader(link)), IFLA_GROUP, group);
  return Change("set its group", true);
}

Status LinuxNetwork::RemoveLink(uint32_t link) {
  socket_.Start(RTM_DELLINK, 0, LinkHeader(link));
  return Change("remove it", false);
}

Status LinuxNetwork::AddDefaultRoute(bool is_v6, uint32_t table, uint32_t link) {
  const rtmsg header = {.rtm_family = LinuxFamily(is_v6),
                        .rtm_protocol = RTPROT_KERNEL,
                        .rtm_scope = RT_SCOPE_LINK,
                        .rtm_type = RTN_UNICAST};
  nlmsghdr* const message = socket_.Start(RTM_NEWROUTE, kOnlyIfNew, header);
  mnl_attr_put_u32(message, RTA_TABLE, table);
  mnl_attr_put_u32(message, RTA_OIF, link);
  return Change("add a route", true);
}

void LinuxNetwork::StartPolicy(uint16_t type, uint16_t flags, const Policy& policy) {
  const fib_rule_hdr header = {
      .family = LinuxFamily(policy.is_v6),
      .src_len = static_cast<uint8_t>(policy.source ? policy.source->bits() : 0),
      .action = FR_ACT_TO_TBL};
  nlmsghdr* const message = socket_.Start(type, flags, header);
  mnl_attr_put_u32(message, FRA_PRIORITY, policy.priority);
  mnl_attr_put_u32(message, FRA_TABLE, policy.table);
  // systemd-networkd removes the rules of any other.
  mnl_attr_put_u8(message, FRA_PROTOCOL, RTPROT_KERNEL);
  if (policy.source) PutAddress(message, FRA_SRC, *policy.source);
  if (policy.without_default) mnl_attr_put_u32(message, FRA_SUPPRESS_PREFIXLEN, 0);
  if (policy.without_group_0) mnl_attr_put_u32(message, FRA_SUPPRESS_IFGROUP, 0);
}

Status LinuxNetwork::AddPolicy(const Policy& policy) {
  StartPolicy(RTM_NEWRULE, kOnlyIfNew, policy);
  return Change("add a policy rule", true);
}

Status LinuxNetwork::RemovePolicies(const Policy& policy) {
  Status status;
  while (status.ok()) {
    StartPolicy(RTM_DELRULE, 0, policy);
    status = socket_.Ask("remove a policy rule").status();
  }
  return status.code() == StatusCode::kNotFound ? OkStatus() : status;
}

Status LinuxNetwork::SetDropOfZeroSources(uint32_t link, bool present) {
  constexpr uint32_t kPreference = kOwnAddress;
  constexpr uint32_t kFirstByteOfSource = SKF_NET_OFF + 12;
  constexpr std::array<sock_filter, 4> kCode = {{
      {BPF_LD | BPF_B | BPF_ABS, 0, 0, kFirstByteOfSource},
      {BPF_JMP | BPF_JEQ | BPF_K, 0, 1, 0},
      {BPF_RET | BPF_K, 0, 0, TC_ACT_SHOT},
      {BPF_RET | BPF_K, 0, 0, static_cast<uint32_t>(TC_ACT_UNSPEC)},
  }};
  tcmsg header = {.tcm_ifindex = static_cast<int>(link),
                  .tcm_handle = TC_H_MAKE(TC_H_CLSACT, 0),
                  .tcm_parent = TC_H_CLSACT};
  if (present) {
    mnl_attr_put_strz(socket_.Start(RTM_NEWQDISC, kOnlyIfNew, header), TCA_KIND, "clsact");
    RETURN_IF_ERROR(Change("add a place for filters", true));
  }
  header.tcm_handle = 1;
  header.tcm_parent = TC_H_MAKE(TC_H_CLSACT, TC_H_MIN_INGRESS);
  header.tcm_info = TC_H_MAKE(kPreference << 16, SwapBytes(uint16_t{ETH_P_IP}));
  nlmsghdr* const message =
      socket_.Start(present ? RTM_NEWTFILTER : RTM_DELTFILTER, present ? kOnlyIfNew : 0, header);
  mnl_attr_put_strz(message, TCA_KIND, "bpf");
  if (!present) return Change("remove a filter", false);
  nlattr* const options = mnl_attr_nest_start(message, TCA_OPTIONS);
  mnl_attr_put_u16(message, TCA_BPF_OPS_LEN, kCode.size());
  mnl_attr_put(message, TCA_BPF_OPS, sizeof(kCode), kCode.data());
  mnl_attr_put_u32(message, TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT);
  mnl_attr_nest_end(message, options);
  return Change("add a filter", true);
}

}  // namespace roost
