#include "daemon/store/store.h"

#include <fcntl.h>
#include <sys/file.h>

#include <array>
#include <cerrno>
#include <filesystem>

#include "daemon/store/state_format.h"
#include "lib/base/text.h"

namespace roost {
namespace {

using sqlite::Database;

constexpr size_t kHeaderSize = 100;

// Read without SQLite, which might repair or convert a file that is not ours to touch.
Status CheckHeader(std::string_view header) {
  constexpr size_t kVersionAt = 60;
  constexpr size_t kApplicationAt = 68;
  if (header.size() < kHeaderSize || !header.starts_with("SQLite format 3") ||
      LoadBig<uint32_t>(&header[kApplicationAt]) != state_format::kApplicationId) {
    return Invalid("it is damaged, or is not a Roost state file");
  }
  const auto version = LoadBig<uint32_t>(&header[kVersionAt]);
  if (version == state_format::kVersion) return OkStatus();
  if (version == 0) return Invalid("it is damaged: it has no format version");
  return Invalid("it has format version {}, from a newer Roost; this one reads version {}", version,
                 state_format::kVersion);
}

StatusOr<Delta> ReadChecked(Database& database) {
  if (database.ok()) sqlite3_db_config(database.handle(), SQLITE_DBCONFIG_ENABLE_VIEW, 0, nullptr);
  if (database.ok())
    sqlite3_db_config(database.handle(), SQLITE_DBCONFIG_ENABLE_TRIGGER, 0, nullptr);
  database.Run("PRAGMA trusted_schema = OFF; PRAGMA cell_size_check = ON");
  for (sqlite::Statement check(database, "PRAGMA quick_check(1)"); check.Next();) {
    if (check.Text(0) != "ok") database.Fail(SQLITE_CORRUPT, "its pages do not fit together");
  }
  Delta state = state_format::Read(database);
  if (database.ok()) return state;
  const bool damaged = database.code() == SQLITE_CORRUPT || database.code() == SQLITE_NOTADB ||
                       database.code() == SQLITE_ERROR;
  return Invalid("it {}: {}", damaged ? "is damaged" : "cannot be read", Escape(database.error()));
}

}  // namespace

Store::Store(std::string path) : path_(std::move(path)) {}
Store::~Store() = default;

StatusOr<std::unique_ptr<Store>> Store::Open(const std::string& path, Delta& state) {
  const std::string place = "the state file " + Escape(path);
  const auto refuse = [&](const Status& cause) {
    return Invalid("{}: {}. It is left as it is; to start empty, move it away", place,
                   Message(cause));
  };
  std::error_code ignored;
  std::filesystem::create_directories(std::filesystem::path(path).parent_path(), ignored);
  auto store = std::make_unique<Store>(path);
  store->lock_ = FileDescriptor(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0640));
  if (!store->lock_) return Failed("cannot open {}: {}", place, std::strerror(errno));
  if (flock(store->lock_.get(), LOCK_EX | LOCK_NB) != 0)
    return Failed("another roostd is using {}", place);

  std::array<char, kHeaderSize> header{};
  const auto size = static_cast<size_t>(
      std::max<ssize_t>(0, read(store->lock_.get(), header.data(), header.size())));
  if (const Status status = CheckHeader({header.data(), size}); size != 0 && !status.ok())
    return refuse(status);

  store->database_ = std::make_unique<Database>(path, SQLITE_OPEN_READWRITE);
  Database& database = *store->database_;
  // A rollback journal writes a large load once, where a write-ahead log would write it twice, and
  // leaves one file that is whole.
  database.Run(
      "PRAGMA busy_timeout = 5000; PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL; "
      "PRAGMA cache_size = -16384");
  // Asked after SQLite has undone a creation that was cut short.
  if (database.ok() && std::filesystem::file_size(path, ignored) == 0) {
    RETURN_IF_ERROR(store->Atomically([&] { state_format::Create(database); }));
  }
  StatusOr<Delta> stored = ReadChecked(database);
  if (!stored.ok()) return refuse(stored.status());
  state = *std::move(stored);
  // On a full disk the daemon starts all the same.
  store->Atomically([&] { state_format::Tidy(database, state); }).IgnoreError();
  return store;
}

Status Store::Atomically(const std::function<void()>& change) {
  database_->Run("BEGIN IMMEDIATE");
  change();
  database_->Run("COMMIT");
  if (database_->ok()) return OkStatus();
  Status failure =
      Error(StatusCode::kUnavailable, "cannot write the state file {}: {}; nothing was changed",
            Escape(path_), database_->error());
  database_->Forgive();
  database_->Run("ROLLBACK");
  database_->Forgive();
  return failure;
}

Status Store::Write(const Delta& delta) {
  return Atomically([&] { state_format::Write(*database_, delta); });
}

StatusOr<std::string> Store::ToBackup(const Delta& state) {
  Database database(":memory:", SQLITE_OPEN_READWRITE);
  database.Run("BEGIN");
  state_format::Create(database);
  state_format::Write(database, state);
  database.Run("COMMIT");
  sqlite3_int64 size = 0;
  const std::unique_ptr<uint8_t, void (*)(void*)> bytes(
      database.ok() ? sqlite3_serialize(database.handle(), "main", &size, 0) : nullptr,
      sqlite3_free);
  if (!bytes)
    return Failed("cannot make a backup: {}", database.ok() ? "out of memory" : database.error());
  return std::string(reinterpret_cast<const char*>(bytes.get()), size);
}

StatusOr<Delta> Store::FromBackup(std::string& bytes) {
  RETURN_IF_ERROR(CheckHeader(bytes));
  Database database(":memory:", SQLITE_OPEN_READWRITE);
  const auto size = static_cast<sqlite3_int64>(bytes.size());
  database.Check(sqlite3_deserialize(database.handle(), "main",
                                     reinterpret_cast<uint8_t*>(bytes.data()), size, size,
                                     SQLITE_DESERIALIZE_READONLY));
  return ReadChecked(database);
}

}  // namespace roost
