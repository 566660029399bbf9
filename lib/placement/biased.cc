// One choice, but for a single bucket: the fullest is drawn less often by a share beta, or the
// emptiest more often. Even that keeps the gap from growing with the keys.
#include "lib/placement/process.h"

namespace roost::placement {
namespace {

class AwayFromMax : public Process {
 public:
  using Process::Process;

 private:
  Place Choose(const Item& item) override {
    Place at = {Choice(item, 0), 1};
    if (at.bin == fullest_ && parameters_.buckets > 1 && random_.Fraction() < parameters_.beta)
      at = {Wrap(at.bin + 1 + random_.Below(parameters_.buckets - 1)), 2};
    if (bins_[at.bin].size() >= bins_[fullest_].size()) fullest_ = at.bin;
    return at;
  }

  uint32_t fullest_ = 0;
};

class TowardsMin : public Process {
 public:
  using Process::Process;

 private:
  Place Choose(const Item& item) override {
    if (random_.Fraction() * (parameters_.buckets - 1) >= parameters_.beta)
      return {Choice(item, 0), 1};
    return {static_cast<uint32_t>(std::ranges::min_element(bins_, {}, &Bin::size) - bins_.begin()),
            2};
  }
};

}  // namespace

std::unique_ptr<Scheme> MakeAwayFromMax(const Parameters& parameters) {
  return std::make_unique<AwayFromMax>(parameters);
}

std::unique_ptr<Scheme> MakeTowardsMin(const Parameters& parameters) {
  return std::make_unique<TowardsMin>(parameters);
}

}  // namespace roost::placement
