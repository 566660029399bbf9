#include "daemon/host/persistent_devices.h"

#include <absl/strings/str_split.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <sys/ioctl.h>
#include <unistd.h>
#include <zlib.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <map>

#include "daemon/base/log.h"
#include "daemon/host/policy_routing.h"

namespace roost {
namespace {

// Each is set to 1. The first drops what comes to an interface with no address, but for a zero
// source.
std::array<InterfaceSetting, 2> GuardsOf(std::string_view interface) {
  return {{{"ipv4", interface, "rp_filter"}, {"ipv6", interface, "disable_ipv6"}}};
}

bool IsDevice(const LinkMark& mark) {
  return mark.note == LinkMark::kTap || mark.note == LinkMark::kTun;
}

Status GiveBack(const std::string& name, const LinkMark& mark, LinuxNetwork& network) {
  const auto guards = GuardsOf(name);
  for (size_t i = 0; i < std::min(guards.size(), mark.note.size()); ++i)
    guards[i].Write(mark.note.substr(i, 1));
  network.SetDropOfZeroSources(mark.index, false).IgnoreError();  // Linux may have refused it.
  return network.SetOtherName(mark.index, mark.Text(), false);
}

}  // namespace

std::optional<LinkMark> LinkMark::Of(const KernelMessage& link) {
  for (const std::string& name : std::span(link.names).subspan(1)) {
    const std::vector<std::string> parts = absl::StrSplit(name, '-');
    if (parts.size() != 4) continue;
    if (LinkMark mark = {parts[1], link.id, parts[3]}; mark.Text() == name) return mark;
  }
  return std::nullopt;
}

std::string OwnerFor(const std::string& socket) {
  return fmt::format("{:08x}",
                     crc32(0, reinterpret_cast<const Bytef*>(socket.data()), socket.size()));
}

StatusOr<PersistentDevice> PersistentDevice::Open(const std::string& name, std::string_view kind,
                                                  const std::vector<KernelMessage>& links) {
  PersistentDevice device;
  device.kind_ = kind;
  const auto link = std::ranges::find_if(
      links, [&](const KernelMessage& other) { return other.names[0] == name; });
  if (link != links.end()) {
    device.mark_ = LinkMark::Of(*link);
    if (!device.mark_ || device.mark_->note != kind) {
      return Invalid(
          "cannot create the TAP '{}': Linux has such an interface, which is not Roost's; it needs "
          "a free name",
          name);
    }
  }
  device.frames_ = FileDescriptor(open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC));
  ifreq request{};
  name.copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_flags = static_cast<int16_t>((kind == LinkMark::kTap ? IFF_TAP : IFF_TUN) |
                                           IFF_NO_PI | (device.mark_ ? 0 : IFF_TUN_EXCL));
  if (!device.frames_ || ioctl(device.descriptor(), TUNSETIFF, &request) != 0) {
    if (errno == EBUSY)
      return Error(StatusCode::kAlreadyExists, "another process holds the TAP '{}'", name);
    return Failed("cannot create the TAP '{}': {}; it needs /dev/net/tun and CAP_NET_ADMIN", name,
                  std::strerror(errno));
  }
  ASSIGN_OR_RETURN(device.link_, KernelInterface::Open(name));
  return device;
}

void PersistentDevice::Prepare() const {
  const auto set = [&](std::string_view family, std::string_view key, std::string_view value) {
    InterfaceSetting{family, link_.name(), key}.Write(value);
  };
  // Linux is to have Roost's addresses at once, to make up none, and to lose none with another.
  for (const char* key : {"accept_dad", "accept_ra", "use_tempaddr"}) set("ipv6", key, "0");
  set("ipv6", "addr_gen_mode", "1");
  set("ipv6", "keep_addr_on_down", "1");
  set("ipv6", "disable_ipv6", "0");
  set("ipv4", "promote_secondaries", "1");
}

Status PersistentDevice::Keep(const std::string& owner, LinuxNetwork& network) {
  if (!mark_) Prepare();
  if (!link_.IsUp()) RETURN_IF_ERROR(link_.BringUp());
  if (mark_ && mark_->owner == owner) return OkStatus();
  RETURN_IF_ERROR(network.SetGroup(link_.index(), PolicyRouting::kGroup));
  const LinkMark mark = {owner, static_cast<uint32_t>(link_.index()), std::string(kind_)};
  RETURN_IF_ERROR(network.SetOtherName(mark.index, mark.Text(), true));
  if (mark_) RETURN_IF_ERROR(network.SetOtherName(mark.index, mark_->Text(), false));
  mark_ = mark;
  // Any user could take a device that has no owner.
  if (ioctl(descriptor(), TUNSETOWNER, uintptr_t{geteuid()}) != 0 ||
      ioctl(descriptor(), TUNSETPERSIST, uintptr_t{1}) != 0) {
    return Failed("cannot make it last: {}", std::strerror(errno));
  }
  return OkStatus();
}

void KeepLinuxOff(const KernelMessage& borrowed, const std::string& owner, LinuxNetwork& network) {
  const std::string& name = borrowed.names[0];
  const std::optional<LinkMark> former = LinkMark::Of(borrowed);
  LinkMark mark = {owner, borrowed.id, former ? former->note : ""};
  for (const InterfaceSetting& guard : GuardsOf(name)) {
    if (!former) mark.note += (guard.Read() + "1")[0];
  }
  Status status = network.SetOtherName(mark.index, mark.Text(), true);
  if (status.ok() && former && former->owner != owner)
    status = network.SetOtherName(mark.index, former->Text(), false);
  status.Update(network.SetDropOfZeroSources(mark.index, true));
  if (!status.ok()) LogWarning("{}: {}", name, Message(status));
  for (const InterfaceSetting& guard : GuardsOf(name)) {
    const std::string now = guard.Read();
    if (now == "1" || now.empty() || guard.Write("1")) continue;
    LogWarning(
        "Linux may take packets from {1} past the rules; mend it with: sysctl "
        "net/{0}/conf/{1}/{2}=1",
        guard.family, name, guard.key);
  }
}

Status RemoveLeftovers(const std::string& owner, const std::set<std::string>& kept) {
  ASSIGN_OR_RETURN(LinuxNetwork network, LinuxNetwork::Open());
  ASSIGN_OR_RETURN(const std::vector<KernelMessage> links, network.Links());
  std::vector<std::pair<std::string, LinkMark>> left;
  size_t tuns = 0;
  for (const KernelMessage& link : links) {
    const std::optional<LinkMark> mark = LinkMark::Of(link);
    tuns += mark && mark->note == LinkMark::kTun ? 1 : 0;
    if (mark && mark->owner == owner && !kept.contains(link.names[0]))
      left.emplace_back(link.names[0], *mark);
  }
  // The addresses go before their guards.
  std::ranges::partition(left, [](const auto& link) { return IsDevice(link.second); });
  Status status;
  for (const auto& [name, mark] : left) {
    if (mark.note == LinkMark::kTun)
      status.Update(PolicyRouting::RemovePolicies(mark.index, tuns == 1, network));
    status.Update(
        At(name, IsDevice(mark) ? network.RemoveLink(mark.index) : GiveBack(name, mark, network)));
  }
  return status;
}

StatusOr<size_t> RemoveAllLeftovers() {
  ASSIGN_OR_RETURN(LinuxNetwork network, LinuxNetwork::Open());
  ASSIGN_OR_RETURN(const std::vector<KernelMessage> links, network.Links());
  std::map<std::string, Status> owners;
  size_t taps = 0;
  for (const KernelMessage& link : links) {
    const std::optional<LinkMark> mark = LinkMark::Of(link);
    if (!mark) continue;
    owners[mark->owner].Update(
        IsDevice(*mark) ? PersistentDevice::Open(link.names[0], mark->note, links).status()
                        : OkStatus());
    taps += mark->note == LinkMark::kTap ? 1 : 0;
  }
  Status status;
  for (const auto& [owner, is_free] : owners)
    status.Update(is_free.ok() ? RemoveLeftovers(owner, {}) : is_free);
  RETURN_IF_ERROR(status);
  return taps;
}

}  // namespace roost
