// SQLite with ownership, and with errors that stick: after the first, everything is a no-op.
#pragma once

#include <sqlite3.h>

#include <cstdint>
#include <cstring>
#include <memory>
#include <string>
#include <string_view>

#include "lib/net/bytes.h"

namespace roost::sqlite {

class Database {
 public:
  Database(const std::string& path, int flags) {
    sqlite3* opened = nullptr;
    const int result = sqlite3_open_v2(path.c_str(), &opened, flags | SQLITE_OPEN_NOMUTEX, nullptr);
    handle_.reset(opened);
    Check(result);
  }

  sqlite3* handle() const { return handle_.get(); }
  bool ok() const { return code_ == SQLITE_OK; }
  int code() const { return code_; }
  const std::string& error() const { return error_; }

  void Fail(int code, std::string_view error) {
    if (!ok()) return;
    code_ = code;
    error_ = error;
  }
  void Forgive() { code_ = SQLITE_OK; }

  void Check(int result) {
    if (result == SQLITE_OK || result == SQLITE_ROW || result == SQLITE_DONE) return;
    std::string error = sqlite3_errmsg(handle());
    if (const int cause = sqlite3_system_errno(handle()); cause != 0)
      error += std::string(": ") + std::strerror(cause);
    Fail(result, error);
  }

  // Makes these bytes the database.
  void Hold(uint8_t* bytes, size_t size, unsigned flags) {
    const auto length = static_cast<sqlite3_int64>(size);
    if (ok()) Check(sqlite3_deserialize(handle(), "main", bytes, length, length, flags));
  }

  void Run(const std::string& sql) {
    if (ok()) Check(sqlite3_exec(handle(), sql.c_str(), nullptr, nullptr, nullptr));
  }

 private:
  std::unique_ptr<sqlite3, int (*)(sqlite3*)> handle_{nullptr, sqlite3_close};
  int code_ = SQLITE_OK;
  std::string error_;
};

class Statement {
 public:
  Statement(Database& database, const std::string& sql) : database_(database) {
    sqlite3_stmt* prepared = nullptr;
    if (database.ok())
      database.Check(sqlite3_prepare_v2(database.handle(), sql.c_str(), -1, &prepared, nullptr));
    handle_.reset(prepared);
  }

  // Sets the next parameters. Text and bytes must outlast the last Next.
  template <typename... Values>
  Statement& Bind(const Values&... values) {
    if (database_.ok()) (BindOne(values), ...);
    return *this;
  }

  // Gives false after the last row, and is then ready to be bound again.
  bool Next() {
    if (!database_.ok()) return false;
    const int result = sqlite3_step(handle_.get());
    database_.Check(result);
    if (result == SQLITE_ROW) return true;
    sqlite3_reset(handle_.get());
    bound_ = 0;
    return false;
  }

  int64_t Integer(int column) const { return sqlite3_column_int64(handle_.get(), column); }
  Bytes Blob(int column) const {
    const auto* const bytes =
        static_cast<const uint8_t*>(sqlite3_column_blob(handle_.get(), column));
    return {bytes, static_cast<size_t>(sqlite3_column_bytes(handle_.get(), column))};
  }
  std::string_view Text(int column) const {
    const Bytes bytes = Blob(column);
    return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
  }

 private:
  void BindOne(int64_t number) { sqlite3_bind_int64(handle_.get(), ++bound_, number); }
  void BindOne(Bytes bytes) {
    sqlite3_bind_blob64(handle_.get(), ++bound_, bytes.data(), bytes.size(), SQLITE_STATIC);
  }
  void BindOne(std::string_view text) {
    sqlite3_bind_text64(handle_.get(), ++bound_, text.data(), text.size(), SQLITE_STATIC,
                        SQLITE_UTF8);
  }

  Database& database_;
  std::unique_ptr<sqlite3_stmt, int (*)(sqlite3_stmt*)> handle_{nullptr, sqlite3_finalize};
  int bound_ = 0;
};

}  // namespace roost::sqlite
