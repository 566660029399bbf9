#include "daemon/dataplane/worker.h"

#include <rte_cycles.h>
#include <rte_lcore.h>
#include <sys/prctl.h>

#include <future>

namespace roost {

Worker::Worker(Dataplane& dataplane, size_t number) : lane_(dataplane, number) {
  for (const auto& port : dataplane.ports) {
    for (uint16_t queue = 0; queue < port->queues(); ++queue) {
      if (port->OwnerOf(queue) == number) queues_.push_back({port.get(), queue});
    }
  }
}

// A packet's whole way. Two batches are on it at once, each in a stage that works while the other's
// memory is fetched. A turn with no packets finishes the one from before, and starts those that
// have been taken back.
void Worker::Turn(Port* port, std::span<rte_mbuf* const> packets) {
  Batch& older = batches_[turns_ % 2];
  Batch& newer = batches_[++turns_ % 2];

  // The lookup of a route or in a set is a chain of reads, and takes one between the longer stages.
  const auto read_on = [](Batch& batch) {
    ForEachBurst(batch, [](auto& burst) { AdvancePrefixes(burst); });
  };

  // The lines of the large tables are fetched in shares, between the stages up to their use.
  // Those that one turn queues last, the next goes on with.
  FetchQueue& fetches = lane_.fetches;

  fetches.FetchOneOf<2>();
  if (!packets.empty()) Sort(lane_, *port, packets, newer);
  fetches.FetchOneOf<1>();
  read_on(older);
  ForEachBurst(newer, [&](auto& burst) { Parse(lane_, port, burst); });
  read_on(older);

  ForEachBurst(newer, [&](auto& burst) { StartLookups(lane_, burst); });
  fetches.FetchOneOf<2>();
  ForEachBurst(older, [&](auto& burst) { FinishRoutes(burst); });
  fetches.FetchOneOf<1>();
  ForEachBurst(older, [&](auto& burst) { Filter(lane_, burst); });
  ForEachBurst(older, [&](auto& burst) { Forward(lane_, burst), burst.Clear(); });

  ForEachBurst(newer, [&](auto& burst) { AdvanceFlows(lane_, burst); });
  fetches.FetchOneOf<4>();
  read_on(newer);
  fetches.FetchOneOf<3>();
  lane_.output.Flush();
  fetches.FetchOneOf<3>();
}

// `release` calls TakeBack for those that are to go on. Gives their number.
template <typename Release>
size_t Worker::Resume(const Release& release) {
  // Packets on their way must find their leaders before those go, and none may be held meanwhile.
  Turn(nullptr, {});
  taken_back_ = 0;
  release();
  Turn(nullptr, {});  // For those that have not filled a batch.
  return taken_back_;
}

void Worker::TakeBack(Parked parked, Return kind) {
  Readmit(parked, kind, NextBatch());
  lane_.counters.unparked.Add();
  if (++taken_back_ % kBurst == 0) Turn(nullptr, {});
}

size_t Worker::ResumeOpened() {
  std::array<Openings::Answer, 8 * kBurst> answers;
  const size_t count = lane_.openings.answered.Pop(answers);
  if (count == 0) return 0;
  return Resume([&] {
    for (const Openings::Answer answer : std::span(answers).first(count)) {
      lane_.waiting.ReleaseFirst([&](Parked parked, bool is_leader) {
        const bool opened = is_leader && answer == Openings::kOpened;
        TakeBack(parked, answer == Openings::kRefused ? Return::kRefused
                         : opened                     ? Return::kOpened
                                                      : Return::kPlain);
      });
    }
  });
}

size_t Worker::ResumeReunited() {
  return Resume([&] {
    while (!lane_.reunited.empty()) {
      lane_.reunited.ReleaseFirst(
          [&](Parked parked, bool /*is_leader*/) { TakeBack(parked, Return::kPlain); });
    }
  });
}

size_t Worker::ResumeOrphans() {
  return Resume([&] {
    lane_.saw_first_fragment = false;
    const track::Tables* const tables =
        lane_.dataplane.tables.connections.load(std::memory_order_acquire);
    lane_.orphans.Release(tables == nullptr ? nullptr : &tables->fragments, track::TicksNow(),
                          [&](Parked parked) { TakeBack(parked, Return::kWaited); });
  });
}

// They have passed the rules, and go only by their routes again.
size_t Worker::ResumeStrays() {
  const size_t count = Resume([&] {
    lane_.saw_stray_path = false;
    const SharedPins* const pins = lane_.dataplane.tables.pins.load(std::memory_order_acquire);
    lane_.resumes_strays = true;
    lane_.strays.Release(pins == nullptr ? nullptr : &pins->fragments, track::TicksNow(),
                         [&](Parked parked) { TakeBack(parked, Return::kPlain); });
  });
  lane_.resumes_strays = false;
  return count;
}

size_t Worker::Poll() {
  // A batch on its way holds on to the tables, so this bounds how long a change waits.
  constexpr size_t kEnough = 16 * kBurst;
  // While some queue gives full bursts, those that were empty are asked only in one round of these.
  constexpr size_t kRounds = 4;
  size_t moved = 0;
  size_t handed_off = 0;
  lane_.sampler.Adapt();
  bool full = true;
  for (size_t round = 0; full && moved < kEnough; ++round) {
    const bool asks_all = round % kRounds == 0;
    full = false;
    if (asks_all || handed_off != 0) moved += handed_off = lane_.output.SendHandedOff();
    if (!lane_.waiting.empty()) moved += ResumeOpened();
    if (!lane_.orphans.empty() && (lane_.saw_first_fragment || lane_.orphans.crowded()))
      moved += ResumeOrphans();
    if (!lane_.strays.empty() && (lane_.saw_stray_path || lane_.strays.crowded()))
      moved += ResumeStrays();
    for (Queue& queue : queues_) {
      if (queue.was_empty && !asks_all) continue;
      if (!lane_.reunited.empty()) [[unlikely]]
        moved += ResumeReunited();
      rte_mbuf* packets[kBurst];
      const size_t count = Receive(lane_, *queue.port, queue.number, packets);
      if (count != 0) Turn(queue.port, {packets, count});
      moved += count;
      full |= count == kBurst;
      queue.was_empty = count == 0;
    }
  }
  if (!lane_.orphans.empty()) moved += ResumeOrphans();
  if (!lane_.strays.empty()) moved += ResumeStrays();
  Turn(nullptr, {});
  lane_.dataplane.rcu.Quiescent(lane_.number);
  return moved;
}

// No queue may overflow meanwhile.
std::chrono::microseconds Worker::LongestSleep() const {
  auto longest = lane_.dataplane.idle_sleep.load(std::memory_order_relaxed);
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
  Dataplane& dataplane = lane_.dataplane;
  const uint64_t cycles_per_microsecond = rte_get_tsc_hz() / 1'000'000;
  uint64_t before = rte_rdtsc();
  uint64_t last_busy = before;
  dataplane.rcu.Online(lane_.number);
  while (!stop.stop_requested()) {
    const bool busy = Poll() != 0;
    if (!busy) {
      const microseconds idle((before - last_busy) / cycles_per_microsecond);
      const microseconds longest = idle > kSpin ? LongestSleep() : microseconds(0);
      if (longest.count() != 0) {
        dataplane.rcu.Offline(lane_.number);
        std::this_thread::sleep_for(std::min(idle / kIdlePerSleep, longest));
        dataplane.rcu.Online(lane_.number);
      }
    }
    const uint64_t now = rte_rdtsc();
    (busy ? lane_.counters.busy_cycles : lane_.counters.idle_cycles).Add(now - before);
    lane_.counters.polls.Add();
    before = now;
    if (busy) last_busy = now;
  }
  dataplane.rcu.Offline(lane_.number);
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
      Worker(dataplane, number).Run(stop);
      rte_thread_unregister();
    });
    RETURN_IF_ERROR(started.get());
  }
  return threads;
}

}  // namespace roost
