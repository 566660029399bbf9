#include "lib/classify/rule_list.h"

#include <algorithm>
#include <bit>
#include <cstring>

#include "lib/base/random.h"

namespace roost::classify {
namespace {

// For each value of the nibble, a bit for each of up to 64 entries, `step` apart, that allows it.
template <typename Family>
std::array<uint64_t, 16> Allowing(std::span<const RankedBox<Family>> entries, size_t step,
                                  size_t nibble) {
  std::array<uint64_t, 16> rows{};
  uint64_t any = 0;
  for (size_t i = 0; i < 64 && i * step < entries.size(); ++i) {
    const Box<Family>& box = entries[i * step].box;
    const uint32_t first = box.low[nibble / 4] >> (nibble % 4 * 4);
    const uint32_t last = static_cast<uint16_t>(~box.inverted_high[nibble / 4]) >> (nibble % 4 * 4);
    const bool allows_any = last - first >= 15;
    any |= uint64_t{allows_any} << i;
    rows[first % 16] |= uint64_t{1} << i;
    for (uint32_t value = first + 1; value <= last && !allows_any; ++value)
      rows[value % 16] |= uint64_t{1} << i;
  }
  for (uint64_t& row : rows) row |= any;
  return rows;
}

// Takes, one after another, the nibble that best tells a sample of the rules from points within
// each other.
template <typename Family>
NibbleChoice ChooseNibbles(std::span<const RankedBox<Family>> entries) {
  constexpr size_t kNibbles = 4 * Layout<Family>::kLanes;
  const size_t step = (entries.size() + 63) / 64;
  const size_t points = (entries.size() + step - 1) / step;
  std::array<std::array<uint64_t, 64>, kNibbles> passing;  // The rules that let each point pass.
  std::array<uint32_t, kNibbles> alone{};
  for (size_t nibble = 0; nibble < kNibbles; ++nibble) {
    const std::array<uint64_t, 16> rows = Allowing(entries, step, nibble);
    for (size_t i = 0; i < points; ++i) {
      const Box<Family>& box = entries[i * step].box;
      const size_t lane = nibble / 4;
      const uint32_t width = static_cast<uint16_t>(~box.inverted_high[lane]) - box.low[lane] + 1;
      const uint32_t point = box.low[lane] + Reduce(Mix(i << 8 | lane), width);
      passing[nibble][i] = rows[(point >> (nibble % 4 * 4)) % 16];
      alone[nibble] += std::popcount(passing[nibble][i]);
    }
  }

  NibbleChoice choice{};
  std::array<uint64_t, 64> left;
  left.fill(~uint64_t{0});
  for (uint8_t& place : std::span(choice).first(kSieveNibbles)) {
    size_t chosen = 0;
    uint64_t least = UINT64_MAX;
    for (size_t nibble = 0; nibble < kNibbles; ++nibble) {
      uint64_t passed = 0;
      for (size_t i = 0; i < points; ++i) passed += std::popcount(left[i] & passing[nibble][i]);
      if (const uint64_t score = passed << 32 | alone[nibble]; score < least)
        std::tie(least, chosen) = std::tie(score, nibble);
    }
    place = 4 * chosen;
    alone[chosen] = UINT32_MAX;
    for (size_t i = 0; i < points; ++i) left[i] &= passing[chosen][i];
  }
  return choice;
}

}  // namespace

template <typename Family>
Box<Family> ShortList<Family>::box(size_t i) const {
  std::array<uint64_t, kColumns> words;
  for (size_t word = 0; word < kColumns; ++word) words[word] = column(word)[i];
  return std::bit_cast<Box<Family>>(words);
}

template <typename Family>
void ShortList<Family>::Write(std::span<const RankedBox<Family>> entries) const {
  words_[0] = entries.size();
  for (size_t i = 0; i < entries.size(); ++i) {
    ranks()[i] = entries[i].rank;
    const auto words = std::bit_cast<std::array<uint64_t, kColumns>>(entries[i].box);
    for (size_t word = 0; word < kColumns; ++word) column(word)[i] = words[word];
  }
}

template <typename Family>
void LongList<Family>::Write(std::span<const RankedBox<Family>> entries,
                             const NibbleChoice* given) const {
  const uint32_t width = RowBytes(entries.size());
  header() = {entries.size(), width, EntriesAt(entries.size()),
              given != nullptr ? *given : ChooseNibbles(entries)};
  std::ranges::copy(entries, this->entries());
  for (size_t k = 0; k < kSieveNibbles; ++k) {
    for (size_t at = 0; at < width; at += 8) {
      const std::array<uint64_t, 16> bits =
          Allowing(entries.subspan(std::min(8 * at, entries.size())), 1, nibbles()[k] / 4);
      for (size_t value = 0; value < 16; ++value) {
        std::memcpy(rows() + (16 * k + value) * width + at, &bits[value],
                    std::min<size_t>(8, width - at));
      }
    }
  }
}

template <typename Family>
void List<Family>::Write(std::span<const RankedBox<Family>> entries, List earlier) const {
  if (entries.size() <= kLongestScanned) return short_.Write(entries);
  const bool alike =
      earlier.is_long() && std::bit_width(earlier.size()) == std::bit_width(entries.size());
  long_.Write(entries, alike ? &earlier.long_.nibbles() : nullptr);
}

template class ShortList<Ipv4>;
template class ShortList<Ipv6>;
template class List<Ipv4>;
template class List<Ipv6>;

}  // namespace roost::classify
