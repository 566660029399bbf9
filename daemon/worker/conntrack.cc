// Finds each packet's connection or pin, and each later fragment's first.
#include "daemon/worker/stages.h"

namespace roost {
namespace {

// While only pins are kept, other packets are looked up just to see a connection end.
template <typename Family>
uint32_t ClosingIn(const Burst<Family>& burst) {
  uint32_t closing = 0;
  for (size_t i = burst.size; i-- != 0;) {
    const PacketTraits& traits = burst.traits[i];
    closing += closing +
               static_cast<uint32_t>(traits.Has(PacketTraits::kHasTcpFlags) &
                                     ((traits.detail & (tcp_flag::kFin | tcp_flag::kReset)) != 0));
  }
  return closing;
}

}  // namespace

template <typename Family>
[[gnu::noinline]] void FindFirstFragments(Burst<Family>& burst) {
  const track::FragmentTable& fragments = burst.snapshot->connections->fragments;
  for (const size_t i : Bits(burst.odd & ~burst.unsound)) {
    PacketTraits& traits = burst.traits[i];
    if (!traits.Has(PacketTraits::kFragment)) continue;
    burst.datagrams[i] = fragments.Digest(burst.Packet(i), burst.keys[i]);
    if (!traits.Has(PacketTraits::kLaterFragment)) {
      burst.first_fragments |= 1U << i;
      continue;
    }
    burst.later_fragments |= 1U << i;
    const std::optional<track::FirstFragment>& first = burst.firsts[i] =
        fragments.Find(burst.datagrams[i], burst.now);
    if (!burst.tracked) continue;
    // One that could overwrite the TCP flags is not what its first showed.
    const bool overlaps = traits.Has(PacketTraits::kHidesDetail);
    if (first && first->fate != track::FirstFragment::Fate::kHeld)
      first->CopyTo(burst.keys[i], traits);
    if (!first || first->fate == track::FirstFragment::Fate::kHeld || overlaps)
      traits.state = PacketState::kInvalid;
  }
}

template <typename Family>
track::FirstFragment AsFirstFragment(const Burst<Family>& burst, size_t i,
                                     track::FirstFragment::Fate fate) {
  const FlowKey<Family>& key = burst.keys[i];
  const PacketTraits& traits = burst.traits[i];
  const PacketFacts facts = FactsOf<Family>(burst.Packet(i), traits);
  return {.seen = burst.now,
          .source_port = key.source_port,
          .destination_port = key.destination_port,
          .connection = burst.tracking.digest(i),
          .protocol = static_cast<uint8_t>(key.protocol),
          .flags = traits.flags,
          .dscp = traits.dscp,
          .detail = traits.detail,
          .state = traits.state,
          .fate = fate,
          .path = HasBit(burst.balanced, i) ? burst.paths[i] : PinPath{0},
          .length = facts.length.value_or(0),
          .hop_limit = facts.hop_limit.value_or(0),
          .icmp_code = facts.icmp_code.value_or(0)};
}

template <typename Family>
void Track(const Dataplane& dataplane, Burst<Family>& burst) {
  burst.examined = 0;
  if (!burst.tracked && !burst.snapshot->balances) return;
  uint32_t wanted = burst.all() & ~(burst.unsound | burst.discovery);
  if (!burst.tracked) {
    burst.first_fragments &= burst.balanced;
    burst.later_fragments &= burst.balanced;
    if (wanted != burst.balanced) wanted &= burst.balanced | ClosingIn(burst);
  }
  burst.examined = wanted & ~burst.later_fragments;
  if (burst.examined == 0) return;
  if (!std::exchange(burst.has_tuples, true)) {
    burst.tracking.Start(burst, burst.connections(), dataplane.isa, nullptr);
    burst.tracking.Advance(nullptr);
  }
  burst.tracking.Finish(burst.examined, {burst.now, burst.snapshot->limits},
                        burst.tracked ? track::Purpose::kConnection : track::Purpose::kPin);
  if (burst.assumed_state && burst.tracked) [[unlikely]]
    burst.tracking.Assume(0, *burst.assumed_state);
}

template void FindFirstFragments(Burst<Ipv4>&);
template void FindFirstFragments(Burst<Ipv6>&);
template track::FirstFragment AsFirstFragment(const Burst<Ipv4>&, size_t,
                                              track::FirstFragment::Fate);
template track::FirstFragment AsFirstFragment(const Burst<Ipv6>&, size_t,
                                              track::FirstFragment::Fate);
template void Track(const Dataplane&, Burst<Ipv4>&);
template void Track(const Dataplane&, Burst<Ipv6>&);

}  // namespace roost
