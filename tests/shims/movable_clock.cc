// Preloaded into a program, this puts its clocks ahead of the machine's.
//
// $MOVABLE_CLOCK names a file of one 64-bit number, which the test raises: the lead in nanoseconds.
// A sleep that has begun lasts as long as it would have. The processor's cycle counter is not
// moved, nor is CLOCK_MONOTONIC_RAW, against which DPDK measures that counter.
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <cstdint>
#include <cstdlib>
#include <ctime>

namespace {

constexpr int64_t kSecond = 1'000'000'000;

const std::atomic<int64_t>* lead = nullptr;

[[gnu::constructor]] void MapLead() {
  const char* const path = secure_getenv("MOVABLE_CLOCK");
  if (path == nullptr) return;
  const int file = open(path, O_RDONLY);
  const void* const mapped = mmap(nullptr, 2 * sizeof(int64_t), PROT_READ, MAP_SHARED, file, 0);
  if (mapped == MAP_FAILED) std::abort();
  close(file);
  lead = static_cast<const std::atomic<int64_t>*>(mapped);
}

int64_t LeadOf(clockid_t clock) {
  const bool moved = clock == CLOCK_MONOTONIC || clock == CLOCK_MONOTONIC_COARSE ||
                     clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE ||
                     clock == CLOCK_BOOTTIME;
  if (!moved || lead == nullptr) return 0;
  const bool is_wall = clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE;
  return lead[0] + (is_wall ? lead[1].load() : 0);
}

timespec Shifted(const timespec& time, int64_t nanoseconds) {
  const int64_t sum = time.tv_sec * kSecond + time.tv_nsec + nanoseconds;
  return {.tv_sec = sum / kSecond, .tv_nsec = sum % kSecond};
}

template <typename Function>
Function* Original(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name));
}

}  // namespace

// NOLINTBEGIN(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
extern "C" int clock_gettime(clockid_t clock, timespec* now) {
  static auto* const kOriginal = Original<int(clockid_t, timespec*)>("clock_gettime");
  const int result = kOriginal(clock, now);
  if (result == 0) *now = Shifted(*now, LeadOf(clock));
  return result;
}

// The program reckons a deadline by its own clock, and Linux waits by the machine's.
extern "C" int pthread_cond_clockwait(pthread_cond_t* condition, pthread_mutex_t* mutex,
                                      clockid_t clock, const timespec* deadline) {
  static auto* const kOriginal =
      Original<int(pthread_cond_t*, pthread_mutex_t*, clockid_t, const timespec*)>(
          "pthread_cond_clockwait");
  const timespec by_machine = Shifted(*deadline, -LeadOf(clock));
  return kOriginal(condition, mutex, clock, &by_machine);
}
// NOLINTEND(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
