#include "daemon/ports/port.h"

#include <rte_dev.h>
#include <rte_ethdev.h>

#include <algorithm>
#include <cstring>

#include "daemon/base/log.h"
#include "daemon/ports/eal.h"
#include "lib/base/text.h"

namespace roost {
namespace {

using Driver = PortConfig::Driver;

Status Check(int result, std::string_view action) {
  return result >= 0 ? OkStatus() : Failed("cannot {}: {}", action, std::strerror(-result));
}

size_t RoomOf(const rte_mempool* pool) {
  return rte_pktmbuf_data_room_size(const_cast<rte_mempool*>(pool)) - RTE_PKTMBUF_HEADROOM;
}

void WarnOfKernelAddresses(const PortConfig& config, const KernelInterface& interface) {
  for (const IpAddress& address : interface.Addresses()) {
    LogWarning(
        "port {}: the kernel also holds the address {} on {}, and will answer packets "
        "itself; mend it with: {}",
        config.name, address, interface.name(),
        address.is_v6() && address.IsLinkLocal()
            ? fmt::format("sysctl net/ipv6/conf/{}/disable_ipv6=1", interface.name())
            : fmt::format("ip addr flush dev {}", interface.name()));
  }
}

}  // namespace

Port::Port(PortConfig config, PortId id, size_t workers)
    : enabled(config.up),
      polled(config.up),
      config_(std::move(config)),
      id_(id),
      workers_(workers),
      queues_(workers),
      mtu_(config_.mtu.value_or(RTE_ETHER_MTU)) {}

StatusOr<std::unique_ptr<Port>> Port::Plan(const PortConfig& config, PortId id, size_t workers) {
  constexpr int kLargestMtu = 16'000;
  auto port = std::make_unique<Port>(config, id, workers);
  if (config.driver == Driver::kDevice) return port;

  RETURN_IF_ERROR(port->Borrow());
  const KernelInterface& interface = *port->kernel_;
  port->kernel_mtu_ = interface.Mtu();
  port->mtu_ = config.mtu.value_or(std::min(port->kernel_mtu_, kLargestMtu));
  if (port->mtu_ > port->kernel_mtu_) {
    return Invalid("'mtu' is {0}, above that of {1}; raise it with: ip link set {1} mtu {0}",
                   port->mtu_, interface.name());
  }
  // A frame on a queue that no socket is bound to would go to the kernel.
  if (config.driver == Driver::kAfXdp) port->queues_ = interface.ReceiveQueues();
  if (!interface.IsUp()) {
    LogWarning(
        "port {0}: {1} is down; bring it up with 'roostctl port set {0} up', or: ip link set {1} "
        "up",
        config.name, interface.name());
  }
  return port;
}

Status Port::Borrow() {
  ASSIGN_OR_RETURN(KernelInterface interface, KernelInterface::Open(config_.interface));
  ASSIGN_OR_RETURN(mac_, interface.Mac());
  RETURN_IF_ERROR(interface.ReceiveAllMulticast());
  WarnOfKernelAddresses(config_, interface);
  kernel_ = std::move(interface);
  return OkStatus();
}

bool Port::FollowMtu(const rte_mempool* pool) {
  const int now = kernel_->Mtu();
  if (now == 0 || std::exchange(kernel_mtu_, now) == now) return false;
  const int wanted = std::min<int>(now, config_.mtu.value_or(UINT16_MAX));
  const int fitting = std::max<int>(mtu_, static_cast<int>(RoomOf(pool) - kAroundPacket));
  if (wanted > fitting) {
    LogWarning("port {}: the buffers hold packets of {} bytes, so an MTU of {} needs a restart",
               config_.name, fitting, wanted);
  }
  const uint16_t before = std::exchange(mtu_, std::clamp<int>(wanted, RTE_ETHER_MIN_MTU, fitting));
  return mtu_ != before;
}

Status Port::Restart(rte_mempool* pool) {
  if (device_) {
    rte_eth_dev_info info{};
    RETURN_IF_ERROR(Check(rte_eth_dev_info_get(*device_, &info), "query the device"));
    RETURN_IF_ERROR(Check(rte_eth_dev_stop(*device_), "stop the device"));
    RETURN_IF_ERROR(
        Check(rte_eth_dev_close(*std::exchange(device_, std::nullopt)), "close the device"));
    RETURN_IF_ERROR(Check(rte_dev_remove(info.device), "remove the device"));
  }
  RETURN_IF_ERROR(Attach(pool));
  rte_eth_dev_info info{};
  RETURN_IF_ERROR(Check(rte_eth_dev_info_get(*device_, &info), "query the device"));
  return StartQueues(pool, info);
}

Port::~Port() {
  for (rte_mbuf* packet = nullptr; hand_off_.Pop({&packet, 1}) == 1;) rte_pktmbuf_free(packet);
  if (!device_) return;
  rte_eth_dev_stop(*device_);
  rte_eth_dev_close(*device_);
}

std::string Port::DeviceArguments(const rte_mempool* pool) const {
  if (config_.driver == Driver::kAfXdp) {
    return fmt::format("net_af_xdp_roost{},iface={},queue_count={}", id_, config_.interface,
                       queues_);
  }
  if (config_.driver == Driver::kDevice) return config_.device;
  // The driver copies a frame into a buffer unchecked, so the ring's frames must be no larger. It
  // also assumes that they fill their blocks, which are whole pages.
  const size_t frame = RoomOf(pool);
  return fmt::format("net_af_packet_roost{},iface={},qpairs={},framesz={},blocksz={},framecnt={}",
                     id_, config_.interface, queues_, frame, 8 * frame, kDescriptors);
}

Status Port::Attach(const rte_mempool* pool) {
  const std::string arguments = DeviceArguments(pool);
  const std::string name = arguments.substr(0, arguments.find(','));
  const auto find = [&] {
    rte_dev_iterator iterator{};
    if (rte_eth_iterator_init(&iterator, (IsPciAddress(name) ? arguments : name).c_str()) != 0)
      return;
    if (const uint16_t found = rte_eth_iterator_next(&iterator); found != RTE_MAX_ETHPORTS) {
      device_ = found;
      rte_eth_iterator_cleanup(&iterator);
    }
  };
  // EAL has probed PCI devices, and any that 'eal' names.
  if (uint16_t found = 0; rte_eth_dev_get_port_by_name(name.c_str(), &found) == 0) device_ = found;
  if (!device_ && (IsPciAddress(name) || rte_dev_probe(arguments.c_str()) == 0)) find();
  if (device_) return OkStatus();
  if (IsPciAddress(name)) {
    return Failed("DPDK found no device at {0}; bind it with: dpdk-devbind.py --bind=vfio-pci {0}",
                  name);
  }
  return Failed("DPDK cannot open {}; see the lines above, and check that its driver is installed",
                Quote(kernel_ ? config_.interface : config_.device));
}

Status Port::StartQueues(rte_mempool* pool, const rte_eth_dev_info& info) {
  rte_eth_conf settings{};
  const uint64_t hashed =
      info.flow_type_rss_offloads & (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP);
  if (queues_ > 1 && hashed != 0) {
    settings.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
    settings.rx_adv_conf.rss_conf.rss_hf = hashed;
  }
  // The MTU limits only what a port sends. Virtual devices pass whatever fits a buffer.
  if (IsPciAddress(config_.device)) settings.rxmode.mtu = std::max<uint16_t>(mtu_, RTE_ETHER_MTU);
  RETURN_IF_ERROR(
      Check(rte_eth_dev_configure(*device_, queues_, queues_, &settings), "configure the device"));

  uint16_t receiving = kDescriptors;
  uint16_t sending = kDescriptors;
  RETURN_IF_ERROR(
      Check(rte_eth_dev_adjust_nb_rx_tx_desc(*device_, &receiving, &sending), "size the queues"));
  const int node = rte_eth_dev_socket_id(*device_);
  for (uint16_t queue = 0; queue < queues_; ++queue) {
    RETURN_IF_ERROR(Check(rte_eth_rx_queue_setup(*device_, queue, receiving, node, nullptr, pool),
                          "set up a receive queue"));
    RETURN_IF_ERROR(Check(rte_eth_tx_queue_setup(*device_, queue, sending, node, nullptr),
                          "set up a transmit queue"));
  }
  return Check(rte_eth_dev_start(*device_), "start the device");
}

Status Port::Start(rte_mempool* pool) {
  RETURN_IF_ERROR(Attach(pool));
  rte_eth_dev_info info{};
  RETURN_IF_ERROR(Check(rte_eth_dev_info_get(*device_, &info), "query the device"));
  driver_ = info.driver_name;
  queues_ = std::min({queues_, info.max_rx_queues, info.max_tx_queues});
  RETURN_IF_ERROR(StartQueues(pool, info));
  if (kernel_) return OkStatus();

  rte_ether_addr address{};
  RETURN_IF_ERROR(Check(rte_eth_macaddr_get(*device_, &address), "read the MAC address"));
  mac_ = config_.mac.value_or(LoadRaw<MacAddress>(&address));
  StoreRaw(&address, mac_);
  // A device that cannot filter as asked must pass everything. Workers check each frame anyway.
  if ((config_.mac && rte_eth_dev_default_mac_addr_set(*device_, &address) != 0) ||
      rte_eth_allmulticast_enable(*device_) != 0) {
    rte_eth_promiscuous_enable(*device_);
  }
  return OkStatus();
}

bool Port::HasLink() const {
  // The drivers for kernel interfaces never refresh their link state.
  if (kernel_) return attached && kernel_->HasLink();
  rte_eth_link link{};
  return rte_eth_link_get_nowait(*device_, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

uint64_t Port::Missed() const {
  rte_eth_stats stats{};
  return attached && rte_eth_stats_get(*device_, &stats) == 0 ? stats.imissed + stats.ierrors : 0;
}

}  // namespace roost
