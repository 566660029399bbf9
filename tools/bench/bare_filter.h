// What the bare loop adds for rules, flows and connections: rte_acl, rte_hash before it if there is
// one, and a packet and a byte counter for each rule.
#pragma once

#include <rte_cycles.h>

#include "lib/base/bits.h"
#include "lib/classify/rule_set.h"
#include "lib/net/headers.h"
#include "lib/track/tuple.h"
#include "tools/bench/flow_peers.h"
#include "tools/bench/rule_peer.h"

namespace roost::bench {

// Reads a burst's keys, and counts for the rules.
template <typename Family>
class BareKeys {
 public:
  explicit BareKeys(size_t rules) : counts_(rules + 1) {}

  void Take(size_t place, const IpHeader<Family>& ip) {
    uint32_t ports = 0;
    if (HasPorts(ip.protocol) && ip.packet_size() >= sizeof(ip) + sizeof(ports) && !IsFragment(ip))
      ports = LoadRaw<uint32_t>(&ip + 1);
    uint8_t* const key = keys_[place].bytes.data();
    std::memcpy(key, &ip.source, 2 * sizeof(ip.source));
    StoreRaw(key + 2 * sizeof(ip.source), uint64_t{ip.protocol} << 32 | ports);
    sizes_[place] = ip.packet_size();
  }

  std::vector<RuleCounts> RuleCounters() const {
    return {counts_.data() + 1, counts_.data() + counts_.size()};
  }

 protected:
  // A rule is known by its place, from 1.
  void CountFor(const uint32_t* rules, size_t packets) const {
    RuleCounts* const counts = counts_.data();
    for (size_t i = 0; i < packets; ++i) {
      ++counts[rules[i]].packets;
      counts[rules[i]].bytes += sizes_[i];
    }
  }

  // Calls take(packet, rule) for each.
  template <typename Take>
  void ClassifySome(const RteAcl<Family>& acl, uint32_t packets, const Take& take) const {
    PaddedKey<Family> keys[kBurst];
    uint32_t found[kBurst];
    size_t count = 0;
    for (const size_t i : Bits(packets)) keys[count++] = keys_[i];
    acl.Classify(keys, count, found);
    count = 0;
    for (const size_t i : Bits(packets)) take(i, found[count++]);
  }

  const PaddedKey<Family>* keys() const { return keys_; }

 private:
  static bool IsFragment(const Ipv4Header& ip) {
    return (ip.fragment & (Ipv4Header::kMoreFragments | Ipv4Header::kOffset)) != 0;
  }
  static bool IsFragment(const Ipv6Header& /*ip*/) { return false; }

  PageArray<RuleCounts> counts_;
  PaddedKey<Family> keys_[kBurst] = {};
  uint32_t sizes_[kBurst] = {};
};

template <typename Family>
class BareFilter : public BareKeys<Family> {
 public:
  // `flows` may be null.
  BareFilter(const RteAcl<Family>& acl, size_t rules, RteHash<Family>* flows)
      : BareKeys<Family>(rules), acl_(acl), flows_(flows) {}

  void Count(size_t packets) {
    uint32_t rules[kBurst];
    if (flows_ == nullptr) {
      acl_.Classify(this->keys(), packets, rules);
    } else if (const uint32_t missed = flows_->Lookup(this->keys(), packets, rules); missed != 0) {
      Learn(missed, rules);
    }
    this->CountFor(rules, packets);
  }

 private:
  [[gnu::noinline]] void Learn(uint32_t missed, uint32_t* rules) {
    this->ClassifySome(acl_, missed, [&](size_t i, uint32_t rule) {
      flows_->Put(this->keys()[i], rules[i] = rule);
    });
  }

  const RteAcl<Family>& acl_;
  RteHash<Family>* flows_;
};

// A hit is established, counts for the first rule, and stamps its connection. A miss goes to the
// other rules, and enters a key for each direction.
template <typename Family>
class BareTracker : public BareKeys<Family> {
 public:
  BareTracker(const RteAcl<Family>& acl, size_t rules, uint32_t connections)
      : BareKeys<Family>(1 + rules),
        acl_(acl),
        table_(2 * connections / 9 * 10 + 64, RteHash<Family>::kOneThread),
        stamps_(connections + 1) {}

  void Count(size_t packets) {
    uint32_t numbers[kBurst];
    uint32_t rules[kBurst];
    const uint32_t missed = table_.Lookup(this->keys(), packets, numbers);
    const auto now = static_cast<uint32_t>(rte_rdtsc() >> 24);
    for (size_t i = 0; i < packets; ++i) {
      stamps_[numbers[i]] = now;
      rules[i] = 1;
    }
    if (missed != 0) Open(missed, rules, now);
    this->CountFor(rules, packets);
  }

  void Clear() {
    table_.Clear();
    size_ = 0;
  }
  size_t size() const { return size_; }
  size_t bytes() const { return table_.bytes() + stamps_.bytes(); }

 private:
  [[gnu::noinline]] void Open(uint32_t missed, uint32_t* rules, uint32_t now) {
    this->ClassifySome(acl_, missed, [&](size_t i, uint32_t rule) {
      rules[i] = 1 + rule;
      const PaddedKey<Family>& key = this->keys()[i];
      const auto answer = PaddedKey<Family>::Of(track::Reversed(LoadRaw<FlowKey<Family>>(&key)));
      if (size_ + 1 < stamps_.size() && table_.Put(key, size_ + 1) && table_.Put(answer, size_ + 1))
        stamps_[++size_] = now;
    });
  }

  const RteAcl<Family>& acl_;
  RteHash<Family> table_;
  PageArray<uint32_t> stamps_;
  uint32_t size_ = 0;
};

}  // namespace roost::bench
