#include "lib/base/memory_limits.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <climits>
#include <initializer_list>
#include <string_view>

#include "lib/base/file_descriptor.h"
#include "lib/base/pages.h"

namespace roost {
namespace {

constexpr int64_t kUnlimited = int64_t{1} << 60;
constexpr int64_t kKilobyte = 1024;

// A file of /proc or /sys, whose path is given in parts. One that cannot be read is empty.
class KernelFile {
 public:
  KernelFile(std::initializer_list<std::string_view> parts) {
    std::array<char, PATH_MAX> path{};
    size_t length = 0;
    for (const std::string_view part : parts)
      length += part.copy(&path[length], path.size() - 1 - length);
    const FileDescriptor file(open(path.data(), O_RDONLY | O_CLOEXEC));
    size_ = file ? std::max<ssize_t>(0, read(file.get(), bytes_.data(), bytes_.size())) : 0;
  }

  // The rest of the first line that holds `key`.
  std::string_view After(std::string_view key) const {
    std::string_view text(bytes_.data(), size_);
    const size_t at = text.find(key);
    if (at == std::string_view::npos) return {};
    text.remove_prefix(at + key.size());
    return text.substr(0, text.find('\n'));
  }

  int64_t Number(std::string_view key, int64_t otherwise = 0) const {
    std::string_view text = After(key);
    text.remove_prefix(std::min(text.size(), text.find_first_not_of(" \t")));
    std::from_chars(text.begin(), text.end(), otherwise);
    return std::min(otherwise, kUnlimited);
  }

 private:
  std::array<char, 8192> bytes_;
  size_t size_;
};

// Where a version of cgroups keeps its figures.
struct Hierarchy {
  std::string_view line;  // Of /proc/self/cgroup.
  std::string_view root;
  std::string_view limit;
  std::string_view throttle;
  std::string_view usage;
  std::array<std::string_view, 2> cached;  // Files, which the kernel drops to make room.
};

constexpr std::array<Hierarchy, 2> kHierarchies = {{
    {"0::",
     "/sys/fs/cgroup",
     "/memory.max",
     "/memory.high",
     "/memory.current",
     {"\ninactive_file ", "\nactive_file "}},
    {":memory:",
     "/sys/fs/cgroup/memory",
     "/memory.limit_in_bytes",
     "",
     "/memory.usage_in_bytes",
     {"\ntotal_inactive_file ", "\ntotal_active_file "}},
}};

int64_t RoomInGroup(const Hierarchy& hierarchy, std::string_view group) {
  const auto number = [&](std::string_view file, int64_t otherwise) {
    return file.empty() ? otherwise : KernelFile{hierarchy.root, group, file}.Number("", otherwise);
  };
  const int64_t limit =
      std::min(number(hierarchy.limit, kUnlimited), number(hierarchy.throttle, kUnlimited));
  if (limit == kUnlimited) return limit;
  const KernelFile stat{hierarchy.root, group, "/memory.stat"};
  return limit - number(hierarchy.usage, 0) + stat.Number(hierarchy.cached[0]) +
         stat.Number(hierarchy.cached[1]);
}

// A limit on any group above the process's own holds too.
int64_t RoomInControlGroups() {
  const KernelFile groups{"/proc/self/cgroup"};
  int64_t room = kUnlimited;
  for (const Hierarchy& hierarchy : kHierarchies) {
    std::string_view group = groups.After(hierarchy.line);
    if (!group.starts_with('/')) continue;
    for (; group.size() > 1; group = group.substr(0, group.rfind('/')))
      room = std::min(room, RoomInGroup(hierarchy, group));
    room = std::min(room, RoomInGroup(hierarchy, ""));
  }
  return room;
}

int64_t LimitOn(int resource) {
  rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
  getrlimit(resource, &limit);
  return static_cast<int64_t>(std::min<rlim_t>(limit.rlim_cur, kUnlimited));
}

}  // namespace

MemoryRoom MemoryRoom::Measure() {
  const KernelFile status{"/proc/self/status"};
  const int64_t on_machine =
      KernelFile{"/proc/meminfo"}.Number("MemAvailable:", kUnlimited / kKilobyte) * kKilobyte;
  return {std::min(on_machine, RoomInControlGroups()),
          std::min(LimitOn(RLIMIT_AS) - status.Number("VmSize:") * kKilobyte,
                   LimitOn(RLIMIT_DATA) - status.Number("VmData:") * kKilobyte),
          status.Number("RssAnon:") * kKilobyte};
}

uint64_t ResidentMemory() {
  const KernelFile status{"/proc/self/status"};
  return (status.Number("VmRSS:") + status.Number("HugetlbPages:")) * kKilobyte;
}

uint64_t AvailableMemory() {
  const MemoryRoom room = MemoryRoom::Measure();
  const int64_t huge = KernelFile{"/proc/meminfo"}.Number("HugePages_Free:") * int64_t{kHugePage};
  return std::max<int64_t>(0, std::min(room.to_fill + huge, room.to_map));
}

}  // namespace roost
