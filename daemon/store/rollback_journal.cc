#include "daemon/store/rollback_journal.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lib/base/file_descriptor.h"
#include "lib/base/folder.h"
#include "lib/net/bytes.h"

namespace roost {
namespace {

// Zero beyond the end.
uint32_t NumberAt(int file, size_t offset) {
  uint32_t number = 0;
  std::ignore = pread(file, &number, sizeof(number), static_cast<off_t>(offset));
  return LoadBig<uint32_t>(&number);
}

}  // namespace

uint32_t ChangeCounterOf(int database) { return NumberAt(database, kChangeCounterAt); }

// A journal's header fills one sector. Each record after it is a page's number and its old bytes.
bool RollbackJournal::IsForeignTo(int database) const {
  constexpr uint32_t kMagic = 0xd9d505f9;
  constexpr size_t kSectorSizeAt = 20;
  const FileDescriptor journal(open(path_.c_str(), O_RDONLY | O_CLOEXEC));
  if (!journal || NumberAt(journal.get(), 0) != kMagic) return false;
  const size_t record = NumberAt(journal.get(), kSectorSizeAt);
  if (NumberAt(journal.get(), record) != 1) return false;
  const uint32_t before = NumberAt(journal.get(), record + sizeof(uint32_t) + kChangeCounterAt);
  return ChangeCounterOf(database) - before > 1;
}

bool RollbackJournal::IsEmpty() const {
  struct stat status = {};
  return stat(path_.c_str(), &status) != 0 || status.st_size == 0;
}

bool RollbackJournal::Remove() const {
  const FileDescriptor entries = OpenFolderOf(path_);
  return unlink(path_.c_str()) == 0 && entries && fsync(entries.get()) == 0;
}

}  // namespace roost
