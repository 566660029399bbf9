// Graphical processes: the buckets are a graph's vertices, and a key chooses only among neighbours.
#include "lib/placement/process.h"

namespace roost::placement {
namespace {

class OnRing : public Process {
 public:
  using Process::Process;

 private:
  Place Choose(const Item& item) override {
    return Lightest(parameters_.choices,
                    [&](int i) { return Wrap(uint64_t{Choice(item, 0)} + i); });
  }
};

// Each vertex has an edge to its image under a few random permutations, which makes an expander.
class OnExpander : public Process {
 public:
  // If `descends`, a key goes on to lighter neighbours until none is.
  OnExpander(const Parameters& parameters, bool descends)
      : Process(parameters), descends_(descends) {
    for (std::vector<uint32_t>& image : images_) {
      image.resize(parameters.buckets);
      for (uint32_t bin = 0; bin < parameters.buckets; ++bin) {
        image[bin] = bin;
        std::swap(image[bin], image[random_.Below(bin + 1)]);
      }
    }
  }

 private:
  static constexpr int kEdges = 3;

  Place Choose(const Item& item) override {
    Place at = {Choice(item, 0), 1};
    if (!descends_) {
      const uint32_t other = images_[Reduce(item.hashes[1], kEdges)][at.bin];
      return Lightest(2, [&](int i) { return i == 0 ? at.bin : other; });
    }
    while (true) {
      const Place next =
          Lightest(1 + kEdges, [&](int i) { return i == 0 ? at.bin : images_[i - 1][at.bin]; });
      if (next.bin == at.bin) return at;
      at = {next.bin, at.probes + next.probes - 1};
    }
  }

  bool descends_;
  std::array<std::vector<uint32_t>, kEdges> images_;
};

}  // namespace

std::unique_ptr<Scheme> MakeRing(const Parameters& parameters) {
  return std::make_unique<OnRing>(parameters);
}

std::unique_ptr<Scheme> MakeExpander(const Parameters& parameters) {
  return std::make_unique<OnExpander>(parameters, false);
}

std::unique_ptr<Scheme> MakeLocalMinimum(const Parameters& parameters) {
  return std::make_unique<OnExpander>(parameters, true);
}

}  // namespace roost::placement
