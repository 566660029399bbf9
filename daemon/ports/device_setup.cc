#include "daemon/ports/device_setup.h"

#include <rte_ethdev.h>

#include <algorithm>
#include <array>
#include <bit>

#include "daemon/base/log.h"
#include "daemon/ports/dpdk_result.h"
#include "daemon/ports/drivers.h"
#include "daemon/ports/eal.h"

namespace roost {
namespace {

// Under a key that repeats every 16 bits, Toeplitz's hash is the same for both directions of a
// flow. Drivers keep the pointer.
uint8_t* SymmetricKey() {
  static std::array<uint8_t, UINT8_MAX> key = [] {
    std::array<uint8_t, UINT8_MAX> bytes{};
    for (size_t i = 0; i < bytes.size(); ++i) bytes[i] = i % 2 == 0 ? 0x6d : 0x5a;
    return bytes;
  }();
  return key.data();
}

uint64_t HashedFields(const rte_eth_dev_info& info) {
  return info.flow_type_rss_offloads & (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP);
}

uint16_t LargestMtu(const rte_eth_dev_info& info) {
  if (info.max_mtu != UINT16_MAX && info.max_mtu < info.max_rx_pktlen) return info.max_mtu;
  return std::min<uint32_t>(info.max_mtu,
                            info.max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN);
}

rte_eth_conf ConfOf(const DeviceSettings& settings, const rte_eth_dev_info& info) {
  constexpr uint8_t kUsualKeySize = 40;
  rte_eth_conf conf{};
  if (settings.steering >= Steering::kRss) {
    conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
    conf.rx_adv_conf.rss_conf.rss_hf = HashedFields(info);
  }
  if (settings.steering == Steering::kSymmetricRss) {
    conf.rx_adv_conf.rss_conf.rss_key = SymmetricKey();
    conf.rx_adv_conf.rss_conf.rss_key_len =
        info.hash_key_size != 0 ? info.hash_key_size : kUsualKeySize;
  }
  conf.rxmode.mtu = settings.receive_mtu;
  if (settings.scatter) conf.rxmode.offloads |= RTE_ETH_RX_OFFLOAD_SCATTER;
  if (settings.vlan_filter) conf.rxmode.offloads |= RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
  conf.intr_conf.lsc = settings.link_interrupts ? 1 : 0;
  return conf;
}

class Negotiation {
 public:
  Negotiation(uint16_t device, rte_mempool* pool, std::string_view place)
      : device_(device), pool_(pool), place_(place) {}

  StatusOr<DeviceSettings> Run(const DeviceNeeds& needs) {
    RETURN_IF_ERROR(Check(rte_eth_dev_info_get(device_, &info_), "query the device"));
    card_ = needs.card;
    traits_ = DriverTraits::Of(info_.driver_name);
    ASSIGN_OR_RETURN(const DeviceSettings least, Least(needs));
    const DeviceSettings best = Best(least, needs);
    Status status = Try(best);
    if (status.ok()) return best;
    if (!traits_.is_card) return status;

    if (const Status refusal = Try(least); !refusal.ok()) {
      return Failed("{}; {}", Message(refusal),
                    needs.mtu > RTE_ETHER_MTU
                        ? "lower 'mtu', or for a virtual function raise the MTU of its parent"
                        : "check the card's firmware, and the kernel's log");
    }
    RETURN_IF_ERROR(Stop());
    agreed_ = least;
    RETURN_IF_ERROR(Improve(best));
    RETURN_IF_ERROR(Try(agreed_));
    return agreed_;
  }

 private:
  // What the config asks for.
  StatusOr<DeviceSettings> Least(const DeviceNeeds& needs) const {
    DeviceSettings least = {.rx_descriptors = static_cast<uint16_t>(kDescriptors / traits_.rings)};
    RETURN_IF_ERROR(Check(
        rte_eth_dev_adjust_nb_rx_tx_desc(device_, &least.rx_descriptors, &least.tx_descriptors),
        "size the queues"));
    if (!traits_.is_card) return least;
    if (needs.mtu > LargestMtu(info_)) {
      return Invalid("'mtu' is {0}, and the card takes at most {1}; set mtu = {1}", needs.mtu,
                     LargestMtu(info_));
    }
    least.receive_mtu = std::min(std::max<uint16_t>(needs.mtu, RTE_ETHER_MTU), LargestMtu(info_));
    // A buffer holds a whole frame, but some cards use only a part of one.
    least.scatter = needs.mtu > RTE_ETHER_MTU && Offers(RTE_ETH_RX_OFFLOAD_SCATTER);
    least.vlan_filter =
        needs.has_vlans && Offers(RTE_ETH_RX_OFFLOAD_VLAN_FILTER) && !traits_.filter_loses_untagged;
    return least;
  }

  DeviceSettings Best(DeviceSettings best, const DeviceNeeds& needs) const {
    const bool has_rss = HashedFields(info_) != 0;
    if (has_rss || traits_.steers)
      best.queues = std::min({needs.queues, info_.max_rx_queues, info_.max_tx_queues});
    if (best.queues > 1) best.steering = has_rss ? Steering::kRss : Steering::kOwn;
    if (!traits_.is_card) return best;
    if (best.steering == Steering::kRss) best.steering = Steering::kSymmetricRss;
    best.link_interrupts =
        (*info_.dev_flags & RTE_ETH_DEV_INTR_LSC) != 0 && !traits_.interrupts_fail;
    // A port's MTU limits only what it sends.
    best.receive_mtu = std::min<size_t>(LargestMtu(info_), RoomOf(pool_) - kAroundPacket);
    return best;
  }

  Status Improve(const DeviceSettings& best) {
    for (uint16_t queues = best.queues; queues > agreed_.queues;
         queues = std::bit_floor<uint16_t>(queues - 1)) {
      RETURN_IF_ERROR(Wish(fmt::format("{} queues", queues), [&](DeviceSettings& settings) {
        settings.queues = queues;
        settings.steering = std::min(best.steering, Steering::kRss);
      }));
    }
    RETURN_IF_ERROR(Wish("a symmetric RSS key", [&](DeviceSettings& settings) {
      if (settings.queues > 1) settings.steering = best.steering;
    }));
    RETURN_IF_ERROR(Wish("link interrupts", [&](DeviceSettings& settings) {
      settings.link_interrupts = best.link_interrupts;
    }));
    return Wish("frames beyond the MTU",
                [&](DeviceSettings& settings) { settings.receive_mtu = best.receive_mtu; });
  }

  // Keeps the change if the card starts with it.
  Status Wish(std::string_view what, const auto& change) {
    DeviceSettings settings = agreed_;
    change(settings);
    if (settings == agreed_) return OkStatus();
    if (const Status refusal = Try(settings); !refusal.ok()) {
      LogInfo("{}: the card refuses {}: {}", place_, what, Message(refusal));
      return OkStatus();
    }
    agreed_ = settings;
    return Stop();
  }

  Status Try(const DeviceSettings& settings) const {
    DpdkRemarks remarks;
    RETURN_IF_ERROR(remarks.Explain(StartDevice(device_, settings, pool_)));
    // Its driver would not say so, and the link's state would never change.
    if (!settings.link_interrupts || !card_ || card_->HasInterrupts()) return OkStatus();
    RETURN_IF_ERROR(Stop());
    return Failed("it has no MSI-X vector");
  }

  Status Stop() const { return Check(rte_eth_dev_stop(device_), "stop the device"); }
  bool Offers(uint64_t offload) const { return (info_.rx_offload_capa & offload) != 0; }

  uint16_t device_;
  rte_mempool* pool_;
  std::string_view place_;
  rte_eth_dev_info info_{};
  DriverTraits traits_;
  std::optional<PciCard> card_;
  DeviceSettings agreed_;
};

}  // namespace

size_t RoomOf(rte_mempool* pool) { return rte_pktmbuf_data_room_size(pool) - RTE_PKTMBUF_HEADROOM; }

std::string_view ToString(Steering steering) {
  constexpr std::array kNames = {"none", "device", "rss", "symmetric-rss"};
  return kNames[static_cast<size_t>(steering)];
}

StatusOr<DeviceSettings> NegotiateDevice(uint16_t device, const DeviceNeeds& needs,
                                         rte_mempool* pool, std::string_view place) {
  return Negotiation(device, pool, place).Run(needs);
}

Status StartDevice(uint16_t device, const DeviceSettings& settings, rte_mempool* pool) {
  rte_eth_dev_info info{};
  RETURN_IF_ERROR(Check(rte_eth_dev_info_get(device, &info), "query the device"));
  const rte_eth_conf conf = ConfOf(settings, info);
  RETURN_IF_ERROR(Check(rte_eth_dev_configure(device, settings.queues, settings.queues, &conf),
                        "configure the device"));
  // Some drivers tell their card the MTU only here. Every card takes the usual one.
  if (const int result =
          settings.receive_mtu == 0 ? 0 : rte_eth_dev_set_mtu(device, settings.receive_mtu);
      result != -ENOTSUP && settings.receive_mtu > RTE_ETHER_MTU) {
    RETURN_IF_ERROR(Check(result, fmt::format("set an MTU of {}", settings.receive_mtu)));
  }
  for (uint16_t queue = 0; queue < settings.queues; ++queue) {
    RETURN_IF_ERROR(Check(rte_eth_rx_queue_setup(device, queue, settings.rx_descriptors,
                                                 pool->socket_id, nullptr, pool),
                          "set up a receive queue"));
    RETURN_IF_ERROR(Check(
        rte_eth_tx_queue_setup(device, queue, settings.tx_descriptors, pool->socket_id, nullptr),
        "set up a transmit queue"));
  }
  return Check(rte_eth_dev_start(device), "start the device");
}

}  // namespace roost
