#include "lib/net/address.h"

#include <arpa/inet.h>

#include <algorithm>
#include <bit>
#include <charconv>

#include "lib/base/text.h"

namespace roost {
namespace {

bool HasLeadingZero(std::string_view text) {
  for (size_t i = 0; i + 1 < text.size(); ++i) {
    const bool starts_number = i == 0 || text[i - 1] == '.';
    if (starts_number && text[i] == '0' && text[i + 1] >= '0' && text[i + 1] <= '9') return true;
  }
  return false;
}

}  // namespace

bool IpAddress::IsLinkLocal() const {
  return is_v6_ ? bytes_[0] == 0xfe && (bytes_[1] & 0xc0) == 0x80
                : bytes_[0] == 169 && bytes_[1] == 254;
}

bool IpAddress::IsMulticast() const { return is_v6_ ? bytes_[0] == 0xff : bytes_[0] >> 4 == 0xe; }

bool IpAddress::IsUnicast() const {
  if (IsMulticast()) return false;
  if (is_v6_) return As<Ipv6>().number() > 1;
  return bytes_[0] != 0 && bytes_[0] != 127 && As<Ipv4>().number() != UINT32_MAX;
}

IpPrefix IpPrefix::Network() const {
  return WithFamily(is_v6(), [&](auto family) { return IpPrefix(As(family)); });
}

bool IpPrefix::Contains(const IpAddress& other) const {
  return other.is_v6() == is_v6() &&
         WithFamily(is_v6(), [&](auto family) { return As(family).Contains(other.As(family)); });
}

StatusOr<IpAddress> ParseAddress(std::string_view text) {
  const bool is_v6 = text.find(':') != std::string_view::npos;
  char terminated[INET6_ADDRSTRLEN];
  if (text.size() < sizeof(terminated) && text.find('\0') == std::string_view::npos) {
    terminated[text.copy(terminated, text.size())] = '\0';
    Address<Ipv6> parsed{};
    if (inet_pton(is_v6 ? AF_INET6 : AF_INET, terminated, &parsed) == 1) {
      return is_v6 ? IpAddress(parsed) : IpAddress(LoadRaw<Address<Ipv4>>(&parsed));
    }
  }
  if (!is_v6 && HasLeadingZero(text)) {
    return Invalid("{} has a leading zero, which could mean octal or decimal; remove it",
                   Quote(text));
  }
  return Invalid("{} is not an IP address", Quote(text));
}

IpPrefix Unmapped(const IpPrefix& prefix) {
  constexpr int kMappedBits = 96;
  if (prefix.length <= kMappedBits) return prefix;
  const Uint128 number = prefix.address.As<Ipv6>().number();
  if (number >> 32 != 0xffff) return prefix;
  return {Address<Ipv4>::FromNumber(static_cast<uint32_t>(number)), prefix.length - kMappedBits};
}

void AppendExcept(const IpPrefix& prefix, std::span<const IpPrefix> holes,
                  std::vector<IpPrefix>& out) {
  bool is_cut = false;
  for (const IpPrefix& hole : holes) {
    if (hole.length <= prefix.length && hole.Contains(prefix.address)) return;
    is_cut |= prefix.Contains(hole.address);
  }
  if (!is_cut) return out.push_back(prefix);
  const IpAddress last =
      WithFamily(prefix.is_v6(), [&](auto family) { return IpAddress(prefix.As(family).Last()); });
  for (const IpAddress& end : {prefix.address, last})
    AppendExcept(IpPrefix(end, prefix.length + 1).Network(), holes, out);
}

int NetmaskLength(const IpAddress& mask) {
  int ones = 0;
  for (const uint8_t byte : mask.bytes()) ones += std::popcount(byte);
  return IpPrefix(mask, ones).Network().address == mask ? ones : -1;
}

StatusOr<IpPrefix> ParseInterfaceAddress(std::string_view text) {
  const size_t slash = text.find('/');
  ASSIGN_OR_RETURN(const IpAddress address, ParseAddress(text.substr(0, slash)));
  if (slash == std::string_view::npos) return IpPrefix(address, address.bits());

  const std::string_view suffix = text.substr(slash + 1);
  if (suffix.find_first_of(".:") == std::string_view::npos) {
    const auto length = ParseNumber(suffix, "the prefix length", 0, address.bits());
    if (!length.ok()) return At(Quote(text), length.status());
    if (HasLeadingZero(suffix)) {
      return Invalid("{} has a leading zero in its length; remove it", Quote(text));
    }
    return IpPrefix(address, static_cast<int>(*length));
  }
  ASSIGN_OR_RETURN(const IpAddress mask, ParseAddress(suffix));
  if (mask.is_v6() != address.is_v6() || NetmaskLength(mask) < 0) {
    return Invalid("{} is not a netmask for {}", mask, address);
  }
  return IpPrefix(address, NetmaskLength(mask));
}

Status CheckHostBits(const IpPrefix& prefix) {
  if (prefix.Network() == prefix) return OkStatus();
  return Invalid("{} has host bits set; write {} for the network or {} for the host", prefix,
                 prefix.Network(), prefix.address);
}

StatusOr<IpPrefix> ParsePrefix(std::string_view text) {
  ASSIGN_OR_RETURN(const IpPrefix prefix, ParseInterfaceAddress(text));
  RETURN_IF_ERROR(CheckHostBits(prefix));
  return prefix;
}

StatusOr<IpPrefix> ParseSetEntry(std::string_view text) {
  constexpr int kShortestSite = 48;
  ASSIGN_OR_RETURN(const IpPrefix written, ParseInterfaceAddress(text));
  const IpPrefix prefix = Unmapped(written);
  // The template would add /64 to a mapped address too, and so ban nobody.
  if (prefix.is_v6() && Unmapped(written.address) != written.address &&
      written != written.Network())
    return IpPrefix(Unmapped(written.address), Ipv4::kBits);
  if (prefix.length >= kShortestSite) return prefix.Network();
  RETURN_IF_ERROR(CheckHostBits(prefix));
  return prefix;
}

StatusOr<MacAddress> ParseMac(std::string_view text) {
  MacAddress mac{};
  bool valid = text.size() == 3 * mac.bytes.size() - 1;
  for (size_t i = 0; valid && i < mac.bytes.size(); ++i) {
    const char* const pair = &text[3 * i];
    valid = std::from_chars(pair, pair + 2, mac.bytes[i], 16).ptr == pair + 2 &&
            (i == 0 || pair[-1] == ':' || pair[-1] == '-');
  }
  if (!valid) return Invalid("{} is not a MAC address such as 02:00:5e:10:00:01", Quote(text));
  if (!mac.IsUnicast()) return Invalid("{} is not a unicast MAC address", mac);
  return mac;
}

std::string ToString(const IpAddress& address) {
  char text[INET6_ADDRSTRLEN];
  if (address.is_v6()) return inet_ntop(AF_INET6, address.bytes().data(), text, sizeof(text));
  // inet_ntop goes through sprintf, which would be most of the time of a full table's load.
  char* end = text;
  for (const uint8_t byte : address.bytes()) {
    end = std::to_chars(end, end + 3, byte).ptr;
    *end++ = '.';
  }
  return {text, end - 1};
}

std::string ToString(const IpPrefix& prefix) {
  std::string text = ToString(prefix.address);
  text += '/';
  text += fmt::format_int(prefix.length).c_str();
  return text;
}

std::string ToString(const MacAddress& mac) {
  return fmt::format("{:02x}", fmt::join(mac.bytes, ":"));
}

}  // namespace roost
