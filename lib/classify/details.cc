#include "lib/classify/details.h"

#include "lib/base/memory.h"

namespace roost {
namespace {

void JoinSpans(std::vector<Test::Span>& spans) {
  std::ranges::sort(spans, {}, &Test::Span::first);
  std::vector<Test::Span> joined;
  for (const Test::Span& span : spans) {
    if (joined.empty() || span.first > joined.back().last) joined.push_back(span);
    joined.back().last = std::max(joined.back().last, span.last);
  }
  spans = std::move(joined);
}

Test TestOf(const Clause& clause, const Details::Names& names) {
  Test test = {clause.field, clause.negated, clause.or_absent, clause.self, NeedsOf(clause.field)};
  std::vector<Test::Span>& numbers = test.spans[0];
  for (const PortRange& range : clause.numbers) numbers.push_back({range.first, range.last});
  for (uint32_t flags = 0; clause.flags && flags <= UINT8_MAX; ++flags) {
    if ((flags & clause.flags->mask) == clause.flags->set) numbers.push_back({flags, flags});
  }
  for (const IpPrefix& prefix : clause.prefixes) {
    WithFamily(prefix.is_v6(), [&](auto family) {
      test.spans[prefix.is_v6()].push_back(
          {prefix.address.As(family).number(), prefix.As(family).Last().number()});
    });
  }
  for (std::vector<Test::Span>& spans : test.spans) JoinSpans(spans);
  if (clause.self) test.needs |= kReadsFacts;
  if (!clause.set.empty()) {
    test.set = names.set(clause.set);
    test.needs |= kVaries | kReadsSet;
  }
  return test;
}

// At most a /64, which every view of the index holds alike.
template <typename Family>
IpPrefix PrefixOver(Uint128 first, Uint128 last) {
  const auto address = Address<Family>::FromNumber(first);
  int length = std::min(Family::kBits, 64);
  while (Prefix<Family>::Of(address, length).Last().number() < last) --length;
  return Prefix<Family>::Of(address, length);
}

// A field has a plain match or a list, and never both.
template <typename Family>
Match HullOf(Match hull, const std::vector<Test>& tests) {
  for (const Test& test : tests) {
    const bool of_address = test.field == Field::kFrom || test.field == Field::kTo;
    const std::vector<Test::Span>& spans = test.spans[of_address && Family::kIsV6];
    if (test.negated || spans.empty()) continue;
    const Uint128 first = spans.front().first;
    const Uint128 last = spans.back().last;
    const PortRange ports = {static_cast<uint16_t>(first), static_cast<uint16_t>(last)};
    if (of_address)
      (test.field == Field::kFrom ? hull.from : hull.to) = PrefixOver<Family>(first, last);
    if (test.field == Field::kSport) hull.sport = ports;
    if (test.field == Field::kDport) hull.dport = ports;
    if (!hull.protocol) hull.protocol = ProtocolOf<Family>(test.field);
  }
  return hull;
}

}  // namespace

StatusOr<std::shared_ptr<const Details>> Details::Of(const Rule& rule, const Names& names,
                                                     size_t workers) {
  if (rule.clauses.empty() && !rule.limit && rule.comment.empty()) return nullptr;
  const memory::Meter meter;
  auto details = std::make_shared<Details>();
  details->clauses = rule.clauses;
  details->limit = rule.limit;
  details->comment = rule.comment;
  for (Clause& clause : details->clauses) {
    for (const std::string& name : std::exchange(clause.ports, {})) {
      ASSIGN_OR_RETURN(const InterfaceId port, names.port(name));
      clause.numbers.push_back({port, port});
    }
    details->needs |= details->tests.emplace_back(TestOf(clause, names)).needs;
  }
  ForBothFamilies([&]<typename Family>(Family) {
    if (rule.AppliesTo(Family::kIsV6))
      details->hulls[Family::kIsV6] = HullOf<Family>(rule.match, details->tests);
  });
  if (rule.limit) details->limiter = std::make_unique<Limiter>(*rule.limit, workers);
  details->bytes = std::max<int64_t>(0, meter.bytes());
  return details;
}

}  // namespace roost
