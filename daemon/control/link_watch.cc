#include "daemon/control/link_watch.h"

#include "daemon/base/log.h"
#include "lib/base/memory.h"

namespace roost {

// Gives whether its link has changed.
bool LinkWatch::PollPort(Port& port) {
  NextHopTable& table = dataplane_.tables.next_hops;
  const bool up = port.PollLink() && port.enabled;
  if (up == table.link_up(port.id())) return false;
  LogInfo("port {}: the link is {}{}", port.config().name, up ? "up" : "down",
          up && port.megabits() != 0 ? fmt::format(", at {} Mbit/s", port.megabits()) : "");
  for (const Interface* const interface : dataplane_.interfaces.all()) {
    if (interface->port != port.id()) continue;
    table.SetLink(interface->id, up);
    taps_.SetCarrier(interface->id, up);
    if (up) neighbours_.LinkCameUp(interface->id);
  }
  return true;
}

void LinkWatch::Poll() {
  bool changed = false;
  for (const auto& port : dataplane_.ports) changed |= !port->config().is_bond() && PollPort(*port);
  const uint32_t moved = bonds_.Advance();
  for (const auto& port : dataplane_.ports) changed |= port->config().is_bond() && PollPort(*port);
  for (size_t i = 0; moved != 0 && i < dataplane_.interfaces.all().size(); ++i) {
    const Interface& interface = *dataplane_.interfaces.all()[i];
    if (HasBit(moved, interface.port)) neighbours_.LinkCameUp(interface.id);
  }
  output_.Flush();
  if (!changed) return;
  routes_.groups.FollowLinks();
  routes_.FailOver();
}

// They came while the port was out of service.
void LinkWatch::DiscardWaiting(const Port& port) {
  const auto [packets, bytes] = port.DiscardWaiting();
  Counters& counters = dataplane_.control_counters();
  counters.ports[port.id()].rx_packets.Add(packets);
  counters.ports[port.id()].rx_bytes.Add(bytes);
  counters.CountDrop(Drop::kLinkDown, packets);
}

Task<Status> LinkWatch::Enable(PortId id, bool up) {
  const Mutex::Guard guard = co_await enabling_.Lock();
  Port& port = *dataplane_.ports[id];
  Watched& watched = watched_[id];
  if (up && port.kernel()) {
    if (!port.kernel()->IsUp()) CO_RETURN_IF_ERROR(port.kernel()->BringUp());
    watched.refused_index = 0;
    co_await transactions_.WaitForWorkers();
    if (!port.enabled && port.attached) DiscardWaiting(port);
  }
  bonds_.SetLeaving(id, !up);
  if (!up && port.bond() != nullptr) {
    // Its link may stay up, and its partner would go on sending for seconds.
    Poll();
    co_await routes_.loop.Sleep(std::chrono::milliseconds(50));
  }
  port.enabled = up;
  Poll();
  if (port.is_card()) {
    watched.next_attempt = {};
    for (FollowCard(port); watched.renewing; FollowCard(port))
      co_await routes_.loop.Sleep(std::chrono::milliseconds(1));
    if (up && !port.attached) CO_RETURN_IF_ERROR(At("port " + port.config().name, watched.card));
  }
  // Workers take frames from the port only once the routes through it are there.
  while (routes_.failing_over()) co_await routes_.loop.Sleep(std::chrono::microseconds(200));
  port.polled = port.enabled && port.attached;
  co_return OkStatus();
}

void LinkWatch::Publish(const Port& port) {
  dataplane_.interfaces.Follow(port);
  taps_.Follow(config_);
}

Task<Status> LinkWatch::Want(Config config, LinuxAddresses taken) {
  const Mutex::Guard guard = co_await probing_.Lock();
  Status status;
  for (const auto& port : dataplane_.ports) {
    const PortConfig& stated = config.ports[port->id()];
    status.Update(At(fmt::format("{}: port {}", stated.place.section, stated.name),
                     port->Want(WantedFrames::Of(config, port->id(), taken))));
  }
  co_return status;
}

// Afterwards no worker uses the port.
Task<> LinkWatch::Detach(Port& port) {
  port.Missed();  // While the device still knows.
  port.attached = false;
  port.polled = false;
  Poll();
  co_await transactions_.WaitForWorkers();
}

Task<Status> LinkWatch::WaitForDevice(std::function<Status()> work) {
  const Mutex::Guard guard = co_await probing_.Lock();
  Status status;
  const auto run = [&] { status = work(); };
  try {
    co_await routes_.loop.WaitForDisk(run);
  } catch (const std::bad_alloc&) {
    status = memory::Shortage();
  }
  co_return status;
}

// Stops a card, or starts it anew.
Task<> LinkWatch::Cycle(Port& port) {
  Watched& watched = watched_[port.id()];
  const std::string& name = port.config().name;
  const bool starting = port.enabled;
  if (starting && watched.card.ok() && port.health() == Device::Health::kNeedsReset) {
    LogWarning("port {}: the card asks for a reset", name);
    ++port.resets;
  }
  co_await Detach(port);
  StatusOr<Port::Restarted> restarted;
  const auto work = [&] {
    return starting ? (restarted = port.RestartCard()).status() : port.StopCard();
  };
  const Status status = co_await WaitForDevice(work);
  if (!status.ok() && status != watched.card)
    LogError("port {}: {}{}", name, Message(status), starting ? "; trying again each second" : "");
  if (status.ok() && starting) {
    port.Adopt(*restarted);
    Publish(port);
    LogInfo("port {}: the card has started anew, with the MAC address {}", name, port.mac());
    port.attached = true;
    port.polled = port.enabled;
    Poll();
  }
  watched.card = status;
  if (!status.ok()) watched.next_attempt = Clock::now() + std::chrono::seconds(1);
  watched.renewing = false;
}

void LinkWatch::FollowCard(Port& port) {
  Watched& watched = watched_[port.id()];
  const Device::Health health = port.health();
  if (watched.renewing || Clock::now() < watched.next_attempt ||
      health == Device::Health::kRecovering)
    return;
  if (port.attached == port.enabled && (health == Device::Health::kFine || !port.enabled)) return;
  watched.renewing = true;
  routes_.loop.Spawn(Cycle(port));
}

Task<> LinkWatch::Renew(Port& port, bool is_stuck) {
  Watched& watched = watched_[port.id()];
  const bool had_device = port.attached && !is_stuck;
  const int index_before = port.kernel()->index();
  co_await Detach(port);

  const int index = port.kernel()->IndexNow();
  Status status = port.Borrow();
  Publish(port);
  const auto reopen = [&] { return port.Reopen(); };
  if (status.ok() && (!had_device || port.kernel()->index() != index_before))
    status = co_await WaitForDevice(reopen);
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

  if (port.FollowMtu()) {
    LogInfo("port {}: the MTU is now {}", name, port.mtu());
    Publish(port);
  }
  const bool is_stuck = port.IsStuck();
  if (is_stuck) {
    LogWarning(
        "port {}: Linux cannot hand some merged frames over, and those are lost. The port now "
        "receives in a slower way. Mend it at the peer of {} with: ethtool -K PEER "
        "tx-udp-segmentation off tx-sctp-segmentation off",
        name, interface.name());
  }
  if (is_stuck || !port.attached || index != interface.index() ||
      interface.Mac().value_or(port.mac()) != port.mac()) {
    watched.renewing = true;
    routes_.loop.Spawn(Renew(port, is_stuck));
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
    if (const Status timers = RunDriverTimers(); !timers.ok()) LogDebug("{}", Message(timers));
    for (const auto& port : dataplane_.ports) {
      if (port->kernel()) FollowInterface(*port);
      if (port->is_card()) FollowCard(*port);
      if (port->config().is_bond() && port->FollowMtu()) Publish(*port);
    }
    Poll();
  }
}

}  // namespace roost
