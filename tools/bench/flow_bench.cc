#include <barrier>
#include <thread>

#include "daemon/ports/eal.h"
#include "lib/classify/flow_table.h"
#include "lib/synthetic/generate.h"
#include "tools/bench/flow_peers.h"
#include "tools/bench/harness.h"

namespace roost::bench {
namespace {

template <typename Family>
class FlowBench {
 public:
  using Key = FlowKey<Family>;

  FlowBench(Session& session, int slot_bits)
      : session_(session),
        slots_(1U << slot_bits),
        flows_(slots_ / 10 * 9),
        suffix_(fmt::format("/{}M", slots_ >> 20)),
        options_{.isa = session.isa, .tags = session.tags, .marks = true} {}

  Status Run() {
    const bool small = slots_ == 1U << 20;
    if (small && session_.Wants(Name("insert"))) RETURN_IF_ERROR(Inserts());
    const bool readers = small && !Family::kIsV6 && session_.Wants(Name("readers"));
    const bool lookups = session_.WantsAny({Name("hit"), Name("miss")});
    if (!readers && !lookups) return OkStatus();

    FlowTable<Family> table(FlowBuckets(flows_, options_), SecretSeed(), options_);
    RETURN_IF_ERROR(Fill([&](const Key& key, uint32_t value) {
      return table.Put(key, value) == cuckoo::PutResult::kInserted;
    }));
    table.DrainStash();
    if (lookups) RETURN_IF_ERROR(Lookups(table));
    return readers ? Readers(table) : OkStatus();
  }

 private:
  std::string Name(std::string_view work) const {
    return fmt::format("flow{}/{}{}", Family::kIsV6 ? 6 : 4, work, suffix_);
  }

  template <typename Put>
  Status Fill(const Put& put) const {
    for (uint32_t i = 0; i < flows_; ++i) {
      if (!put(synthetic::NthFlow<Family>(i), i + 1))
        return Failed("a table refused flow {} of {}", i, flows_);
    }
    return OkStatus();
  }

  struct Queries {
    Queries(uint32_t flows, bool hits, uint64_t seed) {
      Random random(seed);
      for (size_t i = 0; i < kQueries; ++i) {
        const uint64_t number = hits ? random.Below(flows) : flows + i;
        keys[i] = synthetic::NthFlow<Family>(number);
        expected[i] = hits ? number + 1 : 0;
      }
    }

    PageArray<Key> keys{kQueries};
    PageArray<uint32_t> expected{kQueries};
  };

  Status Lookups(const FlowTable<Family>& table) {
    RteHash<Family> rte(slots_);
    AbseilMap<Family> abseil;
    LibCuckoo<Family> libcuckoo;
    abseil.map.reserve(flows_);
    libcuckoo.map.reserve(flows_);
    RETURN_IF_ERROR(Fill([&](const Key& key, uint32_t value) {
      return rte.Put(PaddedKey<Family>::Of(key), value) && abseil.map.emplace(key, value).second &&
             libcuckoo.map.insert(key, value);
    }));

    for (const bool hits : {true, false}) {
      const std::string name = Name(hits ? "hit" : "miss");
      if (!session_.Wants(name)) continue;
      const Queries queries(flows_, hits, 1);
      const Key* const keys = queries.keys.data();
      const PageArray<PaddedKey<Family>> padded(kQueries);
      uint64_t accesses = 0;
      for (size_t i = 0; i < kQueries; ++i) padded[i] = PaddedKey<Family>::Of(keys[i]);
      for (size_t i = 0; i < kQueries / 16; ++i) accesses += table.Accesses(keys[i]);
      std::array<PageArray<uint32_t>, 4> answers;
      for (auto& side : answers) side = PageArray<uint32_t>(kQueries);

      Result result = Race(
          name, kQueries,
          {InBursts("Roost", kQueries,
                    [&](size_t i) { table.Lookup({Fetching(keys + i), kBurst}, &answers[0][i]); }),
           InBursts("rte_hash", kQueries,
                    [&](size_t i) { rte.Lookup(Fetching(&padded[i]), kBurst, &answers[1][i]); }),
           InBursts("absl::flat_hash_map", kQueries,
                    [&](size_t i) { abseil.Lookup(Fetching(keys + i), &answers[2][i]); }),
           InBursts("libcuckoo", kQueries,
                    [&](size_t i) { libcuckoo.Lookup(Fetching(keys + i), &answers[3][i]); }),
           Floor(table.bytes(), 2, kQueries), Floor(table.bytes(), 1, kQueries)});
      for (const auto& side : answers) RETURN_IF_ERROR(CheckSame(name, queries.expected, side));
      session_.report(result.Note("roost_bytes_per_flow", 1.0 * table.bytes() / flows_)
                          .Note("peer_bytes_per_flow", 1.0 * rte.bytes() / flows_)
                          .Note("accesses", 16.0 * static_cast<double>(accesses) / kQueries));
    }
    return OkStatus();
  }

  // Both start from an empty table whose pages are there. Roost announces its next keys, as its
  // control thread does; rte_hash has no call for that.
  Status Inserts() {
    const PageArray<Key> keys(flows_);
    const PageArray<PaddedKey<Family>> padded(flows_);
    for (size_t i = 0; i < flows_; ++i)
      padded[i] = PaddedKey<Family>::Of(keys[i] = synthetic::NthFlow<Family>(i));
    RteHash<Family> rte(slots_);
    size_t inserted = 0;
    const auto ours = [&] {
      FlowTable<Family> table(FlowBuckets(flows_, options_), SecretSeed(), options_);
      for (size_t i = 0; i < flows_; i += 64) table.Put(keys[i], 1, 1);
      for (size_t i = 0; i < flows_; i += 64) table.Erase(keys[i]);
      const double seconds = Seconds([&] {
        std::array<cuckoo::InsertHint, kBurst> hints;
        for (size_t i = 0; i < flows_; ++i) {
          if (i % kBurst == 0) {
            table.Prepare({hints.data(), std::min(kBurst, flows_ - i)},
                          [&](size_t j) -> auto& { return keys[i + j]; });
          }
          if (!table.TryInsert(keys[i], i + 1, 0, hints[i % kBurst])) table.Put(keys[i], i + 1);
        }
      });
      for (size_t i = 0; i < flows_; ++i) inserted += table.Find(keys[i]) == i + 1;
      return seconds;
    };
    const auto theirs = [&] {
      rte.Clear();
      return Seconds([&] {
        for (size_t i = 0; i < flows_; ++i) inserted += rte.Put(padded[i], i + 1);
      });
    };
    const Result result = Race(Name("insert"), flows_, {{"Roost", ours}, {"rte_hash", theirs}});
    if (inserted != 2UL * kRuns * flows_) return Failed("{}: a table lost a flow", result.name);
    session_.report(result);
    return OkStatus();
  }

  Status Readers(const FlowTable<Family>& table) {
    if (session_.cpus.size() < 2)
      return session_.cases.empty() ? OkStatus() : Invalid("two readers need two CPUs");
    const std::array queries = {Queries(flows_, true, 1), Queries(flows_, true, 2)};
    const std::array answers = {PageArray<uint32_t>(kQueries), PageArray<uint32_t>(kQueries)};
    const auto read = [&](size_t reader) {
      for (size_t i = 0; i < kQueries; i += kBurst)
        table.Lookup({Fetching(&queries[reader].keys[i]), kBurst}, &answers[reader][i]);
    };
    const auto two = [&] {
      std::barrier together(2);
      const std::jthread second([&] {
        PinThread(session_.cpus[1]).IgnoreError();
        together.arrive_and_wait();
        read(1);
        together.arrive_and_wait();
      });
      together.arrive_and_wait();
      return Seconds([&] {
        read(0);
        together.arrive_and_wait();
      });
    };
    const auto one = [&] { return Seconds([&] { read(0), read(1); }); };
    const Result result =
        Race(Name("readers"), 2 * kQueries, {{"two readers", two}, {"one reader", one}});
    two();
    for (const size_t reader : {0, 1})
      RETURN_IF_ERROR(CheckSame(result.name, queries[reader].expected, answers[reader]));
    session_.report(result);
    return OkStatus();
  }

  Session& session_;
  uint32_t slots_;
  uint32_t flows_;
  std::string suffix_;
  cuckoo::Options options_;
};

}  // namespace

Status BenchFlows(Session& session) {
  RETURN_IF_ERROR(FlowBench<Ipv4>(session, 20).Run());
  RETURN_IF_ERROR(FlowBench<Ipv6>(session, 20).Run());
  return FlowBench<Ipv4>(session, 24).Run();
}

}  // namespace roost::bench
