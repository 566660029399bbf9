// Addresses and prefixes: by family for tables and packets, and of either family for operators.
#pragma once

#include <array>
#include <compare>
#include <cstdint>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

#include "lib/base/status.h"
#include "lib/net/bytes.h"

namespace roost {

struct Ipv4 {
  using Number = uint32_t;
  static constexpr int kBits = 32;
  static constexpr bool kIsV6 = false;
  static constexpr std::string_view kName = "ipv4";
};

struct Ipv6 {
  using Number = Uint128;
  static constexpr int kBits = 128;
  static constexpr bool kIsV6 = true;
  static constexpr std::string_view kName = "ipv6";
};

// One T<Family> for each family.
template <template <typename> class T>
struct PerFamily {
  PerFamily() = default;

  // Gives the same arguments to both.
  template <typename... Args>
  explicit PerFamily(std::in_place_t /*tag*/, Args&&... args) : v4(args...), v6(args...) {}

  T<Ipv4>& operator[](Ipv4 /*family*/) { return v4; }
  T<Ipv6>& operator[](Ipv6 /*family*/) { return v6; }
  const T<Ipv4>& operator[](Ipv4 /*family*/) const { return v4; }
  const T<Ipv6>& operator[](Ipv6 /*family*/) const { return v6; }

  T<Ipv4> v4;
  T<Ipv6> v6;
};

// Calls function(Ipv4{}) or function(Ipv6{}).
template <typename Function>
decltype(auto) WithFamily(bool is_v6, const Function& function) {
  return is_v6 ? function(Ipv6{}) : function(Ipv4{});
}

template <typename Function>
void ForBothFamilies(const Function& function) {
  function(Ipv4{});
  function(Ipv6{});
}

template <typename Family>
constexpr typename Family::Number NetworkMask(int length) {
  using Number = typename Family::Number;
  return length == 0 ? 0 : ~Number{0} << (Family::kBits - length);
}

// In network byte order, as on the wire.
template <typename Family>
struct Address {
  using Number = typename Family::Number;

  static Address FromNumber(Number number) {
    Address address;
    StoreRaw(address.bytes.data(), SwapBytes(number));
    return address;
  }
  Number number() const { return LoadBig<Number>(bytes.data()); }

  bool operator==(const Address& other) const {
    return LoadRaw<Number>(bytes.data()) == LoadRaw<Number>(other.bytes.data());
  }
  std::strong_ordering operator<=>(const Address& other) const {
    return number() <=> other.number();
  }

  std::array<uint8_t, Family::kBits / 8> bytes;
};

// Its host bits are zero.
template <typename Family>
struct Prefix {
  // The prefix of this length that holds `address`.
  static Prefix Of(const Address<Family>& address, int length) {
    return {Address<Family>::FromNumber(address.number() & NetworkMask<Family>(length)),
            static_cast<uint8_t>(length)};
  }

  bool Contains(const Address<Family>& other) const { return Of(other, length).address == address; }
  Address<Family> Last() const {
    return Address<Family>::FromNumber(address.number() | ~NetworkMask<Family>(length));
  }

  auto operator<=>(const Prefix&) const = default;

  Address<Family> address;
  uint8_t length;
};

class IpAddress {
 public:
  IpAddress() = default;

  template <typename Family>
  IpAddress(const Address<Family>& address)  // NOLINT(google-explicit-constructor)
      : is_v6_(Family::kIsV6) {
    StoreRaw(bytes_.data(), address);
  }

  bool is_v6() const { return is_v6_; }
  int bits() const { return is_v6_ ? Ipv6::kBits : Ipv4::kBits; }
  Bytes bytes() const { return {bytes_.data(), static_cast<size_t>(bits() / 8)}; }

  template <typename Family>
  Address<Family> As(Family /*family*/ = {}) const {
    return LoadRaw<Address<Family>>(bytes_.data());
  }

  bool IsUnspecified() const { return bytes_ == decltype(bytes_){}; }
  bool IsLinkLocal() const;
  bool IsMulticast() const;

  // False for what no interface may hold: unspecified, loopback, multicast and broadcast addresses.
  bool IsUnicast() const;

  auto operator<=>(const IpAddress&) const = default;

  template <typename H>
  friend H AbslHashValue(H hash, const IpAddress& address) {
    return H::combine(std::move(hash), address.is_v6_, address.bytes_);
  }

 private:
  bool is_v6_ = false;
  std::array<uint8_t, 16> bytes_{};
};

// A prefix, or an interface's address with the length of its subnet.
struct IpPrefix {
  IpPrefix() = default;
  IpPrefix(const IpAddress& first, int bits) : address(first), length(bits) {}

  template <typename Family>
  IpPrefix(const Prefix<Family>& prefix)  // NOLINT(google-explicit-constructor)
      : address(prefix.address), length(prefix.length) {}

  bool is_v6() const { return address.is_v6(); }

  template <typename Family>
  Prefix<Family> As(Family family = {}) const {
    return Prefix<Family>::Of(address.As(family), length);
  }

  IpPrefix Network() const;
  bool Contains(const IpAddress& other) const;

  auto operator<=>(const IpPrefix&) const = default;

  template <typename H>
  friend H AbslHashValue(H hash, const IpPrefix& prefix) {
    return H::combine(std::move(hash), prefix.address, prefix.length);
  }

  IpAddress address;
  uint8_t length = 0;
};

struct MacAddress {
  bool IsGroup() const { return (bytes[0] & 1) != 0; }
  bool IsUnicast() const { return !IsGroup() && *this != MacAddress{}; }
  auto operator<=>(const MacAddress&) const = default;

  std::array<uint8_t, 6> bytes;
};

inline constexpr MacAddress kBroadcastMac = {{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}};

// ::ffff:192.0.2.2 is how a dual-stack socket shows an IPv4 peer. Whole, ::ffff:0:0/96 names the
// block that lists of bogons hold, and stays IPv6.
IpPrefix Unmapped(const IpPrefix& prefix);
inline IpAddress Unmapped(const IpAddress& address) {
  return Unmapped(IpPrefix(address, address.bits())).address;
}

// Appends the fewest prefixes that cover what `prefix` has beyond the `holes`.
void AppendExcept(const IpPrefix& prefix, std::span<const IpPrefix> holes,
                  std::vector<IpPrefix>& out);

// Refuses leading zeros, which some programs read as octal.
StatusOr<IpAddress> ParseAddress(std::string_view text);

// ADDRESS, ADDRESS/LENGTH or ADDRESS/NETMASK, with host bits allowed.
StatusOr<IpPrefix> ParseInterfaceAddress(std::string_view text);

// The same, but refuses host bits.
StatusOr<IpPrefix> ParsePrefix(std::string_view text);

// A prefix, unmapped. An IPv6 host with the length of its site or subnet, which is all that a
// banning program's template can write, stands for that network.
StatusOr<IpPrefix> ParseSetEntry(std::string_view text);
Status CheckHostBits(const IpPrefix& prefix);

// The prefix length of a netmask; -1 if its ones are not contiguous.
int NetmaskLength(const IpAddress& mask);

StatusOr<MacAddress> ParseMac(std::string_view text);

std::string ToString(const IpAddress& address);
std::string ToString(const IpPrefix& prefix);
std::string ToString(const MacAddress& mac);

}  // namespace roost
