// Who has asked for a change, and the log's line about it.
#pragma once

#include <sys/types.h>

#include <string>
#include <string_view>

#include "daemon/base/loop.h"

namespace roost {

// "alice (uid 1000), roostctl (pid 4711) under bash". Ask while the process runs.
Task<std::string> DescribeRequester(Loop& loop, uid_t user, pid_t process);

// `what` must be safe for a log already.
void LogChange(std::string_view what, std::string_view outcome, std::string_view requester);

}  // namespace roost
