#include "lib/net/lacp.h"

#include <algorithm>
#include <cstring>

namespace roost {
namespace {

constexpr std::chrono::seconds kLacpPeriod{1};
constexpr std::chrono::seconds kLacpTimeout = 3 * kLacpPeriod;

// A message is a subtype, a version, and then fields that each start with a type and a length.
constexpr size_t kSlowMessageSize = 110;
constexpr uint8_t kLacpSubtype = 1;
constexpr uint8_t kMarkerSubtype = 2;
constexpr size_t kActorField = 2;
constexpr size_t kPartnerField = 22;
constexpr size_t kCollectorField = 42;
constexpr uint8_t kEndFieldSize = 20;
static_assert(sizeof(LacpEnd) == 15);

bool IsSameLacpPort(const LacpEnd& a, const LacpEnd& b) {
  return std::memcmp(&a, &b, offsetof(LacpEnd, state)) == 0 &&
         a.Has(LacpEnd::kAggregates) == b.Has(LacpEnd::kAggregates);
}

// A port that does not aggregate makes a bond only by itself.
bool IsSameAggregator(const LacpEnd& a, const LacpEnd& b) {
  if (!a.Has(LacpEnd::kAggregates) || !b.Has(LacpEnd::kAggregates)) return IsSameLacpPort(a, b);
  return std::memcmp(&a, &b, offsetof(LacpEnd, port_priority)) == 0;
}

Datagram LacpMessageOf(const Lacp::Member& member) {
  Datagram message(kSlowMessageSize);
  const auto start = [&](size_t at, uint8_t type, uint8_t size) {
    message[at] = type;
    message[at + 1] = size;
    return &message[at + 2];
  };
  start(0, kLacpSubtype, 1);
  StoreRaw(start(kActorField, 1, kEndFieldSize), member.actor);
  StoreRaw(start(kPartnerField, 2, kEndFieldSize), member.partner.value_or(LacpEnd{}));
  start(kCollectorField, 3, 16);
  return message;
}

}  // namespace

Lacp::Lacp(const MacAddress& system, uint16_t key, size_t members) : members_(members) {
  for (size_t i = 0; i < members; ++i) {
    LacpEnd& actor = members_[i].actor;
    actor.system_priority = UINT16_MAX;
    actor.system = system;
    actor.key = key;
    actor.port_priority = UINT8_MAX;
    actor.port = i + 1;
  }
}

void Lacp::SetLink(size_t member, bool link, bool in_service) {
  Member& changed = members_[member];
  changed.must_speak |= link && !changed.link;
  changed.link = link;
  changed.in_service = in_service;
  if (!link) changed.partner.reset();
}

Datagram Lacp::Receive(size_t member, Bytes body, Time now) {
  Member& hearer = members_[member];
  if (body.size() < kCollectorField || !hearer.link) return {};
  if (body[0] == kMarkerSubtype && body[kActorField] == 1) {
    Datagram answer(body.begin(), body.end());
    answer.resize(kSlowMessageSize);
    answer[kActorField] = 2;
    return answer;
  }
  if (body[0] != kLacpSubtype) return {};
  const auto partner = LoadRaw<LacpEnd>(&body[kActorField + 2]);
  const auto view = LoadRaw<LacpEnd>(&body[kPartnerField + 2]);
  const bool knows_us = IsSameLacpPort(view, hearer.actor);
  constexpr uint8_t kTold = LacpEnd::kActive | LacpEnd::kShortTimeout | LacpEnd::kInSync;
  hearer.must_speak |= !knows_us || ((view.state ^ hearer.actor.state) & kTold) != 0 ||
                       !hearer.partner || !IsSameLacpPort(*hearer.partner, partner);
  hearer.partner = partner;
  hearer.partner_agrees =
      partner.Has(LacpEnd::kInSync) && (knows_us || !partner.Has(LacpEnd::kAggregates));
  hearer.heard = now;
  return {};
}

// A member that hears its own bond is looped back.
bool Lacp::CanJoin(const Member& member, Time now) const {
  return member.in_service && member.partner && member.partner->system != member.actor.system &&
         now - member.heard < kLacpTimeout;
}

std::vector<std::pair<size_t, Datagram>> Lacp::Advance(Time now) {
  const auto is_selected = [&](const Member& member) {
    return chosen_ && CanJoin(member, now) && IsSameAggregator(*member.partner, *chosen_);
  };
  // The partner stays while any of its links does.
  if (std::ranges::none_of(members_, is_selected)) {
    const auto first =
        std::ranges::find_if(members_, [&](const Member& member) { return CanJoin(member, now); });
    chosen_ = first == members_.end() ? std::nullopt : first->partner;
  }

  std::vector<std::pair<size_t, Datagram>> messages;
  for (Member& member : members_) {
    if (now - member.heard >= 2 * kLacpTimeout) member.partner.reset();
    const bool collects = is_selected(member) && member.partner_agrees;
    const uint8_t state =
        LacpEnd::kActive | LacpEnd::kShortTimeout | LacpEnd::kAggregates |
        (is_selected(member) ? LacpEnd::kInSync : 0) | (collects ? LacpEnd::kCollecting : 0) |
        (collects && member.partner->Has(LacpEnd::kCollecting) ? LacpEnd::kDistributing : 0) |
        (!member.partner ? LacpEnd::kDefaulted : 0) |
        (member.partner && now - member.heard >= kLacpTimeout ? LacpEnd::kExpired : 0);
    member.must_speak |= std::exchange(member.actor.state, state) != state;
    constexpr double kMostEachSecond = 3;
    if (!member.link || (!member.must_speak && now - member.spoke < kLacpPeriod) ||
        !member.allowance.Take(kMostEachSecond, kMostEachSecond, now)) {
      continue;
    }
    member.must_speak = false;
    member.spoke = now;
    messages.emplace_back(&member - members_.data(), LacpMessageOf(member));
  }
  return messages;
}

}  // namespace roost
