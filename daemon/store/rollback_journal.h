// What SQLite does not tell of its rollback journal, read from the files themselves.
#pragma once

#include <cstdint>
#include <string>

namespace roost {

inline constexpr size_t kChangeCounterAt = 24;

// The count of commits in the header of an open database file.
uint32_t ChangeCounterOf(int database);

class RollbackJournal {
 public:
  explicit RollbackJournal(const std::string& database) : path_(database + "-journal") {}

  // Whether it holds a transaction that another file was in the middle of. SQLite would apply it to
  // any file that has taken that one's place. It can be told if the transaction began by writing
  // the first page.
  bool IsForeignTo(int database) const;

  bool IsEmpty() const;

  // False if that may not be on the disk.
  bool Remove() const;

 private:
  std::string path_;
};

}  // namespace roost
