// What Roost leaves in Linux while it is down: its persistent TAPs, its policy routing, and the
// settings that keep Linux off the borrowed interfaces.
//
// Each such interface bears a mark, as an alternative name: "roost-OWNER-INDEX-NOTE". Only what is
// marked is ever adopted or removed. The owner tells daemons on one machine apart.
#pragma once

#include <optional>
#include <set>
#include <string>
#include <vector>

#include "daemon/host/linux_network.h"
#include "daemon/ports/kernel_interface.h"

namespace roost {

struct LinkMark {
  static constexpr std::string_view kTap = "tap";
  static constexpr std::string_view kTun = "tun";

  static std::optional<LinkMark> Of(const KernelMessage& link);
  std::string Text() const { return fmt::format("roost-{}-{}-{}", owner, index, note); }

  std::string owner;
  uint32_t index;
  std::string note;  // One of those above, or the settings that a borrowed interface had.
};

// A daemon is told by its socket's path.
std::string OwnerFor(const std::string& socket);

// A TAP or a TUN that outlives the daemon (TUNSETPERSIST).
class PersistentDevice {
 public:
  // Adopts a marked device that no process holds, or makes one, which persists only after Keep.
  static StatusOr<PersistentDevice> Open(const std::string& name, std::string_view kind,
                                         const std::vector<KernelMessage>& links);

  // Readies it for Roost's addresses.
  void Prepare() const;

  // Also brings it up, and prepares a new one.
  Status Keep(const std::string& owner, LinuxNetwork& network);

  int descriptor() const { return frames_.get(); }
  const KernelInterface& link() const { return link_; }

 private:
  FileDescriptor frames_;
  KernelInterface link_;
  std::string_view kind_;
  std::optional<LinkMark> mark_;
};

// Linux also receives what af_packet does, and everything while the daemon is down. It would accept
// that for any of its addresses, past the rules. This logs what fails.
void KeepLinuxOff(const KernelMessage& borrowed, const std::string& owner, LinuxNetwork& network);

// Removes the owner's devices but for those named, and gives its other interfaces back to Linux.
// With many routes it takes seconds.
Status RemoveLeftovers(const std::string& owner, const std::set<std::string>& kept);

// The same for every daemon that is not running. Gives how many TAPs that were.
StatusOr<size_t> RemoveAllLeftovers();

}  // namespace roost
