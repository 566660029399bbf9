#include "daemon/watch/sflow_agent.h"

#include <netinet/in.h>
#include <sys/socket.h>

#include <cerrno>
#include <cstring>

#include "daemon/base/log.h"

namespace roost {
namespace {

// It is never connected, so a collector that is not there causes no error.
bool SendDatagram(FileDescriptor& own, const ListenAddress& to, Bytes datagram) {
  const bool is_v6 = to.address.is_v6();
  if (!own)
    own = FileDescriptor(
        socket(is_v6 ? AF_INET6 : AF_INET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  const sockaddr_in four = {AF_INET, htons(to.port), LoadRaw<in_addr>(to.address.bytes().data())};
  const sockaddr_in6 six = {AF_INET6, htons(to.port), 0,
                            std::bit_cast<in6_addr>(to.address.As<Ipv6>())};
  const auto* const address =
      is_v6 ? reinterpret_cast<const sockaddr*>(&six) : reinterpret_cast<const sockaddr*>(&four);
  return own && sendto(own.get(), datagram.data(), datagram.size(), 0, address,
                       is_v6 ? sizeof(six) : sizeof(four)) >= 0;
}

// By which collectors know the appliance.
IpAddress AgentOf(const Config& config) {
  for (const InterfaceConfig* const interface : config.Interfaces()) {
    for (const IpPrefix& own : interface->addresses) {
      if (!own.address.IsLinkLocal()) return own.address;
    }
  }
  return Address<Ipv4>::FromNumber(INADDR_LOOPBACK);
}

}  // namespace

void SflowAgent::Configure() {
  agent_ = AgentOf(config_);
  if (std::exchange(settings_, config_.sflow) == config_.sflow) return;
  socket_ = {};
  next_counters_ = {};
  dataplane_.samples.sflow_rate = settings_ ? settings_->rate : 0;
  if (settings_ && !std::exchange(running_, true)) loop_.Spawn(Run());
}

uint64_t SflowAgent::LostOf(size_t port) const {
  return sources_[port].unsent +
         dataplane_.Total([&](const Counters& counters) { return counters.lost_samples[port]; });
}

SflowAgent::Stats SflowAgent::stats() const {
  Stats stats = stats_;
  for (size_t port = 0; port < dataplane_.ports.size(); ++port) stats.lost += LostOf(port);
  return stats;
}

void SflowAgent::Send() {
  if (writer_.empty() || !settings_) return;
  const Clock::time_point now = Clock::now();
  const bool sent =
      SendDatagram(socket_, settings_->collector,
                   writer_.Finish(agent_, (now - started_) / std::chrono::milliseconds(1)));
  if (const int error = errno; !sent && warnings_.Take(1.0 / 600, 1, now))
    LogWarning("sFlow cannot reach {}: {}", settings_->collector.address, std::strerror(error));
  stats_.datagrams += sent ? 1 : 0;
  for (Source& source : sources_)
    (sent ? stats_.samples : source.unsent) += std::exchange(source.pending, 0);
}

// Gives whether more may wait.
bool SflowAgent::ExportSome() {
  std::array<FrameSample, kBurst> samples;
  const size_t count = dataplane_.samples.sflow.Pop(samples);
  for (const FrameSample& sample : std::span(samples).first(settings_ ? count : 0)) {
    Source& source = sources_[sample.port];
    const uint64_t pool = dataplane_.Total(
        [&](const Counters& counters) { return counters.ports[sample.port].rx_packets; });
    writer_.Add({sample.port + 1U, ++source.flow_sequence, sample.rate, static_cast<uint32_t>(pool),
                 static_cast<uint32_t>(LostOf(sample.port)), sample.length, sample.Header()});
    ++source.pending;
    if (writer_.full()) Send();
  }
  return count == samples.size();
}

void SflowAgent::ExportCounters() {
  for (const auto& port : dataplane_.ports) {
    if (port->config().is_bond()) continue;
    const auto total = [&](Counter Counters::Port::* field) {
      return dataplane_.Total(
          [&](const Counters& counters) { return counters.ports[port->id()].*field; });
    };
    writer_.Add({port->id() + 1U, ++sources_[port->id()].counter_sequence, port->config().name,
                 uint64_t{port->megabits()} * 1'000'000, port->enabled,
                 dataplane_.tables.next_hops.link_up(port->id()),
                 total(&Counters::Port::rx_packets), total(&Counters::Port::rx_bytes),
                 port->Missed(), total(&Counters::Port::tx_packets),
                 total(&Counters::Port::tx_bytes)});
    if (writer_.full()) Send();
  }
}

// A turn ends after a millisecond or two, so too low a `rate` loses samples and starves nothing.
Task<> SflowAgent::Run() {
  for (bool more = false; settings_ || more;) {
    const Clock::time_point start = Clock::now();
    if (settings_ && settings_->counters.count() != 0 && start >= next_counters_) {
      next_counters_ = start + settings_->counters;
      ExportCounters();
    }
    do {
      more = ExportSome();
    } while (more && Clock::now() - start < std::chrono::milliseconds(1));
    Send();
    co_await loop_.Sleep(std::chrono::milliseconds(more ? 3 : 20));
  }
  // Workers have stopped sampling by now, and what they left must not be sent another time.
  while (ExportSome()) continue;
  running_ = false;
}

}  // namespace roost
