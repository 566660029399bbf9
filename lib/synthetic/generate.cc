#include "lib/synthetic/generate.h"

#include <algorithm>
#include <array>

namespace roost::synthetic {
namespace {

template <typename T, size_t N>
T Pick(const std::array<T, N>& choices, Random& random) {
  return choices[random.Below(N)];
}

template <typename Family>
Address<Family> GlobalAddress(Random& random) {
  Address<Family> address = AnyAddress<Family>(random);
  if constexpr (Family::kIsV6) {
    address.bytes[0] = Pick(std::array<uint8_t, 5>{0x20, 0x24, 0x26, 0x28, 0x2a}, random);
    address.bytes[1] = random.Below(16);
  } else {
    do {
      address.bytes[0] = 1 + random.Below(223);
    } while (address.bytes[0] == 10 || address.bytes[0] == 127 || address.bytes[0] == 169);
  }
  return address;
}

}  // namespace

template <typename Family>
std::vector<Prefix<Family>> InternetLikePrefixes(size_t count, Random& random) {
  constexpr std::array kV4 = {24, 24, 24, 24, 24, 24, 24, 24, 24, 24, 23, 23, 22, 22, 21, 20};
  constexpr std::array kV6 = {48, 48, 48, 48, 48, 48, 48, 48, 48, 47, 46, 44, 44, 40, 40, 36};
  std::vector<Prefix<Family>> prefixes;
  while (prefixes.size() < count) {
    for (size_t missing = count - prefixes.size(); missing > 0;) {
      // An allocation, and more specific routes near its start.
      const int length = Family::kIsV6 ? 29 + 3 * random.Below(2) : 16 + random.Below(4);
      const auto block = Prefix<Family>::Of(GlobalAddress<Family>(random), length);
      const auto busy = Prefix<Family>::Of(block.address, Family::kIsV6 ? 39 : length);
      prefixes.push_back(block);
      --missing;
      for (size_t inner = random.Below(Family::kIsV6 ? 14 : 30); inner > 0 && missing > 0;
           --inner, --missing) {
        prefixes.push_back(
            Prefix<Family>::Of(AddressIn(busy, random), Pick(Family::kIsV6 ? kV6 : kV4, random)));
      }
    }
    std::ranges::sort(prefixes);
    prefixes.erase(std::ranges::unique(prefixes).begin(), prefixes.end());
  }
  return prefixes;
}

template <typename Family>
std::vector<StoredRule> FirewallLikeRules(size_t count, Random& random) {
  std::vector<Address<Family>> around(count / 8 + 2);
  for (Address<Family>& address : around) address = GlobalAddress<Family>(random);
  return FirewallLikeRules<Family>(count, around, random);
}

template <typename Family>
std::vector<StoredRule> FirewallLikeRules(size_t count, std::span<const Address<Family>> around,
                                          Random& random) {
  constexpr std::array kV4 = {0, 8, 16, 22, 24, 24, 28, 32, 32, 32};
  constexpr std::array kV6 = {0, 29, 32, 48, 48, 56, 64, 64, 96, 128};
  std::vector<Prefix<Family>> sites;
  for (const Address<Family>& address : around)
    sites.push_back(Prefix<Family>::Of(address, Family::kIsV6 ? 44 : 20));
  const auto prefix = [&] {
    return Prefix<Family>::Of(AddressIn(sites[random.Below(sites.size())], random),
                              Pick(Family::kIsV6 ? kV6 : kV4, random));
  };
  const auto ports = [&](uint32_t percent_any) -> std::optional<PortRange> {
    if (random.Below(100) < percent_any) return std::nullopt;
    const uint16_t first = random.Below(10'000);
    if (random.Below(4) != 0) return PortRange{first, first};
    return PortRange{first, static_cast<uint16_t>(first + random.Below(50'000))};
  };

  std::vector<StoredRule> rules(count);
  for (size_t i = 0; i < count; ++i) {
    StoredRule& rule = rules[i];
    rule.priority = i + 1;
    rule.decision.verdict = random.Below(4) == 0 ? Verdict::kDrop : Verdict::kAccept;
    // A rule that is wide on both sides would hide most of those after it.
    do {
      rule.match.from = prefix();
      rule.match.to = prefix();
    } while (rule.match.from->length + rule.match.to->length < Family::kBits * 3 / 4);
    if (random.Below(8) == 0) continue;
    rule.match.protocol = random.Below(3) == 0 ? protocol::kUdp : protocol::kTcp;
    rule.match.sport = ports(85);
    rule.match.dport = ports(25);
  }
  return rules;
}

template std::vector<Prefix<Ipv4>> InternetLikePrefixes(size_t, Random&);
template std::vector<Prefix<Ipv6>> InternetLikePrefixes(size_t, Random&);
template std::vector<StoredRule> FirewallLikeRules<Ipv4>(size_t, Random&);
template std::vector<StoredRule> FirewallLikeRules<Ipv6>(size_t, Random&);
template std::vector<StoredRule> FirewallLikeRules(size_t, std::span<const Address<Ipv4>>, Random&);
template std::vector<StoredRule> FirewallLikeRules(size_t, std::span<const Address<Ipv6>>, Random&);

}  // namespace roost::synthetic
