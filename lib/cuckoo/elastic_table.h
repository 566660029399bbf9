// A two-bucket table that follows its contents in size, by building another aside with fresh hash
// functions. Any thread may use Read() between two of its quiescent points. Only the writer may
// call the rest.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <new>

#include "lib/base/random.h"
#include "lib/base/reclaimer.h"
#include "lib/base/task.h"
#include "lib/cuckoo/table.h"

namespace roost::cuckoo {

// A table of `buckets` buckets with fresh hash functions and the entries of `from`, which must not
// change meanwhile.
template <typename T>
Task<std::unique_ptr<T>> Rehash(const T& from, uint32_t buckets, Pacer& pacer) {
  constexpr size_t kSlice = 256;
  std::unique_ptr<T> table;
  bool whole = false;
  const auto copy = [&](const typename T::Key& key, Value value, uint8_t mark) {
    if (table->stashed() != 0) table->DrainStash();
    whole = whole && table->Put(key, value, mark) != PutResult::kRefused;
  };
  while (!whole) {
    table.reset();
    table = std::make_unique<T>(buckets, SecretSeed(), from.options());
    co_await table->Touch(pacer);
    whole = true;
    for (size_t begin = 0; begin < from.all_buckets(); begin += kSlice) {
      from.ForEach(begin, begin + kSlice, copy);
      co_await pacer.Step(Pacer::kMany);
    }
  }
  co_return table;
}

template <TableKey Key, int Slots>
class ElasticTable {
 public:
  using Fixed = Table<Key, Slots>;

  ElasticTable(Reclaimer& reclaimer, Isa isa)
      : table_(reclaimer,
               std::make_unique<Fixed>(kFewestBuckets, SecretSeed(), Options{.isa = isa})) {}

  // Empty, and of the other's size.
  ElasticTable(Reclaimer& reclaimer, const ElasticTable& other)
      : table_(reclaimer,
               std::make_unique<Fixed>(other.table_->slots() / Slots, 0, other.table_->options())) {
  }

  // Only while no reader sees this table.
  void CopyFrom(const ElasticTable& other) { *table_ = *other.table_; }

  const Fixed& Read() const { return table_.Read(); }

  bool Fits(size_t entries) const { return entries * 100 < table_->slots() * kGrowAtPercent; }

  // Takes the size for that many entries, and until Release does not shrink below it. Nothing may
  // change the table meanwhile.
  Task<> Reserve(size_t entries, Pacer& pacer) {
    reserved_ = entries;
    if (!Fits(entries) || IsRoomy()) co_await Refit(pacer);
  }
  void Release() { reserved_ = 0; }

  // If it throws std::bad_alloc, it has changed nothing.
  void Put(const Key& key, Value value) {
    Pacer at_once;
    if (!Fits(table_->size())) Refit(at_once).RunNow();
    while (table_->Put(key, value) == PutResult::kRefused) Refit(at_once).RunNow();
    table_->DrainStash();
  }

  void Erase(const Key& key) {
    table_->Erase(key);
    if (!IsRoomy()) return;
    try {
      Pacer at_once;
      Refit(at_once).RunNow();
    } catch (const std::bad_alloc&) {
      return;  // It shrinks another time.
    }
  }

 private:
  // These tables are small beside what they index, and a low load keeps most entries in their
  // first bucket.
  static constexpr uint32_t kFewestBuckets = 64;
  static constexpr size_t kGrowAtPercent = 80;
  static constexpr size_t kFitPercent = 50;
  static constexpr size_t kShrinkAtPercent = 15;

  size_t wanted() const { return std::max(table_->size(), reserved_); }

  bool IsRoomy() const {
    return table_->slots() > size_t{kFewestBuckets} * Slots &&
           wanted() * 100 < table_->slots() * kShrinkAtPercent;
  }

  Task<> Refit(Pacer& pacer) {
    const auto buckets = std::max<uint32_t>(kFewestBuckets, wanted() * 100 / kFitPercent / Slots);
    std::unique_ptr<Fixed> fitted = co_await Rehash(*table_, buckets, pacer);
    table_.Replace(std::move(fitted));
  }

  Published<Fixed> table_;
  size_t reserved_ = 0;
};

}  // namespace roost::cuckoo
