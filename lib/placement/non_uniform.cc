// Greedy[d,Q]: a third of the buckets are drawn twice as often as is fair, and the rest half as
// often. The gap stays bounded only for d above ln 3 / ln 1.5, which is 2.71.
#include <cmath>

#include "lib/placement/process.h"

namespace roost::placement {
namespace {

class NonUniform : public Process {
 public:
  using Process::Process;

 private:
  Place Choose(const Item& item) override {
    const uint32_t favoured = (parameters_.buckets + 2) / 3;
    const uint32_t others = parameters_.buckets - favoured;
    return Lightest(parameters_.choices, [&](int i) {
      const auto drawn =
          static_cast<uint64_t>(std::ldexp(item.hashes[i], -32) * (4.0 * favoured + others));
      return static_cast<uint32_t>(drawn < others ? drawn : others + (drawn - others) / 4);
    });
  }
};

}  // namespace

std::unique_ptr<Scheme> MakeNonUniform(const Parameters& parameters) {
  return std::make_unique<NonUniform>(parameters);
}

}  // namespace roost::placement
