#include "lib/track/fragment_table.h"

#include <bit>

namespace roost::track {
namespace {

constexpr int32_t kFirstFragmentLifetime = 5 * kTicksPerSecond;

static_assert(std::has_unique_object_representations_v<FirstFragment>);

template <typename Entry>
Entry LoadEntry(const Entry& shared) {
  Entry entry = {__atomic_load_n(&shared.check, __ATOMIC_RELAXED)};
  for (size_t i = 0; i < entry.words.size(); ++i)
    entry.words[i] = __atomic_load_n(&shared.words[i], __ATOMIC_RELAXED);
  return entry;
}

uint64_t CheckWordOf(uint64_t datagram, std::span<const uint64_t> words) {
  for (const uint64_t word : words) datagram = Mix(datagram) ^ word;
  return datagram;
}

}  // namespace

void FragmentTable::Put(uint64_t datagram, const FirstFragment& first) const {
  Entry* place = nullptr;
  int64_t oldest = INT64_MIN;
  for (Entry& shared : SetOf(datagram)) {
    const Entry entry = LoadEntry(shared);
    const int64_t age = entry.check == CheckWordOf(datagram, entry.words) ? INT64_MAX
                        : entry.check == 0
                            ? INT32_MAX
                            : Since(std::bit_cast<FirstFragment>(entry.words).seen, first.seen);
    if (age <= oldest) continue;
    oldest = age;
    place = &shared;
  }
  const auto words = std::bit_cast<decltype(Entry::words)>(first);
  for (size_t i = 0; i < words.size(); ++i)
    __atomic_store_n(&place->words[i], words[i], __ATOMIC_RELAXED);
  __atomic_store_n(&place->check, CheckWordOf(datagram, words), __ATOMIC_RELAXED);
}

std::optional<FirstFragment> FragmentTable::Find(uint64_t datagram, Ticks now) const {
  for (const Entry& shared : SetOf(datagram)) {
    const Entry entry = LoadEntry(shared);
    const auto first = std::bit_cast<FirstFragment>(entry.words);
    if (entry.check != 0 && Since(first.seen, now) <= kFirstFragmentLifetime &&
        entry.check == CheckWordOf(datagram, entry.words)) {
      return first;
    }
  }
  return std::nullopt;
}

void FragmentTable::Clear() const {
  for (Entry& entry : std::span(entries_.data(), entries_.size()))
    __atomic_store_n(&entry.check, 0, __ATOMIC_RELAXED);
}

}  // namespace roost::track
