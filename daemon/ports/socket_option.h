#pragma once

#include <sys/socket.h>

namespace roost {

// The cause of a failure is in errno.
template <typename Value>
bool SetSocketOption(int socket, int level, int option, const Value& value) {
  return setsockopt(socket, level, option, &value, sizeof(value)) == 0;
}

}  // namespace roost
