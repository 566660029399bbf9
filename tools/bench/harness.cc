#include "tools/bench/harness.h"

#include <algorithm>
#include <cstring>
#include <memory>

#include "lib/base/pages.h"
#include "lib/base/random.h"

namespace roost::bench {

Contender Floor(size_t bytes, int lines, size_t queries) {
  struct Memory {
    PageArray<uint8_t> table;
    std::vector<uint32_t> lines;
    std::vector<uint8_t> answers;
  };
  const auto memory = std::make_shared<Memory>(Memory{PageArray<uint8_t>(bytes),
                                                      std::vector<uint32_t>(queries * lines),
                                                      std::vector<uint8_t>(queries * lines)});
  std::memset(memory->table.data(), 1, bytes);
  Random random(1);
  for (uint32_t& line : memory->lines) line = random.Below(bytes / kCacheLine);
  return InBursts(lines == 1 ? "one line" : "two lines", queries, [memory, lines](size_t first) {
    const uint8_t* const table = memory->table.data();
    const uint32_t* const wanted = &memory->lines[first * lines];
    uint8_t* const answers = &memory->answers[first * lines];
    for (size_t i = 0; i < kBurst * lines; ++i) __builtin_prefetch(&table[wanted[i] * kCacheLine]);
    for (size_t i = 0; i < kBurst * lines; ++i) answers[i] = table[wanted[i] * kCacheLine];
  });
}

Result Race(std::string name, double operations, const std::vector<Contender>& contenders) {
  std::vector<std::vector<double>> seconds(contenders.size());
  for (int run = 0; run < kRuns; ++run) {
    for (size_t i = 0; i < contenders.size(); ++i) seconds[i].push_back(contenders[i].run());
  }
  Result result = {std::move(name)};
  for (size_t i = 0; i < contenders.size(); ++i) {
    std::ranges::sort(seconds[i]);
    result.rates.emplace_back(contenders[i].name, operations / seconds[i][kRuns / 2] / 1e6);
  }
  return result;
}

bool Session::Wants(std::string_view name) {
  if (std::ranges::count(offered, name) == 0) offered.emplace_back(name);
  return cases.empty() || std::ranges::count(cases, name) != 0;
}

bool Session::WantsAny(const std::vector<std::string>& names) {
  return std::ranges::count_if(names, [&](const std::string& name) { return Wants(name); }) != 0;
}

}  // namespace roost::bench
