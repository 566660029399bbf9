// The tables that Roost's flow table is measured against. Each looks up a burst, and writes zero
// for a miss.
#pragma once

#include <absl/container/flat_hash_map.h>
#include <rte_hash.h>
#include <rte_hash_crc.h>

#include <libcuckoo/cuckoohash_map.hh>
#include <map>
#include <memory>

#include "lib/base/bits.h"
#include "lib/base/isa.h"
#include "lib/base/pages.h"
#include "lib/net/flow_key.h"
#include "tools/bench/peer_heap.h"

namespace roost::bench {

// rte_hash compares keys of 16 and 48 bytes with vector instructions.
template <typename Family>
struct alignas(16) PaddedKey {
  static PaddedKey Of(const FlowKey<Family>& key) {
    PaddedKey padded{};
    StoreRaw(padded.bytes.data(), key);
    return padded;
  }

  std::array<uint8_t, Family::kIsV6 ? 48 : 16> bytes;
};

template <typename Family>
class RteHash {
 public:
  static constexpr uint8_t kLockFree = RTE_HASH_EXTRA_FLAGS_RW_CONCURRENCY_LF;
  static constexpr uint8_t kOneThread = 0;

  explicit RteHash(uint32_t slots, uint8_t sharing = kLockFree) {
    const size_t before = PeerBytesInUse();
    const rte_hash_parameters parameters = {.name = "flows",
                                            .entries = slots,
                                            .key_len = sizeof(PaddedKey<Family>),
                                            .hash_func = rte_hash_crc,
                                            .socket_id = PeerSocket(),
                                            .extra_flag = sharing};
    table_.reset(rte_hash_create(&parameters));
    if (!table_) throw std::bad_alloc();
    bytes_ = PeerBytesInUse() - before;
  }

  bool Put(const PaddedKey<Family>& key, uint32_t value) {
    return rte_hash_add_key_data(table_.get(), &key, std::bit_cast<void*>(uintptr_t{value})) == 0;
  }

  // Returns a bit for each miss. The CRC is inline here, where the table would call it for each
  // key.
  uint32_t Lookup(const PaddedKey<Family>* keys, size_t count, uint32_t* values) const {
    const void* pointers[kBurst];
    hash_sig_t hashes[kBurst];
    void* data[kBurst];
    uint64_t hits = 0;
    for (size_t i = 0; i < count; ++i) {
      data[i] = nullptr;
      pointers[i] = &keys[i];
      hashes[i] = rte_hash_crc(&keys[i], sizeof(keys[i]), 0);
    }
    rte_hash_lookup_with_hash_bulk_data(table_.get(), pointers, hashes, count, &hits, data);
    for (size_t i = 0; i < count; ++i) values[i] = std::bit_cast<uintptr_t>(data[i]);
    return ~hits & FirstBits(count);
  }

  void Clear() { rte_hash_reset(table_.get()); }
  size_t bytes() const { return bytes_; }

 private:
  std::unique_ptr<rte_hash, void (*)(rte_hash*)> table_{nullptr, rte_hash_free};
  size_t bytes_;
};

inline std::map<void*, Pages>& PagesInUse() {
  static std::map<void*, Pages> in_use;
  return in_use;
}

// NOLINTBEGIN(readability-identifier-naming): the names are the standard library's.
template <typename T>
struct PageAllocator {
  using value_type = T;

  PageAllocator() = default;
  template <typename U>
  PageAllocator(const PageAllocator<U>& /*other*/) {}  // NOLINT(google-explicit-constructor)

  T* allocate(size_t count) {
    Pages pages(count * sizeof(T));
    void* const data = pages.data();
    PagesInUse()[data] = std::move(pages);
    return static_cast<T*>(data);
  }
  void deallocate(T* data, size_t /*count*/) { PagesInUse().erase(data); }
  bool operator==(const PageAllocator&) const = default;
};
// NOLINTEND(readability-identifier-naming)

// It grows at 87.5% load, so it runs at 45% where the others run at 90%.
template <typename Family>
struct AbseilMap {
  using Key = FlowKey<Family>;

  void Lookup(const Key* keys, uint32_t* values) const {
    for (size_t i = 0; i < kBurst; ++i) map.prefetch(keys[i]);
    for (size_t i = 0; i < kBurst; ++i) {
      const auto found = map.find(keys[i]);
      values[i] = found == map.end() ? 0 : found->second;
    }
  }

  absl::flat_hash_map<Key, uint32_t, absl::Hash<Key>, std::equal_to<>,
                      PageAllocator<std::pair<const Key, uint32_t>>>
      map;
};

// Its readers take locks, and it has no call for a burst.
template <typename Family>
struct LibCuckoo {
  using Key = FlowKey<Family>;

  void Lookup(const Key* keys, uint32_t* values) const {
    for (size_t i = 0; i < kBurst; ++i) {
      if (!map.find(keys[i], values[i])) values[i] = 0;
    }
  }

  libcuckoo::cuckoohash_map<Key, uint32_t, absl::Hash<Key>, std::equal_to<>,
                            PageAllocator<std::pair<const Key, uint32_t>>>
      map;
};

}  // namespace roost::bench
