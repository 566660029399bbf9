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

Connections::Connections(Dataplane& dataplane, Generations& generations, Transactions& transactions,
                         Loop& loop, const Config& config)
    : shared_(dataplane.tables),
      requests_(dataplane.requests),
      generations_(generations),
      transactions_(transactions),
      loop_(loop),
      capacity_(config.connections.capacity),
      has_own_cpu_(std::ranges::count(config.workers, config.control) == 0) {}

size_t ConnectionTableBytes(uint32_t capacity) {
  return track::ConnectionTable<Ipv4>::BytesFor(capacity) +
         track::ConnectionTable<Ipv6>::BytesFor(capacity);
}

Task<> Connections::TouchAhead() {
  co_await tables_->connections.v4.TouchAhead(loop_);
  co_await tables_->connections.v6.TouchAhead(loop_);
}

Status Connections::MakeTables() {
  if (tables_) return OkStatus();
  try {
    tables_ = std::make_shared<track::Tables>(shared_.reclaimer, capacity_, counts_);
  } catch (const std::bad_alloc&) {
    return At(fmt::format("the table of connections, with [connections] capacity = {}, takes {}",
                          capacity_, HumanBytes(ConnectionTableBytes(capacity_))),
              memory::Shortage());
  }
  shared_.connections = tables_.get();
  shared_.reclaimer.Republish();
  generations_.Join(Generations::kConnections);
  return OkStatus();
}

size_t Connections::size() const {
  return tables_ ? tables_->connections.v4.size() + tables_->connections.v6.size() : 0;
}

// Returns whether it has answered any.
bool Connections::ServeSome(Requests::Queue& queue) {
  if (queue.openings.empty() || (tables_ && !(tables_->connections.v4.IsReadyFor(kBurst) &&
                                              tables_->connections.v6.IsReadyFor(kBurst)))) {
    return false;
  }
  std::array<Opening, kBurst> asked;
  const size_t count = queue.openings.Pop(asked);
  const bool tracks = shared_.rules->tracks();
  // If tracking has ended meanwhile, the packets simply start anew.
  const auto for_each = [&](const auto& work) {
    for (size_t i = 0; tables_ && i < count; ++i) {
      if (asked[i].purpose == track::Purpose::kConnection && !tracks) continue;
      std::visit(
          [&]<typename Family>(const track::Tuple<Family>& packet) {
            work(i, packet, tables_->connections[Family{}]);
          },
          asked[i].packet);
    }
  };
  std::array<Answer, kBurst> answers;
  for (size_t i = 0; i < count; ++i) answers[i] = {asked[i].line, kNoOutcome};
  std::array<uint64_t, kBurst> digests;
  for_each([&](size_t i, const auto& packet, const auto& table) {
    digests[i] = table.Digest(packet.key);
    table.index().FetchFirst(digests[i]);
    table.index().FetchSecond(digests[i]);
  });
  const track::Moment moment = shared_.Now();
  for_each([&](size_t i, const auto& packet, auto& table) {
    answers[i].outcome =
        table.Open(packet, digests[i], moment, asked[i].purpose) ? kOpened : kRefused;
  });
  queue.answers.Push({answers.data(), count});
  return count != 0;
}

Task<> Connections::ServeOpenings() {
  // In a flood, all else gets its turn after this many bursts of each worker.
  constexpr int kRounds = 16;
  // To wake this thread costs a worker microseconds, so it stays up this long after an opening.
  const std::chrono::microseconds linger(has_own_cpu_ ? 100 : 0);
  const auto is_empty = [](const Requests::Queue& queue) { return queue.openings.empty(); };
  for (Clock::time_point last_served;;) {
    bool served = true;
    for (int round = 0; round < kRounds && std::exchange(served, false); ++round) {
      for (Requests::Queue& queue : requests_.queues) served |= ServeSome(queue);
      if (served) last_served = Clock::now();
    }
    if (served || Clock::now() - last_served < linger) {
      co_await loop_.Yield();
      continue;
    }
    requests_.bell.Arm();
    if (std::ranges::all_of(requests_.queues, is_empty)) {
      co_await loop_.Readable(requests_.bell.descriptor());
    } else if (!std::ranges::any_of(requests_.queues,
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
    const track::Tuple<Family> tuple = track::TupleOf(packet, flow, traits);
    track::ConnectionTable<Family>& table = tables_->connections[family];
    const uint64_t digest = table.Digest(tuple.key);
    const track::Moment moment = shared_.Now();
    if (!table.Follow(tuple, digest, moment).opens) return true;
    table.IsReadyFor(1);
    return table.Open(tuple, digest, moment);
  });
}

template <typename Family>
Task<> Connections::SweepTable(track::ConnectionTable<Family>& table, bool with_verdicts) {
  constexpr uint32_t kSlice = 8192;
  for (uint32_t first = 1; first < table.end() && table.size() != 0; first += kSlice) {
    const uint32_t end = std::min(first + kSlice, table.end());
    table.Expire(first, end, shared_.Now());
    for (uint32_t number = first; with_verdicts && number < end; ++number) {
      for (auto& verdict : table.record(number).verdicts) {
        const FlowValue value(verdict.load(std::memory_order_relaxed));
        if (value.is_learned() && !generations_.IngressOf(value))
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
    const bool with_verdicts =
        generations_.NeedsSweep(Generations::kConnections) && generations_.HasReachedWorkers();
    const uint64_t serial = generations_.serial();
    co_await SweepTable(tables_->connections.v4, with_verdicts);
    co_await SweepTable(tables_->connections.v6, with_verdicts);
    if (with_verdicts) generations_.Swept(Generations::kConnections, serial);
    co_await TouchAhead();
    WarnIfFull();
    if (size() != 0 || shared_.rules->tracks() || shared_.balances || transactions_.locked())
      continue;
    shared_.connections = nullptr;
    shared_.reclaimer.Republish();
    shared_.reclaimer.Retire(std::exchange(tables_, nullptr));
    generations_.Leave(Generations::kConnections);
  }
}

template <typename Family>
Task<uint64_t> Connections::RemoveFrom(track::ConnectionTable<Family>& table,
                                       const ConnectionFilter& filter) {
  uint64_t removed = 0;
  const uint32_t end = table.end();
  track::Moment moment = shared_.Now();
  for (uint32_t number = 1; number < end; ++number) {
    const auto connection =
        table.Expire(number, moment) ? table.Read(number, moment) : std::nullopt;
    if (connection && filter.Matches(connection->tuple())) {
      table.EndConnection(number);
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

template <typename Family>
Task<> Connections::UnpinIn(track::ConnectionTable<Family>& table,
                            absl::FunctionRef<bool(PinPath)> goes) {
  for (uint32_t number = 1; number < table.end(); ++number) {
    table.UnpinIf(number, goes);
    co_await loop_.Step();
  }
}

Task<> Connections::UnpinIf(absl::FunctionRef<bool(PinPath)> goes) {
  const std::shared_ptr<track::Tables> tables = tables_;
  co_await UnpinIn(tables->connections.v4, goes);
  co_await UnpinIn(tables->connections.v6, goes);
}

void Connections::Restore(const std::string& path) {
  const track::Moment moment = shared_.Now();
  uint64_t without_room = 0;
  Status status;
  const auto take = [&]<typename Family>(const track::Connection<Family>& connection) {
    if (moment.Remaining(connection.state, connection.seen).empty()) return;
    if (status.ok()) status = MakeTables();
    if (!status.ok()) return;
    without_room += tables_->connections[Family{}].Restore(connection) ? 0 : 1;
  };
  const Status taken = TakeConnections(path, moment.now, {take, take});
  status.Update(taken);
  if (size() != 0) LogInfo("restored {} connections", size());
  if (!status.ok()) LogWarning("connections are lost: {}", Message(status));
  if (without_room != 0)
    LogWarning("{} connections are lost: [connections] capacity is too small", without_room);
}

void Connections::Save(const std::string& path) const {
  if (size() == 0) return;
  const Status status = SaveConnections(path, *tables_, shared_.Now());
  if (!status.ok()) LogWarning("connections are lost: {}", Message(status));
}

}  // namespace roost
