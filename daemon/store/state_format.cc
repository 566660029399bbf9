#include "daemon/store/state_format.h"

#include <absl/container/flat_hash_map.h>

#include <algorithm>
#include <array>

#include "lib/base/random.h"

namespace roost::state_format {
namespace {

using sqlite::Database;
using sqlite::Statement;

constexpr const char* kSchema = R"(
CREATE TABLE texts (id INTEGER PRIMARY KEY, text TEXT NOT NULL UNIQUE, seal INTEGER);
CREATE TABLE routes (prefix BLOB, metric INTEGER, tag INTEGER, target INTEGER, seal INTEGER,
                     PRIMARY KEY (prefix, metric, tag)) WITHOUT ROWID;
CREATE TABLE flows (tuple BLOB PRIMARY KEY, action INTEGER, seal INTEGER) WITHOUT ROWID;
CREATE TABLE rules (priority INTEGER PRIMARY KEY, rule TEXT, seal INTEGER);
CREATE TABLE neighbours (dev TEXT, address TEXT, mac TEXT, seal INTEGER, PRIMARY KEY (dev, address));
CREATE TABLE capacity (configured INTEGER, resized INTEGER, seal INTEGER);
)";

// SQLite checks the structure of a file and not its contents, so each row carries a checksum.
uint64_t Absorb(uint64_t hash, int64_t number) { return Mix(hash + number); }
uint64_t Absorb(uint64_t hash, Bytes bytes) {
  for (const uint8_t byte : bytes) hash = (hash ^ byte) * 0x100000001b3;
  return Mix(hash + bytes.size());
}
uint64_t Absorb(uint64_t hash, std::string_view text) {
  return Absorb(hash, Bytes(reinterpret_cast<const uint8_t*>(text.data()), text.size()));
}

template <typename... Values>
int64_t Seal(const Values&... values) {
  uint64_t hash = kApplicationId;
  ((hash = Absorb(hash, values)), ...);
  return static_cast<int64_t>(hash >> 33);
}

template <typename... Values>
Statement& BindSealed(Statement& statement, const Values&... values) {
  return statement.Bind(values..., Seal(values...));
}

template <typename... Values>
bool IsSealed(Database& database, const Statement& row, const Values&... values) {
  if (row.Integer(sizeof...(values)) == Seal(values...)) return true;
  database.Fail(SQLITE_CORRUPT, "a row does not match its checksum");
  return false;
}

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

std::vector<int64_t> WriteTexts(Database& database, const std::vector<std::string>& texts) {
  Statement find(database, "SELECT id FROM texts WHERE text = ?");
  Statement add(database, "INSERT INTO texts (text, seal) VALUES (?, ?)");
  std::vector<int64_t> ids;
  for (const std::string_view text : texts) {
    int64_t id = 0;
    for (find.Bind(text); find.Next();) id = find.Integer(0);
    if (id == 0) BindSealed(add, text).Next();
    ids.push_back(id != 0 ? id : sqlite3_last_insert_rowid(database.handle()));
  }
  return ids;
}

// Many rows to a statement take half the time of one each.
void WriteRoutes(Database& database, const Delta& delta, const std::vector<int64_t>& ids) {
  constexpr size_t kRows = 64;
  std::string sql = "REPLACE INTO routes VALUES (?, ?, ?, ?, ?)";
  Statement one(database, sql);
  for (size_t i = 1; i < kRows && delta.routes.size() >= kRows; ++i) sql += ", (?, ?, ?, ?, ?)";
  Statement many(database, sql);
  Statement remove(database, "DELETE FROM routes WHERE prefix = ? AND metric = ? AND tag = ?");

  auto left = static_cast<size_t>(std::ranges::count_if(
      delta.routes, [](const auto& row) { return row.target != Delta::kRemoved; }));
  std::array<PrefixBlob, kRows> blobs;
  size_t bound = 0;
  for (const Delta::RouteRow& row : delta.routes) {
    const Bytes prefix = (blobs[bound] = PrefixBlob(row.prefix)).bytes();
    if (row.target == Delta::kRemoved) {
      remove.Bind(prefix, row.metric, ids[row.tag]).Next();
      continue;
    }
    const bool alone = left-- + bound < kRows;
    Statement& statement =
        BindSealed(alone ? one : many, prefix, row.metric, ids[row.tag], ids[row.target]);
    if (!alone) bound = (bound + 1) % kRows;
    if (bound == 0) statement.Next();
  }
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

void Create(Database& database) {
  database.Run(fmt::format("PRAGMA application_id = {}; PRAGMA user_version = {}; {}",
                           kApplicationId, kVersion, kSchema));
}

void Write(Database& database, const Delta& delta) {
  const std::vector<int64_t> ids = WriteTexts(database, delta.texts);
  if (!delta.routes.empty()) WriteRoutes(database, delta, ids);
  if (!delta.flows.empty() || delta.clear_flows) WriteFlows(database, delta, ids);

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

Delta Read(Database& database) {
  Delta state;
  const auto malformed = [&] { database.Fail(SQLITE_CORRUPT, "a row is malformed"); };
  absl::flat_hash_map<int64_t, Delta::Text> places;
  for (Statement row(database, "SELECT text, seal, id FROM texts");
       row.Next() && IsSealed(database, row, row.Text(0));) {
    places[row.Integer(2)] = state.AddText(std::string(row.Text(0)));
  }
  const auto text = [&](int64_t id) {
    const auto found = places.find(id);
    if (found == places.end()) malformed();
    return found == places.end() ? 0 : found->second;
  };

  for (Statement row(database, "SELECT prefix, metric, tag, target, seal FROM routes");
       row.Next();) {
    const Bytes blob = row.Blob(0);
    const std::array numbers = {row.Integer(1), row.Integer(2), row.Integer(3)};
    const std::optional<IpPrefix> prefix = PrefixBlob::Parse(blob);
    if (!IsSealed(database, row, blob, numbers[0], numbers[1], numbers[2]) || !prefix) malformed();
    state.routes.push_back({prefix.value_or(IpPrefix()), static_cast<uint32_t>(numbers[0]),
                            text(numbers[1]), text(numbers[2])});
  }
  for (Statement row(database, "SELECT tuple, action, seal FROM flows"); row.Next();) {
    const std::optional<FlowTuple> tuple = ParseTuple(row.Blob(0));
    if (!IsSealed(database, row, row.Blob(0), row.Integer(1)) || !tuple) malformed();
    state.flows.push_back({tuple.value_or(FlowTuple()), text(row.Integer(1))});
  }
  for (Statement row(database, "SELECT priority, rule, seal FROM rules");
       row.Next() && IsSealed(database, row, row.Integer(0), row.Text(1));) {
    state.rules.push_back({static_cast<uint32_t>(row.Integer(0)), std::string(row.Text(1))});
  }
  for (Statement row(database, "SELECT dev, address, mac, seal FROM neighbours"); row.Next();) {
    const StatusOr<IpAddress> address = ParseAddress(row.Text(1));
    const StatusOr<MacAddress> mac = ParseMac(row.Text(2));
    if (!IsSealed(database, row, row.Text(0), row.Text(1), row.Text(2)) || !address.ok() ||
        !mac.ok())
      malformed();
    state.neighbours.push_back(
        {std::string(row.Text(0)), address.value_or(IpAddress()), mac.value_or(MacAddress())});
  }
  for (Statement row(database, "SELECT configured, resized, seal FROM capacity");
       row.Next() && IsSealed(database, row, row.Integer(0), row.Integer(1));) {
    state.capacity = {static_cast<uint64_t>(row.Integer(0)), static_cast<uint64_t>(row.Integer(1))};
  }
  return state;
}

void Tidy(Database& database, const Delta& state) {
  std::vector<bool> named(state.texts.size());
  for (const Delta::RouteRow& row : state.routes) named[row.tag] = named[row.target] = true;
  for (const Delta::FlowRow& row : state.flows) named[row.action] = true;
  Statement remove(database, "DELETE FROM texts WHERE text = ?");
  for (size_t i = 0; i < named.size(); ++i) {
    if (!named[i]) remove.Bind(state.texts[i]).Next();
  }
}

}  // namespace roost::state_format
