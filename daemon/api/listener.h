// The sockets on which the daemon listens.
#pragma once

#include <memory>
#include <string>

#include "daemon/base/config.h"
#include "lib/base/file_descriptor.h"

namespace roost {

// The management socket. Its path is claimed first, and appears only when the daemon is ready.
class ManagementSocket {
 public:
  // Refuses a path that another daemon has. One that a dead daemon left is no obstacle.
  static StatusOr<std::unique_ptr<ManagementSocket>> Claim(const std::string& path);

  explicit ManagementSocket(std::string path) : path_(std::move(path)) {}
  ~ManagementSocket();

  // With mode 0660, and for the group "roost" if there is one.
  Status Listen();
  int descriptor() const { return socket_.get(); }

 private:
  std::string path_;
  FileDescriptor lock_;
  FileDescriptor socket_;
};

StatusOr<FileDescriptor> ListenOn(const ListenAddress& address);

}  // namespace roost
