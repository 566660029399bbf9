// The i-th key tries random buckets until one holds at most i / n, rounded up. So the fullest is
// one above that, for a constant number of tries on average; but a miss has no end.
#include "lib/placement/process.h"

namespace roost::placement {
namespace {

class Adaptive : public Process {
 public:
  using Process::Process;

 private:
  Place Choose(const Item& item) override {
    const size_t most = size() / parameters_.buckets + 1;
    Random tries(uint64_t{item.hashes[0]} << 32 | item.hashes[1]);
    Place at = {Choice(item, 0), 1};
    while (bins_[at.bin].size() > most)
      at = {static_cast<uint32_t>(tries.Below(parameters_.buckets)), at.probes + 1};
    return at;
  }
};

}  // namespace

std::unique_ptr<Scheme> MakeAdaptive(const Parameters& parameters) {
  return std::make_unique<Adaptive>(parameters);
}

}  // namespace roost::placement
