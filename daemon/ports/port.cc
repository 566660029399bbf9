#include "daemon/ports/port.h"

#include <algorithm>

#include "daemon/base/log.h"
#include "daemon/ports/dpdk_result.h"
#include "daemon/ports/eal.h"
#include "daemon/ports/host_check.h"
#include "lib/base/text.h"
#include "lib/net/discovery.h"

namespace roost {
namespace {

using Driver = PortConfig::Driver;

// A third of the time in which the shortest frames fill a ring. Waking takes time too.
std::chrono::microseconds SleepFor(size_t ring_depth, uint32_t megabits) {
  constexpr size_t kShortestFrameBits = size_t{64 + 20} * 8;
  constexpr uint32_t kMegabitsIfUnknown = 1000;
  constexpr size_t kShortestSleep = 10;
  const size_t sleep =
      ring_depth * kShortestFrameBits / (megabits != 0 ? megabits : kMegabitsIfUnknown) / 3;
  return std::chrono::microseconds(sleep < kShortestSleep ? 0 : sleep);
}

std::string Counted(size_t count, std::string_view what) {
  return fmt::format("{} {}{}", count, what, count == 1 ? "" : "s");
}

}  // namespace

Port::Port(const Config& config, PortId id)
    : enabled(config.ports[id].up),
      polled(enabled),
      config_(config.ports[id]),
      id_(id),
      workers_(config.workers.size()),
      mtu_(config_.mtu.value_or(RTE_ETHER_MTU)),
      settings_{.queues = static_cast<uint16_t>(config_.is_bond() ? 0 : workers_)},
      wanted_(WantedFrames::Of(config, id)) {}

Port::~Port() {
  for (rte_mbuf* packet = nullptr; hand_off_.Pop({&packet, 1}) == 1;) rte_pktmbuf_free(packet);
}

void Port::AddMember(Port& member) {
  members_.push_back(&member);
  member.upper_ = this;
}

uint16_t Port::LeastMtuOfMembers() const {
  uint16_t least = config_.mtu.value_or(UINT16_MAX);
  for (const Port* const member : members_) least = std::min(least, member->mtu());
  return least;
}

Status Port::Plan() {
  constexpr int kLargestMtu = 16'000;
  if (config_.is_bond()) mtu_ = LeastMtuOfMembers();
  if (config_.interface.empty()) return OkStatus();
  RETURN_IF_ERROR(Borrow());
  wanted_.link_local = LinkLocalOf(mac_);
  kernel_mtu_ = kernel_->Mtu();
  mtu_ = config_.mtu.value_or(std::min(kernel_mtu_, kLargestMtu));
  RETURN_IF_ERROR(CheckKernelMtu(config_, *kernel_));
  // A frame on a queue that no socket is bound to would go to the kernel.
  if (config_.driver == Driver::kAfXdp) settings_.queues = kernel_->ReceiveQueues();
  return OkStatus();
}

Status Port::Borrow() {
  ASSIGN_OR_RETURN(KernelInterface interface, KernelInterface::Open(config_.interface));
  ASSIGN_OR_RETURN(mac_, interface.Mac());
  RETURN_IF_ERROR(interface.ReceiveAllMulticast());
  if (bond_mac_) RETURN_IF_ERROR(interface.ReceiveFor(*bond_mac_));
  for (const Finding& finding : ExamineInterface(config_, interface, !wanted_.vlans.empty()))
    LogWarning("port {}: {}", config_.name, finding.text);
  kernel_ = std::move(interface);
  return OkStatus();
}

uint16_t Port::LargestMtu() const {
  size_t largest = RoomOf(pool_) - kAroundPacket;
  if (is_card_) largest = std::min<size_t>(largest, settings_.receive_mtu);
  for (const Port* const member : members_)
    largest = std::min<size_t>(largest, member->LargestMtu());
  return largest;
}

void Port::SetStatedMtu(std::optional<uint16_t> mtu) {
  if (std::exchange(config_.mtu, mtu) == mtu) return;
  kernel_mtu_ = 0;
  if (config_.driver == Driver::kDevice) mtu_ = mtu.value_or(RTE_ETHER_MTU);
}

Status Port::Want(WantedFrames wanted) {
  wanted.link_local = wanted_.link_local;
  if (wanted == wanted_) return OkStatus();
  const WantedFrames before = std::exchange(wanted_, std::move(wanted));
  if (kernel_ && config_.driver == Driver::kAfXdp && before.vlans.empty()) {
    for (const Finding& finding : ExamineInterface(config_, *kernel_, !wanted_.vlans.empty()))
      LogWarning("port {}: {}", config_.name, finding.text);
  }
  if (!is_card_ || !IsUsable()) return OkStatus();
  ASSIGN_OR_RETURN(const Restarted filtered, Filter());
  multicast_ = filtered.multicast;
  settings_.vlan_filter = filtered.vlan_filter;
  for (const uint16_t vlan : before.vlans) {
    if (!settings_.vlan_filter || std::ranges::count(wanted_.vlans, vlan) != 0) continue;
    if (const Status status = StopPassingVlan(device_id_, vlan); !status.ok())
      LogDebug("port {}: {}", config_.name, Message(status));
  }
  return OkStatus();
}

bool Port::FollowMtu() {
  if (config_.is_bond()) return std::exchange(mtu_, LeastMtuOfMembers()) != LeastMtuOfMembers();
  if (!kernel_) return false;
  const int now = kernel_->Mtu();
  if (now == 0 || std::exchange(kernel_mtu_, now) == now) return false;
  const int wanted = std::min<int>(now, config_.mtu.value_or(UINT16_MAX));
  const int fitting = std::max<int>(mtu_, static_cast<int>(RoomOf(pool_) - kAroundPacket));
  if (wanted > fitting) {
    LogWarning("port {}: the buffers hold packets of {} bytes, so an MTU of {} needs a restart",
               config_.name, fitting, wanted);
  }
  const uint16_t before = std::exchange(mtu_, std::clamp<int>(wanted, RTE_ETHER_MIN_MTU, fitting));
  return mtu_ != before;
}

std::string Port::DeviceArguments() const {
  if (config_.driver == Driver::kAfXdp) {
    return fmt::format("net_af_xdp_roost{},iface={},queue_count={}", id_, config_.interface,
                       queues());
  }
  return config_.device;
}

Status Port::Attach() {
  auto device = Device::Attach(DeviceArguments());
  if (!device.ok()) {
    return Failed("DPDK cannot open {}: {}; see the lines above",
                  Quote(kernel_ ? config_.interface : config_.device), Message(device.status()));
  }
  device_ = *std::move(device);
  device_id_ = device_->id();
  return OkStatus();
}

StatusOr<Port::Restarted> Port::Filter() const {
  rte_ether_addr own{};
  RETURN_IF_ERROR(Check(rte_eth_macaddr_get(device_id_, &own), "read the MAC address"));
  WantedFrames wanted = wanted_;
  wanted.mac = bond_mac_.value_or(config_.mac.value_or(LoadRaw<MacAddress>(&own)));
  if (!wanted.link_local.is_v6()) wanted.link_local = LinkLocalOf(wanted.mac);
  DpdkRemarks remarks;
  bool vlan_filter = settings_.vlan_filter;
  if (is_card_ && !vlan_filter && !wanted.vlans.empty()) {
    ASSIGN_OR_RETURN(vlan_filter, StartVlanFilter(device_id_));
  }
  const StatusOr<Multicast> multicast = ProgramFilters(device_id_, wanted, vlan_filter);
  if (is_card_ || multicast.ok()) {
    RETURN_IF_ERROR(remarks.Explain(multicast.status()));
  } else {
    LogDebug("port {}: {}", config_.name, Message(multicast.status()));
  }
  return Restarted{wanted.mac, multicast.value_or(Multicast::kUnfiltered), settings_.receive_mtu,
                   vlan_filter};
}

void Port::Adopt(const Restarted& restarted) {
  mac_ = restarted.mac;
  multicast_ = restarted.multicast;
  settings_.receive_mtu = restarted.receive_mtu;
  settings_.vlan_filter = restarted.vlan_filter;
}

void Port::Describe() const {
  std::string text = fmt::format("{} with {} for {}", driver_, Counted(queues(), "queue"),
                                 Counted(workers_, "worker"));
  if (is_card_) {
    text += fmt::format(
        "; steering {}, {} descriptors, packets of up to {} bytes{}, multicast {}{}, link state by "
        "{}",
        settings_.steering, ring_depth_, settings_.receive_mtu,
        settings_.scatter ? " with scatter" : "", multicast_,
        settings_.vlan_filter ? ", a VLAN filter" : "",
        settings_.link_interrupts ? "interrupts" : "polling");
  }
  LogInfo("port {}: {}", config_.name, text);
}

// Its members have started.
Status Port::StartBond() {
  driver_ = "bond";
  mac_ = config_.mac.value_or(members_[0]->mac());
  wanted_.link_local = LinkLocalOf(mac_);
  for (Port* const member : members_) {
    member->bond_mac_ = mac_;
    member->wanted_.link_local = wanted_.link_local;
    const std::string place = "member " + member->config_.name;
    if (member->kernel_) {
      RETURN_IF_ERROR(At(place, member->kernel_->ReceiveFor(mac_)));
      continue;
    }
    const StatusOr<Restarted> filtered = member->Filter();
    RETURN_IF_ERROR(At(place, filtered.status()));
    member->Adopt(*filtered);
  }
  return OkStatus();
}

Status Port::Start(rte_mempool* pool) {
  pool_ = pool;
  if (config_.is_bond()) return StartBond();
  if (config_.driver == Driver::kAfPacket) {
    driver_ = PacketSockets::kDriver;
    copies_ = true;
    sockets_ = std::make_unique<PacketSockets>();
    if (queues() > 1) settings_.steering = Steering::kOwn;
    RETURN_IF_ERROR(Reopen());
    Describe();
    return OkStatus();
  }
  RETURN_IF_ERROR(Attach());
  driver_ = device_->driver();
  const DriverTraits traits = DriverTraits::Of(driver_);
  is_card_ = traits.is_card;
  copies_ = traits.copies;
  const size_t free_before = rte_mempool_avail_count(pool);
  const DeviceNeeds needs = {queues(), mtu_, !wanted_.vlans.empty(), PciCard::Find(config_.device)};
  ASSIGN_OR_RETURN(settings_, NegotiateDevice(device_id_, needs, pool, wanted_.place));
  // A driver may take fewer descriptors than it agreed to. The buffers that it took tell, within a
  // few.
  const size_t taken = (free_before - rte_mempool_avail_count(pool)) / queues();
  ring_depth_ = settings_.rx_descriptors;
  if (taken != 0) ring_depth_ = std::min(ring_depth_, RTE_ALIGN_CEIL(taken, 32));
  if (!kernel_) {
    ASSIGN_OR_RETURN(const Restarted started, Filter());
    Adopt(started);
    wanted_.link_local = LinkLocalOf(mac_);
  }
  Describe();
  return OkStatus();
}

Status Port::Reopen() {
  if (const std::unique_ptr<Device> old = std::move(device_)) RETURN_IF_ERROR(old->Remove());
  missed_by_device_ = 0;
  if (sockets_) return sockets_->Open(kernel_->index(), queues(), pool_);
  RETURN_IF_ERROR(Attach());
  return StartDevice(device_id_, settings_, pool_);
}

StatusOr<Port::Restarted> Port::RestartCard() {
  DeviceSettings settings = settings_;
  const auto start_anew = [&] {
    RETURN_IF_ERROR(device_->Reset());
    Status status = StartDevice(device_id_, settings, pool_);
    // The host of a virtual function may now allow less than it did.
    settings.receive_mtu =
        status.ok() ? settings.receive_mtu
                    : std::min(settings.receive_mtu, std::max<uint16_t>(mtu_, RTE_ETHER_MTU));
    return settings == settings_ ? status : StartDevice(device_id_, settings, pool_);
  };
  const Status started = health() == Device::Health::kNeedsReset
                             ? start_anew()
                             : Check(rte_eth_dev_start(device_id_), "start the device");
  StatusOr<Restarted> restarted = started.ok() ? Filter() : started;
  if (restarted.ok()) restarted->receive_mtu = settings.receive_mtu;
  if (!restarted.ok()) device_->SetHealth(Device::Health::kNeedsReset);
  return restarted;
}

std::pair<uint64_t, uint64_t> Port::DiscardWaiting() const {
  std::pair<uint64_t, uint64_t> discarded;
  for (uint16_t queue = 0; queue < queues(); ++queue) {
    // More may keep coming. A merged frame gives many.
    for (size_t left = 16UL * kDescriptors; left != 0;) {
      rte_mbuf* packets[32];
      const size_t count = Receive(queue, packets);
      for (size_t i = 0; i < count; ++i) discarded.second += packets[i]->pkt_len;
      discarded.first += count;
      rte_pktmbuf_free_bulk(packets, count);
      left = count == std::size(packets) ? left - count : 0;
    }
  }
  return discarded;
}

bool Port::PollLink() {
  if (config_.is_bond()) return distributing != 0;
  // The drivers for kernel interfaces never refresh their link state.
  if (kernel_) return attached && kernel_->HasLink();
  // A link whose state cannot be read counts as down.
  const Device::Link link =
      IsUsable() ? device_->ReadLink().value_or(Device::Link()) : Device::Link();
  if (!is_card_) return link.up;
  megabits_ = link.up ? link.megabits : 0;
  longest_sleep = link.up ? SleepFor(ring_depth_, megabits_) : std::chrono::microseconds::max();
  return link.up;
}

uint64_t Port::Missed() {
  if (!IsUsable()) return missed_;
  const uint64_t now =
      sockets_ ? sockets_->ReadMissed() : device_->ReadMissed().value_or(missed_by_device_);
  const uint64_t before = std::exchange(missed_by_device_, now);
  return missed_ += now >= before ? now - before : now;
}

Device::Statistics Port::DriverStatistics() const {
  StatusOr<Device::Statistics> statistics = Device::Statistics();
  if (IsUsable()) statistics = sockets_ ? sockets_->ReadStatistics() : device_->ReadStatistics();
  if (statistics.ok()) return *std::move(statistics);
  LogDebug("port {}: {}", config_.name, Message(statistics.status()));
  return {};
}

}  // namespace roost
