// The state file. Everything here may wait on the disk, so the control thread calls it through
// Loop::WaitForDisk, one call at a time.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "daemon/store/delta.h"
#include "lib/base/file_descriptor.h"
#include "lib/base/status.h"

namespace roost {

namespace sqlite {
class Database;
}

class Store {
 public:
  // Creates the file if there is none, and gives what it holds in `state`. A file that is damaged,
  // newer or in use is refused and left as it is.
  static StatusOr<std::unique_ptr<Store>> Open(const std::string& path, Delta& state);

  explicit Store(std::string path);
  ~Store();

  // All of it is on the disk when this succeeds, and none if it fails.
  Status Write(const Delta& delta);

  // A backup is a state file's bytes.
  static StatusOr<std::string> ToBackup(const Delta& state);
  static StatusOr<Delta> FromBackup(std::string& bytes);

 private:
  Status Atomically(const std::function<void()>& change);

  std::string path_;
  FileDescriptor lock_;  // Closed last: closing it sooner would drop SQLite's own locks.
  std::unique_ptr<sqlite::Database> database_;
};

}  // namespace roost
