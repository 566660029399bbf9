// DPDK's rte_acl, over the 5-tuple.
#pragma once

#include <rte_acl.h>

#include <algorithm>
#include <memory>

#include "tools/bench/harness.h"
#include "tools/bench/peer_heap.h"
#include "tools/bench/rule_input.h"

namespace roost::bench {

template <typename Family>
class RteAcl {
 public:
  // `rules` are in priority order. A lookup gives a rule's place among them, from 1.
  Status Build(const RuleList& rules) {
    const size_t before = PeerBytesInUse();
    const rte_acl_param parameters = {"rules", PeerSocket(), sizeof(AclRule),
                                      static_cast<uint32_t>(rules.size())};
    context_.reset(rte_acl_create(&parameters));
    if (!context_) return Failed("rte_acl has no memory");
    for (size_t i = 0; i < rules.size(); ++i) {
      const AclRule rule = Convert(rules[i].match, i);
      if (rte_acl_add_rules(context_.get(), reinterpret_cast<const rte_acl_rule*>(&rule), 1) != 0) {
        return Failed("rte_acl refused rule {}", rules[i].priority);
      }
    }
    const rte_acl_config settings = Settings();
    if (rte_acl_build(context_.get(), &settings) != 0)
      return Failed("rte_acl cannot build these rules");
    bytes_ = PeerBytesInUse() - before;
    return OkStatus();
  }

  // Tries each method that the processor and EAL's limit on vectors allow.
  void UseFastest(std::span<const FlowKey<Family>> keys) {
    uint32_t results[kBurst];
    const Contender trial = InBursts(
        "", keys.size(), [&](size_t first) { Classify(Fetching(&keys[first]), kBurst, results); });
    std::pair fastest = {1e9, RTE_ACL_CLASSIFY_SCALAR};
    for (const auto method : {RTE_ACL_CLASSIFY_SCALAR, RTE_ACL_CLASSIFY_SSE, RTE_ACL_CLASSIFY_AVX2,
                              RTE_ACL_CLASSIFY_AVX512X16, RTE_ACL_CLASSIFY_AVX512X32}) {
      for (int run = 0; run < 3 && Use(method); ++run)
        fastest = std::min(fastest, {trial.run(), method});
    }
    Use(fastest.second);
  }

  // A Key starts with a FlowKey.
  template <typename Key>
  void Classify(const Key* keys, size_t count, uint32_t* results) const {
    const uint8_t* pointers[kBurst];
    for (size_t i = 0; i < count; ++i) pointers[i] = BytesOf(keys[i]).data();
    rte_acl_classify(context_.get(), pointers, results, count, 1);
  }

  size_t bytes() const { return bytes_; }

 private:
  static constexpr uint8_t kWords = Family::kBits / 32;
  static constexpr uint8_t kFields = 3 + 2 * kWords;

  struct AclRule {
    rte_acl_rule_data data;
    rte_acl_field fields[kFields];
  };

  bool Use(enum rte_acl_classify_alg method) {
    return rte_acl_set_ctx_classify(context_.get(), method) == 0;
  }

  // The protocol must come first, and the two ports share an input word.
  static rte_acl_config Settings() {
    rte_acl_config settings = {.num_categories = 1, .num_fields = kFields};
    settings.defs[0] = {RTE_ACL_FIELD_TYPE_BITMASK, 1, 0, 0, offsetof(FlowKey<Family>, protocol)};
    for (uint8_t i = 1; i <= 2 * kWords; ++i)
      settings.defs[i] = {RTE_ACL_FIELD_TYPE_MASK, 4, i, i, 4U * (i - 1)};
    settings.defs[kFields - 2] = {RTE_ACL_FIELD_TYPE_RANGE, 2, kFields - 2, kFields - 2,
                                  offsetof(FlowKey<Family>, source_port)};
    settings.defs[kFields - 1] = {RTE_ACL_FIELD_TYPE_RANGE, 2, kFields - 1, kFields - 2,
                                  offsetof(FlowKey<Family>, destination_port)};
    return settings;
  }

  static AclRule Convert(const Match& match, size_t place) {
    AclRule rule = {
        {1, static_cast<int32_t>(RTE_ACL_MAX_PRIORITY - place), static_cast<uint32_t>(place + 1)}};
    rte_acl_field* field = rule.fields;
    field->value.u8 = match.protocol.value_or(0);
    field++->mask_range.u8 = match.protocol ? 0xff : 0;
    for (const auto& stated : {match.from, match.to}) {
      const Prefix<Family> prefix = stated.value_or(IpPrefix()).template As<Family>();
      for (int word = 0; word < kWords; ++word, ++field) {
        field->value.u32 = LoadBig<uint32_t>(&prefix.address.bytes[4 * word]);
        field->mask_range.u32 = std::clamp(prefix.length - 32 * word, 0, 32);
      }
    }
    for (const auto& ports : {match.sport, match.dport}) {
      field->value.u16 = ports.value_or(PortRange()).first;
      field++->mask_range.u16 = ports.value_or(PortRange()).last;
    }
    return rule;
  }

  std::unique_ptr<rte_acl_ctx, void (*)(rte_acl_ctx*)> context_{nullptr, rte_acl_free};
  size_t bytes_ = 0;
};

}  // namespace roost::bench
