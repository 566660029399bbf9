// Preloaded into a program, this keeps in the folder $SYNCED_DISK what a loss of power would leave:
// each file as it was when it was last synced, under its inode's number, and as "names" the lines
// "INODE NAME" of the folder that was last synced.
//
// With $FAILING_SYNCS, which names a file of two numbers, so many syncs pass and then so many fail.
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <string>

namespace {

namespace fs = std::filesystem;

std::string InodeOf(const fs::path& path) {
  struct stat status = {};
  stat(path.c_str(), &status);
  return std::to_string(status.st_ino);
}

bool Fails() {
  const char* const path = secure_getenv("FAILING_SYNCS");
  int passing = 0;
  int failing = 0;
  if (path == nullptr || !(std::ifstream(path) >> passing >> failing) || failing == 0) return false;
  std::ofstream(path) << std::max(passing - 1, 0) << ' ' << failing - (passing == 0 ? 1 : 0);
  return passing == 0;
}

int Sync(int descriptor) {
  if (Fails()) {
    errno = EIO;
    return -1;
  }
  const char* const folder = secure_getenv("SYNCED_DISK");
  if (folder == nullptr) return 0;
  const fs::path disk = folder;
  const fs::path synced = "/proc/self/fd/" + std::to_string(descriptor);
  const bool is_folder = fs::is_directory(synced);
  if (is_folder) {
    std::ofstream names(disk / "next");
    for (const fs::directory_entry& entry : fs::directory_iterator(synced))
      names << InodeOf(entry) << ' ' << entry.path().filename().string() << '\n';
  } else {
    fs::copy_file(synced, disk / "next", fs::copy_options::overwrite_existing);
  }
  fs::rename(disk / "next", disk / (is_folder ? "names" : InodeOf(synced)));
  return 0;
}

}  // namespace

// NOLINTBEGIN(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
extern "C" int fsync(int descriptor) { return Sync(descriptor); }
extern "C" int fdatasync(int descriptor) { return Sync(descriptor); }
// NOLINTEND(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
