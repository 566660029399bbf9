// Gives each new flow of a balanced route the lighter of two paths, and keeps it there.
//
// A path's count rises as a worker chooses it, so every choice knows all earlier ones, those of its
// own burst and of other workers too. Any thread may call Steer between two of its quiescent
// points. Only the writer may call the functions after that. No count or flag here orders anything.
#pragma once

#include <absl/functional/function_ref.h>

#include <array>
#include <atomic>

#include "lib/balance/claims.h"
#include "lib/balance/pin_table.h"
#include "lib/base/reclaimer.h"
#include "lib/track/fragment_notes.h"

namespace roost::balance {

// What a worker asks the writer to insert.
template <typename Family>
struct Claimed {
  FlowKey<Family> key;
  uint32_t path;
};

template <typename Family>
struct Question {
  const Paths& paths;
  const FlowKey<Family>& key;
  uint64_t digest;  // The next hops' hash of the key.
  track::Ticks now;
  bool opens = false;  // The packet is surely its flow's first.
};

struct Steered {
  const WeightedPath* path;  // Null if none has link.
  bool pinned = false;
  bool overflowed = false;  // It is hashed, for lack of room.
};

class Pins {
 public:
  template <typename Family>
  struct Side {
    Side(Reclaimer& reclaimer, uint32_t capacity)
        : table(reclaimer, std::make_unique<PinTable<Family>>(capacity)), limit(capacity) {}

    Published<PinTable<Family>> table;
    std::atomic<uint32_t> limit;
    std::atomic<bool> frozen = false;  // It is being copied, so no pin may move.

    // Pins and claims together, and the records that wait out a grace period.
    alignas(kCacheLine) std::atomic<uint32_t> taken = 0;
    alignas(kCacheLine) std::atomic<track::Ticks> overflowed_at = 0;
    std::atomic<bool> has_overflowed = false;
  };

  Pins(const NextHopTable& next_hops, Reclaimer& reclaimer, uint32_t capacity)
      : sides(std::in_place, reclaimer, capacity), next_hops_(next_hops) {}

  // Pins the flow if it is new, and moves it if its path is lost. submit(claimed) passes a claim to
  // the writer, and gives false if it cannot.
  template <typename Family>
  Steered Steer(const Question<Family>& flow,
                absl::FunctionRef<bool(const Claimed<Family>&)> submit);

  // These change nothing. For a flow with no pin, the first hashes, and the second gives what Steer
  // would now.
  template <typename Family>
  Steered Follow(const Question<Family>& flow) const;
  template <typename Family>
  Steered Foresee(const Question<Family>& flow) const;

  uint32_t flows(PinPath path) const { return flows_[path].load(std::memory_order_relaxed); }

  // Inserts a claim's pin. Clear the claim after a grace period.
  template <typename Family>
  void Honour(const Claimed<Family>& claimed, track::Ticks now);

  // For a pin that was saved. False if there is no room.
  template <typename Family>
  bool Restore(const FlowKey<Family>& key, PinPath path, track::Ticks seen);

  // A grace period must pass between these two.
  template <typename Family>
  void Remove(uint32_t number);
  template <typename Family>
  void Recycle(uint32_t number);

  template <typename Family>
  uint64_t Digest(const FlowKey<Family>& key) const {
    return next_hops_.HashFlow(key, false);
  }

  PerFamily<Side> sides;
  Claims claims;
  track::DatagramNotes<PinPath, 13> fragments;
  static_assert(kPinPaths < 1 << 13);

 private:
  const WeightedPath* Lighter(const Paths& paths, uint64_t digest) const;
  bool Keeps(const WeightedPath* held, const WeightedPath* next) const;
  void Count(PinPath path, int change) {
    flows_[path].fetch_add(change, std::memory_order_relaxed);
  }

  template <typename Family>
  Steered Hashed(const Question<Family>& flow) const {
    return {next_hops_.Choose(flow.paths, flow.digest)};
  }
  template <typename Family>
  const WeightedPath* ChooseFor(const Question<Family>& flow) const;
  template <typename Family>
  Steered Claim(const Question<Family>& flow,
                absl::FunctionRef<bool(const Claimed<Family>&)> submit);

  const NextHopTable& next_hops_;
  alignas(kCacheLine) std::array<std::atomic<uint32_t>, kPinPaths> flows_{};
};

}  // namespace roost::balance
