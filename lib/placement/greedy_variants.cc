// Greedy[d] with less randomness, or with less knowledge.
#include "lib/placement/process.h"

namespace roost::placement {
namespace {

// The choices are equally far apart, so two hashes serve for any d.
class DoubleHashing : public Process {
 public:
  using Process::Process;

 private:
  Place Choose(const Item& item) override {
    const uint64_t stride = Choice(item, 1) | 1;
    return Lightest(parameters_.choices, [&](int i) { return Wrap(Choice(item, 0) + i * stride); });
  }
};

// The lighter of two runs of adjacent buckets, and then the emptiest in it.
class Grouped : public Process {
 public:
  using Process::Process;

 private:
  static constexpr int kRun = 4;

  Place Choose(const Item& item) override {
    const Place run = Lightest(
        2, [&](int i) { return Choice(item, i) / kRun * kRun; },
        [&](uint64_t first) {
          size_t total = 0;
          for (int i = 0; i < kRun; ++i) total += bins_[Wrap(first + i)].size();
          return total;
        });
    const Place at = Lightest(kRun, [&](int i) { return Wrap(uint64_t{run.bin} + i); });
    return {at.bin, (run.probes - 1) * kRun + at.probes};
  }
};

// Keys come in chains, which lie in adjacent buckets: of d places, the one whose fullest is lowest.
class Chains : public Process {
 public:
  using Process::Process;

 private:
  static constexpr int kLength = 4;

  Place Choose(const Item& item) override {
    if (placed_ == 0) {
      start_ = Lightest(
          parameters_.choices, [&](int i) { return Choice(item, i); },
          [&](uint64_t first) {
            size_t most = 0;
            for (int i = 0; i < kLength; ++i) most = std::max(most, bins_[Wrap(first + i)].size());
            return most;
          });
    }
    return {Wrap(start_.bin + std::exchange(placed_, (placed_ + 1) % kLength)), start_.probes};
  }

  Place start_;
  uint64_t placed_ = 0;
};

// Keys see the loads as they were before their batch, which has one key for each bucket.
class Batched : public Process {
 public:
  using Process::Process;

 private:
  Place Choose(const Item& item) override {
    if (inserts_++ % parameters_.buckets == 0) stale_ = Loads();
    return Lightest(
        parameters_.choices, [&](int i) { return Choice(item, i); },
        [&](uint32_t bin) { return stale_[bin]; });
  }

  std::vector<double> stale_;
  uint64_t inserts_ = 0;
};

}  // namespace

std::unique_ptr<Scheme> MakeDoubleHashing(const Parameters& parameters) {
  return std::make_unique<DoubleHashing>(parameters);
}

std::unique_ptr<Scheme> MakeGrouped(const Parameters& parameters) {
  return std::make_unique<Grouped>(parameters);
}

std::unique_ptr<Scheme> MakeChains(const Parameters& parameters) {
  return std::make_unique<Chains>(parameters);
}

std::unique_ptr<Scheme> MakeBatched(const Parameters& parameters) {
  return std::make_unique<Batched>(parameters);
}

}  // namespace roost::placement
