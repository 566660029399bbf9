// Runs the compiled reader, vector kernels included, against a recorded run of the real writer.
//
// interleaving_test.cc schedules each load, which vector loads go round. Here the pages that the
// writer stored to are closed, so each instruction that reads them stops. At one or two of those
// stops the writer goes on, as far as any store to the line that is about to be read.
#include <sys/mman.h>
#include <ucontext.h>

#include <csignal>
#include <set>
#include <vector>

#include "lib/classify/flow_table.h"
#include "tests/unit/support.h"

namespace roost::cuckoo {
namespace {

class Stepper {
 public:
  struct Write {
    uint32_t* word;
    uint32_t before;
    uint32_t after;
  };

  static Stepper& Get() {
    static Stepper stepper;
    return stepper;
  }

  // Calls read() for every schedule, each time with all the writes undone.
  template <typename Read>
  void Explore(size_t most_pauses, const Read& read) {
    pages_.clear();
    for (const Write& write : writes) pages_.insert(PageOf(write.word));
    const struct sigaction faults_before = Handle(SIGSEGV, OnFault);
    const struct sigaction traps_before = Handle(SIGTRAP, OnStep);
    path_.reserve(10'000);
    do {
      for (auto write = writes.rbegin(); write != writes.rend(); ++write)
        *write->word = write->before;
      done_ = depth_ = 0;
      pauses_left_ = most_pauses;
      ProtectAll(PROT_NONE);
      read();
      ProtectAll(PROT_READ | PROT_WRITE);
      while (!path_.empty() && ++path_.back().first == path_.back().second) path_.pop_back();
    } while (!path_.empty());
    sigaction(SIGSEGV, &faults_before, nullptr);
    sigaction(SIGTRAP, &traps_before, nullptr);
  }

  std::vector<Write> writes;

 private:
  static constexpr size_t kPage = 4096;
  static constexpr greg_t kTrapFlag = 0x100;

  static struct sigaction Handle(int signal, void (*handler)(int, siginfo_t*, void*)) {
    struct sigaction action = {};
    struct sigaction before = {};
    action.sa_sigaction = handler;
    action.sa_flags = SA_SIGINFO;
    sigaction(signal, &action, &before);
    return before;
  }
  static char* PageOf(void* address) {
    return static_cast<char*>(address) - reinterpret_cast<uintptr_t>(address) % kPage;
  }
  static greg_t& FlagsIn(void* context) {
    return static_cast<ucontext_t*>(context)->uc_mcontext.gregs[REG_EFL];
  }

  void ProtectAll(int protection) const {
    for (char* const page : pages_) mprotect(page, kPage, protection);
  }

  // Zero: the writer stays where it is. Otherwise how many of its stores are then done.
  size_t Choose(uintptr_t address) {
    std::array<size_t, 100> choices = {0};
    size_t count = 1;
    for (size_t i = done_; i < writes.size(); ++i) {
      // A vector may reach into the next line.
      const auto stored = reinterpret_cast<uintptr_t>(writes[i].word);
      if (stored >= address && stored < std::max(address + 32, (address | (kCacheLine - 1)) + 1))
        choices.at(count++) = i + 1;
    }
    if (depth_ == path_.size()) path_.emplace_back(0, count);
    return choices[path_[depth_++].first];
  }

  static void OnFault(int /*signal*/, siginfo_t* fault, void* context) {
    Stepper& self = Get();
    if (!self.pages_.contains(PageOf(fault->si_addr))) std::abort();
    if (const size_t until = self.Choose(reinterpret_cast<uintptr_t>(fault->si_addr)); until != 0) {
      self.ProtectAll(PROT_READ | PROT_WRITE);
      for (; self.done_ < until; ++self.done_)
        *self.writes[self.done_].word = self.writes[self.done_].after;
      if (--self.pauses_left_ == 0) return;
      self.ProtectAll(PROT_NONE);
    }
    self.open_ = PageOf(fault->si_addr);
    mprotect(self.open_, kPage, PROT_READ);
    FlagsIn(context) |= kTrapFlag;
  }

  static void OnStep(int /*signal*/, siginfo_t* /*fault*/, void* context) {
    mprotect(Get().open_, kPage, PROT_NONE);
    FlagsIn(context) &= ~kTrapFlag;
  }

  std::set<char*> pages_;
  char* open_ = nullptr;
  std::vector<std::pair<size_t, size_t>> path_;  // The choice at each stop, and how many it had.
  size_t depth_ = 0;
  size_t done_ = 0;
  size_t pauses_left_ = 0;
};

// The count of departures here stays within its low word.
struct RecordedMemory : SharedMemory {
  template <typename Word>
  static void Store(Word& word, Word value) {
    auto* const low = reinterpret_cast<uint32_t*>(&word);
    Stepper::Get().writes.push_back({low, *low, static_cast<uint32_t>(value)});
    word = value;
  }
};

template <typename Family>
class Stepping : public testing::Test {
 protected:
  using Key = FlowKey<Family>;

  // A key names its own buckets, of sixteen, and its tag.
  struct Hash {
    explicit Hash(uint64_t /*seed*/) {}
    uint64_t operator()(const Key& key) const {
      return uint64_t{key.source.bytes[0]} << 28 | uint64_t{key.source.bytes[1]} << 60 |
             key.protocol;
    }
  };
  using Stepped = Table<Key, kFlowSlots, Hash, RecordedMemory>;

  static Key Named(uint8_t first, uint8_t second, uint8_t name) {
    return {{{first, second, name}}, {{name, name, name, name}}, name, name, name};
  }

  // An insert moves these three along: one from its first bucket to its second, one from its second
  // to its first, and one more from first to second. Each has its name for a value.
  static inline const std::array<Key, 3> kMoved = {Named(0, 1, 1), Named(2, 1, 2), Named(2, 3, 3)};

  // Without `safeguards`, the words that a reader checks never change.
  static std::set<Value> Results(const Options& options, const Key& key, bool safeguards = true) {
    const Pages page(sizeof(Stepped));
    Stepped& table = *new (page.data()) Stepped(16, 0, options);
    for (const uint8_t bucket : {0, 1, 2}) {
      for (const uint8_t name : {10, 11}) table.Put(Named(bucket, bucket, name), name);
    }
    for (const int i : {2, 1, 0}) table.Put(kMoved[i], kMoved[i].protocol);
    auto& writes = Stepper::Get().writes;
    writes.clear();
    table.Put(Named(0, 0, 4), 4);
    EXPECT_EQ(table.moves().most, 3);
    std::erase_if(writes, [&](const Stepper::Write& write) {
      const auto* const bytes = reinterpret_cast<const char*>(write.word);
      bool is_checked =
          bytes >= page.data() && bytes < static_cast<char*>(page.data()) + sizeof(Stepped);
      for (size_t i = 0; i < table.all_buckets(); ++i)
        is_checked |= write.word == &table.bucket(i).state;
      return is_checked && !safeguards;
    });

    // Fewer keys would not be given to vectors.
    const std::array keys = {key, Named(9, 9, 9), Named(9, 9, 9), Named(9, 9, 9)};
    std::set<Value> results;
    // Two pauses take seconds, so only the hardest move gets them, and only with short keys.
    const size_t pauses = !Family::kIsV6 && key == kMoved[1] ? 2 : 1;
    Stepper::Get().Explore(pauses, [&] {
      Value values[keys.size()];
      table.Lookup(keys, values);
      results.insert(values[0]);
    });
    table.~Stepped();
    return results;
  }

  static std::vector<Options> VectorWays() {
    std::vector<Options> ways = EveryWayToLookUp();
    std::erase_if(ways, [](const Options& way) { return way.isa == Isa::kPortable; });
    return ways;
  }
};
TYPED_TEST_SUITE(Stepping, Families);

TYPED_TEST(Stepping, AMoveChainHidesNoKeyAndTearsNoValue) {
  for (const Options& options : this->VectorWays()) {
    for (const auto& key : this->kMoved)
      EXPECT_EQ(this->Results(options, key), std::set<Value>{key.protocol});
    EXPECT_EQ(this->Results(options, this->Named(0, 0, 4)), (std::set<Value>{kAbsent, 4}));
  }
}

TYPED_TEST(Stepping, WithoutTheSafeguardsAKeyIsMissed) {
  for (const Options& options : this->VectorWays())
    EXPECT_TRUE(this->Results(options, this->kMoved[1], false).contains(kAbsent));
}

}  // namespace
}  // namespace roost::cuckoo
