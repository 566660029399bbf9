// The table of connections and its index. tests/system/test_conntrack.py has the states.
#include <map>
#include <set>

#include "lib/synthetic/generate.h"
#include "lib/track/tracking.h"
#include "tests/unit/support.h"

namespace roost::track {
namespace {

// A record's key is its hash.
template <typename Memory>
struct CrowdedIndex {
  static constexpr uint32_t kEntries = 64;  // It has slots for 144.

  uint32_t Find(uint64_t key, const std::function<void()>& meanwhile = [] {}) const {
    return index.Find(key, [&](uint32_t number) { return meanwhile(), keys[number] == key; });
  }

  // Replaces an entry other than the first `fixed`.
  void Churn(size_t fixed, size_t size) {
    if (held.size() == size) {
      const size_t place = fixed + random.Below(size - fixed);
      index.Erase(keys[held[place]], held[place]);
      held.erase(held.begin() + static_cast<ptrdiff_t>(place));
    }
    keys.push_back(random());
    if (index.Insert(keys.back(), keys.size() - 1)) held.push_back(keys.size() - 1);
  }

  Random random{1};
  cuckoo::Index<Memory> index{kEntries, cuckoo::Index<>::kMostNumbers};  // So that tags collide.
  std::vector<uint64_t> keys = {0};
  std::vector<uint32_t> held;
};

TEST(Index, FindsExactlyWhatItHolds) {
  CrowdedIndex<cuckoo::SharedMemory> crowded;
  EXPECT_EQ(crowded.Find(0), 0);
  for (int i = 0; i < 3000; ++i) crowded.Churn(0, 135);
  EXPECT_GT(crowded.index.moves(), 1000);
  for (uint32_t number = 1; number < crowded.keys.size(); ++number) {
    EXPECT_EQ(crowded.Find(crowded.keys[number]),
              std::ranges::count(crowded.held, number) != 0 ? number : 0);
  }
}

TEST(Index, EveryKernelGuessesMostNumbersAndNoneForAnAbsentKey) {
  constexpr uint32_t kHeld = 500;
  Random random(1);
  std::vector<uint64_t> hashes(2 * kHeld);
  for (uint64_t& hash : hashes) hash = random();
  // The tags of these would be a free slot's.
  for (size_t i = 0; i < hashes.size(); i += 50) hashes[i] = i << 22;
  cuckoo::Index<> index(kHeld, kHeld + 1);
  for (uint32_t i = 0; i < kHeld; ++i) ASSERT_TRUE(index.Insert(hashes[i], i + 1));
  for (const Isa isa : SupportedIsas()) {
    std::vector<uint32_t> numbers(hashes.size(), UINT32_MAX);
    for (size_t first = 0, count = 1; first < hashes.size(); first += count, count %= kBurst) {
      count = std::min(count + 1, hashes.size() - first);
      index.Guess(isa, {&hashes[first], count}, &numbers[first]);
    }
    uint32_t right = 0;
    for (uint32_t i = 0; i < numbers.size(); ++i) {
      if (numbers[i] == 0) continue;
      ASSERT_EQ(numbers[i], i + 1) << ToString(isa);
      ++right;
    }
    EXPECT_GT(right, kHeld * 95 / 100) << ToString(isa);
  }
}

TEST(Index, RefusesKeysThatAllCollideAndKeepsTheRest) {
  cuckoo::Index<> index(1000, 2000);
  uint32_t held = 0;
  while (index.Insert(7, held + 1)) ++held;
  EXPECT_EQ(held, 16);
  for (uint32_t wanted = 1; wanted <= held; ++wanted)
    EXPECT_EQ(index.Find(7, [&](uint32_t number) { return number == wanted; }), wanted);
}

// The writer moves entries while a lookup compares a key.
template <typename Memory>
int MissesUnderMoves() {
  constexpr size_t kFixed = 100;
  CrowdedIndex<Memory> crowded;
  while (crowded.held.size() < 140) crowded.Churn(kFixed, 140);
  int misses = 0;
  for (size_t i = 0; i < 5000; ++i) {
    const uint32_t number = crowded.held[i % kFixed];
    int changes = 20;
    const auto churn = [&] {
      for (; changes > 0; --changes) crowded.Churn(kFixed, 140);
    };
    misses += crowded.Find(crowded.keys[number], churn) != number ? 1 : 0;
  }
  return misses;
}

TEST(Index, NeverMissesAnEntryThatMoves) {
  EXPECT_EQ(MissesUnderMoves<cuckoo::SharedMemory>(), 0);
  EXPECT_GT(MissesUnderMoves<UncheckedMemory>(), 0);
}

template <typename Family>
class ConnectionTest : public testing::Test {
 protected:
  static constexpr uint32_t kCapacity = 200;

  static Tuple<Family> Datagram(uint32_t flow, bool answers) {
    FlowKey<Family> key = synthetic::NthFlow<Family>(flow);
    key.protocol = protocol::kUdp;
    return TupleOf({}, answers ? Reversed(key) : key, {PacketTraits::kHasPorts});
  }

  // As a worker and the control thread do it together. Nothing if it is refused.
  std::optional<PacketState> Pass(const Tuple<Family>& packet) {
    const uint64_t digest = table.Digest(packet.key);
    const Finding finding = table.Follow(packet, digest, moment);
    EXPECT_TRUE(table.IsReadyFor(1));
    if (finding.opens && !table.Open(packet, digest, moment)) return std::nullopt;
    return finding.state;
  }

  Finding Peek(const Tuple<Family>& packet, Purpose purpose = Purpose::kConnection) const {
    return table.Examine(packet, table.Digest(packet.key), moment, purpose);
  }

  static Tuple<Family> Segment(uint32_t flow, Event event) {
    Tuple<Family> packet = Datagram(flow, false);
    packet.key.protocol = protocol::kTcp;
    packet.event = event;
    return packet;
  }

  // As a balancer with no `state` rule does it. Gives the flow's path, which is `offered` if it had
  // none, or zero if it finds no room.
  PinPath Pin(const Tuple<Family>& packet, PinPath offered) {
    EXPECT_TRUE(table.IsReadyFor(1));
    if (!table.Open(packet, table.Digest(packet.key), moment, Purpose::kPin)) return 0;
    Finding finding = Peek(packet, Purpose::kPin);
    if (finding.after.paths[packet.side] == 0)
      finding.after = finding.after.WithPin(packet.event).WithPath(packet.side, offered);
    EXPECT_TRUE(table.Apply(finding, moment.now));
    return finding.after.paths[packet.side];
  }

  Reclaimer reclaimer;
  Counts counts;
  balance::PathLoads loads;
  ConnectionTable<Family> table{reclaimer, kCapacity, counts, loads};
  Moment moment = {UINT32_MAX - 1000, {.lowered = UINT32_MAX - 1000}};  // It soon wraps.
};
TYPED_TEST_SUITE(ConnectionTest, Families);

TYPED_TEST(ConnectionTest, BothDirectionsHaveOneKeyAndNoOtherFlowHasIt) {
  // Equal addresses, and unequal ones whose halves sum alike.
  std::vector<Address<TypeParam>> addresses(3);
  addresses[0].bytes.front() = addresses[1].bytes[sizeof(addresses[0]) / 2] = 1;
  std::map<FlowTuple, std::set<FlowTuple>> flows;
  for (size_t i = 0; i < 36; ++i) {
    const FlowKey<TypeParam> flow = {addresses[i % 3], addresses[i / 3 % 3], 255 + i / 9 % 2,
                                     255 + i / 18, protocol::kUdp};
    const Tuple<TypeParam> tuple = TupleOf({}, flow, {PacketTraits::kHasPorts});
    EXPECT_EQ(tuple.side == 0 ? tuple.key : Reversed(tuple.key), flow);
    flows[FlowTuple::Of(tuple.key)].insert(FlowTuple::Of(flow));
  }
  EXPECT_EQ(flows.size(), 21);  // The unordered pairs of six endpoints.
}

TYPED_TEST(ConnectionTest, AgreesWithANaiveModelUnderPressure) {
  struct Known {
    bool opener;
    bool answered;
    int64_t seen;
    bool assured = false;
  };
  std::map<uint32_t, Known> model;
  Random random(1);
  this->moment.limits.udp_seconds = 3;  // So short that no time is left unwritten.
  for (int64_t now = 0; now < 1000; ++now, ++this->moment.now) {
    std::erase_if(model, [&](const auto& entry) { return now - entry.second.seen > 24; });
    this->table.Expire(1, this->table.end(), this->moment);
    for (int i = 0; i < (now % 200 < 100 ? 100 : 20); ++i) {
      const uint32_t flow = random.Below(now % 200 < 100 ? 205 : 2000);
      const bool side = random.Below(2) == 0;
      const std::optional<PacketState> state = this->Pass(this->Datagram(flow, side));
      if (const auto found = model.find(flow); found != model.end()) {
        Known& known = found->second;
        known = {known.opener, known.answered || side != known.opener, now,
                 known.assured || (known.answered && now > known.seen)};
        ASSERT_EQ(state, known.answered ? PacketState::kEstablished : PacketState::kNew);
        continue;
      }
      if (model.size() == this->kCapacity) {
        // Any one that is not assured may have been evicted, and one must.
        const bool could =
            std::ranges::any_of(model, [](auto& one) { return !one.second.assured; });
        const size_t gone = std::erase_if(model, [&](const auto& one) {
          return !one.second.assured && this->table.Find(this->Datagram(one.first, false).key) == 0;
        });
        ASSERT_EQ(gone, could ? 1 : 0);
      }
      ASSERT_EQ(state,
                model.size() < this->kCapacity ? std::optional(PacketState::kNew) : std::nullopt);
      if (state) model[flow] = {side, false, now};
    }
    ASSERT_EQ(this->table.size(), model.size());
  }
  EXPECT_GT(std::min({this->counts.refused, this->counts.evicted, this->counts.expired}), 50);
}

// Few hosts and ports, so that a burst has several packets of a connection, and some packets go
// from a host to itself.
template <typename Family>
void DrawPacket(Random& random, FlowKey<Family>& key, PacketTraits& traits) {
  using namespace tcp_flag;
  constexpr std::array<uint8_t, 4> kChanging = {kSyn, kSyn | kAck, kFin | kAck, kReset};
  const auto host = [&] { return synthetic::NthFlow<Family>(random.Below(4)).source; };
  const auto port = [&] { return static_cast<uint16_t>(255 + random.Below(2)); };
  const bool is_tcp = random.Below(2) == 0;
  key = {host(), host(), port(), port(), is_tcp ? protocol::kTcp : protocol::kUdp};
  traits = {PacketTraits::kHasPorts, static_cast<uint8_t>(random.Below(64))};
  if (is_tcp) traits.flags |= PacketTraits::kHasTcpFlags;
  traits.detail = random.Below(8) == 0 ? kChanging[random.Below(kChanging.size())] : uint8_t{kAck};
}

TYPED_TEST(ConnectionTest, EveryKernelGivesABurstTheStatesOfOnePacketAtATime) {
  for (const Isa isa : SupportedIsas()) {
    Tables tables(this->reclaimer, this->kCapacity, this->counts);
    ConnectionTable<TypeParam>& ours = tables.connections[TypeParam{}];
    ConnectionTable<TypeParam> model(this->reclaimer, this->kCapacity, this->counts, this->loads);
    Random random(1);
    std::map<PacketState, int> states;
    Columns<TypeParam> burst = {};
    Tracking<TypeParam> tracking;
    FetchQueue queue;
    for (int round = 0; round < 2000; ++round) {
      burst.size = 1 + round % kBurst;
      for (size_t i = 0; i < burst.size; ++i) DrawPacket(random, burst.keys[i], burst.traits[i]);
      tracking.Start(burst, ours, isa, &queue);
      tracking.Advance(&queue);
      queue.FetchOneOf<1>();
      tracking.Finish(FirstBits(burst.size), this->moment, Purpose::kConnection);
      for (size_t i = 0; i < burst.size; ++i) {
        const Tuple<TypeParam> packet = TupleOf({}, burst.keys[i], burst.traits[i]);
        const Tuple<TypeParam> seen = tracking.tuple(i);
        ASSERT_EQ(std::tie(seen.key, seen.side, seen.event),
                  std::tie(packet.key, packet.side, packet.event));
        const Finding finding =
            model.Examine(packet, model.Digest(packet.key), this->moment, Purpose::kConnection);
        ASSERT_EQ(HasBit(tracking.changing, i),
                  finding.after != finding.before || finding.landmark);
        ASSERT_EQ(burst.traits[i].state, finding.state) << ToString(isa) << " " << round;
        ASSERT_EQ(HasBit(tracking.opening, i), finding.opens);
        ++states[finding.state];
      }
      for (size_t i = 0; i < burst.size; ++i) {
        for (ConnectionTable<TypeParam>* const table : {&ours, &model}) {
          const Tuple<TypeParam> packet = tracking.tuple(i);
          if (!table->Follow(packet, table->Digest(packet.key), this->moment).opens) continue;
          ASSERT_TRUE(table->IsReadyFor(1));
          ASSERT_TRUE(table->Open(packet, table->Digest(packet.key), this->moment));
        }
      }
    }
    for (const auto state : {PacketState::kNew, PacketState::kEstablished, PacketState::kInvalid})
      EXPECT_GT(states[state], 100);
  }
}

TYPED_TEST(ConnectionTest, InAFloodANewConnectionLastsUntilTheTableHasTurnedOver) {
  for (uint32_t flow = 0; flow < 100'000; ++flow) {
    ASSERT_EQ(this->Pass(this->Datagram(flow, false)), PacketState::kNew);
    const uint32_t earlier = flow - std::min(flow, this->kCapacity / 4);
    ASSERT_NE(this->table.Find(this->Datagram(earlier, false).key), 0) << flow;
  }
}

TYPED_TEST(ConnectionTest, ThoseThatReplaceTheExpiredAreNotEvictedFirst) {
  uint32_t flow = 0;
  for (; flow < this->kCapacity; ++flow) {
    this->moment.now += flow == 10 ? 20 * kTicksPerSecond : 0;
    this->Pass(this->Datagram(flow, false));
  }
  this->moment.now += 20 * kTicksPerSecond;
  this->table.Expire(1, this->table.end(), this->moment);
  for (; flow < this->kCapacity + 30; ++flow) this->Pass(this->Datagram(flow, false));
  EXPECT_EQ(this->counts.evicted, 20);
  for (flow = this->kCapacity; flow < this->kCapacity + 30; ++flow)
    EXPECT_NE(this->table.Find(this->Datagram(flow, false).key), 0);
}

TYPED_TEST(ConnectionTest, ALimitIsNeverShortAndAtMostASixteenthLong) {
  for (const int32_t seconds : {1, 7, 120, 86'400, Limits::kMostSeconds}) {
    this->moment.limits.udp_seconds = seconds;
    this->Pass(this->Datagram(seconds, false));
    const Tuple<TypeParam> answer = this->Datagram(seconds, true);
    this->Pass(answer);
    this->moment.now += seconds * kTicksPerSecond + this->moment.limits.slack();
    EXPECT_EQ(this->Peek(answer).state, PacketState::kEstablished);
    EXPECT_LE(this->moment.limits.slack() * 16, seconds * kTicksPerSecond);
    ++this->moment.now;
    EXPECT_EQ(this->Peek(answer).state, PacketState::kNew);
  }
}

TYPED_TEST(ConnectionTest, APinNeedsNoAnswerAndLastsAsItsConnectionWould) {
  const auto after = [&](int32_t seconds, Event event, PinPath offered) {
    this->moment.now += seconds * kTicksPerSecond;
    return this->Pin(this->Segment(1, event), offered);
  };
  EXPECT_EQ(after(0, Event::kSyn, 1), 1);
  EXPECT_EQ(after(3, Event::kSyn, 2), 1);
  EXPECT_EQ(after(0, Event::kData, 2), 1);
  EXPECT_EQ(after(86'000, Event::kData, 2), 1);
  EXPECT_EQ(after(0, Event::kSyn, 2), 1);
  EXPECT_EQ(this->Peek(this->Segment(1, Event::kSynAck)).state, PacketState::kInvalid);
  EXPECT_EQ(after(0, Event::kFin, 2), 1);
  EXPECT_EQ(after(50, Event::kData, 2), 1);
  EXPECT_EQ(after(0, Event::kSyn, 2), 2);
  EXPECT_EQ(std::pair(this->loads.flows(1), this->loads.flows(2)), std::pair(0U, 1U));
  EXPECT_EQ(after(0, Event::kReset, 3), 2);
  EXPECT_EQ(after(70, Event::kData, 3), 3);
  EXPECT_EQ(after(90'000, Event::kData, 4), 4);
  EXPECT_EQ(this->loads.total(TypeParam::kIsV6), 1);
}

TYPED_TEST(ConnectionTest, APinOutlastsItsConnectionAndDoesNotReviveIt) {
  const Tuple<TypeParam> request = this->Datagram(1, false);
  this->Pass(request);
  Finding finding = this->Peek(request);
  finding.after = finding.after.WithPin(request.event).WithPath(request.side, 7);
  ASSERT_TRUE(this->table.Apply(finding, this->moment.now));
  this->moment.now += 40 * kTicksPerSecond;  // Unanswered UDP lasts 30.
  this->table.Follow(request, this->table.Digest(request.key), this->moment);
  EXPECT_EQ(this->Peek(this->Datagram(1, true)).state, PacketState::kNew);
  this->Pass(request);
  EXPECT_EQ(this->Pass(this->Datagram(1, true)), PacketState::kEstablished);
  this->table.EndConnection(finding.number);
  EXPECT_EQ(this->Peek(this->Datagram(1, true)).state, PacketState::kNew);
  EXPECT_EQ(this->Pin(request, 8), 7);
}

TYPED_TEST(ConnectionTest, AFloodOfSynsEvictsNoRunningPin) {
  const uint32_t pins = this->kCapacity / 4 * 3;
  for (uint32_t flow = 0; flow < pins; ++flow) {
    this->Pin(this->Segment(flow, Event::kSyn), 1);
    this->Pin(this->Segment(flow, Event::kData), 1);
  }
  for (uint32_t flow = pins; flow < 5000; flow += 2) {
    ASSERT_EQ(this->Pass(this->Segment(flow, Event::kSyn)), PacketState::kNew);
    ASSERT_EQ(this->Pin(this->Segment(flow + 1, Event::kSyn), 2), 2);
  }
  EXPECT_EQ(this->loads.flows(1), pins);
}

TYPED_TEST(ConnectionTest, ATableFullOfPinsRefusesPinsUntilSomeAreIdleButNoConnection) {
  uint32_t flow = 0;
  while (this->Pin(this->Segment(flow, Event::kData), 1) != 0) ++flow;
  EXPECT_EQ(flow, this->kCapacity);
  EXPECT_EQ(this->table.SincePinRefused(this->moment.now), 0);
  for (uint32_t opener = 1000; opener < 1100; ++opener) {
    ASSERT_EQ(this->Pass(this->Datagram(opener, false)), PacketState::kNew);
    this->Pin(this->Segment(++flow, Event::kData), 1);
  }
  EXPECT_NEAR(this->loads.flows(1), this->kCapacity * 7.0 / 8, 1);
  this->moment.now += 61 * kTicksPerSecond;
  for (uint32_t i = 0; i < 100; ++i)
    ASSERT_EQ(this->Pin(this->Segment(++flow, Event::kData), 2), 2);
}

TYPED_TEST(ConnectionTest, APinEndsWithItsLastPathAndLeavesItsConnection) {
  ASSERT_EQ(this->Pin(this->Segment(0, Event::kData), 1), 1);
  ASSERT_EQ(this->Pin(this->Segment(1, Event::kData), 2), 2);
  ASSERT_EQ(this->Pass(this->Datagram(2, false)), PacketState::kNew);
  ASSERT_EQ(this->Pin(this->Datagram(2, false), 1), 1);
  ASSERT_EQ(this->table.size(), 3);
  for (uint32_t number = 1; number < this->table.end(); ++number)
    this->table.UnpinIf(number, [](PinPath path) { return path == 1; });
  EXPECT_EQ(this->table.size(), 2);
  EXPECT_EQ(this->loads.flows(1), 0);
  EXPECT_EQ(this->loads.flows(2), 1);
  EXPECT_EQ(this->Pass(this->Datagram(2, true)), PacketState::kEstablished);
}

TEST(FragmentTable, KeepsTheNewestOfASetForAWhile) {
  const FragmentTable table;
  const auto datagram = [](uint64_t number) { return number << 32 | 5; };
  const auto first = [](Ticks seen, uint16_t port) { return FirstFragment{seen, port}; };
  EXPECT_EQ(table.Find(0, 0), std::nullopt);
  for (Ticks now = 1; now <= 6; ++now) table.Put(datagram(now), first(now, 1));
  table.Put(datagram(5), first(7, 2));
  EXPECT_EQ(table.Find(datagram(2), 7), std::nullopt);
  EXPECT_EQ(table.Find(datagram(3), 7), first(3, 1));
  EXPECT_EQ(table.Find(datagram(5), 6), first(7, 2));
  EXPECT_EQ(table.Find(datagram(5), 7 + 6 * kTicksPerSecond), std::nullopt);
}

}  // namespace
}  // namespace roost::track
