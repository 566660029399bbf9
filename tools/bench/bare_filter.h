// What the bare loop adds for rules and flows: rte_acl, rte_hash before it if there is one, and a
// packet and a byte counter for each rule.
#pragma once

#include "lib/base/bits.h"
#include "lib/classify/rule_set.h"
#include "lib/net/headers.h"
#include "tools/bench/flow_peers.h"
#include "tools/bench/rule_peer.h"

namespace roost::bench {

template <typename Family>
class BareFilter {
 public:
  // `flows` may be null.
  BareFilter(const RteAcl<Family>& acl, size_t rules, RteHash<Family>* flows)
      : acl_(acl), flows_(flows), counts_(rules + 1) {}

  void Take(size_t place, const IpHeader<Family>& ip) {
    uint32_t ports = 0;
    if (HasPorts(ip.protocol) && ip.packet_size() >= sizeof(ip) + sizeof(ports) && !IsFragment(ip))
      ports = LoadRaw<uint32_t>(&ip + 1);
    uint8_t* const key = keys_[place].bytes.data();
    std::memcpy(key, &ip.source, 2 * sizeof(ip.source));
    StoreRaw(key + 2 * sizeof(ip.source), uint64_t{ip.protocol} << 32 | ports);
    sizes_[place] = ip.packet_size();
  }

  void Count(size_t packets) {
    uint32_t rules[kBurst];
    if (flows_ == nullptr) {
      acl_.Classify(keys_, packets, rules);
    } else if (const uint32_t missed = flows_->Lookup(keys_, packets, rules); missed != 0) {
      Learn(missed, rules);
    }
    RuleCounts* const counts = counts_.data();
    for (size_t i = 0; i < packets; ++i) {
      ++counts[rules[i]].packets;
      counts[rules[i]].bytes += sizes_[i];
    }
  }

  // By a rule's place, from 1.
  const PageArray<RuleCounts>& counts() const { return counts_; }

 private:
  static bool IsFragment(const Ipv4Header& ip) {
    return (ip.fragment & (Ipv4Header::kMoreFragments | Ipv4Header::kOffset)) != 0;
  }
  static bool IsFragment(const Ipv6Header& /*ip*/) { return false; }

  [[gnu::noinline]] void Learn(uint32_t missed, uint32_t* rules) {
    PaddedKey<Family> keys[kBurst];
    uint32_t found[kBurst];
    size_t count = 0;
    for (const size_t i : Bits(missed)) keys[count++] = keys_[i];
    acl_.Classify(keys, count, found);
    count = 0;
    for (const size_t i : Bits(missed)) flows_->Put(keys_[i], rules[i] = found[count++]);
  }

  const RteAcl<Family>& acl_;
  RteHash<Family>* flows_;
  PageArray<RuleCounts> counts_;
  PaddedKey<Family> keys_[kBurst] = {};
  uint32_t sizes_[kBurst] = {};
};

}  // namespace roost::bench
