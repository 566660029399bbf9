// A two-bucket table that follows its contents in size, by building another aside with fresh hash
// functions. Any thread may use Read() between two of its quiescent points. Only the writer may
// call the rest.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>

#include "lib/base/random.h"
#include "lib/base/reclaimer.h"
#include "lib/cuckoo/table.h"

namespace roost::cuckoo {

// A table of `buckets` buckets with fresh hash functions and the entries of `from`; null if one of
// them is refused.
template <typename T>
std::unique_ptr<T> Rehash(const T& from, uint32_t buckets) {
  auto table = std::make_unique<T>(buckets, SecretSeed(), from.options());
  bool whole = true;
  from.ForEach([&](const typename T::Key& key, Value value, uint8_t mark) {
    if (table->stashed() != 0) table->DrainStash();
    whole = whole && table->Put(key, value, mark) != PutResult::kRefused;
  });
  return whole ? std::move(table) : nullptr;
}

template <TableKey Key, int Slots>
class ElasticTable {
 public:
  using Fixed = Table<Key, Slots>;

  ElasticTable(Reclaimer& reclaimer, Isa isa)
      : table_(reclaimer,
               std::make_unique<Fixed>(kFewestBuckets, SecretSeed(), Options{.isa = isa})) {}

  ElasticTable(Reclaimer& reclaimer, const ElasticTable& other)
      : table_(reclaimer, Fitted(*other.table_)) {}

  const Fixed& Read() const { return table_.Read(); }

  void Put(const Key& key, Value value) {
    if (table_->size() * 100 >= table_->slots() * kGrowAtPercent) Refit();
    while (table_->Put(key, value) == PutResult::kRefused) Refit();
    table_->DrainStash();
  }

  void Erase(const Key& key) {
    table_->Erase(key);
    if (table_->slots() > size_t{kFewestBuckets} * Slots &&
        table_->size() * 100 < table_->slots() * kShrinkAtPercent) {
      Refit();
    }
  }

 private:
  // These tables are small beside what they index, and a low load keeps most entries in their
  // first bucket.
  static constexpr uint32_t kFewestBuckets = 64;
  static constexpr size_t kGrowAtPercent = 80;
  static constexpr size_t kFitPercent = 50;
  static constexpr size_t kShrinkAtPercent = 15;

  static std::unique_ptr<Fixed> Fitted(const Fixed& from) {
    const auto buckets =
        std::max<uint32_t>(kFewestBuckets, from.size() * 100 / kFitPercent / Slots);
    std::unique_ptr<Fixed> table;
    while (!table) table = Rehash(from, buckets);
    return table;
  }

  void Refit() { table_.Replace(Fitted(*table_)); }

  Published<Fixed> table_;
};

}  // namespace roost::cuckoo
