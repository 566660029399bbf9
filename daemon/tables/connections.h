// The connections' writer: it opens what workers ask for and what the appliance itself begins, and
// removes what has ended. The tables exist while a rule asks for a state, a route is balanced, or a
// record is in use.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "daemon/tables/generations.h"
#include "daemon/tables/transactions.h"

namespace roost {

// Of connections, as their openers sent them. What is left out matches all.
struct ConnectionFilter {
  bool Matches(const FlowTuple& tuple) const;

  std::optional<uint8_t> protocol;
  bool any_icmp = false;  // ICMP stands for ICMPv6 too.
  std::optional<IpPrefix> from;
  std::optional<IpPrefix> to;
};

// Of both families.
size_t ConnectionTableBytes(uint32_t capacity);

class Connections {
 public:
  Connections(Dataplane& dataplane, Generations& generations, Transactions& transactions,
              Loop& loop, const Config& config);

  // Makes the tables if there are none. Hold the transactions' lock until rules that track are
  // published.
  Status MakeTables();

  // Has the kernel supply the pages that the next openings need.
  Task<> TouchAhead();

  // Each runs for good.
  Task<> ServeOpenings();
  Task<> Sweep();

  // For a sound IP packet that the appliance sends. False if it would open a connection, and there
  // is no room.
  bool Admit(Bytes packet);

  // Returns how many it has removed, once no worker sees them. Their pins stay.
  Task<uint64_t> Remove(ConnectionFilter filter);

  Task<> UnpinIf(absl::FunctionRef<bool(PinPath)> goes);

  // Across a restart, while no worker runs. They log what fails.
  void Restore(const std::string& path);
  void Save(const std::string& path) const;

  // Null if there are none. A share keeps them across a pause.
  const std::shared_ptr<track::Tables>& tables() const { return tables_; }
  size_t size() const;
  const track::Counts& counts() const { return counts_; }
  uint32_t capacity() const { return capacity_; }

 private:
  bool ServeSome(Requests::Queue& queue);
  void WarnIfFull();

  template <typename Family>
  Task<> SweepTable(track::ConnectionTable<Family>& table, bool with_verdicts);
  template <typename Family>
  Task<uint64_t> RemoveFrom(track::ConnectionTable<Family>& table, const ConnectionFilter& filter);

  template <typename Family>
  Task<> UnpinIn(track::ConnectionTable<Family>& table, absl::FunctionRef<bool(PinPath)> goes);

  Tables& shared_;
  Requests& requests_;
  Generations& generations_;
  Transactions& transactions_;
  Loop& loop_;
  uint32_t capacity_;
  bool has_own_cpu_;
  std::shared_ptr<track::Tables> tables_;
  track::Counts counts_;
  uint64_t refusals_told_ = 0;
  Clock::time_point next_warning_;
};

}  // namespace roost
