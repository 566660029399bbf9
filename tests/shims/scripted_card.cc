// Preloaded into roostd, this makes DPDK's first device behave as a card that QEMU does not have.
// The device is one of af_packet, so real frames pass, through the filters that the card was given.
//
// The words of the file $SCRIPTED_CARD say how it behaves, and are read anew at each call. What it
// is told goes to that file's name with ".log".
//
//   rss            It has RSS, with a key of 52 bytes. Otherwise it has none.
//   even           It wants a power of two of queues.
//   fixed-key      It refuses an RSS key.
//   small          It does not start with an MTU above 1500.
//   mtu-by-call    Its MTU is only that of rte_eth_dev_set_mtu.
//   needs-lsc      Its link stays down without link interrupts.
//   untrusted      It refuses all-multicast, promiscuous mode and another MAC address.
//   lying          It says yes to all-multicast and promiscuous mode, and does nothing.
//   no-groups      It refuses a list of groups.
//   few-groups     It refuses a list of more than 16.
//   tight          Its largest MTU is 1500, and its largest frame only 14 bytes more.
//   few-vlans      It refuses VLANs above 9.
//   100g           The link's speed, in place of 10 Gbit/s.
//   hung           It passes nothing until it is reset, which its watchdog asks for. A reset fails
//                  while the word is there.
//   new-mac        Its MAC address ends in 99.
#include <dlfcn.h>
#include <fmt/format.h>
#include <rte_ethdev.h>
#include <rte_timer.h>

#include <algorithm>
#include <atomic>
#include <bit>
#include <fstream>
#include <iterator>
#include <set>
#include <span>
#include <string>
#include <vector>

#define REAL(function) reinterpret_cast<decltype(&(function))>(dlsym(RTLD_NEXT, #function))

namespace {

constexpr uint16_t kCard = 0;

std::string ScriptPath() { return secure_getenv("SCRIPTED_CARD"); }

bool Is(const std::string& word) {
  std::ifstream script(ScriptPath());
  return std::count(std::istream_iterator<std::string>(script), {}, word) != 0;
}

void Note(const std::string& line) {
  std::ofstream(ScriptPath() + ".log", std::ios::app) << line << '\n';
}

// What a reset makes it forget.
struct Programmed {
  bool configured = false;
  bool link_interrupts = false;
  bool all_multicast = false;
  uint16_t mtu = RTE_ETHER_MTU;
  std::set<uint16_t> vlans;
  std::vector<rte_ether_addr> groups;
} card;

std::atomic<bool> hung = false;
rte_timer watchdog;
rte_eth_dev_cb_fn on_reset = nullptr;
void* on_reset_argument = nullptr;

bool Passes(const rte_mbuf* packet) {
  const auto* const ethernet = rte_pktmbuf_mtod(packet, const rte_ether_hdr*);
  const auto* const tag = reinterpret_cast<const rte_vlan_hdr*>(ethernet + 1);
  if (hung || packet->pkt_len > card.mtu + sizeof(*ethernet) + sizeof(*tag)) return false;
  if (ethernet->ether_type == RTE_BE16(RTE_ETHER_TYPE_VLAN) &&
      !card.vlans.contains(rte_be_to_cpu_16(tag->vlan_tci))) {
    return false;
  }
  const rte_ether_addr* const to = &ethernet->dst_addr;
  const auto is_wanted = [&](const rte_ether_addr& group) {
    return rte_is_same_ether_addr(&group, to) != 0;
  };
  return rte_is_unicast_ether_addr(to) != 0 || rte_is_broadcast_ether_addr(to) != 0 ||
         card.all_multicast || std::ranges::any_of(card.groups, is_wanted);
}

uint16_t Filter(uint16_t /*port*/, uint16_t /*queue*/, rte_mbuf** packets, uint16_t count,
                uint16_t /*room*/, void* /*argument*/) {
  uint16_t passed = 0;
  for (rte_mbuf* const packet : std::span(packets, count)) {
    if (Passes(packet)) {
      packets[passed++] = packet;
    } else {
      rte_pktmbuf_free(packet);
    }
  }
  return passed;
}

void Watch(rte_timer* /*timer*/, void* /*argument*/) {
  if (Is("hung") && !hung.exchange(true))
    on_reset(kCard, RTE_ETH_EVENT_INTR_RESET, on_reset_argument, nullptr);
}

}  // namespace

// NOLINTBEGIN(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
extern "C" {

int rte_eth_dev_info_get(uint16_t port, rte_eth_dev_info* info) {
  static const uint32_t kFlags = RTE_ETH_DEV_INTR_LSC;
  const int result = REAL(rte_eth_dev_info_get)(port, info);
  if (port != kCard) return result;
  info->driver_name = "net_scripted";
  info->max_mtu = Is("tight") ? 1500 : 9000;
  info->max_rx_pktlen = Is("tight") ? 1514 : 9018;
  info->dev_flags = &kFlags;
  info->rx_offload_capa |= RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
  info->flow_type_rss_offloads = Is("rss") ? RTE_ETH_RSS_IP | RTE_ETH_RSS_UDP : 0;
  info->hash_key_size = 52;
  return result;
}

int rte_eth_dev_callback_register(uint16_t port, rte_eth_event_type event, rte_eth_dev_cb_fn call,
                                  void* argument) {
  if (port == kCard && event == RTE_ETH_EVENT_INTR_RESET) {
    on_reset = call;
    on_reset_argument = argument;
    rte_timer_subsystem_init();
    rte_timer_init(&watchdog);
    rte_timer_reset(&watchdog, rte_get_timer_hz() / 20, PERIODICAL, rte_lcore_id(), Watch, nullptr);
  }
  return REAL(rte_eth_dev_callback_register)(port, event, call, argument);
}

int rte_eth_dev_configure(uint16_t port, uint16_t receiving, uint16_t sending,
                          const rte_eth_conf* conf) {
  if (port != kCard) return REAL(rte_eth_dev_configure)(port, receiving, sending, conf);
  const rte_eth_rss_conf& rss = conf->rx_adv_conf.rss_conf;
  if ((Is("even") && !std::has_single_bit(receiving)) ||
      (Is("fixed-key") && rss.rss_key != nullptr))
    return -EINVAL;
  Note(fmt::format("queues {} key {:02x}", receiving,
                   fmt::join(std::span(rss.rss_key, rss.rss_key_len), "")));
  card.configured = true;
  card.link_interrupts = conf->intr_conf.lsc != 0;
  if (!Is("mtu-by-call")) card.mtu = conf->rxmode.mtu;
  const rte_eth_conf plain{};
  return REAL(rte_eth_dev_configure)(port, receiving, sending, &plain);
}

int rte_eth_dev_set_mtu(uint16_t /*port*/, uint16_t mtu) {
  card.mtu = mtu;
  return 0;
}

int rte_eth_dev_start(uint16_t port) {
  if (port != kCard) return REAL(rte_eth_dev_start)(port);
  if (!card.configured || (Is("small") && card.mtu > RTE_ETHER_MTU)) return -EINVAL;
  Note("start");
  static std::set<uint16_t> filtered;
  rte_eth_dev_info info{};
  REAL(rte_eth_dev_info_get)(port, &info);
  for (uint16_t queue = 0; queue < info.nb_rx_queues; ++queue) {
    if (filtered.insert(queue).second) rte_eth_add_rx_callback(port, queue, Filter, nullptr);
  }
  return REAL(rte_eth_dev_start)(port);
}

int rte_eth_dev_reset(uint16_t port) {
  Note("reset");
  rte_eth_dev_stop(port);
  card = {};
  if (Is("hung")) return -EIO;
  hung = false;
  return 0;
}

int rte_eth_link_get_nowait(uint16_t port, rte_eth_link* link) {
  const int result = REAL(rte_eth_link_get_nowait)(port, link);
  if (port != kCard) return result;
  link->link_speed = Is("100g") ? RTE_ETH_SPEED_NUM_100G : RTE_ETH_SPEED_NUM_10G;
  if (Is("needs-lsc") && !card.link_interrupts) link->link_status = RTE_ETH_LINK_DOWN;
  return result;
}

int rte_eth_macaddr_get(uint16_t port, rte_ether_addr* address) {
  const int result = REAL(rte_eth_macaddr_get)(port, address);
  if (port == kCard && Is("new-mac")) address->addr_bytes[RTE_ETHER_ADDR_LEN - 1] = 0x99;
  return result;
}

int rte_eth_dev_default_mac_addr_set(uint16_t /*port*/, rte_ether_addr* /*address*/) {
  return Is("untrusted") ? -EPERM : 0;
}

int rte_eth_promiscuous_enable(uint16_t /*port*/) {
  if (Is("lying")) return 0;
  return Is("untrusted") ? -EPERM : -ENOTSUP;
}

int rte_eth_allmulticast_enable(uint16_t /*port*/) {
  if (Is("untrusted")) return -EPERM;
  card.all_multicast = !Is("lying");
  return 0;
}

int rte_eth_dev_set_mc_addr_list(uint16_t /*port*/, rte_ether_addr* groups, uint32_t count) {
  if (Is("no-groups") || (Is("few-groups") && count > 16)) return -ENOSPC;
  card.groups.assign(groups, groups + count);
  return 0;
}

int rte_eth_dev_vlan_filter(uint16_t /*port*/, uint16_t vlan, int /*on*/) {
  if (Is("few-vlans") && vlan > 9) return -ENOSPC;
  card.vlans.insert(vlan);
  return 0;
}

}  // extern "C"
// NOLINTEND(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
