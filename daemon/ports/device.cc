#include "daemon/ports/device.h"

#include <linux/if_packet.h>
#include <rte_dev.h>
#include <rte_ethdev.h>
#include <rte_timer.h>
#include <sys/socket.h>

#include <array>
#include <optional>

#include "daemon/base/log.h"
#include "daemon/ports/af_packet_socket.h"
#include "daemon/ports/dpdk_result.h"
#include "daemon/ports/eal.h"

namespace roost {
namespace {

constexpr std::array kEvents = {RTE_ETH_EVENT_INTR_RESET, RTE_ETH_EVENT_ERR_RECOVERING,
                                RTE_ETH_EVENT_RECOVERY_SUCCESS, RTE_ETH_EVENT_RECOVERY_FAILED};

int NoteEvent(uint16_t /*id*/, rte_eth_event_type event, void* device, void* /*result*/) {
  using enum Device::Health;
  static_cast<Device*>(device)->SetHealth(event == RTE_ETH_EVENT_ERR_RECOVERING     ? kRecovering
                                          : event == RTE_ETH_EVENT_RECOVERY_SUCCESS ? kFine
                                                                                    : kNeedsReset);
  return 0;
}

std::optional<uint16_t> Probe(const std::string& arguments) {
  const std::string name = arguments.substr(0, arguments.find(','));
  // EAL has probed PCI devices, and any that 'eal' names.
  if (uint16_t found = 0; rte_eth_dev_get_port_by_name(name.c_str(), &found) == 0) return found;
  if (!IsPciAddress(name) && rte_dev_probe(arguments.c_str()) != 0) return std::nullopt;
  rte_dev_iterator iterator{};
  if (rte_eth_iterator_init(&iterator, (IsPciAddress(name) ? arguments : name).c_str()) != 0)
    return std::nullopt;
  const uint16_t found = rte_eth_iterator_next(&iterator);
  if (found == RTE_MAX_ETHPORTS) return std::nullopt;
  rte_eth_iterator_cleanup(&iterator);
  return found;
}

}  // namespace

StatusOr<std::unique_ptr<Device>> Device::Attach(const std::string& arguments) {
  std::vector<int> sockets;
  af_packet::opened_sockets = &sockets;
  const std::optional<uint16_t> id = Probe(arguments);
  af_packet::opened_sockets = nullptr;
  if (!id) return NotFound("no driver took it");
  auto device = std::make_unique<Device>(*id);
  device->packet_sockets_ = std::move(sockets);
  rte_eth_dev_info info{};
  RETURN_IF_ERROR(Check(rte_eth_dev_info_get(*id, &info), "query the device"));
  device->driver_ = info.driver_name;
  for (const rte_eth_event_type event : kEvents) {
    RETURN_IF_ERROR(Check(rte_eth_dev_callback_register(*id, event, NoteEvent, device.get()),
                          "follow the device's events"));
  }
  return device;
}

Device::~Device() {
  if (const Status status = Close(); !status.ok()) LogWarning("{}: {}", driver_, Message(status));
}

Status Device::Close() {
  if (!std::exchange(open_, false)) return OkStatus();
  Status status;
  for (const rte_eth_event_type event : kEvents) {
    int result = -EAGAIN;  // While the event is being delivered.
    while (result == -EAGAIN) result = rte_eth_dev_callback_unregister(id_, event, NoteEvent, this);
    status.Update(Check(result, "leave the device's events"));
  }
  status.Update(Stop());
  status.Update(Check(rte_eth_dev_close(id_), "close the device"));
  return status;
}

Status Device::Stop() const { return Check(rte_eth_dev_stop(id_), "stop the device"); }

Status Device::Reset() {
  health_ = Health::kFine;  // Before it, so that a new request is not lost.
  const int result = rte_eth_dev_reset(id_);
  return result == -ENOTSUP ? Stop() : Check(result, "reset the device");
}

Status Device::Remove() {
  rte_eth_dev_info info{};
  RETURN_IF_ERROR(Check(rte_eth_dev_info_get(id_, &info), "query the device"));
  RETURN_IF_ERROR(Close());
  return Check(rte_dev_remove(info.device), "remove the device");
}

StatusOr<Device::Link> Device::ReadLink() const {
  rte_eth_link link{};
  RETURN_IF_ERROR(Check(rte_eth_link_get_nowait(id_, &link), "read the link's state"));
  return Link{link.link_status == RTE_ETH_LINK_UP,
              link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed};
}

StatusOr<uint64_t> Device::ReadMissed() {
  for (const int socket : packet_sockets_) lost_at_sockets_ += TakeSocketCounts(socket).dropped;
  rte_eth_stats stats{};
  const int result = rte_eth_stats_get(id_, &stats);
  if (result != -ENOTSUP) RETURN_IF_ERROR(Check(result, "read the device's counters"));
  return stats.imissed + stats.ierrors + lost_at_sockets_;
}

StatusOr<Device::Statistics> Device::ReadStatistics() const {
  constexpr std::string_view kAction = "read the driver's statistics";
  const int count = rte_eth_xstats_get_names(id_, nullptr, 0);
  RETURN_IF_ERROR(Check(count, kAction));
  std::vector<rte_eth_xstat_name> names(count);
  std::vector<rte_eth_xstat> values(count);
  const int named = rte_eth_xstats_get_names(id_, names.data(), count);
  const int read = rte_eth_xstats_get(id_, values.data(), count);
  RETURN_IF_ERROR(Check(std::min(named, read), kAction));
  Statistics statistics;
  // A number beyond the room means that they have grown meanwhile, and none was written.
  for (int i = 0; i < read && std::max(named, read) <= count; ++i) {
    if (std::cmp_less(values[i].id, named))
      statistics.emplace_back(names[values[i].id].name, values[i].value);
  }
  return statistics;
}

SocketCounts TakeSocketCounts(int socket) {
  tpacket_stats since_last{};
  socklen_t size = sizeof(since_last);
  if (getsockopt(socket, SOL_PACKET, PACKET_STATISTICS, &since_last, &size) != 0) return {};
  return {since_last.tp_packets - since_last.tp_drops, since_last.tp_drops};
}

Status RunDriverTimers() {
  const int result = rte_timer_manage();
  return result == -EINVAL ? OkStatus() : Check(result, "run timers");  // No driver has any.
}

}  // namespace roost
