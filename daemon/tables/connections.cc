#include "daemon/tables/connections.h"

#include <algorithm>

#include "daemon/base/log.h"
#include "daemon/store/connection_file.h"
#include "lib/base/memory.h"
#include "lib/base/text.h"

namespace roost {

bool ConnectionFilter::Matches(const FlowTuple& tuple) const {
  const auto holds = [](const std::optional<IpPrefix>& prefix, const IpAddress& address) {
    return !prefix || prefix->Contains(address);
  };
  const bool is_icmp6 = tuple.is_v6() && tuple.protocol == protocol::kIcmpv6;
  return (protocol.value_or(tuple.protocol) == tuple.protocol || (any_icmp && is_icmp6)) &&
         holds(from, tuple.source) && holds(to, tuple.destination);
}

Connections::Connections(Dataplane& dataplane, Stamps& stamps, Transactions& transactions,
                         Loop& loop, const Config& config)
    : shared_(dataplane.tables),
      openings_(dataplane.openings),
      stamps_(stamps),
      transactions_(transactions),
      loop_(loop),
      capacity_(config.connections.capacity),
      has_own_cpu_(std::ranges::count(config.workers, config.control) == 0) {}

Task<> Connections::Reserve() {
  MakeTables();
  co_await TouchAhead();
}

Task<> Connections::TouchAhead() {
  co_await tables_->connections.v4.TouchAhead(loop_);
  co_await tables_->connections.v6.TouchAhead(loop_);
}

void Connections::MakeTables() {
  if (tables_) return;
  tables_ = std::make_shared<track::Tables>(shared_.reclaimer, capacity_, counts_);
  shared_.connections.store(tables_.get(), std::memory_order_release);
  stamps_.Join(Stamps::kConnections);
}

size_t Connections::size() const {
  return tables_ ? tables_->connections.v4.size() + tables_->connections.v6.size() : 0;
}

// Returns whether it has answered any.
bool Connections::ServeSome(Openings::Queue& queue) {
  if (queue.asked.empty() || (tables_ && !(tables_->connections.v4.IsReadyFor(kBurst) &&
                                           tables_->connections.v6.IsReadyFor(kBurst)))) {
    return false;
  }
  std::array<Opening, kBurst> asked;
  const size_t count = queue.asked.Pop(asked);
  const auto for_each = [&](const auto& work) {
    for (size_t i = 0; i < count; ++i) {
      std::visit(
          [&]<typename Family>(const track::Sighting<Family>& packet) {
            work(i, packet, tables_->connections[Family{}]);
          },
          asked[i]);
    }
  };
  std::array<Openings::Answer, kBurst> answers;
  answers.fill(Openings::kUnopened);
  // If tracking has ended meanwhile, the packets simply go on.
  if (shared_.rules->tracks()) {
    std::array<uint64_t, kBurst> digests;
    for_each([&](size_t i, const auto& packet, const auto& table) {
      digests[i] = table.Digest(packet.key);
      table.index().FetchFirst(digests[i]);
      table.index().FetchSecond(digests[i]);
    });
    const track::Moment moment = shared_.Now();
    for_each([&](size_t i, const auto& packet, auto& table) {
      answers[i] = table.Open(packet, digests[i], moment) ? Openings::kOpened : Openings::kRefused;
    });
  }
  queue.answered.Push({answers.data(), count});
  return count != 0;
}

Task<> Connections::ServeOpenings() {
  // In a flood, all else gets its turn after this many bursts of each worker.
  constexpr int kRounds = 16;
  // To wake this thread costs a worker microseconds, so it stays up this long after an opening.
  const std::chrono::microseconds linger(has_own_cpu_ ? 100 : 0);
  const auto is_empty = [](const Openings::Queue& queue) { return queue.asked.empty(); };
  for (Clock::time_point last_served;;) {
    bool served = true;
    for (int round = 0; round < kRounds && std::exchange(served, false); ++round) {
      for (Openings::Queue& queue : openings_.queues) served |= ServeSome(queue);
      if (served) last_served = Clock::now();
    }
    if (served || Clock::now() - last_served < linger) {
      co_await loop_.Yield();
      continue;
    }
    openings_.bell.Arm();
    if (std::ranges::all_of(openings_.queues, is_empty)) {
      co_await loop_.Readable(openings_.bell.descriptor());
    } else if (!std::ranges::any_of(openings_.queues,
                                    [&](auto& queue) { return ServeSome(queue); })) {
      co_await loop_.Sleep(std::chrono::microseconds(100));  // For a grace period.
    } else {
      co_await loop_.Yield();
    }
  }
}

bool Connections::Admit(Bytes packet) {
  if (!shared_.rules->tracks()) return true;
  return WithFamily(IsV6(packet), [&]<typename Family>(Family family) {
    FlowKey<Family> flow;
    const PacketTraits traits = ParseTransport(packet, flow);
    const track::Sighting<Family> sighting = track::Sight(packet, flow, traits);
    track::ConnectionTable<Family>& table = tables_->connections[family];
    const uint64_t digest = table.Digest(sighting.key);
    const track::Moment moment = shared_.Now();
    if (!table.Follow(sighting, digest, moment).opens) return true;
    table.IsReadyFor(1);
    return table.Open(sighting, digest, moment);
  });
}

template <typename Family>
Task<> Connections::SweepTable(track::ConnectionTable<Family>& table, bool with_verdicts) {
  constexpr uint32_t kSlice = 8192;
  for (uint32_t first = 1; first < table.end() && table.size() != 0; first += kSlice) {
    const uint32_t end = std::min(first + kSlice, table.end());
    table.Tidy(first, end, shared_.Now());
    for (uint32_t number = first; with_verdicts && number < end; ++number) {
      for (auto& verdict : table.record(number).verdicts) {
        const FlowValue value(verdict.load(std::memory_order_relaxed));
        if (value.is_learned() && !stamps_.IngressOf(value))
          verdict.store(cuckoo::kAbsent, std::memory_order_relaxed);
      }
    }
    co_await loop_.Yield();
  }
}

void Connections::WarnIfFull() {
  if (counts_.refused == refusals_told_ || Clock::now() < next_warning_) return;
  LogWarning(
      "the table of connections is full, and has refused {} more; [connections] capacity = {} sets "
      "its size",
      WithCommas(counts_.refused - refusals_told_), capacity_);
  refusals_told_ = counts_.refused;
  next_warning_ = Clock::now() + std::chrono::minutes(1);
}

// Readers see for themselves that a connection is past its limit. This frees its record.
Task<> Connections::Sweep() {
  constexpr std::chrono::milliseconds kPause(500);
  while (true) {
    co_await loop_.Sleep(kPause);
    if (!tables_) continue;
    const bool with_verdicts = stamps_.NeedsSweep(Stamps::kConnections) && stamps_.Settled();
    const uint64_t serial = stamps_.serial();
    co_await SweepTable(tables_->connections.v4, with_verdicts);
    co_await SweepTable(tables_->connections.v6, with_verdicts);
    if (with_verdicts) stamps_.Swept(Stamps::kConnections, serial);
    co_await TouchAhead();
    WarnIfFull();
    if (size() != 0 || shared_.rules->tracks() || transactions_.locked()) continue;
    shared_.connections.store(nullptr, std::memory_order_release);
    shared_.reclaimer.Retire(std::exchange(tables_, nullptr));
    stamps_.Leave(Stamps::kConnections);
  }
}

template <typename Family>
Task<uint64_t> Connections::RemoveFrom(track::ConnectionTable<Family>& table,
                                       const ConnectionFilter& filter) {
  uint64_t removed = 0;
  const uint32_t end = table.end();
  track::Moment moment = shared_.Now();
  for (uint32_t number = 1; number < end; ++number) {
    const auto connection = table.Tidy(number, moment) ? table.Read(number, moment) : std::nullopt;
    if (connection && filter.Matches(connection->tuple())) {
      table.Remove(number);
      ++removed;
    }
    if (number % Pacer::kMany != 0) continue;
    co_await loop_.Step(Pacer::kMany);
    moment = shared_.Now();
  }
  co_return removed;
}

Task<uint64_t> Connections::Remove(ConnectionFilter filter) {
  const std::shared_ptr<track::Tables> tables = tables_;
  if (!tables) co_return 0;
  uint64_t removed = co_await RemoveFrom(tables->connections.v4, filter);
  removed += co_await RemoveFrom(tables->connections.v6, filter);
  co_await transactions_.WaitForWorkers();
  // Nobody knows whose they are.
  if (removed != 0) tables->fragments.Clear();
  co_await transactions_.WaitForWorkers();
  co_return removed;
}

void Connections::Restore(const std::string& path) {
  const track::Moment moment = shared_.Now();
  uint64_t homeless = 0;
  const auto take = [&]<typename Family>(const track::Connection<Family>& connection) {
    if (moment.HasExpired(connection.progress, connection.seen)) return;
    MakeTables();
    homeless += tables_->connections[Family{}].Restore(connection) ? 0 : 1;
  };
  Status status;
  try {
    status = TakeConnections(path, moment.now, {take, take});
  } catch (const std::bad_alloc&) {
    status = memory::Shortage();
  }
  if (size() != 0) LogInfo("restored {} connections", size());
  if (!status.ok()) LogWarning("connections are lost: {}", Message(status));
  if (homeless != 0)
    LogWarning("{} connections are lost: [connections] capacity is too small", homeless);
}

void Connections::Save(const std::string& path) const {
  if (size() == 0) return;
  const Status status = SaveConnections(path, *tables_, shared_.Now());
  if (!status.ok()) LogWarning("connections are lost: {}", Message(status));
}

}  // namespace roost
