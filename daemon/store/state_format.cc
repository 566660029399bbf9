#include "daemon/store/state_format.h"

#include <algorithm>
#include <array>

#include "daemon/store/migration.h"
#include "daemon/store/seal.h"
#include "lib/base/memory.h"

namespace roost::state_format {
namespace {

using sqlite::Database;
using sqlite::Statement;

// The family's version number, the address and the length. In this order rows sort as routes do.
class PrefixBlob {
 public:
  PrefixBlob() = default;
  explicit PrefixBlob(const IpPrefix& prefix) : size_(prefix.address.bytes().size() + 2) {
    bytes_[0] = prefix.is_v6() ? 6 : 4;
    std::ranges::copy(prefix.address.bytes(), &bytes_[1]);
    bytes_[size_ - 1] = prefix.length;
  }

  static std::optional<IpPrefix> Parse(Bytes blob) {
    if (blob.size() != 6 && blob.size() != 18) return std::nullopt;
    const IpPrefix prefix(blob.size() == 6 ? IpAddress(LoadRaw<Address<Ipv4>>(&blob[1]))
                                           : LoadRaw<Address<Ipv6>>(&blob[1]),
                          blob.back());
    if (prefix.length > prefix.address.bits() || prefix != prefix.Network()) return std::nullopt;
    return prefix;
  }

  Bytes bytes() const { return {bytes_.data(), size_}; }

 private:
  std::array<uint8_t, 18> bytes_{};
  size_t size_ = 0;
};

std::optional<FlowTuple> ParseTuple(Bytes blob) {
  return WithFamily(blob.size() > FlowKey<Ipv4>::kBytes,
                    [&]<typename Family>(Family) -> std::optional<FlowTuple> {
                      if (blob.size() != FlowKey<Family>::kBytes) return std::nullopt;
                      FlowKey<Family> key{};
                      std::ranges::copy(blob, reinterpret_cast<uint8_t*>(&key));
                      return FlowTuple::Of(key);
                    });
}

void WriteTexts(Database& database, std::span<const std::string> texts, Texts& written) {
  constexpr size_t kRowBytes = 16;
  std::vector<int64_t>& ids = written.ids;
  Statement find(database, "SELECT id FROM texts WHERE text = ?");
  Statement add(database, "INSERT INTO texts (text, seal) VALUES (?, ?)");
  for (const std::string_view text : texts.subspan(ids.size())) {
    int64_t id = 0;
    for (find.Bind(text); find.Next();) id = find.Integer(0);
    if (id == 0) BindSealed(add, text).Next();
    if (id == 0) written.added_bytes += 2 * (text.size() + kRowBytes);  // With its index.
    ids.push_back(id != 0 ? id : sqlite3_last_insert_rowid(database.handle()));
  }
}

// Replaces so many sealed rows, each with a prefix. Many to a statement take half the time of one
// each.
class PrefixRows {
 public:
  PrefixRows(Database& database, std::string_view table, std::string_view row, size_t count)
      : one_(database, fmt::format("REPLACE INTO {} VALUES {}", table, row)),
        many_(database, fmt::format("REPLACE INTO {} VALUES {}", table,
                                    fmt::join(std::vector(count >= kRows ? kRows : 1, row), ", "))),
        left_(count) {}

  // For the next Add.
  Bytes BlobOf(const IpPrefix& prefix) { return (blobs_[bound_] = PrefixBlob(prefix)).bytes(); }

  template <typename... Values>
  void Add(const Values&... values) {
    const bool alone = left_-- + bound_ < kRows;
    Statement& statement = BindSealed(alone ? one_ : many_, values...);
    if (!alone) bound_ = (bound_ + 1) % kRows;
    if (bound_ == 0) statement.Next();
  }

 private:
  static constexpr size_t kRows = 64;

  Statement one_;
  Statement many_;
  size_t left_;
  size_t bound_ = 0;
  std::array<PrefixBlob, kRows> blobs_;
};

void WriteRoutes(Database& database, const Delta& delta, const std::vector<int64_t>& ids) {
  PrefixRows rows(database, "routes", "(?, ?, ?, ?, ?)",
                  delta.routes.size() -
                      std::ranges::count(delta.routes, Delta::kRemoved, &Delta::RouteRow::target));
  Statement remove(database, "DELETE FROM routes WHERE prefix = ? AND metric = ? AND tag = ?");
  for (const Delta::RouteRow& row : delta.routes) {
    const Bytes prefix = rows.BlobOf(row.prefix);
    if (row.target == Delta::kRemoved) {
      remove.Bind(prefix, row.metric, ids[row.tag]).Next();
    } else {
      rows.Add(prefix, row.metric, ids[row.tag], ids[row.target]);
    }
  }
}

void WriteSets(Database& database, const Delta& delta, const std::vector<int64_t>& ids) {
  Statement put_set(database, "REPLACE INTO sets VALUES (?, ?)");
  for (const auto& [name, exists] : delta.sets) {
    if (exists) BindSealed(put_set, ids[name]).Next();
    for (const char* table : {"sets", "members"}) {
      if (!exists) database.Run(fmt::format("DELETE FROM {} WHERE name = {}", table, ids[name]));
    }
  }

  PrefixRows rows(database, "members", "(?, ?, ?, ?)",
                  delta.members.size() -
                      std::ranges::count(delta.members, kNotThere, &Delta::MemberRow::expiry));
  Statement remove(database, "DELETE FROM members WHERE name = ? AND prefix = ?");
  for (const auto& [set, prefix, expiry] : delta.members) {
    if (expiry == kNotThere) {
      remove.Bind(ids[set], rows.BlobOf(prefix)).Next();
    } else {
      rows.Add(ids[set], rows.BlobOf(prefix), expiry == kNever ? 0 : expiry);
    }
  }
}

void WritePorts(Database& database, const PortDevices& ports) {
  database.Run("DELETE FROM ports");
  Statement put(database, "INSERT INTO ports VALUES (?, ?, ?)");
  for (const auto& [name, device] : ports) BindSealed(put, name, device).Next();
}

void WriteFlows(Database& database, const Delta& delta, const std::vector<int64_t>& ids) {
  if (delta.clear_flows) database.Run("DELETE FROM flows");
  Statement put(database, "REPLACE INTO flows VALUES (?, ?, ?)");
  Statement remove(database, "DELETE FROM flows WHERE tuple = ?");
  for (const Delta::FlowRow& row : delta.flows) {
    WithFamily(row.tuple.is_v6(), [&](auto family) {
      const auto key = row.tuple.As(family);
      const Bytes tuple = BytesOf(key).first(key.kBytes);
      (row.action == Delta::kRemoved ? remove.Bind(tuple) : BindSealed(put, tuple, ids[row.action]))
          .Next();
    });
  }
}

}  // namespace

size_t Purge(Database& database, const Delta::Purge& purge) {
  Statement(
      database,
      "WITH own AS (SELECT id FROM texts WHERE text = ?) DELETE FROM members WHERE name = (SELECT "
      "id FROM own) AND prefix IN (SELECT prefix FROM members INDEXED BY expiring WHERE name = "
      "(SELECT id FROM own) AND expires > 0 AND expires <= ? LIMIT ?)")
      .Bind(std::string_view(purge.set), purge.through, purge.most)
      .Next();
  return database.ok() ? sqlite3_changes(database.handle()) : 0;
}

void DeleteUnusedTexts(Database& database) {
  database.Run(
      "DELETE FROM texts WHERE id NOT IN (SELECT DISTINCT tag FROM routes) AND id NOT IN (SELECT "
      "DISTINCT target FROM routes) AND id NOT IN (SELECT DISTINCT action FROM flows) AND id NOT "
      "IN "
      "(SELECT name FROM sets)");
}

PortDevices ReadPorts(Database& database) {
  PortDevices ports;
  for (Statement row(database, "SELECT name, device, seal FROM ports");
       row.Next() && IsSealed(database, row, row.Text(0), row.Text(1));) {
    ports[std::string(row.Text(0))] = row.Text(1);
  }
  return ports;
}

void Write(Database& database, const Delta& delta, Texts& texts) {
  if (!delta.renames.empty()) RenamePorts(database, delta.renames);
  if (delta.ports) WritePorts(database, *delta.ports);
  for (const Delta::Purge& purge : delta.purges) Purge(database, purge);
  WriteTexts(database, delta.texts, texts);
  const std::vector<int64_t>& ids = texts.ids;
  if (!delta.routes.empty()) WriteRoutes(database, delta, ids);
  if (!delta.flows.empty() || delta.clear_flows) WriteFlows(database, delta, ids);
  if (!delta.sets.empty() || !delta.members.empty()) WriteSets(database, delta, ids);

  Statement put_rule(database, "REPLACE INTO rules VALUES (?, ?, ?)");
  Statement remove_rule(database, "DELETE FROM rules WHERE priority = ?");
  for (const auto& [priority, rule] : delta.rules) {
    (rule.empty() ? remove_rule.Bind(priority)
                  : BindSealed(put_rule, priority, std::string_view(rule)))
        .Next();
  }

  Statement put_neighbour(database, "REPLACE INTO neighbours VALUES (?, ?, ?, ?)");
  Statement remove_neighbour(database, "DELETE FROM neighbours WHERE dev = ? AND address = ?");
  for (const Delta::NeighbourRow& row : delta.neighbours) {
    const std::string address = ToString(row.address);
    const std::string mac = ToString(row.mac.value_or(MacAddress{}));
    (row.mac ? BindSealed(put_neighbour, row.dev, address, mac)
             : remove_neighbour.Bind(row.dev, address))
        .Next();
  }

  if (delta.capacity) {
    database.Run("DELETE FROM capacity");
    Statement put(database, "INSERT INTO capacity VALUES (?, ?, ?)");
    BindSealed(put, static_cast<int64_t>(delta.capacity->configured),
               static_cast<int64_t>(delta.capacity->resized))
        .Next();
  }
}

void Reader::ReadHead(Delta& part) {
  for (Statement row(database_, "SELECT configured, resized, seal FROM capacity");
       row.Next() && IsSealed(database_, row, row.Integer(0), row.Integer(1));) {
    part.capacity = {static_cast<uint64_t>(row.Integer(0)), static_cast<uint64_t>(row.Integer(1))};
  }
}

Delta::Text Reader::TextOf(int64_t id, Delta& part) {
  if (const auto known = places_.find(id); known != places_.end()) return known->second;
  Statement row(database_, "SELECT text, seal FROM texts WHERE id = ?");
  if (row.Bind(id).Next() && IsSealed(database_, row, row.Text(0)))
    return places_[id] = part.AddText(std::string(row.Text(0)));
  Malformed();
  return 0;
}

void Reader::ReadRow(const Statement& row, Delta& part) {
  if (table_ == kRoutes) {
    const Bytes blob = row.Blob(0);
    const std::array numbers = {row.Integer(1), row.Integer(2), row.Integer(3)};
    const std::optional<IpPrefix> prefix = PrefixBlob::Parse(blob);
    if (!IsSealed(database_, row, blob, numbers[0], numbers[1], numbers[2]) || !prefix)
      return Malformed();
    part.routes.push_back({*prefix, static_cast<uint32_t>(numbers[0]), TextOf(numbers[1], part),
                           TextOf(numbers[2], part)});
  } else if (table_ == kFlows) {
    const std::optional<FlowTuple> tuple = ParseTuple(row.Blob(0));
    if (!IsSealed(database_, row, row.Blob(0), row.Integer(1)) || !tuple) return Malformed();
    part.flows.push_back({*tuple, TextOf(row.Integer(1), part)});
  } else if (table_ == kSets) {
    if (!IsSealed(database_, row, row.Integer(0))) return Malformed();
    part.sets.push_back({TextOf(row.Integer(0), part), true});
  } else if (table_ == kMembers) {
    const std::optional<IpPrefix> prefix = PrefixBlob::Parse(row.Blob(1));
    const Expiry expiry = row.Integer(2);
    if (!IsSealed(database_, row, row.Integer(0), row.Blob(1), expiry) || !prefix)
      return Malformed();
    part.members.push_back({TextOf(row.Integer(0), part), *prefix, expiry == 0 ? kNever : expiry});
  } else if (table_ == kRules) {
    if (!IsSealed(database_, row, row.Integer(0), row.Text(1))) return Malformed();
    part.AddRule(row.Integer(0), std::string(row.Text(1)));
  } else {
    const StatusOr<IpAddress> address = ParseAddress(row.Text(1));
    const StatusOr<MacAddress> mac = ParseMac(row.Text(2));
    if (!IsSealed(database_, row, row.Text(0), row.Text(1), row.Text(2)) || !address.ok() ||
        !mac.ok()) {
      return Malformed();
    }
    part.neighbours.push_back({std::string(row.Text(0)), *address, *mac});
  }
}

bool Reader::Next(Delta& part) {
  constexpr std::array kColumns = {
      "dev, address, mac, seal FROM neighbours",  "name, seal FROM sets",
      "name, prefix, expires, seal FROM members", "priority, rule, seal FROM rules",
      "tuple, action, seal FROM flows",           "prefix, metric, tag, target, seal FROM routes"};
  part.ClearRows();
  if (table_ == kHead) {
    ReadHead(part);
    ++table_;
    return true;
  }
  while (table_ != kEnd && part.empty()) {
    if (!rows_) rows_.emplace(database_, std::string("SELECT ") + kColumns[table_ - kNeighbours]);
    while (!part.full() && rows_->Next()) {
      ReadRow(*rows_, part);
      if (memory::IsShort()) throw std::bad_alloc();
    }
    if (part.full()) break;
    rows_.reset();
    ++table_;
  }
  return !part.empty();
}

uint64_t Reader::CountFlows() {
  int64_t most = 0;
  Statement row(database_, "SELECT count(*), total(length(tuple) > ?) FROM flows");
  for (row.Bind(int64_t{FlowKey<Ipv4>::kBytes}); row.Next();)
    most = std::max(row.Integer(1), row.Integer(0) - row.Integer(1));
  return most;
}

void Reader::DeleteUnusedTexts() {
  Statement remove(database_, "DELETE FROM texts WHERE id = ?");
  for (Statement row(database_, "SELECT id FROM texts"); row.Next();) {
    if (!places_.contains(row.Integer(0))) remove.Bind(row.Integer(0)).Next();
  }
}

}  // namespace roost::state_format
