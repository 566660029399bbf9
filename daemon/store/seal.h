// SQLite checks the structure of a file and not its contents, so each row carries a checksum.
#pragma once

#include <cstdint>
#include <string_view>

#include "daemon/store/sqlite.h"
#include "lib/base/random.h"

namespace roost::state_format {

inline constexpr int kApplicationId = 0x526f6f73;  // "Roos"

inline uint64_t Absorb(uint64_t hash, int64_t number) { return Mix(hash + number); }

inline uint64_t Absorb(uint64_t hash, Bytes bytes) {
  for (const uint8_t byte : bytes) hash = (hash ^ byte) * 0x100000001b3;
  return Mix(hash + bytes.size());
}

inline uint64_t Absorb(uint64_t hash, std::string_view text) {
  return Absorb(hash, Bytes(reinterpret_cast<const uint8_t*>(text.data()), text.size()));
}

template <typename... Values>
int64_t Seal(const Values&... values) {
  uint64_t hash = kApplicationId;
  ((hash = Absorb(hash, values)), ...);
  return static_cast<int64_t>(hash >> 33);
}

template <typename... Values>
sqlite::Statement& BindSealed(sqlite::Statement& statement, const Values&... values) {
  return statement.Bind(values..., Seal(values...));
}

// The seal is the column after the values.
template <typename... Values>
bool IsSealed(sqlite::Database& database, const sqlite::Statement& row, const Values&... values) {
  if (row.Integer(sizeof...(values)) == Seal(values...)) return true;
  database.Fail(SQLITE_CORRUPT, "a row does not match its checksum");
  return false;
}

}  // namespace roost::state_format
