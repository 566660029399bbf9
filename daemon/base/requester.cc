#include "daemon/base/requester.h"

#include <pwd.h>

#include <array>
#include <fstream>
#include <map>
#include <sstream>

#include "daemon/base/log.h"
#include "lib/base/text.h"

namespace roost {
namespace {

// A directory server may be asked, so each user is looked up once, and on another thread.
Task<std::string> NameOfUser(Loop& loop, uid_t user) {
  constexpr size_t kMostKnown = 1024;
  static std::map<uid_t, std::string> known;
  if (const auto found = known.find(user); found != known.end()) co_return found->second;
  std::string name = "a user";
  const auto look_up = [&] {
    passwd entry{};
    passwd* found = nullptr;
    std::array<char, 4096> room{};
    if (getpwuid_r(user, &entry, room.data(), room.size(), &found) == 0 && found != nullptr)
      name = Escape(found->pw_name);
  };
  try {
    co_await loop.WaitForDisk(look_up);
    if (known.size() < kMostKnown) known[user] = name;
  } catch (const std::bad_alloc&) {
    name = "a user";  // A removal is taken even now.
  }
  co_return name;
}

// Its name, which it has chosen itself, and its parent.
std::pair<std::string, pid_t> ProcessOf(pid_t process) {
  std::ifstream file(fmt::format("/proc/{}/stat", process));
  std::string text;
  std::getline(file, text, '\0');
  const size_t open = text.find('(');
  const size_t close = text.rfind(')');
  if (open == std::string::npos || close == std::string::npos) return {"a process", 0};
  char state = 0;
  pid_t parent = 0;
  std::istringstream(text.substr(close + 1)) >> state >> parent;
  return {Escape(text.substr(open + 1, close - open - 1)), parent};
}

}  // namespace

Task<std::string> DescribeRequester(Loop& loop, uid_t user, pid_t process) {
  const auto [name, parent] = ProcessOf(process);
  const std::string under = parent == 0 ? "" : " under " + ProcessOf(parent).first;
  const std::string user_name = co_await NameOfUser(loop, user);
  co_return fmt::format("{} (uid {}), {} (pid {}){}", user_name, user, name, process, under);
}

void LogChange(std::string_view what, std::string_view outcome, std::string_view requester) {
  LogInfo("{}: {}; by {}", what, outcome, requester);
}

}  // namespace roost
