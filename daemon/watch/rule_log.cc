#include "daemon/watch/rule_log.h"

#include "daemon/base/log.h"
#include "lib/base/token_bucket.h"
#include "lib/formats/packets/summary.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost {

// Each worker has limited each rule already. This limit is for all together.
Task<> RuleLog::Run() {
  constexpr double kMostEachSecond = 50;
  Dataplane& dataplane = rules_.dataplane;
  TokenBucket allowance;
  TokenBucket notices;
  uint64_t told = 0;
  while (true) {
    co_await rules_.loop.Sleep(std::chrono::milliseconds(100));
    std::array<LoggedMatch, 8 * kBurst> matches;
    for (const LoggedMatch& match : std::span(matches).first(dataplane.logged.Pop(matches))) {
      if (!allowance.Take(kMostEachSecond, kMostEachSecond, Clock::now())) {
        ++over_limit_;
        continue;
      }
      const InterfaceId ingress = match.traits.ingress;
      const bool only_goes_on = match.continues && match.verdict == Verdict::kAccept;
      LogInfo(
          "{}: {} {} iif {} length {}", rules_.NameOf(match.priority),
          only_goes_on ? "continue" : ToString(match.verdict), Summarise(match.flow, match.traits),
          ingress == kHostInterface ? "host" : dataplane.interfaces.NameOf(ingress), match.length);
      co_await rules_.loop.Yield();
    }
    if (const uint64_t now = skipped(); now != told && notices.Take(1, 1, Clock::now()))
      LogInfo("rules with 'log': skipped {} lines", now - std::exchange(told, now));
  }
}

}  // namespace roost
