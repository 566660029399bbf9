// A state file, on the disk or as a backup in memory. Everything here may wait on the disk, so the
// control thread calls it through Loop::WaitForDisk, one call at a time.
#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "daemon/store/delta.h"
#include "lib/base/file_descriptor.h"
#include "lib/base/status.h"

namespace roost {

namespace sqlite {
class Database;
}
namespace state_format {
class Reader;
struct Texts;
}  // namespace state_format

class Store {
 public:
  // Creates the file if there is none. One that is damaged, newer or in use is refused and left as
  // it is. One of an older format is migrated, which is on the disk once Read has given false.
  static StatusOr<std::unique_ptr<Store>> Open(const std::string& path);

  // A backup is a state file's bytes, which must outlast the store that reads them.
  static StatusOr<std::unique_ptr<Store>> OpenBackup(std::string& bytes);
  static StatusOr<std::unique_ptr<Store>> NewBackup();
  std::string_view BackupBytes() const;

  // An empty path is a backup's.
  explicit Store(std::string path);
  ~Store();

  // Call it before Read. What names a port follows its device to a new name, which is on the disk
  // as a migration is.
  StatusOr<Renames> FollowPorts(const PortDevices& ports);

  // Gives all that is stored, as state_format::Reader does. False after the last part.
  StatusOr<bool> Read(Delta& part);

  // Of the family that has more. Call it after the first part.
  uint64_t CountFlows();

  // A transaction is its parts, up to the `last`. All of it is on the disk when that one succeeds.
  // After an error, or Undo, none is.
  Status Write(const Delta& part, bool last);
  void Undo();

  // A transaction of its own. Gives how many rows have gone.
  StatusOr<size_t> Purge(const Delta::Purge& purge);

 private:
  Status StartReading();
  void Begin();
  Status BeginMigration();
  Status CheckMigration();
  Status EndMigration();
  Status ReadError() const;
  Status Refusal(const Status& cause) const;
  Status Commit();
  bool HasCommitted();
  void CollectTexts();

  std::string path_;
  FileDescriptor lock_;  // Closed last: closing it sooner would drop SQLite's own locks.
  std::unique_ptr<sqlite::Database> database_;
  std::unique_ptr<state_format::Reader> reader_;
  bool migrating_ = false;
  bool writing_ = false;
  uint32_t commits_before_ = 0;  // Of the file, when the transaction began.
  std::unique_ptr<state_format::Texts> texts_;
  std::optional<PortDevices> ports_;  // If the file has others.
  std::vector<std::string> notes_;    // For the log, once the migration is through.
};

}  // namespace roost
