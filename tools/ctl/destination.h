// Where a backup or a capture is written.
#pragma once

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <filesystem>

#include "lib/base/file_descriptor.h"
#include "tools/ctl/support.h"

namespace roost::ctl {

inline Status CannotWrite(const std::string& path) {
  return Failed("{}: cannot write: {}", Escape(path), std::strerror(errno));
}

// A daemon holds a lock on its state file for as long as it runs.
inline Status CheckNotInUse(const std::string& path) {
  std::error_code ignored;
  if (!std::filesystem::is_regular_file(path, ignored)) return OkStatus();
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file || flock(file.get(), LOCK_SH | LOCK_NB) == 0 || errno != EWOULDBLOCK) return OkStatus();
  return Invalid("{}: it is locked, as the state file of a running roostd is; name another file",
                 Escape(path));
}

// A file, or standard output, that is opened only when the daemon has begun to answer.
class Destination {
 public:
  static Status Check(const Arguments& arguments, const std::string& path) {
    if (path != "-") return CheckNotInUse(path);
    if (arguments.json()) return Ungrammatical("with --json, name a file to write");
    return isatty(STDOUT_FILENO) == 0
               ? OkStatus()
               : Ungrammatical("this is not text; name a file, or use a pipe");
  }

  explicit Destination(std::string path) : path_(std::move(path)) {}

  Status Write(std::string_view bytes) {
    if (!file_)
      file_ = FileDescriptor(
          path_ == "-" ? dup(STDOUT_FILENO)
                       : open(path_.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0640));
    while (!bytes.empty()) {
      const ssize_t written = file_ ? write(file_.get(), bytes.data(), bytes.size()) : -1;
      if (written < 0 && errno == EINTR) continue;
      if (written < 0) return CannotWrite(path_);
      bytes.remove_prefix(written);
      size_ += written;
    }
    return OkStatus();
  }

  bool Sync() const { return fsync(file_.get()) == 0; }
  uint64_t size() const { return size_; }

 private:
  std::string path_;
  FileDescriptor file_;
  uint64_t size_ = 0;
};

}  // namespace roost::ctl
