#include "daemon/watch/talkers.h"

#include <absl/container/flat_hash_map.h>

#include <algorithm>

#include "lib/formats/rules/rule_syntax.h"
#include "lib/net/frame.h"

namespace roost {

void Talkers::Collect() {
  const Clock::time_point now = Clock::now();
  std::array<FrameSample, kBurst> samples;
  for (size_t count = samples.size(); count == samples.size();) {
    count = queue_.Pop(samples);
    for (const FrameSample& sample : std::span(samples).first(count)) {
      if (const auto flow = FrameView::Of(sample.Header()).value_or(FrameView()).Flow())
        kept_[count_++ % kMostKept] = {flow->first, sample.length, sample.rate, now};
    }
  }
}

Task<> Talkers::Run(Loop& loop) {
  while (true) {
    co_await loop.Sleep(std::chrono::milliseconds(50));
    Collect();
  }
}

Task<std::vector<Talkers::Talker>> Talkers::Heaviest(By by, size_t most, Loop& loop) {
  using Key = std::tuple<IpAddress, IpAddress, uint16_t, uint16_t, uint8_t>;
  using Sum = std::pair<uint64_t, uint64_t>;  // Bytes and packets.
  constexpr std::chrono::seconds kWindow{5};
  Collect();
  const Clock::time_point now = Clock::now();
  Clock::time_point oldest = now - std::chrono::seconds(1);
  absl::flat_hash_map<Key, Sum> sums;
  // From the newest back, until the window ends or newer ones have taken the place.
  for (uint64_t number = count_; number > 0 && count_ - number < kMostKept; --number) {
    const auto& [flow, length, rate, time] = kept_[(number - 1) % kMostKept];
    if (now - time > kWindow) break;
    oldest = std::min(oldest, time);
    Sum& sum = sums[by == By::kFlow
                        ? Key(flow.source, flow.destination, flow.source_port,
                              flow.destination_port, flow.protocol)
                        : Key(by == By::kSource ? flow.source : flow.destination, {}, 0, 0, 0)];
    sum = {sum.first + uint64_t{rate} * length, sum.second + rate};
    co_await loop.refusable().Step();
  }

  std::vector<std::pair<Key, Sum>> order(std::min(most, sums.size()));
  std::ranges::partial_sort_copy(sums, order, std::greater(), &decltype(sums)::value_type::second,
                                 &std::pair<Key, Sum>::second);
  const double seconds = std::chrono::duration<double>(now - oldest).count();
  std::vector<Talker> talkers;
  talkers.reserve(order.size());
  for (const auto& [key, sum] : order) {
    FlowTuple flow;
    std::tie(flow.source, flow.destination, flow.source_port, flow.destination_port,
             flow.protocol) = key;
    talkers.push_back({by == By::kFlow ? ToString(flow) : ToString(flow.source),
                       static_cast<double>(sum.second) / seconds,
                       static_cast<double>(sum.first) / seconds});
  }
  co_return talkers;
}

}  // namespace roost
