#include "daemon/store/store.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <array>
#include <cerrno>
#include <filesystem>

#include "daemon/base/log.h"
#include "daemon/store/migration.h"
#include "daemon/store/rollback_journal.h"
#include "daemon/store/seal.h"
#include "daemon/store/state_format.h"
#include "lib/base/memory.h"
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
  if (version == 0) return Invalid("it is damaged: it has no format version");
  if (version <= state_format::kVersion) return OkStatus();
  return Invalid("it has format version {}, from a newer Roost; this one reads up to version {}",
                 version, state_format::kVersion);
}

bool IsDamage(int code) {
  return code == SQLITE_CORRUPT || code == SQLITE_NOTADB || code == SQLITE_ERROR;
}

// Takes over a block that SQLite has allocated, and lets it grow.
void HoldWritable(Database& database, uint8_t* bytes, size_t size) {
  database.Hold(bytes, size, SQLITE_DESERIALIZE_RESIZEABLE | SQLITE_DESERIALIZE_FREEONCLOSE);
  sqlite3_int64 largest = 0x7fff0000;  // That SQLite allocates.
  if (database.ok())
    sqlite3_file_control(database.handle(), "main", SQLITE_FCNTL_SIZE_LIMIT, &largest);
}

}  // namespace

Store::Store(std::string path)
    : path_(std::move(path)), texts_(std::make_unique<state_format::Texts>()) {}
Store::~Store() = default;

Status Store::Refusal(const Status& cause) const {
  if (path_.empty()) return At("the backup", cause);
  return Invalid("the state file {}: {}. It is left as it is; to start empty, move it away",
                 Escape(path_), Message(cause));
}

Status Store::ReadError() const {
  const int code = database_->code();
  if (code == SQLITE_OK) return OkStatus();
  if (code == SQLITE_NOMEM) return memory::Shortage();
  return Refusal(Invalid("it {}: {}", IsDamage(code) ? "is damaged" : "cannot be read",
                         Escape(database_->error())));
}

Status Store::StartReading() {
  Database& database = *database_;
  for (const int feature : {SQLITE_DBCONFIG_ENABLE_VIEW, SQLITE_DBCONFIG_ENABLE_TRIGGER}) {
    if (database.ok()) sqlite3_db_config(database.handle(), feature, 0, nullptr);
  }
  database.Run("PRAGMA trusted_schema = OFF; PRAGMA cell_size_check = ON");
  for (sqlite::Statement check(database, "PRAGMA quick_check(1)"); check.Next();) {
    if (check.Text(0) != "ok") database.Fail(SQLITE_CORRUPT, "its pages do not fit together");
  }
  reader_ = std::make_unique<state_format::Reader>(database);
  const bool is_older = state_format::IsOlder(database);
  RETURN_IF_ERROR(ReadError());
  if (!is_older) return OkStatus();
  RETURN_IF_ERROR(BeginMigration());
  for (const std::string& rule : state_format::Migrate(database))
    notes_.push_back(fmt::format("to do what it did, a stored rule is now '{}'", Escape(rule)));
  return CheckMigration();
}

// A reader is waited for here, once. Without the lock, each page that left the cache would wait.
// The first page is written first, so that the journal tells whose it is.
void Store::Begin() {
  if (std::exchange(writing_, true)) return;
  database_->Run("BEGIN EXCLUSIVE");
  if (lock_) commits_before_ = ChangeCounterOf(lock_.get());
  database_->Run(fmt::format("PRAGMA application_id = {}", state_format::kApplicationId));
}

// It is committed after the last row has been read, so a damaged file stays as it is.
Status Store::BeginMigration() {
  if (!std::exchange(migrating_, true) && path_.empty()) {
    sqlite3_int64 size = 0;
    uint8_t* const copy = sqlite3_serialize(database_->handle(), "main", &size, 0);
    if (copy == nullptr) return memory::Shortage();
    HoldWritable(*database_, copy, size);
  }
  Begin();
  return OkStatus();
}

Status Store::CheckMigration() {
  return database_->ok() || IsDamage(database_->code()) ? ReadError() : EndMigration();
}

Status Store::EndMigration() {
  RETURN_IF_ERROR(At(fmt::format("migrating to format {}", state_format::kVersion), Commit()));
  for (const std::string& note : std::exchange(notes_, {})) LogWarning("{}", note);
  return OkStatus();
}

StatusOr<Renames> Store::FollowPorts(const PortDevices& ports) {
  const PortDevices stored = state_format::ReadPorts(*database_);
  RETURN_IF_ERROR(ReadError());
  const Delta delta = {.ports = ports, .renames = RenamesBetween(stored, ports)};
  if (delta.renames.empty()) {
    if (stored != ports) ports_ = ports;
    return delta.renames;
  }
  RETURN_IF_ERROR(BeginMigration());
  state_format::Write(*database_, delta, *texts_);
  for (const auto& [from, to] : delta.renames)
    notes_.push_back(
        fmt::format("the port {} is now named {}, and its rules and routes follow", from, to));
  RETURN_IF_ERROR(CheckMigration());
  return delta.renames;
}

StatusOr<std::unique_ptr<Store>> Store::Open(const std::string& path) {
  const std::string place = "the state file " + Escape(path);
  std::error_code ignored;
  std::filesystem::create_directories(std::filesystem::path(path).parent_path(), ignored);
  auto store = std::make_unique<Store>(path);
  store->lock_ = FileDescriptor(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0640));
  if (!store->lock_) {
    return Failed(
        "cannot open {}: {}; 'state' under [daemon] names another, and 'state = false' stores "
        "nothing",
        place, std::strerror(errno));
  }
  if (flock(store->lock_.get(), LOCK_EX | LOCK_NB) != 0)
    return Failed("another roostd is using {}", place);

  std::array<char, kHeaderSize> header{};
  const auto size = static_cast<size_t>(
      std::max<ssize_t>(0, read(store->lock_.get(), header.data(), header.size())));
  if (const Status status = CheckHeader({header.data(), size}); size != 0 && !status.ok())
    return store->Refusal(status);

  if (const RollbackJournal journal(path); size != 0 && journal.IsForeignTo(store->lock_.get())) {
    if (!journal.Remove())
      return Failed("cannot remove the journal of the file that {} has replaced", place);
    LogWarning("{} has replaced another, whose unfinished transaction is discarded", place);
  }

  store->database_ = std::make_unique<Database>(path, SQLITE_OPEN_READWRITE);
  Database& database = *store->database_;
  // A rollback journal writes a large load once, where a write-ahead log would write it twice, and
  // leaves one file that is whole.
  database.Run(
      "PRAGMA busy_timeout = 5000; PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL; "
      "PRAGMA cache_size = -8192");
  // Asked after SQLite has undone a creation that was cut short.
  if (database.ok() && std::filesystem::file_size(path, ignored) == 0) {
    store->Begin();
    state_format::Migrate(database);
    RETURN_IF_ERROR(store->Commit());
  }
  RETURN_IF_ERROR(store->StartReading());
  return store;
}

StatusOr<std::unique_ptr<Store>> Store::OpenBackup(std::string& bytes) {
  auto store = std::make_unique<Store>("");
  if (const Status status = CheckHeader(bytes); !status.ok()) return store->Refusal(status);
  store->database_ = std::make_unique<Database>(":memory:", SQLITE_OPEN_READWRITE);
  store->database_->Hold(reinterpret_cast<uint8_t*>(bytes.data()), bytes.size(),
                         SQLITE_DESERIALIZE_READONLY);
  RETURN_IF_ERROR(store->StartReading());
  return store;
}

StatusOr<std::unique_ptr<Store>> Store::NewBackup() {
  auto store = std::make_unique<Store>("");
  store->database_ = std::make_unique<Database>(":memory:", SQLITE_OPEN_READWRITE);
  Database& database = *store->database_;
  // In one block, which can be sent as it lies.
  HoldWritable(database, nullptr, 0);
  store->Begin();
  state_format::Migrate(database);
  RETURN_IF_ERROR(store->Commit());
  // So that no other file's journal fits it. SQLite keeps the count in two places.
  constexpr size_t kVersionValidAt = 92;
  uint8_t* const bytes =
      sqlite3_serialize(database.handle(), "main", nullptr, SQLITE_SERIALIZE_NOCOPY);
  const auto count = static_cast<uint32_t>(SecretSeed());
  for (const size_t at : {kChangeCounterAt, kVersionValidAt}) StoreRaw(bytes + at, count);
  return store;
}

std::string_view Store::BackupBytes() const {
  sqlite3_int64 size = 0;
  const uint8_t* const bytes =
      sqlite3_serialize(database_->handle(), "main", &size, SQLITE_SERIALIZE_NOCOPY);
  return {reinterpret_cast<const char*>(bytes), static_cast<size_t>(size)};
}

StatusOr<bool> Store::Read(Delta& part) {
  const bool more = reader_->Next(part);
  RETURN_IF_ERROR(ReadError());
  if (more) return true;
  if (migrating_) RETURN_IF_ERROR(EndMigration());
  // On a full disk the daemon starts all the same.
  if (!path_.empty()) {
    database_->Run("BEGIN");
    if (ports_) state_format::Write(*database_, {.ports = ports_}, *texts_);
    reader_->DeleteUnusedTexts();
    Commit().IgnoreError();
  }
  reader_.reset();
  return false;
}

uint64_t Store::CountFlows() { return reader_->CountFlows(); }

Status Store::Write(const Delta& part, bool last) {
  Begin();
  state_format::Write(*database_, part, *texts_);
  if (!last && database_->ok()) return OkStatus();
  RETURN_IF_ERROR(Commit());
  if (lock_) CollectTexts();
  return OkStatus();
}

// Each new text may have left an old one unused. To look reads the whole file, so it waits until
// they could be an eighth of that.
void Store::CollectTexts() {
  struct stat file = {};
  if (fstat(lock_.get(), &file) != 0 || std::cmp_less(8 * texts_->added_bytes, file.st_size))
    return;
  texts_->added_bytes = 0;
  try {
    Begin();
    state_format::DeleteUnusedTexts(*database_);
    Commit().IgnoreError();
  } catch (const std::bad_alloc&) {
    Undo();
  }
}

StatusOr<size_t> Store::Purge(const Delta::Purge& purge) {
  Begin();
  const size_t rows = state_format::Purge(*database_, purge);
  RETURN_IF_ERROR(Commit());
  return rows;
}

// A transaction is committed by emptying its journal. If only the sync after that has failed, it
// cannot be undone, and removing the journal is another way to have it on the disk.
bool Store::HasCommitted() {
  const RollbackJournal journal(path_);
  database_->Run("PRAGMA user_version");  // Rolls back what a journal holds.
  database_->Forgive();
  if (!lock_ || !journal.IsEmpty() || ChangeCounterOf(lock_.get()) == commits_before_) return false;
  if (!journal.Remove())
    LogError("the disk has not confirmed the last change of {}; a power loss may undo it",
             Escape(path_));
  return true;
}

Status Store::Commit() {
  const bool may_commit = writing_ && database_->ok();
  database_->Run("COMMIT");
  Status status;
  if (database_->code() == SQLITE_NOMEM) {
    status = memory::Shortage();
  } else if (!database_->ok()) {
    status =
        Error(StatusCode::kUnavailable, "cannot write {}: {}; nothing was changed",
              path_.empty() ? "a backup" : "the state file " + Escape(path_), database_->error());
  }
  Undo();
  return !status.ok() && may_commit && HasCommitted() ? OkStatus() : status;
}

void Store::Undo() {
  database_->Forgive();
  if (database_->handle() != nullptr && sqlite3_get_autocommit(database_->handle()) == 0)
    database_->Run("ROLLBACK");
  database_->Forgive();
  writing_ = false;
  texts_->ids.clear();
}

}  // namespace roost
