// Captures and backups.
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <filesystem>

#include "lib/base/file_descriptor.h"
#include "tools/ctl/support.h"

namespace roost::ctl {
namespace {

Status CannotWrite(const std::string& path) {
  return Failed("{}: cannot write: {}", Escape(path), std::strerror(errno));
}

// A daemon holds a lock on its state file for as long as it runs.
Status CheckNotInUse(const std::string& path) {
  std::error_code ignored;
  if (!std::filesystem::is_regular_file(path, ignored)) return OkStatus();
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file || flock(file.get(), LOCK_SH | LOCK_NB) == 0 || errno != EWOULDBLOCK) return OkStatus();
  return Invalid("{}: it is locked, as the state file of a running roostd is; name another file",
                 Escape(path));
}

// A new name is on disk only once its folder is.
bool SyncFolderOf(const std::string& path) {
  const std::filesystem::path folder = std::filesystem::path(path).parent_path() / ".";
  const FileDescriptor opened(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  // A drop box cannot be opened, and some file systems have no folders to sync.
  return opened ? fsync(opened.get()) == 0 || errno == EINVAL : errno == EACCES;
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

}  // namespace

Status CapturePort(const Arguments& arguments) {
  constexpr size_t kBlockHead = 8;
  constexpr uint32_t kPacketBlock = 6;
  const std::string path = arguments.Get("--write", "-");
  RETURN_IF_ERROR(Destination::Check(arguments, path));
  const std::string words =
      fmt::format("{}", fmt::join(arguments.words.begin() + 1, arguments.words.end(), " "));
  if (!words.empty() && arguments.Has("--filter"))
    return Ungrammatical("the filter is given twice");
  Url url("/v1/capture");
  url.With("port", arguments.words[0])
      .With("filter", arguments.Get("--filter", words))
      .With("count", arguments.Get("--count"));

  CatchInterrupts();
  Destination destination(path);
  std::string pending;
  uint64_t packets = 0;
  // Only whole blocks are written, so that an interrupted capture is still a valid file.
  RETURN_IF_ERROR(Connect(arguments).Stream("GET", url, nullptr, [&](std::string_view piece) {
    if (destination.size() == 0 && pending.empty())
      fmt::print(stderr, "capturing on {}\n", Escape(arguments.words[0]));
    pending += piece;
    size_t whole = 0;
    while (whole + kBlockHead <= pending.size()) {
      const size_t size = std::max<size_t>(kBlockHead, LoadRaw<uint32_t>(&pending[whole + 4]));
      if (whole + size > pending.size()) break;
      packets += LoadRaw<uint32_t>(&pending[whole]) == kPacketBlock ? 1 : 0;
      whole += size;
    }
    const Status written = destination.Write(std::string_view(pending).substr(0, whole));
    if (!written.ok()) return path == "-" ? CannotWriteOutput() : written;
    pending.erase(0, whole);
    return OkStatus();
  }));
  fmt::print(stderr, "{} packets captured\n", packets);
  if (arguments.json()) fmt::print("{}\n", Dump({{"packets", packets}}));
  return OkStatus();
}

Status Backup(const Arguments& arguments) {
  if (arguments.words.size() > 1)
    return Ungrammatical("unexpected word {}", Quote(arguments.words[1]));
  const std::string& path = arguments.words[0];
  RETURN_IF_ERROR(Destination::Check(arguments, path));
  // An older backup stays until the new one is whole. A pipe or a device is written as it is.
  struct stat existing{};
  const bool in_place =
      path == "-" || (lstat(path.c_str(), &existing) == 0 && !S_ISREG(existing.st_mode));
  const std::string draft = in_place ? path : fmt::format("{}.{}", path, getpid());
  Destination destination(draft);
  Status status =
      Connect(arguments).Stream("GET", "/v1/backup", nullptr,
                                [&](std::string_view piece) { return destination.Write(piece); });
  if (!in_place && status.ok() &&
      (!destination.Sync() || rename(draft.c_str(), path.c_str()) != 0 || !SyncFolderOf(path)))
    status = CannotWrite(path);
  if (!in_place && !status.ok()) unlink(draft.c_str());
  if (status.ok() && arguments.json()) fmt::print("{}\n", Dump({{"bytes", destination.size()}}));
  return status;
}

Status Restore(const Arguments& arguments) {
  if (arguments.words.size() > 1)
    return Ungrammatical("unexpected word {}", Quote(arguments.words[1]));
  ASSIGN_OR_RETURN(const auto input, Input::Open(arguments.words[0]));
  const StatusOr<Json> counts = Connect(arguments).Upload(
      "POST", Url("/v1/restore").WithFlag("dry_run", arguments.Has("--dry-run")),
      [&](std::string& out) -> StatusOr<bool> {
        ASSIGN_OR_RETURN(out, input->Peek(1));
        input->Skip(out.size());
        return !out.empty();
      });
  if (!counts.ok()) return At(input->name(), counts.status());
  if (arguments.Has("--dry-run") && !arguments.json()) {
    fmt::print("dry run, nothing changed\n");
    for (const auto& kind : counts->at("changes").items())
      fmt::print("{}: {}\n", kind.key(), FormatTally(kind.value()));
    return OkStatus();
  }
  fmt::print("{}\n",
             arguments.json()
                 ? Dump(*counts)
                 : fmt::format("restored {} routes, {} flows, {} rules and {} neighbours",
                               TextOf(counts->at("routes")), TextOf(counts->at("flows")),
                               TextOf(counts->at("rules")), TextOf(counts->at("neighbours"))));
  if (counts->contains("sets") && !arguments.json()) {
    fmt::print("restored {} sets with {} entries\n", TextOf(counts->at("sets")),
               TextOf(counts->at("entries")));
  }
  return OkStatus();
}

}  // namespace roost::ctl
