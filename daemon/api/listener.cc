#include "daemon/api/listener.h"

#include <fcntl.h>
#include <grp.h>
#include <netinet/in.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <cerrno>
#include <cstring>
#include <filesystem>

#include "lib/base/text.h"

namespace roost {
namespace {

constexpr int kSocketFlags = SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC;

sockaddr_un UnixAddress(const std::string& path) {
  sockaddr_un address = {AF_UNIX};
  path.copy(address.sun_path, sizeof(address.sun_path) - 1);
  return address;
}

template <typename SocketAddress>
bool BindAndListen(int descriptor, const SocketAddress& address) {
  return bind(descriptor, reinterpret_cast<const sockaddr*>(&address), sizeof(address)) == 0 &&
         listen(descriptor, SOMAXCONN) == 0;
}

}  // namespace

StatusOr<std::unique_ptr<ManagementSocket>> ManagementSocket::Claim(const std::string& path) {
  std::error_code ignored;
  std::filesystem::create_directories(std::filesystem::path(path).parent_path(), ignored);
  Status in_use = Error(StatusCode::kAlreadyExists,
                        "the socket {} is in use: another roostd is already running", Escape(path));
  FileDescriptor lock(
      open((path + ".lock").c_str(), O_RDONLY | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600));
  if (!lock) return Failed("cannot create the socket {}: {}", Escape(path), std::strerror(errno));
  struct stat status{};
  if (flock(lock.get(), LOCK_EX | LOCK_NB) != 0 || fstat(lock.get(), &status) != 0 ||
      status.st_nlink == 0)
    return in_use;

  auto claimed = std::make_unique<ManagementSocket>(path);
  claimed->lock_ = std::move(lock);
  if (lstat(path.c_str(), &status) != 0) return claimed;
  if (!S_ISSOCK(status.st_mode))
    return Invalid("{} exists and is not a socket; move it, or change 'socket'", Escape(path));
  const FileDescriptor probe(socket(AF_UNIX, kSocketFlags, 0));
  const sockaddr_un address = UnixAddress(path);
  if (connect(probe.get(), reinterpret_cast<const sockaddr*>(&address), sizeof(address)) == 0 ||
      errno == EAGAIN)
    return in_use;
  unlink(path.c_str());
  return claimed;
}

ManagementSocket::~ManagementSocket() {
  if (socket_) unlink(path_.c_str());
  unlink((path_ + ".lock").c_str());
}

Status ManagementSocket::Listen() {
  const std::string draft = path_ + "~";
  unlink(draft.c_str());
  FileDescriptor made(socket(AF_UNIX, kSocketFlags, 0));
  bool done = fchmod(made.get(), 0600) == 0 && BindAndListen(made.get(), UnixAddress(draft));
  // Only root, or a member, can give it away.
  if (const group* const users = getgrnam("roost"); done && users != nullptr) {
    std::ignore = chown(draft.c_str(), -1, users->gr_gid);
  }
  done = done && chmod(draft.c_str(), 0660) == 0 && rename(draft.c_str(), path_.c_str()) == 0;
  if (!done) return Failed("cannot create the socket {}: {}", Escape(path_), std::strerror(errno));
  socket_ = std::move(made);
  return OkStatus();
}

StatusOr<FileDescriptor> ListenOn(const ListenAddress& address) {
  FileDescriptor made(socket(address.address.is_v6() ? AF_INET6 : AF_INET, kSocketFlags, 0));
  const int on = 1;
  setsockopt(made.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
  // The address may belong to a host TAP that is not there yet.
  setsockopt(made.get(), IPPROTO_IP, IP_FREEBIND, &on, sizeof(on));
  const uint8_t* const bytes = address.address.bytes().data();
  const uint16_t port = SwapBytes(address.port);
  if (address.address.is_v6()
          ? BindAndListen(made.get(), sockaddr_in6{AF_INET6, port, 0, LoadRaw<in6_addr>(bytes)})
          : BindAndListen(made.get(), sockaddr_in{AF_INET, port, LoadRaw<in_addr>(bytes)})) {
    return made;
  }
  return Failed("'metrics': cannot listen on {} port {}: {}", address.address, address.port,
                std::strerror(errno));
}

}  // namespace roost
