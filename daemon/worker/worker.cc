#include "daemon/worker/worker.h"

#include <rte_cycles.h>
#include <rte_lcore.h>
#include <sys/prctl.h>

#include <future>

namespace roost {

namespace {

// With more later fragments than this, the oldest give up early.
constexpr size_t kCrowdOfFragments = HoldLimits::kForFragments - 3 * kBurst;

// A kernel interface's peer may leave its checksums to a device, which the log then tells of.
template <typename Family>
void WatchChecksums(Port& port, const Burst<Family>& burst) {
  if (port.kernel() && !HasBit(burst.unsound, 0) &&
      !port.saw_unfinished_checksum.load(std::memory_order_relaxed) &&
      HasUnfinishedChecksum(burst.Packet(0))) {
    port.saw_unfinished_checksum.store(true, std::memory_order_relaxed);
  }
}

}  // namespace

Worker::Worker(Dataplane& dataplane, size_t number) : context_(dataplane, number) {
  for (const auto& port : dataplane.ports) {
    for (uint16_t queue = 0; queue < port->queues(); ++queue) {
      if (port->OwnerOf(queue) == number) queues_.push_back({port.get(), queue});
    }
  }
  waiting_again_.reserve(context_.again.capacity());
  released_.reserve(HoldLimits::Total(dataplane.workers()));
}

template <typename Family>
void Worker::Begin(const Snapshot& snapshot, Burst<Family>& burst) {
  burst.snapshot = &snapshot;
  if (snapshot.connections != nullptr) burst.now = track::TicksNow();
  Parse(context_.dataplane, burst);
  burst.expects_pins = snapshot.balances && expects_pins_[Family::kIsV6];
  if (!burst.filtered) return;
  burst.sampled = random_.Below(burst.size);
  burst.skips_flows = !snapshot.families[Family{}].has_configured_flows &&
                      context_.floods[Family::kIsV6].SkipsFlows(burst.size);
}

template <typename Family>
void Worker::Conclude(Burst<Family>& burst) {
  const Dataplane& dataplane = context_.dataplane;
  Track(dataplane, burst);
  Resolve(dataplane, burst);
  Filter(dataplane, burst);
  for (uint32_t rest = burst.all(); rest != 0;) {
    Rewrite(context_, burst, Commit(context_, burst, rest));
    if (!context_.again.empty()) [[unlikely]]
      DecideAgain();
  }
  if (burst.snapshot->balances)
    expects_pins_[Family::kIsV6] =
        4 * static_cast<size_t>(std::popcount(burst.balanced)) >= burst.size;
  burst.Clear();
}

// Each takes the same stages, by itself.
[[gnu::noinline]] void Worker::DecideAgain() {
  std::vector<Held>& pending = context_.again;
  std::vector<Held>& waiting = waiting_again_;
  do {
    waiting.insert(waiting.end(), pending.begin(), pending.end());
    pending.clear();
    Readmit(waiting.back(), alone_);
    waiting.pop_back();
    ForEachBurst(alone_, [&](auto& burst) {
      burst.snapshot = &context_.dataplane.snapshot();
      burst.now = track::TicksNow();
      Parse(context_.dataplane, burst);
      DecideAlone(context_.dataplane, burst);
      uint32_t rest = 1;
      Rewrite(context_, burst, Commit(context_, burst, rest));
      burst.Clear();
    });
  } while (!waiting.empty() || !pending.empty());
}

// A packet's whole way. Two batches are on it at once, each in a stage that works while the other's
// memory is fetched. A turn with no packets finishes the one from before, and starts those that
// have been readmitted.
void Worker::Turn(Port* port, std::span<rte_mbuf* const> packets) {
  const Dataplane& dataplane = context_.dataplane;
  const Snapshot& snapshot = dataplane.snapshot();
  Batch& older = batches_[turns_ % 2];
  Batch& newer = batches_[++turns_ % 2];

  // The lookup of a route or in a set is a chain of reads, and takes one between the longer stages.
  const auto read_on = [](Batch& batch) {
    ForEachBurst(batch, [](auto& burst) { AdvancePrefixes(burst); });
  };

  // The lines of the large tables are fetched in shares, between the stages up to their use.
  // Those that one turn queues last, the next goes on with.
  fetches_.FetchOneOf<2>();
  if (!packets.empty()) Sort(context_, *snapshot.interfaces, *port, packets, newer);
  fetches_.FetchOneOf<1>();
  read_on(older);
  ForEachBurst(newer, [&](auto& burst) {
    Begin(snapshot, burst);
    if (port != nullptr) WatchChecksums(*port, burst);
  });
  read_on(older);

  ForEachBurst(newer, [&](auto& burst) { StartLookups(dataplane, burst, &fetches_); });
  fetches_.FetchOneOf<2>();
  ForEachBurst(older, [&](auto& burst) { FinishRoutes(dataplane, burst); });
  fetches_.FetchOneOf<1>();
  ForEachBurst(older, [&](auto& burst) { Conclude(burst); });

  ForEachBurst(newer, [&](auto& burst) { AdvanceFlows(burst, &fetches_); });
  fetches_.FetchOneOf<4>();
  read_on(newer);
  fetches_.FetchOneOf<3>();
  context_.output.Flush();
  fetches_.FetchOneOf<3>();
}

// `release` takes lines out of the hold queue. Their packets start anew. Gives their number.
template <typename Release>
size_t Worker::Resume(const Release& release) {
  Turn(nullptr, {});  // Packets on their way must find their lines before those go.
  released_.clear();
  release();
  for (size_t i = 0; i < released_.size();) {
    Readmit(released_[i++], batches_[(turns_ + 1) % 2]);
    if (i % kBurst == 0 || i == released_.size()) Turn(nullptr, {});
  }
  return released_.size();
}

size_t Worker::ResumeAnswered() {
  std::array<Answer, 8 * kBurst> answers;
  const size_t count = context_.requests.answers.Pop(answers);
  if (count == 0) return 0;
  return Resume([&] {
    for (const auto [line, outcome] : std::span(answers).first(count))
      context_.held.Release(line, outcome, released_);
  });
}

// Those whose first has come to another worker, and those that are to wait no longer.
size_t Worker::ResumeFragments() {
  constexpr uint64_t kLooksEachSecond = 10'000;
  fragments_due_ = rte_rdtsc() + rte_get_tsc_hz() / kLooksEachSecond;
  return Resume([&] {
    HoldQueue& held = context_.held;
    const track::Tables* const tables = context_.dataplane.snapshot().connections;
    const track::Ticks now = track::TicksNow();
    const size_t to_keep =
        held.size(Wait::kFirstFragment) > kCrowdOfFragments ? kCrowdOfFragments - kBurst : SIZE_MAX;
    for (size_t place = 0; place < held.fragment_lines().size();) {
      const HoldLine line = held.fragment_lines()[place];
      const auto first =
          tables != nullptr ? tables->fragments.Find(held.key(line), now) : std::nullopt;
      if (tables == nullptr || (first && first->fate != track::FirstFragment::Fate::kHeld)) {
        held.Release(line, kNoOutcome, released_);
      } else if (held.size(Wait::kFirstFragment) > to_keep ||
                 track::Since(held.since(line), now) >= track::kFragmentPatience) {
        held.Release(line, kNoFirstFragment, released_);
      } else {
        ++place;
      }
    }
  });
}

size_t Worker::TakeFromHost() {
  return Resume([&] {
    std::array<FromHost, 8 * kBurst> frames;
    const size_t count = context_.dataplane.requests.from_host.Pop(frames);
    for (const auto [packet, egress, is_routed] : std::span(frames).first(count)) {
      const uint8_t history = kFromHost | (is_routed ? kRoutedByHost : kNoOutcome);
      released_.push_back({packet, 0, egress, history});
    }
  });
}

size_t Worker::Poll() {
  // A batch on its way holds on to the tables, so this bounds how long a change waits.
  constexpr size_t kEnough = 16 * kBurst;
  // While some queue gives full bursts, those that were empty are asked only in one round of these.
  constexpr size_t kRounds = 4;
  size_t moved = 0;
  size_t handed_off = 0;
  context_.sampler.Adapt();
  bool full = true;
  for (size_t round = 0; full && moved < kEnough; ++round) {
    const bool asks_all = round % kRounds == 0;
    full = false;
    if (asks_all || handed_off != 0) moved += handed_off = context_.output.SendHandedOff();
    if (!context_.held.empty()) [[unlikely]]
      moved += ResumeAnswered();
    for (Queue& queue : queues_) {
      if (queue.was_empty && !asks_all) continue;
      if (context_.held.size(Wait::kFirstFragment) > kCrowdOfFragments) [[unlikely]]
        moved += ResumeFragments();
      rte_mbuf* packets[kBurst];
      const size_t count = Receive(context_, *queue.port, queue.number, packets);
      if (count != 0) Turn(queue.port, {packets, count});
      moved += count;
      full |= count == kBurst;
      queue.was_empty = count == 0;
    }
  }
  if (context_.held.size(Wait::kFirstFragment) != 0 && rte_rdtsc() >= fragments_due_)
    moved += ResumeFragments();
  if (context_.number == 0 && !context_.dataplane.requests.from_host.empty())
    moved += TakeFromHost();
  Turn(nullptr, {});
  context_.dataplane.rcu.Quiescent(context_.number);
  return moved;
}

// No queue may overflow meanwhile.
std::chrono::microseconds Worker::LongestSleep() const {
  auto longest = context_.dataplane.idle_sleep.load(std::memory_order_relaxed);
  for (const Queue& queue : queues_)
    longest = std::min(longest, queue.port->longest_sleep.load(std::memory_order_relaxed));
  return longest;
}

void Worker::Run(const std::stop_token& stop) {
  using std::chrono::microseconds;
  // A worker spins this long after a packet, and then sleeps for a part of the time that it has
  // been idle.
  constexpr microseconds kSpin{100};
  constexpr int kIdlePerSleep = 4;

  prctl(PR_SET_TIMERSLACK, 1000);  // In nanoseconds. By default a sleep may last 50 µs longer.
  Dataplane& dataplane = context_.dataplane;
  const uint64_t cycles_per_microsecond = rte_get_tsc_hz() / 1'000'000;
  uint64_t before = rte_rdtsc();
  uint64_t last_busy = before;
  dataplane.rcu.Online(context_.number);
  while (!stop.stop_requested()) {
    const bool busy = Poll() != 0;
    if (!busy) {
      const microseconds idle((before - last_busy) / cycles_per_microsecond);
      const microseconds longest = idle > kSpin ? LongestSleep() : microseconds(0);
      if (longest.count() != 0) {
        dataplane.rcu.Offline(context_.number);
        std::this_thread::sleep_for(std::min(idle / kIdlePerSleep, longest));
        dataplane.rcu.Online(context_.number);
      }
    }
    const uint64_t now = rte_rdtsc();
    (busy ? context_.counters.busy_cycles : context_.counters.idle_cycles).Add(now - before);
    context_.counters.polls.Add();
    before = now;
    if (busy) last_busy = now;
  }
  dataplane.rcu.Offline(context_.number);
}

StatusOr<std::vector<std::jthread>> StartWorkers(Dataplane& dataplane,
                                                 const std::vector<int>& cpus) {
  std::vector<std::jthread> threads;
  for (size_t number = 0; number < cpus.size(); ++number) {
    std::promise<Status> promise;
    std::future<Status> started = promise.get_future();
    threads.emplace_back([&dataplane, number, cpu = cpus[number],
                          promise = std::move(promise)](const std::stop_token& stop) mutable {
      pthread_setname_np(pthread_self(), fmt::format("worker-{}", number).c_str());
      Status status = PinThread(cpu);
      // Gives the thread its own cache of buffers.
      if (status.ok() && rte_thread_register() != 0)
        status = Failed("DPDK has no room for another thread");
      promise.set_value(status);
      if (!status.ok()) return;
      std::make_unique<Worker>(dataplane, number)->Run(stop);
      rte_thread_unregister();
    });
    RETURN_IF_ERROR(started.get());
  }
  return threads;
}

}  // namespace roost
