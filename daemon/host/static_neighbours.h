// Neighbours that an operator has stated. They are stored, and outlast their port's removal. Those
// that are permanent in Linux come second to them, and are not stored.
#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "daemon/host/neighbours.h"
#include "daemon/tables/transactions.h"

namespace roost {

struct StaticNeighbours {
  using Key = std::pair<std::string, IpAddress>;

  Task<> Export(Journal& journal) const;

  // Without a MAC address it removes Linux's entry.
  Status SetFromLinux(const Neighbours::Key& key, const std::optional<MacAddress>& mac);

  // For an interface that has come or gone. Hold the transactions' lock.
  void Join(InterfaceId interface);
  void Leave(InterfaceId interface);

  void FollowRenames(const Renames& renames);

  // After its TAP has gone.
  void ForgetFromLinux(InterfaceId interface);

  // Gives the neighbour what is stated of it, or has it asked for anew.
  void Refresh(const Neighbours::Key& key);

  const Interfaces& interfaces;
  Neighbours& neighbours;
  std::map<Key, MacAddress> entries;
  std::map<Neighbours::Key, MacAddress> from_linux;
  std::set<Neighbours::Key> pinned;  // The entries that are in force.
};

class NeighbourChange : public Change {
 public:
  // With `replace`, the entries become exactly those staged.
  NeighbourChange(StaticNeighbours& statics, bool replace) : statics_(statics), replace_(replace) {}
  ~NeighbourChange() override;

  // Without a MAC address it removes the entry, static or learned.
  void Stage(const Delta::NeighbourRow& row) { staged_[{row.dev, row.address}] = row.mac; }

  Task<Status> Prepare() override;
  Task<> Record(Journal& journal) override;
  void Publish() override;

 private:
  std::optional<Neighbours::Key> OnPort(const StaticNeighbours::Key& key) const;

  StaticNeighbours& statics_;
  bool replace_;
  std::map<StaticNeighbours::Key, std::optional<MacAddress>> staged_;
  std::vector<Neighbours::Key> reserved_;
};

}  // namespace roost
