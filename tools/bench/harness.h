// The method that every case follows: alternating runs in one process, and the median of each side.
#pragma once

#include <chrono>
#include <functional>
#include <string>
#include <utility>
#include <vector>

#include "lib/base/isa.h"
#include "lib/base/pages.h"
#include "lib/base/status.h"

namespace roost::bench {

inline constexpr int kRuns = 7;
inline constexpr size_t kQueries = size_t{1} << 22;
inline constexpr uint32_t kNextHops = 255;

struct Contender {
  std::string name;

  // Does the work once, and returns the seconds that count.
  std::function<double()> run;
};

template <typename Work>
double Seconds(const Work& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

// Times burst(first) for the first query of each burst.
template <typename Burst>
Contender InBursts(std::string name, size_t queries, Burst burst) {
  return {std::move(name), [=] {
            return Seconds([&] {
              for (size_t first = 0; first < queries; first += kBurst) burst(first);
            });
          }};
}

// A worker has just written the keys that it looks up, so every side gets its queries from cache:
// this fetches those of the burst after next.
template <typename Query>
const Query* Fetching(const Query* burst) {
  for (size_t at = 0; at < kBurst * sizeof(Query); at += kCacheLine) {
    __builtin_prefetch(reinterpret_cast<const char*>(burst + 2 * kBurst) + at);
  }
  return burst;
}

// Reads this many random cache lines of `bytes` for each query, with nothing else to do.
Contender Floor(size_t bytes, int lines, size_t queries);

struct Result {
  Result& Note(std::string name, double value) {
    notes.emplace_back(std::move(name), value);
    return *this;
  }

  std::string name;
  std::vector<std::pair<std::string, double>> rates;  // Millions a second: Roost, the peer, others.
  std::vector<std::pair<std::string, double>> notes;
};

// Roost comes first, and then its peer.
Result Race(std::string name, double operations, const std::vector<Contender>& contenders);

template <typename Answers, typename Others>
Status CheckSame(std::string_view name, const Answers& ours, const Others& theirs) {
  for (size_t i = 0; i < ours.size(); ++i) {
    if (ours[i] == theirs[i]) continue;
    return Failed("{}: the answers to query {} differ: {} and {}", name, i, ours[i], theirs[i]);
  }
  return OkStatus();
}

// What the command line asks for, and where results go.
struct Session {
  bool Wants(std::string_view name);
  bool WantsAny(const std::vector<std::string>& names);

  Isa isa;
  std::vector<int> cpus;  // The first is this thread's.
  std::vector<std::string> files;
  std::string updates;
  std::string rules;
  bool tags;
  uint32_t flows;                  // In the pipeline.
  std::vector<std::string> cases;  // Empty: all.
  std::vector<std::string> offered;
  std::function<void(const Result&)> report;
};

Status BenchFlows(Session& session);
Status BenchRoutes(Session& session);
Status BenchRules(Session& session);
Status BenchForwarding(Session& session);
Status BenchPipeline(Session& session);

}  // namespace roost::bench
