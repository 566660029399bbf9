// Starts a device with the best settings that it offers, and takes.
//
// What a driver reports does not tell all: one wants a power of two of queues, another its own RSS
// key. So a card that refuses the best is started with the least, and then given one wish at a
// time.
#pragma once

#include <rte_mempool.h>

#include <cstdint>
#include <optional>
#include <string_view>

#include "daemon/ports/pci_card.h"
#include "lib/base/status.h"

namespace roost {

// The buffers of one queue, in each direction, are at most this many.
inline constexpr uint16_t kDescriptors = 2048;

// What a buffer holds beside a packet: Ethernet, two tags, and a packet socket's own header.
inline constexpr size_t kAroundPacket = 128;

// The bytes of a frame that one of the pool's buffers takes.
size_t RoomOf(rte_mempool* pool);

// How received flows are spread over the queues.
enum class Steering : uint8_t { kNone, kOwn, kRss, kSymmetricRss };
std::string_view ToString(Steering steering);

struct DeviceNeeds {
  uint16_t queues = 1;  // At most.
  uint16_t mtu = 0;
  bool has_vlans = false;
  std::optional<PciCard> card;
};

struct DeviceSettings {
  bool operator==(const DeviceSettings&) const = default;

  uint16_t queues = 1;
  Steering steering = Steering::kNone;
  uint16_t rx_descriptors = kDescriptors;
  uint16_t tx_descriptors = kDescriptors;
  uint16_t receive_mtu = 0;  // Zero: the device has none.
  bool scatter = false;
  bool link_interrupts = false;
  bool vlan_filter = false;
};

// Leaves the device started. `place` names it in the log.
StatusOr<DeviceSettings> NegotiateDevice(uint16_t device, const DeviceNeeds& needs,
                                         rte_mempool* pool, std::string_view place);

// Starts a stopped device.
Status StartDevice(uint16_t device, const DeviceSettings& settings, rte_mempool* pool);

}  // namespace roost
