#pragma once

#include <fcntl.h>

#include <filesystem>
#include <string>

#include "lib/base/file_descriptor.h"

namespace roost {

// The folder that holds that file. A name's coming or going is on disk only once this is synced.
inline FileDescriptor OpenFolderOf(const std::string& path) {
  const std::filesystem::path folder = std::filesystem::path(path).parent_path() / ".";
  return FileDescriptor(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
}

}  // namespace roost
