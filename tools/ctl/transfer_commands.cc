// Backups.
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>

#include "lib/base/folder.h"
#include "tools/ctl/destination.h"

namespace roost::ctl {
namespace {

// A new name is on disk only once its folder is.
bool SyncFolderOf(const std::string& path) {
  const FileDescriptor opened = OpenFolderOf(path);
  // A drop box cannot be opened, and some file systems have no folders to sync.
  return opened ? fsync(opened.get()) == 0 || errno == EINVAL : errno == EACCES;
}

}  // namespace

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
    if (const Json resize = counts->value("resize", Json()); !resize.is_null())
      fmt::print("flow capacity: from {} to {}\n", TextOf(resize.at("from")),
                 TextOf(resize.at("to")));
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
