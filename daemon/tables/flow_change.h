// A change of configured flows. One flow changes in place. A few more are published as an overlay,
// and then move into the table. Anything larger builds a table aside, and publishes it by one swap.
#pragma once

#include <deque>
#include <memory>
#include <optional>

#include "daemon/tables/flows.h"
#include "daemon/tables/transactions.h"

namespace roost {

// Raises the capacity, with a warning, as far as that many stored flows of a family need.
uint64_t CapacityFor(uint64_t stored, uint64_t capacity);

class FlowChange : public Change {
 public:
  struct Options {
    Fit fit = Fit::kRequired;  // kOptional also raises the capacity as far as the flows need.
    bool clear = false;
    std::optional<uint64_t> capacity;
    std::optional<FlowConfig> settings;  // But for their capacity.
  };

  FlowChange(Flows& flows, const Options& options)
      : flows_(flows), options_(options), groups_(flows.groups, options.fit) {}

  Status Stage(const Flow& flow, Origin origin = {});

  // Only as the one record of a change.
  void StageRemoval(const FlowTuple& tuple);

  // As it will be, once prepared.
  uint64_t capacity() const { return settings_.capacity; }

  Task<Status> Prepare() override;
  Task<> Record(Journal& journal) override;
  void Publish() override;
  Task<> Finish() override;
  Task<> Abandon() override;
  bool grows() const override { return Change::grows() || enlarges_; }

 private:
  template <typename Family>
  struct Side {
    struct Staged {
      FlowKey<Family> key;
      cuckoo::Value value;
      Origin origin;
    };

    std::deque<Staged> staged;
    std::unique_ptr<FlowTable<Family>> aside;
    std::unique_ptr<FlowTable<Family>> overlay;
    bool flushes = false;
    size_t configured = 0;
    size_t learned = 0;
    Tally tally;
    absl::flat_hash_map<GroupId, int64_t> references;  // Gained or lost.
  };

  template <typename Family>
  Task<Status> PrepareSide(Side<Family>& side);
  template <typename Family>
  Status PrepareOne(Side<Family>& side);

  template <typename Family>
  Task<> PrepareFlush(Side<Family>& side);
  template <typename Family>
  void PutOne(const FlowKey<Family>& key, cuckoo::Value value);
  template <typename Family>
  Task<> FinishSide(Side<Family>& side);

  // These give false if the hash functions were unlucky.
  template <typename Family>
  Task<StatusOr<bool>> Fill(FlowTable<Family>& table, Side<Family>& side);
  template <typename Family>
  Task<StatusOr<bool>> BuildOverlay(Side<Family>& side);
  template <typename Family>
  Task<StatusOr<bool>> BuildAside(Side<Family>& side);

  Status TooMany(bool is_v6) const;

  Flows& flows_;
  Options options_;
  FlowConfig settings_;
  HeldGroups groups_;
  PerFamily<Side> sides_;
  bool enlarges_ = false;
  uint64_t serial_ = 0;  // Of the generations when it began.
  Mutex::Guard guard_;
};

}  // namespace roost
