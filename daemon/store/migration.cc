#include "daemon/store/migration.h"

#include <absl/functional/function_ref.h>
#include <absl/strings/str_split.h>

#include <array>

#include "daemon/store/seal.h"
#include "lib/base/text.h"

namespace roost::state_format {
namespace {

using sqlite::Database;
using sqlite::Statement;

// Each step takes a file from the format of its index to the next. A released step never changes.
constexpr std::array<const char*, kVersion> kSteps = {R"(
CREATE TABLE texts (id INTEGER PRIMARY KEY, text TEXT NOT NULL UNIQUE, seal INTEGER);
CREATE TABLE routes (prefix BLOB, metric INTEGER, tag INTEGER, target INTEGER, seal INTEGER,
                     PRIMARY KEY (prefix, metric, tag)) WITHOUT ROWID;
CREATE TABLE flows (tuple BLOB PRIMARY KEY, action INTEGER, seal INTEGER) WITHOUT ROWID;
CREATE TABLE rules (priority INTEGER PRIMARY KEY, rule TEXT, seal INTEGER);
CREATE TABLE neighbours (dev TEXT, address TEXT, mac TEXT, seal INTEGER, PRIMARY KEY (dev, address));
CREATE TABLE capacity (configured INTEGER, resized INTEGER, seal INTEGER);
)",
                                                      R"(
CREATE TABLE sets (name INTEGER PRIMARY KEY, seal INTEGER);
CREATE TABLE members (name INTEGER, prefix BLOB, expires INTEGER, seal INTEGER,
                      PRIMARY KEY (name, prefix)) WITHOUT ROWID;
CREATE INDEX expiring ON members (expires) WHERE expires > 0;
)",
                                                      R"(
CREATE TABLE ports (name TEXT PRIMARY KEY, device TEXT, seal INTEGER) WITHOUT ROWID;
DROP INDEX expiring;
CREATE INDEX expiring ON members (name, expires) WHERE expires > 0;
)"};

uint32_t VersionOf(Database& database) {
  uint32_t version = 0;
  for (Statement row(database, "PRAGMA user_version"); row.Next();) version = row.Integer(0);
  return version;
}

bool IsAmongTexts(Database& database, const std::string& text) {
  return Statement(database, "SELECT 1 FROM texts WHERE text = ?").Bind(text).Next();
}

// Replaces each text of the table that `rewrite` changes.
void RewriteAll(Database& database, bool of_rules,
                absl::FunctionRef<std::string(std::string_view)> rewrite) {
  Statement row(database, of_rules ? "SELECT priority, rule, seal FROM rules"
                                   : "SELECT id, text, seal FROM texts NOT INDEXED");
  Statement put(database, of_rules ? "UPDATE rules SET rule = ?, seal = ? WHERE priority = ?"
                                   : "UPDATE texts SET text = ?, seal = ? WHERE id = ?");
  while (row.Next()) {
    const int64_t key = row.Integer(0);
    const auto seal = [&](std::string_view text) {
      return of_rules ? Seal(key, text) : Seal(text);
    };
    if (row.Integer(2) != seal(row.Text(1))) continue;  // Its reader will refuse it.
    std::string text = rewrite(row.Text(1));
    if (text == row.Text(1)) continue;
    // Rows name a text by its number, so two that become alike must both stay.
    while (!of_rules && IsAmongTexts(database, text)) text += ' ';
    put.Bind(text, seal(text), key).Next();
  }
}

// In formats 1 and 2, `limit` and `via` accepted, and three matches held with `not` for a packet
// that lacks their field. This goes by how those formats wrote a rule, and not by today's syntax.
std::string RuleInFormat3(std::string_view rule) {
  Words words(rule);
  std::string text(words.Next());
  const auto copy = [&](int count) {
    for (; count != 0; --count) text += fmt::format(" {}", words.Next());
  };
  const auto is_next = [&](std::initializer_list<std::string_view> some) {
    return std::ranges::count(some, words.Peek()) != 0;
  };
  while (!words.done() && !is_next({"accept", "drop", "reject", "via", "limit"})) {
    if (words.Accept("not"))
      text += is_next({"tcp-flags", "icmp-type", "icmp-code"}) ? " unless" : " not";
    copy(is_next({"fragment"}) ? 1 : 2);
  }
  if (is_next({"via", "limit"})) {
    while (is_next({"via", "dev", "limit", "burst"})) copy(2);
    if (is_next({"onlink", "per-source"})) copy(1);
    text += " accept";
  }
  return words.done() ? text : fmt::format("{} {}", text, words.Rest());
}

// Formats 1 and 2 kept an IPv4-mapped entry as IPv6, where it held nobody. The longer ban stays.
void UnmapMembers(Database& database) {
  const std::string mapped =
      "FROM members WHERE name IN (SELECT name FROM sets) AND prefix BETWEEN "
      "x'0600000000000000000000ffff0000000061' AND x'0600000000000000000000ffffffffffff80' AND "
      "length(prefix) = 18";
  Statement put(
      database,
      "INSERT INTO members VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET expires = "
      "excluded.expires, seal = excluded.seal WHERE expires != 0 AND (excluded.expires = 0 "
      "OR excluded.expires > expires)");
  for (Statement row(database, "SELECT name, prefix, expires, seal " + mapped);
       row.Next() && IsSealed(database, row, row.Integer(0), row.Blob(1), row.Integer(2));) {
    const Bytes six = row.Blob(1);
    const std::array<uint8_t, 6> four = {4,       six[13], six[14],
                                         six[15], six[16], static_cast<uint8_t>(six.back() - 96)};
    BindSealed(put, row.Integer(0), Bytes(four), row.Integer(2)).Next();
  }
  database.Run("DELETE " + mapped);
}

// In a rule, a target or an action.
std::string WithNewNames(std::string_view text, const Renames& renames) {
  Words words(text);
  std::string renamed;
  while (!words.done() && words.Peek() != "comment") {
    const std::string_view word = words.Next();
    renamed += fmt::format("{}{}", renamed.empty() ? "" : " ", word);
    if ((word != "iif" && word != "oif" && word != "dev") || words.done()) continue;
    std::vector<std::string> ports = absl::StrSplit(std::string(words.Next()), ',');
    for (std::string& port : ports) {
      if (renames.contains(port)) port = renames.at(port);
    }
    renamed += fmt::format(" {}", fmt::join(ports, ","));
  }
  return words.done() ? renamed
                      : fmt::format("{}{}{}", renamed, renamed.empty() ? "" : " ", words.Rest());
}

}  // namespace

bool IsOlder(Database& database) { return VersionOf(database) < kVersion && database.ok(); }

std::vector<std::string> Migrate(Database& database) {
  const uint32_t first = VersionOf(database);
  for (uint32_t version = first; version < kVersion; ++version)
    database.Run(fmt::format("{} PRAGMA user_version = {}", kSteps[version], version + 1));

  constexpr size_t kLongestTold = 300;
  std::vector<std::string> reworded;
  if (first >= 3) return reworded;
  UnmapMembers(database);
  RewriteAll(database, true, [&](std::string_view rule) {
    std::string text = RuleInFormat3(rule);
    if (text != rule) reworded.push_back(text.substr(0, kLongestTold));
    return text;
  });
  return reworded;
}

void RenamePorts(Database& database, const Renames& renames) {
  const auto rewrite = [&](std::string_view text) { return WithNewNames(text, renames); };
  RewriteAll(database, true, rewrite);
  RewriteAll(database, false, rewrite);

  Statement row(database, "SELECT dev, address, mac, seal FROM neighbours WHERE dev = ?");
  Statement put(database, "REPLACE INTO neighbours VALUES (?, ?, ?, ?)");
  Statement remove(database, "DELETE FROM neighbours WHERE dev = ?");
  for (const auto& [from, to] : renames) {
    for (row.Bind(from); row.Next() && IsSealed(database, row, from, row.Text(1), row.Text(2));)
      BindSealed(put, to, row.Text(1), row.Text(2)).Next();
    remove.Bind(from).Next();
  }
}

}  // namespace roost::state_format
