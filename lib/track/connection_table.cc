#include "lib/track/connection_table.h"

#include <algorithm>
#include <bit>

namespace roost::track {
namespace {

// Records beyond the capacity, for those that wait out a grace period.
uint32_t RecordsFor(uint32_t capacity) { return 1 + capacity + 16'384; }

static_assert(sizeof(Record<Ipv4>) == 32 && sizeof(Record<Ipv6>) == 64);
static_assert(kMostConnections + 20'000 < cuckoo::Index<>::kMostNumbers);

Finding WithoutConnection(Event event) {
  if (CanOpen(event)) return {PacketState::kNew, 0, true};
  return {event == Event::kUntracked ? PacketState::kUntracked : PacketState::kInvalid};
}

}  // namespace

template <typename Family>
ConnectionTable<Family>::ConnectionTable(Reclaimer& reclaimer, uint32_t capacity, Counts& counts)
    : digest_(SecretSeed()),
      records_(RecordsFor(capacity)),
      index_(capacity, records_.size()),
      reclaimer_(reclaimer),
      counts_(counts),
      capacity_(capacity),
      released_(records_.size()),
      yielding_(records_.size() / 64 + 1) {}

template <typename Family>
uint32_t ConnectionTable<Family>::Find(const Key& key, uint64_t digest) const {
  return index_.Find(digest, [&](uint32_t number) { return records_[number].key == key; });
}

template <typename Family>
Finding ConnectionTable<Family>::Examine(const Sighting<Family>& packet, uint64_t digest,
                                         const Moment& moment, bool for_real) const {
  const uint32_t number = packet.event <= Event::kError ? Find(packet.key, digest) : 0;
  Record<Family>& record = records_[number];
  Progress progress = record.progress.load(std::memory_order_acquire);  // Pairs with the exchange.
  while (progress.is_open()) {
    const Ticks seen = record.seen.load(std::memory_order_relaxed);
    if (moment.HasExpired(progress, seen)) break;
    if (packet.event == Event::kError) return {PacketState::kRelated, number};
    const Step step = Advance(progress, packet.event, packet.side);
    if (for_real && step.refreshes && Since(seen, moment.now) > 0)
      record.seen.store(moment.now, std::memory_order_relaxed);
    // It fails only if another thread has got on.
    if (for_real && step.next != progress &&
        !record.progress.compare_exchange_strong(progress, step.next, std::memory_order_acq_rel)) {
      continue;
    }
    if (!step.next.is_open() && CanOpen(packet.event)) break;
    return {step.state, number};
  }
  return WithoutConnection(packet.event);
}

template <typename Family>
std::optional<Connection<Family>> ConnectionTable<Family>::Read(uint32_t number,
                                                                const Moment& moment) const {
  const Record<Family>& record = records_[number];
  const Progress progress = record.progress.load(std::memory_order_acquire);  // As in Examine.
  const Ticks seen = record.seen.load(std::memory_order_relaxed);
  if (!progress.is_open() || moment.HasExpired(progress, seen)) return std::nullopt;
  return Connection<Family>{record.key, progress, seen};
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
bool ConnectionTable<Family>::Insert(const Connection<Family>& connection, uint64_t digest) {
  const bool reuses = reused_ != safe_;
  const uint32_t number = reuses ? released_[reused_ % released_.size()] : fresh_;
  if (number == records_.size()) return false;
  // The index publishes all of this.
  Record<Family>& record = records_[number];
  record.key = connection.key;
  record.seen.store(connection.seen, std::memory_order_relaxed);
  record.progress.store(connection.progress, std::memory_order_relaxed);
  for (auto& verdict : record.verdicts) verdict.store(cuckoo::kAbsent, std::memory_order_relaxed);
  if (!index_.Insert(digest, number)) {
    record.progress.store({}, std::memory_order_relaxed);
    return false;
  }
  reuses ? ++reused_ : ++fresh_;
  newest_ = number;
  ++size_;
  MarkYielding(number, !connection.progress.Has(Progress::kSettled));
  return true;
}

template <typename Family>
bool ConnectionTable<Family>::Open(const Sighting<Family>& packet, uint64_t digest,
                                   const Moment& moment) {
  const uint32_t earlier = Find(packet.key, digest);
  if (earlier != 0 && Tidy(earlier, moment)) return true;
  const bool has_room = size_ < capacity_;
  const bool opened =
      (has_room || Evict()) && Insert({packet.key, Progress::Opened(packet), moment.now}, digest);
  // What has expired was oldest, and so lay just ahead of the hand.
  if (opened && has_room && newest_ - (hand_ < fresh_ ? hand_ : 0) <= capacity_ / 8 + 1)
    hand_ = newest_ + 1;
  ++(opened ? counts_.opened : counts_.refused);
  return opened;
}

template <typename Family>
bool ConnectionTable<Family>::Restore(const Connection<Family>& connection) {
  const uint64_t digest = Digest(connection.key);
  if (Find(connection.key, digest) != 0) return true;
  const bool has_room =
      size_ < capacity_ || (connection.progress.Has(Progress::kSettled) && Evict());
  return has_room && Insert(connection, digest);
}

template <typename Family>
void ConnectionTable<Family>::Unlink(uint32_t number) {
  index_.Erase(Digest(records_[number].key), number);
  MarkYielding(number, false);
  released_[given_++ % released_.size()] = number;
  --size_;
}

template <typename Family>
void ConnectionTable<Family>::Remove(uint32_t number) {
  // A reader's exchange fails on this, and so cannot bring the connection back.
  records_[number].progress.store({}, std::memory_order_relaxed);
  Unlink(number);
}

template <typename Family>
bool ConnectionTable<Family>::RemoveIfStill(uint32_t number, Progress progress) {
  if (!records_[number].progress.compare_exchange_strong(progress, {}, std::memory_order_relaxed))
    return false;
  Unlink(number);
  return true;
}

template <typename Family>
bool ConnectionTable<Family>::Tidy(uint32_t number, const Moment& moment) {
  const Record<Family>& record = records_[number];
  while (true) {
    const Progress progress = record.progress.load(std::memory_order_acquire);  // As in Examine.
    if (progress.phase == Phase::kFree) return false;
    if (progress.is_open() &&
        !moment.HasExpired(progress, record.seen.load(std::memory_order_relaxed))) {
      return true;
    }
    if (RemoveIfStill(number, progress)) counts_.expired += progress.is_open() ? 1 : 0;
  }
}

template <typename Family>
void ConnectionTable<Family>::Tidy(uint32_t first, uint32_t end, const Moment& moment) {
  // Most are far from their limits. By phase, the least that any has:
  std::array<int32_t, static_cast<size_t>(Phase::kOther) + 1> safe{INT32_MAX, INT32_MIN};
  for (size_t phase = static_cast<size_t>(Phase::kSynSent); phase < safe.size(); ++phase)
    safe[phase] = moment.limits.Of({static_cast<Phase>(phase)});
  for (uint32_t number = first; number < end; ++number) {
    const Record<Family>& record = records_[number];
    const Phase phase = record.progress.load(std::memory_order_relaxed).phase;
    if (Since(record.seen.load(std::memory_order_relaxed), moment.now) >
        safe[static_cast<size_t>(phase)]) {
      Tidy(number, moment);
    }
  }
}

template <typename Family>
void ConnectionTable<Family>::MarkYielding(uint32_t number, bool yields) {
  uint64_t& word = yielding_[number / 64];
  if (((word >> number % 64 & 1) != 0) == yields) return;
  word ^= uint64_t{1} << number % 64;
  yields ? ++yielding_count_ : --yielding_count_;
}

template <typename Family>
std::optional<Progress> ConnectionTable<Family>::FindYielding() {
  while (yielding_count_ != 0) {
    if (hand_ >= fresh_) hand_ = 0;
    const uint64_t ahead = yielding_[hand_ / 64] >> hand_ % 64;
    if (ahead == 0) {
      hand_ = (hand_ / 64 + 1) * 64;
      continue;
    }
    hand_ += std::countr_zero(ahead);
    const Progress progress = records_[hand_].progress.load(std::memory_order_relaxed);
    if (!progress.Has(Progress::kSettled)) return progress;
    MarkYielding(hand_, false);
  }
  return std::nullopt;
}

template <typename Family>
bool ConnectionTable<Family>::Evict() {
  while (const std::optional<Progress> progress = FindYielding()) {
    if (!RemoveIfStill(hand_, *progress)) continue;
    counts_.evicted += progress->is_open() ? 1 : 0;
    // The next to yield are most likely the records that follow.
    constexpr uint32_t kAhead = 8;
    if (hand_ + kAhead < fresh_) index_.FetchFirst(Digest(records_[hand_ + kAhead].key));
    ++hand_;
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
  if (size_ != 0) co_await released_.Touch(pacer, end, begin);
}

template <typename Family>
size_t ConnectionTable<Family>::bytes() const {
  return sizeof(*this) + records_.bytes() + index_.bytes() + released_.bytes() + yielding_.bytes();
}

template class ConnectionTable<Ipv4>;
template class ConnectionTable<Ipv6>;

}  // namespace roost::track
