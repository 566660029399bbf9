#include "lib/classify/limiter.h"

#include "lib/formats/rules/limit_syntax.h"
#include "tests/unit/support.h"

namespace roost {
namespace {

using namespace std::chrono_literals;

// On a clock of its own.
class Limited {
 public:
  explicit Limited(std::string_view text, size_t workers = 1) : limiter_(Parse(text), workers) {
    Pacer pacer;
    limiter_.Reserve(pacer).RunNow();
  }

  template <typename Family = Ipv4>
  bool Passes(typename Family::Number source = 1, uint16_t size = 100, size_t worker = 0) {
    const FlowKey<Family> key = {Address<Family>::FromNumber(source)};
    return limiter_.Police(worker, 1, &key, &size, now) == 0;
  }

  int Burst(int packets, uint32_t source = 1, uint16_t size = 100) {
    int passed = 0;
    for (int i = 0; i < packets; ++i) passed += Passes(source, size) ? 1 : 0;
    return passed;
  }

  RuleCounts dropped() const { return limiter_.dropped(); }

 private:
  static Limit Parse(std::string_view text) {
    Words words(text);
    return Must(ParseLimit(words));
  }

  Limiter limiter_;

 public:
  Limiter::Time now = std::chrono::steady_clock::now();
};

TEST(Limiter, SmallPacketsDoNotStarveLargeOnesBelowTheRate) {
  for (const char* limit : {"100kbit", "100kbit per-source", "100kbit burst 1"}) {
    for (const uint16_t large : {1500, 9000}) {
      Limited limited(limit);
      for (int step = 0; step < 200; ++step, limited.now += 50ms)
        ASSERT_TRUE(limited.Passes(1, step % 20 == 0 ? large : 64)) << limit << " at " << step;
    }
  }
}

TEST(Limiter, HoldsItsRateOnAnyNumberOfWorkers) {
  struct Case {
    const char* limit;
    double packets_per_second;
  };
  for (const auto& [limit, rate] : {Case{"1pps", 1},
                                    {"1000pps", 1000},
                                    {"2mpps", 2e6},
                                    {"100kbit", 12.5},
                                    {"10mbit burst 1", 1250},
                                    {"40gbit", 5e6},
                                    {"1000pps per-source", 1000}}) {
    for (const size_t workers : {1, 2, 16}) {
      for (const double overload : {0.9, 1.3, 10.0}) {
        Limited limited(limit, workers);
        const double seconds = std::max(2.0, 200 / rate);
        const auto packets = static_cast<size_t>(std::min(rate * overload * seconds, 3e5));
        const std::chrono::duration<double> gap(1 / rate / overload);
        // The first burst is spent, so that a short run shows the rate.
        while (limited.Passes(1, 1000)) {
        }
        const Limiter::Time start = limited.now += 1ms;
        while (limited.Passes(1, 1000) && overload > 1) {
        }
        double passed = 0;
        for (size_t i = 0; i < packets; ++i) {
          limited.now = start + std::chrono::duration_cast<std::chrono::nanoseconds>(gap * (i + 1));
          passed += limited.Passes(1, 1000, i % workers) ? 1 : 0;
        }
        EXPECT_NEAR(passed / static_cast<double>(packets) * std::max(overload, 1.0), 1, 0.02)
            << limit << " on " << workers << " at " << overload;
      }
    }
  }
}

TEST(Limiter, ABurstIsWhatIdleTimeEarnsAndNoMore) {
  Limited limited("10pps burst 7");
  for (const auto idle : {0h, 1h, 24h, 24h * 3650}) {
    limited.now += idle;
    EXPECT_EQ(limited.Burst(20), 7);
  }
  EXPECT_EQ(limited.dropped().packets, 4 * 13);
  EXPECT_EQ(limited.dropped().bytes, 4 * 1300);

  Limited fast("1000gbit burst 3000");
  fast.now += 24h * 365;
  EXPECT_EQ(fast.Burst(20, 1, 1000), 3);
}

TEST(Limiter, AFullPacketPassesABurstThatIsSmaller) {
  Limited limited("8kbit burst 100");
  EXPECT_EQ(limited.Burst(3, 1, 9000), 1);
  limited.now += 9s;
  EXPECT_EQ(limited.Burst(3, 1, 9000), 1);
}

TEST(Limiter, ASourceIsAnAddressOrASlash64) {
  Limited limited("1pps per-source");
  const Uint128 subnet = Uint128{1} << 64;
  EXPECT_TRUE(limited.Passes(1) && limited.Passes(2) && limited.Passes<Ipv6>(subnet) &&
              limited.Passes<Ipv6>(2 * subnet));
  EXPECT_FALSE(limited.Passes(1) || limited.Passes<Ipv6>(subnet + 5));
}

TEST(Limiter, SpoofedSourcesShareOneBucketAndKnownOnesKeepTheirs) {
  Limited limited("10pps burst 2 per-source");
  uint32_t spoofed = 1000;
  const auto flood = [&](int packets) {
    int passed = 0;
    for (int i = 0; i < packets; ++i) passed += limited.Passes(++spoofed) ? 1 : 0;
    return passed;
  };
  ASSERT_EQ(limited.Burst(1, 7), 1);
  EXPECT_NEAR(flood(2'000'000), Limiter::kSources, 3);
  for (int i = 0; i < 5; ++i) {
    limited.now += 5s;
    EXPECT_EQ(flood(10'000), 2);
    EXPECT_EQ(limited.Burst(5, 7), 2);
  }
  limited.now += 10s;
  EXPECT_EQ(flood(10'000), 10'000);
}

// As TCP sends: a window at once, and after its loss nothing until a timer has run out.
TEST(Limiter, WhatHasBeenDroppedMakesUpForAPauseButNotForIdleness) {
  using std::chrono::milliseconds;
  constexpr uint64_t kBytesEachSecond = 1'000'000;
  Limiter limiter({8 * kBytesEachSecond, true}, 1);
  const FlowKey<Ipv4> key = {};
  const uint16_t size = 1000;
  Limiter::Time now = std::chrono::steady_clock::now();
  const auto flood_after = [&](milliseconds pause) {
    now += pause;
    uint64_t passed = 0;
    while (limiter.Police(0, 1, &key, &size, now) == 0) passed += size;
    return static_cast<double>(passed) / kBytesEachSecond;
  };
  EXPECT_NEAR(flood_after(milliseconds(0)), 0.05, 0.002);
  EXPECT_NEAR(flood_after(milliseconds(210)), 0.21, 0.002);
  EXPECT_NEAR(flood_after(milliseconds(420)), 0.42, 0.002);
  EXPECT_NEAR(flood_after(milliseconds(800)), 0.05, 0.002);
}

}  // namespace
}  // namespace roost
