#include "daemon/control/link_watch.h"

#include "daemon/base/log.h"
#include "lib/base/memory.h"

namespace roost {

void LinkWatch::Poll() {
  NextHopTable& table = dataplane_.tables.next_hops;
  bool changed = false;
  for (const auto& port : dataplane_.ports) {
    const bool up = port->enabled && port->HasLink();
    if (up == table.link_up(port->id())) continue;
    changed = true;
    LogInfo("port {}: the link is {}", port->config().name, up ? "up" : "down");
    for (const Interface& interface : dataplane_.interfaces.all()) {
      if (interface.port != port->id()) continue;
      table.SetLink(interface.id, up);
      taps_.SetCarrier(interface.id, up);
      if (up) neighbours_.LinkCameUp(interface.id);
    }
  }
  output_.Flush();
  if (!changed) return;
  routes_.groups.FollowLinks();
  routes_.FailOver();
}

Task<Status> LinkWatch::Enable(PortId id, bool up) {
  Port& port = *dataplane_.ports[id];
  if (up && port.kernel()) {
    if (!port.kernel()->IsUp()) CO_RETURN_IF_ERROR(port.kernel()->BringUp());
    watched_[id].refused_index = 0;
  }
  port.enabled = up;
  Poll();
  // Workers take frames from the port only once the routes through it are there.
  while (routes_.failing_over()) co_await routes_.loop.Sleep(std::chrono::microseconds(200));
  port.polled = port.enabled && port.attached;
  co_return OkStatus();
}

void LinkWatch::Publish(const Port& port) {
  dataplane_.interfaces.Follow(port);
  taps_.Follow(port);
}

Task<> LinkWatch::Renew(Port& port) {
  Watched& watched = watched_[port.id()];
  const bool had_device = std::exchange(port.attached, false);
  const int index_before = port.kernel()->index();
  port.polled = false;
  Poll();
  co_await transactions_.WaitForWorkers();

  const Mutex::Guard guard = co_await probing_.Lock();
  const int index = port.kernel()->IndexNow();
  Status status = port.Borrow();
  Publish(port);
  const auto restart = [&] { status = port.Restart(dataplane_.pool->get()); };
  try {
    if (status.ok() && (!had_device || port.kernel()->index() != index_before))
      co_await routes_.loop.WaitForDisk(restart);
  } catch (const std::bad_alloc&) {
    status = memory::Shortage();
  }
  if (status.ok()) {
    LogInfo("port {}: it has taken up {} anew, with the MAC address {}", port.config().name,
            port.config().interface, port.mac());
  } else {
    LogError("port {0}: {1}; 'roostctl port set {0} up' tries again", port.config().name,
             Message(status));
  }
  port.attached = status.ok();
  port.polled = port.enabled && port.attached;
  watched.refused_index = status.ok() ? 0 : index;
  watched.renewing = false;
}

void LinkWatch::FollowInterface(Port& port) {
  Watched& watched = watched_[port.id()];
  const std::string& name = port.config().name;
  const KernelInterface& interface = *port.kernel();
  const int index = interface.IndexNow();
  if (index == 0 && !watched.warned_of_absence)
    LogWarning("port {}: {} is gone; the port returns with it", name, interface.name());
  watched.warned_of_absence = index == 0;
  if (index == 0 || index == watched.refused_index || watched.renewing) return;

  if (port.FollowMtu(dataplane_.pool->get())) {
    LogInfo("port {}: the MTU is now {}", name, port.mtu());
    Publish(port);
  }
  if (!port.attached || index != interface.index() ||
      interface.Mac().value_or(port.mac()) != port.mac()) {
    watched.renewing = true;
    routes_.loop.Spawn(Renew(port));
  }
  if (port.saw_unfinished_checksum && !std::exchange(watched.warned_of_checksums, true)) {
    LogWarning(
        "port {}: packets arrive with unfinished checksums, so TCP and UDP will fail. The peer of "
        "{} has transmit checksum offload on; mend it there with: ethtool -K PEER tx off",
        name, interface.name());
  }
}

Task<> LinkWatch::Run() {
  while (true) {
    co_await routes_.loop.Sleep(std::chrono::milliseconds(20));
    for (const auto& port : dataplane_.ports) {
      if (port->kernel()) FollowInterface(*port);
    }
    Poll();
  }
}

}  // namespace roost
