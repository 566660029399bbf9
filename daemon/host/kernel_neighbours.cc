#include "daemon/host/kernel_neighbours.h"

#include <set>

#include "daemon/base/log.h"
#include "daemon/host/netlink_socket.h"
#include "lib/formats/routes/netlink.h"

namespace roost {
namespace {

// The dump and the changes come through one socket, and so in order. Returns when it cannot go on.
Task<Status> ReadNeighbours(const HostTaps& taps, StaticNeighbours& statics, Loop& loop) {
  CO_ASSIGN_OR_RETURN(NetlinkSocket socket, NetlinkSocket::Open());
  CO_RETURN_IF_ERROR(socket.Subscribe(NetlinkSocket::Topic::kNeighbours));
  CO_RETURN_IF_ERROR(socket.RequestNeighbours());
  std::set<Neighbours::Key> unconfirmed;
  for (const auto& [key, mac] : statics.from_linux) unconfirmed.insert(key);
  while (true) {
    CO_ASSIGN_OR_RETURN(const Bytes datagram, socket.Receive());
    if (datagram.empty()) co_await loop.Readable(socket.descriptor());
    CO_ASSIGN_OR_RETURN(const std::vector<KernelMessage> messages, ParseNetlink(datagram));
    for (const KernelMessage& message : messages) {
      if (message.kind == KernelMessage::kEnd) {
        for (const Neighbours::Key& key : std::exchange(unconfirmed, {}))
          statics.SetFromLinux(key, std::nullopt).IgnoreError();
      }
      if (message.kind != KernelMessage::kNeighbour) continue;
      const std::optional<InterfaceId> interface = taps.InterfaceOf(static_cast<int>(message.id));
      const IpAddress& address = message.prefix.address;
      if (!interface || !address.IsUnicast() || statics.interfaces.OwnerOf(address, *interface))
        continue;
      unconfirmed.erase({*interface, address});
      const Status status = statics.SetFromLinux(
          {*interface, address}, message.removed ? std::nullopt : message.permanent);
      if (!status.ok())
        LogWarning("Linux's neighbour {} is not used: {}", address, Message(status));
    }
    co_await loop.Step(Pacer::kMany);
  }
}

}  // namespace

Task<> FollowKernelNeighbours(const HostTaps& taps, StaticNeighbours& statics, Loop& loop) {
  while (true) {
    const Status ended = co_await ReadNeighbours(taps, statics, loop);
    const bool overrun = ended.code() == StatusCode::kDataLoss;
    if (!overrun) LogError("cannot follow Linux's neighbours: {}", Message(ended));
    co_await loop.Sleep(std::chrono::milliseconds(overrun ? 50 : 5000));
  }
}

}  // namespace roost
