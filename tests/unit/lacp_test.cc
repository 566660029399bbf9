// Two bonds on each other's links. The system tests hold one against Open vSwitch.
#include "lib/net/lacp.h"

#include "tests/unit/support.h"

namespace roost {
namespace {

using std::chrono::milliseconds;

class Cabling {
 public:
  struct End {
    size_t bond;
    size_t member;
  };

  Cabling() {
    for (uint8_t number = 1; number <= 3; ++number)
      bonds.emplace_back(MacAddress{{2, 0, 0, 0, 0, number}}, 1, 2);
  }

  void Join(End a, End b) {
    wires.insert(wires.end(), {{a, b}, {b, a}});
    for (const End end : {a, b}) bonds[end.bond].SetLink(end.member, true, true);
  }

  void Run(milliseconds duration) {
    for (const Lacp::Time end = now_ + duration; now_ < end; now_ += milliseconds(20)) {
      for (size_t bond = 0; bond < bonds.size(); ++bond) {
        for (const auto& [member, message] : bonds[bond].Advance(now_))
          Carry({bond, member}, message);
      }
    }
  }

  std::vector<bool> Distributing(size_t bond) const {
    return {bonds[bond].member(0).distributes(), bonds[bond].member(1).distributes()};
  }

  std::vector<Lacp> bonds;
  std::vector<std::pair<End, End>> wires;
  size_t carried = 0;

 private:
  void Carry(End sender, Bytes message) {
    ++carried;
    for (const auto& [from, to] : wires) {
      if (from.bond == sender.bond && from.member == sender.member)
        bonds[to.bond].Receive(to.member, message, now_);
    }
  }

  Lacp::Time now_ = Lacp::Time(std::chrono::hours(1));
};

TEST(Lacp, AgreesAtOnceAndThenSpeaksEachSecond) {
  Cabling cabling;
  cabling.Join({0, 0}, {1, 1});
  cabling.Join({0, 1}, {1, 0});
  cabling.Run(milliseconds(600));
  EXPECT_EQ(cabling.Distributing(0), std::vector({true, true}));
  cabling.Run(milliseconds(2000));
  cabling.carried = 0;
  cabling.Run(milliseconds(60'000));
  EXPECT_EQ(cabling.carried, 4U * 60);
  EXPECT_EQ(cabling.Distributing(1), std::vector({true, true}));
}

TEST(Lacp, BothEndsLeaveALinkThatCarriesOnlyOneWay) {
  Cabling cabling;
  cabling.Join({0, 0}, {1, 0});
  cabling.Join({0, 1}, {1, 1});
  cabling.Run(milliseconds(2000));
  const auto cut = cabling.wires.back();
  cabling.wires.pop_back();
  cabling.Run(milliseconds(3100));
  for (const size_t bond : {0, 1})
    EXPECT_EQ(cabling.Distributing(bond), std::vector({true, false}));
  cabling.Run(milliseconds(10'000));
  cabling.wires.push_back(cut);
  cabling.Run(milliseconds(2000));
  for (const size_t bond : {0, 1}) EXPECT_EQ(cabling.Distributing(bond), std::vector({true, true}));
}

TEST(Lacp, KeepsToOnePartnerAndNeverToItself) {
  Cabling split;
  split.Join({0, 1}, {1, 0});
  split.Run(milliseconds(2000));
  split.Join({0, 0}, {2, 0});
  split.Run(milliseconds(5000));
  EXPECT_EQ(split.Distributing(0), std::vector({false, true}));
  EXPECT_EQ(split.Distributing(2), std::vector({false, false}));
  split.bonds[0].SetLink(1, false, true);
  split.Run(milliseconds(1000));
  EXPECT_EQ(split.Distributing(0), std::vector({true, false}));

  Cabling looped;
  looped.Join({0, 0}, {0, 1});
  looped.Run(milliseconds(5000));
  EXPECT_EQ(looped.Distributing(0), std::vector({false, false}));
}

TEST(Lacp, AnswersAMarkerAndNotItsAnswer) {
  Lacp bond({{2, 0, 0, 0, 0, 1}}, 1, 1);
  bond.SetLink(0, true, true);
  Datagram marker = {2, 1, 1, 16, 0, 7};
  marker.resize(110);
  const Datagram answer = bond.Receive(0, marker, {});
  marker[2] = 2;
  EXPECT_EQ(answer, marker);
  EXPECT_TRUE(bond.Receive(0, answer, {}).empty());
}

}  // namespace
}  // namespace roost
