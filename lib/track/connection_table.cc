#include "lib/track/connection_table.h"

#include <algorithm>
#include <bit>

namespace roost::track {
namespace {

// Records beyond the capacity, for those that wait out a grace period.
uint32_t RecordsFor(uint32_t capacity) { return 1 + capacity + 16'384; }

static_assert(sizeof(Record<Ipv4>) == 32 && sizeof(Record<Ipv6>) == 64);
static_assert(kMostConnections + 20'000 < cuckoo::Index<>::kMostNumbers);

constexpr State kFreeRecord = {Phase::kFree};

// Running pins are evicted only while there are more than so many for each other evictable record.
// So a flood of SYNs moves no flow, and a flood of pinned flows leaves handshakes room.
constexpr uint64_t kMostPinsForEachUnassured = 7;

// A new pin replaces only an idle one, and looks at so many.
constexpr int kPinsTried = 8;

// So many answered flows in a row are passed over in search of one that is not.
constexpr int kAnsweredPassed = 16;

}  // namespace

template <typename Family>
ConnectionTable<Family>::ConnectionTable(Reclaimer& reclaimer, uint32_t capacity, Counts& counts,
                                         balance::PathLoads& loads)
    : digest_(SecretSeed()),
      records_(RecordsFor(capacity)),
      index_(capacity, records_.size()),
      loads_(loads),
      landmarks_(records_.size()),
      closed_(records_.size() / 64 + 1),
      reclaimer_(reclaimer),
      counts_(counts),
      capacity_(capacity),
      released_(records_.size()),
      pinned_{PageArray<uint64_t>(records_.size() / 64 + 1)},
      unassured_{PageArray<uint64_t>(records_.size() / 64 + 1)} {}

template <typename Family>
uint32_t ConnectionTable<Family>::Find(const Key& key, uint64_t digest) const {
  return index_.Find(digest, [&](uint32_t number) {
    return records_[number].HasEndsOf(key) && records_[number].Load().protocol == key.protocol;
  });
}

template <typename Family>
Step ConnectionTable<Family>::Judge(const Tuple<Family>& packet, uint32_t number, State state,
                                    const Moment& moment) const {
  if (state.protocol == protocol::kTcp) {
    const bool is_settled = state.phase == Phase::kEstablished && state.Has(State::kAssured);
    return Advance(state, packet.event, packet.side,
                   packet.event == Event::kData && !is_settled &&
                       Landmark(landmarks_[number].load(std::memory_order_relaxed))
                           .Proves(state, packet.sequence, packet.side));
  }
  // Until it is assured, a steady record's time is that of the first answer.
  const bool is_young = state.Has(State::kSteady) && !state.Has(State::kAssured);
  const bool has_lasted = Since(records_[number].seen.load(std::memory_order_relaxed), moment.now) >
                          moment.limits.slack();
  Step step = Advance(state, packet.event, packet.side, is_young && has_lasted);
  step.refreshes &= !is_young || has_lasted;
  return step;
}

template <typename Family>
Finding ConnectionTable<Family>::Examine(const Tuple<Family>& packet, uint64_t digest,
                                         const Moment& moment, Purpose purpose) const {
  const Event event = packet.event;
  Finding finding;
  finding.opens = CanOpen(event);
  finding.state = finding.opens                ? PacketState::kNew
                  : event == Event::kUntracked ? PacketState::kUntracked
                                               : PacketState::kInvalid;
  const uint32_t number = Find(packet.key, digest);
  if (number == 0) return finding;
  const State before = records_[number].Load();
  State state = moment.Remaining(before, records_[number].seen.load(std::memory_order_relaxed));
  if (state.empty()) return finding;
  finding.number = number;
  finding.before = finding.after = before;
  if (event == Event::kError) {
    finding.connected = state.is_open();
    if (finding.connected) finding.state = PacketState::kRelated;
    return finding;
  }

  if (purpose == Purpose::kPin) {
    // Nothing follows the connection now, and the pin's packets would keep it for ever.
    if (state.has_pin() && (!state.Has(State::kSteady) || event != Event::kData))
      state = state.WithoutConnection();
  } else if (state.is_open() && event < Event::kError) {
    const Step step = Judge(packet, number, state, moment);
    state = step.next;
    if (step.state != PacketState::kInvalid && Landmark::IsSetBy(event, packet.side, state))
      finding.landmark = Landmark(packet.sequence, packet.side);
    finding.state = step.state;
    finding.opens &= !state.is_open();
    finding.connected = !finding.opens;
    finding.refreshes = step.refreshes;
  }
  finding.after = state.has_pin() ? AdvancePin(state, event) : state;
  finding.refreshes |= state.has_pin();
  return finding;
}

template <typename Family>
bool ConnectionTable<Family>::Exchange(uint32_t number, State before, State after) const {
  auto expected = std::bit_cast<uint64_t>(before);
  if (!records_[number].word.compare_exchange_strong(expected, std::bit_cast<uint64_t>(after),
                                                     std::memory_order_acq_rel)) {
    return false;
  }
  for (const size_t side : {0, 1})
    loads_.Move(Family::kIsV6, before.paths[side], after.paths[side]);
  if (after.has_closed() && !before.has_closed()) NoteClosed(number);
  return true;
}

// Pairs with NextClosed, which reads the state after it has cleared the bit.
template <typename Family>
void ConnectionTable<Family>::NoteClosed(uint32_t number) const {
  const uint64_t bit = uint64_t{1} << number % 64;
  if ((closed_[number / 64].fetch_or(bit, std::memory_order_acq_rel) & bit) == 0)
    closed_count_.fetch_add(1, std::memory_order_release);
}

// Zero if there is none.
template <typename Family>
uint32_t ConnectionTable<Family>::NextClosed() {
  while (closed_count_.load(std::memory_order_acquire) > 0) {
    if (closed_hand_ >= fresh_) closed_hand_ = 0;
    std::atomic<uint64_t>& word = closed_[closed_hand_ / 64];
    const uint64_t ahead = word.load(std::memory_order_relaxed) >> closed_hand_ % 64;
    if (ahead == 0) {
      closed_hand_ = (closed_hand_ / 64 + 1) * 64;
      continue;
    }
    closed_hand_ += std::countr_zero(ahead);
    if (records_[closed_hand_].Load().has_closed()) return closed_hand_;
    word.fetch_and(~(uint64_t{1} << closed_hand_ % 64), std::memory_order_acq_rel);
    closed_count_.fetch_sub(1, std::memory_order_relaxed);
    if (records_[closed_hand_].Load().has_closed()) NoteClosed(closed_hand_);
  }
  return 0;
}

// The time is stored first, so whoever reads a phase with a short limit reads its time too. But it
// must not revive a connection that has expired beside its pin.
template <typename Family>
bool ConnectionTable<Family>::Apply(const Finding& finding, Ticks now) const {
  if (finding.number == 0) return true;
  Record<Family>& record = records_[finding.number];
  if (record.Load() != finding.before) return false;
  const auto refresh = [&] {
    if (finding.refreshes && Since(record.seen.load(std::memory_order_relaxed), now) > 0)
      record.seen.store(now, std::memory_order_relaxed);
  };
  const bool ends_first = finding.before.is_open() && !finding.after.is_open();
  if (!ends_first) refresh();
  if (finding.landmark)
    landmarks_[finding.number].store(finding.landmark.bits(), std::memory_order_relaxed);
  if (finding.after != finding.before && !Exchange(finding.number, finding.before, finding.after))
    return false;
  if (ends_first) refresh();
  return true;
}

template <typename Family>
Finding ConnectionTable<Family>::Follow(const Tuple<Family>& packet, uint64_t digest,
                                        const Moment& moment) const {
  while (true) {
    const Finding finding = Examine(packet, digest, moment, Purpose::kConnection);
    if (Apply(finding, moment.now)) return finding;
  }
}

template <typename Family>
std::optional<Connection<Family>> ConnectionTable<Family>::ReadAny(uint32_t number,
                                                                   const Moment& moment) const {
  const Record<Family>& record = records_[number];
  const State stored = record.Load();
  const Ticks seen = record.seen.load(std::memory_order_relaxed);
  const State state = moment.Remaining(stored, seen);
  if (state.empty()) return std::nullopt;
  return Connection<Family>{record.Key(state), state, seen};
}

template <typename Family>
bool ConnectionTable<Family>::IsReadyFor(size_t openings) {
  if (safe_ - reused_ < openings && safe_ != given_) {
    if (safe_ == ticketed_) {
      ticketed_ = given_;
      ticket_ = reclaimer_.Issue();
    }
    reclaimer_.Poll();
    if (reclaimer_.IsSafe(ticket_)) safe_ = ticketed_;
  }
  return safe_ - reused_ + records_.size() - fresh_ >= openings;
}

template <typename Family>
bool ConnectionTable<Family>::Insert(const Connection<Family>& connection, uint64_t digest,
                                     Landmark landmark) {
  const bool reuses = reused_ != safe_;
  const uint32_t number = reuses ? released_[reused_ % released_.size()] : fresh_;
  if (number == records_.size()) return false;
  // The index publishes all of this.
  Record<Family>& record = records_[number];
  record.ends = LoadRaw<decltype(record.ends)>(&connection.key);
  record.seen.store(connection.seen, std::memory_order_relaxed);
  record.word.store(std::bit_cast<uint64_t>(connection.state), std::memory_order_relaxed);
  for (auto& verdict : record.verdicts) verdict.store(cuckoo::kAbsent, std::memory_order_relaxed);
  if (connection.state.protocol == protocol::kTcp)
    landmarks_[number].store(landmark.bits(), std::memory_order_relaxed);
  if (!index_.Insert(digest, number)) {
    record.word.store(std::bit_cast<uint64_t>(kFreeRecord), std::memory_order_relaxed);
    return false;
  }
  for (const PinPath path : connection.state.paths) loads_.Move(Family::kIsV6, 0, path);
  reuses ? ++reused_ : ++fresh_;
  newest_ = number;
  ++size_;
  if (Evictable* const kind = KindOf(connection.state)) kind->Mark(number, true);
  if (connection.state.has_closed()) NoteClosed(number);
  return true;
}

template <typename Family>
bool ConnectionTable<Family>::Open(const Tuple<Family>& packet, uint64_t digest,
                                   const Moment& moment, Purpose purpose) {
  const auto opened = [&](State state) {
    if (purpose == Purpose::kPin) return state.WithPin(packet.event);
    return state.WithConnection(packet.event, packet.side, packet.key.protocol == kIcmpOf<Family>);
  };
  const Landmark landmark(packet.sequence, packet.side);
  const uint32_t earlier = Find(packet.key, digest);
  while (earlier != 0 && Expire(earlier, moment)) {
    if (purpose == Purpose::kPin || Read(earlier, moment)) return true;
    const State pin = records_[earlier].Load();
    records_[earlier].seen.store(moment.now, std::memory_order_relaxed);
    landmarks_[earlier].store(landmark.bits(), std::memory_order_relaxed);
    if (!Exchange(earlier, pin, opened(pin))) continue;
    File(earlier, KindOf(opened(pin)));
    ++counts_.opened;
    return true;
  }

  const bool has_room = size_ < capacity_;
  const State state = opened({.protocol = static_cast<uint8_t>(packet.key.protocol)});
  const bool inserted = (has_room || Evict(moment, purpose)) &&
                        Insert({packet.key, state, moment.now}, digest, landmark);
  // What has expired was oldest, and so lay just ahead of the hand.
  uint32_t& hand = unassured_.hand;
  if (inserted && has_room && newest_ - (hand < fresh_ ? hand : 0) <= capacity_ / 8 + 1)
    hand = newest_ + 1;
  if (purpose == Purpose::kConnection) ++(inserted ? counts_.opened : counts_.refused);
  if (purpose == Purpose::kPin && !inserted)
    pin_refused_.store(moment.now, std::memory_order_relaxed);
  return inserted;
}

// No reader runs yet, and the connections come before the pins.
template <typename Family>
bool ConnectionTable<Family>::Restore(const Connection<Family>& saved) {
  const uint64_t digest = Digest(saved.key);
  const uint32_t number = Find(saved.key, digest);
  if (number == 0) {
    const bool has_room = size_ < capacity_ || (saved.state.Has(State::kAssured) &&
                                                Evict({saved.seen}, Purpose::kConnection));
    return has_room && Insert(saved, digest);
  }
  Record<Family>& record = records_[number];
  State state = record.Load();
  if (!state.is_open() && Since(record.seen, saved.seen) > 0) record.seen = saved.seen;
  if (saved.state.has_pin()) state.pin_phase = saved.state.pin_phase;
  for (const size_t side : {0, 1})
    state.paths[side] = std::max(state.paths[side], saved.state.paths[side]);
  return Exchange(number, record.Load(), state.Completed());
}

// A reader's exchange fails after this, and so cannot bring the record back.
template <typename Family>
bool ConnectionTable<Family>::RemoveIfStill(uint32_t number, State state) {
  if (!Exchange(number, state, kFreeRecord)) return false;
  index_.Erase(Digest(records_[number].Key(state)), number);
  File(number, nullptr);
  released_[given_++ % released_.size()] = number;
  --size_;
  return true;
}

template <typename Family>
void ConnectionTable<Family>::EndConnection(uint32_t number) {
  while (true) {
    const State state = records_[number].Load();
    if (!state.has_pin() && RemoveIfStill(number, state)) return;
    if (state.has_pin() && Exchange(number, state, state.WithoutConnection()))
      return File(number, KindOf(state.WithoutConnection()));
  }
}

template <typename Family>
bool ConnectionTable<Family>::Expire(uint32_t number, const Moment& moment) {
  const Record<Family>& record = records_[number];
  while (true) {
    const State state = record.Load();
    if (state.phase == Phase::kFree) return false;
    if (!moment.Remaining(state, record.seen.load(std::memory_order_relaxed)).empty()) return true;
    if (RemoveIfStill(number, state)) counts_.expired += state.is_open() ? 1 : 0;
  }
}

template <typename Family>
void ConnectionTable<Family>::Expire(uint32_t first, uint32_t end, const Moment& moment) {
  // Most are far from their limits. By phase, the least that any has:
  std::array<int32_t, static_cast<size_t>(Phase::kOther) + 1> safe{INT32_MAX, INT32_MIN};
  for (size_t phase = static_cast<size_t>(Phase::kSynSent); phase < safe.size(); ++phase)
    safe[phase] = moment.limits.Of({static_cast<Phase>(phase)});
  for (uint32_t number = first; number < end; ++number) {
    const Record<Family>& record = records_[number];
    const State state = record.Load();
    const int32_t idle = Since(record.seen.load(std::memory_order_relaxed), moment.now);
    if (idle > safe[static_cast<size_t>(state.phase)] &&
        (!state.has_pin() || idle > moment.limits.OfPin(state))) {
      Expire(number, moment);
    }
  }
}

template <typename Family>
void ConnectionTable<Family>::Evictable::Mark(uint32_t number, bool member) {
  uint64_t& word = bits[number / 64];
  if (((word >> number % 64 & 1) != 0) == member) return;
  word ^= uint64_t{1} << number % 64;
  member ? ++count : --count;
}

template <typename Family>
typename ConnectionTable<Family>::Evictable* ConnectionTable<Family>::KindOf(State state) {
  if (state.Has(State::kAssured)) return nullptr;
  return state.pin_phase > PinPhase::kOpening ? &pinned_ : &unassured_;
}

template <typename Family>
void ConnectionTable<Family>::File(uint32_t number, const Evictable* kind) {
  unassured_.Mark(number, kind == &unassured_);
  if (kind == &pinned_ || pinned_.count != 0) pinned_.Mark(number, kind == &pinned_);
}

// To the next record that is still of that kind. False if there is none.
template <typename Family>
bool ConnectionTable<Family>::MoveHand(Evictable& kind) {
  while (kind.count != 0) {
    if (kind.hand >= fresh_) kind.hand = 0;
    const uint64_t ahead = kind.bits[kind.hand / 64] >> kind.hand % 64;
    if (ahead == 0) {
      kind.hand = (kind.hand / 64 + 1) * 64;
      continue;
    }
    kind.hand += std::countr_zero(ahead);
    const Evictable* const now = KindOf(records_[kind.hand].Load());
    if (now == &kind) return true;
    File(kind.hand, now);
  }
  return false;
}

// A flood of openings must not end the answered flows that are too young to be assured.
template <typename Family>
void ConnectionTable<Family>::PassAnswered(const Moment& moment) {
  const uint32_t oldest = unassured_.hand;
  for (int tried = 0; tried < kAnsweredPassed && MoveHand(unassured_); ++tried, ++unassured_.hand) {
    const Record<Family>& record = records_[unassured_.hand];
    const int32_t age = Since(record.seen.load(std::memory_order_relaxed), moment.now);
    if (!record.Load().Has(State::kSteady) || age > 2 * moment.limits.slack()) return;
  }
  unassured_.hand = oldest;
}

// The kind whose hand is at the record to evict, or null.
template <typename Family>
typename ConnectionTable<Family>::Evictable* ConnectionTable<Family>::NextToEvict() {
  while (unassured_.count + pinned_.count != 0) {
    Evictable& kind =
        pinned_.count > kMostPinsForEachUnassured * unassured_.count ? pinned_ : unassured_;
    if (MoveHand(kind)) return &kind;
  }
  return nullptr;
}

template <typename Family>
bool ConnectionTable<Family>::Evict(const Moment& moment, Purpose purpose) {
  while (const uint32_t number = NextClosed()) {
    const State state = records_[number].Load();
    if (!state.has_closed() || !RemoveIfStill(number, state)) continue;
    ++counts_.evicted;
    ++closed_hand_;
    return true;
  }
  for (int tried = 0; tried < kPinsTried;) {
    Evictable* const kind = NextToEvict();
    if (kind == nullptr) break;
    if (kind == &unassured_) PassAnswered(moment);
    const uint32_t number = kind->hand;
    const State state = records_[number].Load();
    if (KindOf(state) != kind) continue;
    if (kind == &pinned_ && purpose == Purpose::kPin &&
        Since(records_[number].seen.load(std::memory_order_relaxed), moment.now) <=
            moment.limits.pin_seconds * kTicksPerSecond) {
      ++kind->hand;
      ++tried;
      continue;
    }
    if (!RemoveIfStill(number, state)) continue;
    counts_.evicted += state.empty() ? 0 : 1;
    // The next to go are most likely the records that follow.
    constexpr uint32_t kAhead = 8;
    if (number + kAhead < fresh_) {
      const Record<Family>& next = records_[number + kAhead];
      index_.FetchFirst(Digest(next.Key(next.Load())));
    }
    ++kind->hand;
    return true;
  }
  return false;
}

template <typename Family>
Task<> ConnectionTable<Family>::TouchAhead(Pacer& pacer) {
  if ((size_ != 0 || index_.bytes() <= 4 * kHugePage) && !std::exchange(index_is_touched_, true))
    co_await index_.Touch(pacer);
  const size_t end = fresh_ - 1 + kHugePage / sizeof(Record<Family>);
  const size_t begin = std::max<size_t>(fresh_, std::exchange(touched_, end));
  co_await records_.Touch(pacer, end, begin);
  if (size_ == 0) co_return;
  co_await released_.Touch(pacer, end, begin);
  co_await landmarks_.Touch(pacer, end, begin);
}

template <typename Family>
size_t ConnectionTable<Family>::bytes() const {
  return sizeof(*this) + records_.bytes() + index_.bytes() + released_.bytes() +
         landmarks_.bytes() + closed_.bytes() + pinned_.bits.bytes() + unassured_.bits.bytes();
}

template <typename Family>
size_t ConnectionTable<Family>::BytesFor(uint32_t capacity) {
  constexpr size_t kOfIndex = 9;
  return size_t{RecordsFor(capacity)} *
         (sizeof(Record<Family>) + sizeof(Landmark) + sizeof(uint32_t) + kOfIndex);
}

template <typename Family>
void ConnectionTable<Family>::CopyFrom(const ConnectionTable& other) {
  for (uint32_t number = 1; number < other.end(); ++number) {
    const Record<Family>& record = other.records_[number];
    const State state = record.Load();
    if (state.empty()) continue;
    Insert({record.Key(state), state, record.seen}, Digest(record.Key(state)),
           Landmark(other.landmarks_[number]));
  }
}

template class ConnectionTable<Ipv4>;
template class ConnectionTable<Ipv6>;

}  // namespace roost::track
