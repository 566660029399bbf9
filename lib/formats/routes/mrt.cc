#include "lib/formats/routes/mrt.h"

#include <algorithm>

#include "lib/base/text.h"
#include "lib/formats/text/byte_cursor.h"

namespace roost {
namespace {

struct MrtHeader {
  Big<uint32_t> time;
  Big<uint16_t> type;
  Big<uint16_t> subtype;
  Big<uint32_t> length;
};

constexpr uint16_t kTableDump = 12;
constexpr uint16_t kTableDumpV2 = 13;
constexpr uint16_t kBgp4mp = 16;
constexpr uint16_t kBgp4mpExtendedTime = 17;
constexpr uint16_t kLastType = 49;
constexpr size_t kLongestRecord = size_t{16} << 20;

constexpr uint16_t kAfiV4 = 1;
constexpr uint16_t kAfiV6 = 2;
constexpr uint8_t kUnicast = 1;

IpAddress TakeAddress(ByteCursor& cursor, bool is_v6) {
  return is_v6 ? IpAddress(cursor.Raw<Address<Ipv6>>()) : IpAddress(cursor.Raw<Address<Ipv4>>());
}

// BGP says that the bits behind a prefix's length mean nothing.
IpPrefix MakePrefix(ByteCursor& cursor, const IpAddress& address, int length) {
  if (length > address.bits()) cursor.Fail();
  return IpPrefix(address, std::min(length, address.bits())).Network();
}

IpPrefix TakePrefix(ByteCursor& cursor, bool is_v6) {
  const int length = cursor.U8();
  const Bytes bytes = cursor.Take((length + 7) / 8);
  Address<Ipv6> padded{};
  std::ranges::copy(bytes.first(std::min(bytes.size(), sizeof(padded))), padded.bytes.begin());
  return MakePrefix(cursor, is_v6 ? IpAddress(padded) : LoadRaw<Address<Ipv4>>(&padded), length);
}

// The multiprotocol attributes start alike. Gives whether the routes are IPv6, if they are unicast.
std::optional<bool> TakeFamily(ByteCursor& cursor) {
  const uint16_t afi = cursor.U16();
  if (cursor.U8() != kUnicast || (afi != kAfiV4 && afi != kAfiV6)) return std::nullopt;
  return afi == kAfiV6;
}

std::optional<IpAddress> TakeNextHop(ByteCursor& cursor) {
  ByteCursor hop = cursor.Cut(cursor.U8());
  if (hop.size() != 4 && hop.size() != 16 && hop.size() != 32) return std::nullopt;
  return TakeAddress(hop, hop.size() != 4);
}

struct Attributes {
  static constexpr uint8_t kLongLength = 0x10;
  static constexpr uint8_t kNextHop = 3;
  static constexpr uint8_t kReach = 14;
  static constexpr uint8_t kUnreach = 15;

  explicit Attributes(ByteCursor cursor) {
    while (cursor.more()) {
      const uint8_t flags = cursor.U8();
      const uint8_t type = cursor.U8();
      ByteCursor value = cursor.Cut((flags & kLongLength) != 0 ? cursor.U16() : cursor.U8());
      if (type == kNextHop && value.size() == 4) next_hop = TakeAddress(value, false);
      if (type == kReach) reach.emplace(value);
      if (type == kUnreach) unreach.emplace(value);
    }
  }

  // A dump should shorten the attribute to its next hop, and some write it whole.
  std::optional<IpAddress> DumpedNextHop(bool is_v6) {
    if (!reach || reach->size() == 0 || (!is_v6 && next_hop))
      return is_v6 ? std::nullopt : next_hop;
    if (ByteCursor(*reach).U8() == 0) reach->Take(3);
    return TakeNextHop(*reach);
  }

  std::optional<IpAddress> next_hop;
  std::optional<ByteCursor> reach;
  std::optional<ByteCursor> unreach;
};

bool IsPlausible(const MrtHeader& header, size_t longest) {
  return header.type != 0 && header.type <= kLastType && header.length <= longest;
}

class MrtReader : public RouteReader {
 public:
  MrtReader(Input& input, BgpView& view) : input_(input), view_(view) {}

  StatusOr<bool> Read(std::vector<RouteRecord>& records) override {
    constexpr size_t kBatch = 256;
    records.clear();
    records_ = &records;
    while (records.size() < kBatch) {
      ++number_;
      const StatusOr<bool> more = ReadRecord();
      if (!more.ok()) {
        return At(fmt::format("{}: record {}, at byte {}", input_.name(), number_, offset_),
                  more.status());
      }
      if (!*more) break;
    }
    return !records.empty();
  }

  std::string format() const override { return "MRT"; }

 private:
  StatusOr<bool> ReadRecord() {
    Status cut_off = Invalid("the file is cut off within the record; fetch it again");
    ASSIGN_OR_RETURN(std::string_view bytes, input_.Peek(sizeof(MrtHeader)));
    if (bytes.empty()) return false;
    if (bytes.size() < sizeof(MrtHeader)) return cut_off;
    const auto header = LoadRaw<MrtHeader>(bytes.data());
    if (!IsPlausible(header, kLongestRecord))
      return Invalid("this is not an MRT record; the file is damaged");
    const size_t size = sizeof(header) + header.length;
    ASSIGN_OR_RETURN(bytes, input_.Peek(size));
    if (bytes.size() < size) return cut_off;

    bool overrun = false;
    ByteCursor body({reinterpret_cast<const uint8_t*>(&bytes[0]) + sizeof(header), header.length},
                    overrun);
    bool used = false;
    if (header.type == kTableDump) used = ReadTableDump(body, header.subtype);
    if (header.type == kTableDumpV2) used = ReadTableDumpV2(body, header.subtype);
    if (header.type == kBgp4mpExtendedTime) body.U32();
    if (header.type == kBgp4mp || header.type == kBgp4mpExtendedTime) {
      used = ReadMessage(body, header.subtype);
    }
    if (overrun) {
      return Invalid("the record, of type {} and subtype {}, is malformed", uint16_t{header.type},
                     uint16_t{header.subtype});
    }
    if (!used) Skip();
    input_.Skip(size);
    offset_ += size;
    return true;
  }

  void Emit(std::optional<RouteRecord> record) {
    Count(1);
    if (!record) return;
    record->line = number_;
    records_->push_back(*std::move(record));
  }

  bool ReadTableDump(ByteCursor& body, uint16_t afi) {
    if (afi != kAfiV4 && afi != kAfiV6) return false;
    const bool is_v6 = afi == kAfiV6;
    body.Take(4);  // View and sequence numbers.
    const IpAddress address = TakeAddress(body, is_v6);
    const IpPrefix prefix = MakePrefix(body, address, body.U8());
    body.Take(5);  // Status and time.
    const BgpPeer peer = {TakeAddress(body, is_v6), body.U16()};
    Attributes attributes(body.Cut(body.U16()));
    if (view_.Counts(peer)) Emit(view_.Announce(prefix, peer, 0, attributes.DumpedNextHop(is_v6)));
    return true;
  }

  void ReadPeers(ByteCursor& body) {
    body.U32();             // The collector's identifier.
    body.Take(body.U16());  // The view's name.
    peers_.resize(body.U16());
    for (BgpPeer& peer : peers_) {
      const uint8_t type = body.U8();
      body.U32();  // The peer's identifier.
      peer = {TakeAddress(body, (type & 1) != 0), (type & 2) != 0 ? body.U32() : body.U16()};
    }
  }

  bool ReadTableDumpV2(ByteCursor& body, uint16_t subtype) {
    enum : uint8_t { kPeers = 1, kV4 = 2, kV6 = 4, kGeneric = 6, kAddPath = 6 };
    if (subtype == kPeers) {
      ReadPeers(body);
      return true;
    }
    const bool has_path_id = subtype >= kV4 + kAddPath;
    if (has_path_id) subtype -= kAddPath;
    if (subtype != kV4 && subtype != kV6 && subtype != kGeneric) return false;
    body.U32();  // The sequence number.
    const std::optional<bool> is_v6 = subtype == kGeneric ? TakeFamily(body) : subtype == kV6;
    if (!is_v6) return false;

    const IpPrefix prefix = TakePrefix(body, *is_v6);
    for (int entries = body.U16(); entries > 0; --entries) {
      const uint16_t index = body.U16();
      body.U32();  // The time.
      const uint32_t path_id = has_path_id ? body.U32() : 0;
      Attributes attributes(body.Cut(body.U16()));
      if (index >= peers_.size()) {
        body.Fail();
        break;
      }
      if (!view_.Counts(peers_[index])) continue;
      Emit(view_.Announce(prefix, peers_[index], path_id, attributes.DumpedNextHop(*is_v6)));
    }
    return true;
  }

  bool ReadMessage(ByteCursor& body, uint16_t subtype) {
    constexpr uint8_t kUpdate = 2;
    constexpr size_t kMarker = 16;
    // Messages are 1, 4 and 6 to 11. Those from 8 on have path identifiers.
    if (subtype != 1 && subtype != 4 && (subtype < 6 || subtype > 11)) return false;
    const bool long_as = subtype == 4 || (subtype >= 7 && subtype % 2 == 1);
    const bool has_path_id = subtype >= 8;

    BgpPeer peer;
    peer.as_number = long_as ? body.U32() : body.U16();
    body.Take(long_as ? 6 : 4);  // The local AS and the interface.
    const uint16_t afi = body.U16();
    if (afi != kAfiV4 && afi != kAfiV6) body.Fail();
    peer.address = TakeAddress(body, afi == kAfiV6);
    TakeAddress(body, afi == kAfiV6);
    body.Take(kMarker);
    ByteCursor message = body.Cut(body.U16() - kMarker - 2);
    if (message.U8() != kUpdate) return false;
    if (!view_.Counts(peer)) return true;

    const auto each = [&](ByteCursor prefixes, bool is_v6, bool announce,
                          const std::optional<IpAddress>& next_hop) {
      while (prefixes.more()) {
        const uint32_t path_id = has_path_id ? prefixes.U32() : 0;
        const IpPrefix prefix = TakePrefix(prefixes, is_v6);
        Emit(announce ? view_.Announce(prefix, peer, path_id, next_hop)
                      : view_.Withdraw(prefix, peer, path_id));
      }
    };
    each(message.Cut(message.U16()), false, false, {});
    Attributes attributes(message.Cut(message.U16()));
    if (auto& unreach = attributes.unreach) {
      if (const auto is_v6 = TakeFamily(*unreach)) each(*unreach, *is_v6, false, {});
    }
    each(message, false, true, attributes.next_hop);
    if (auto& reach = attributes.reach) {
      if (const auto is_v6 = TakeFamily(*reach)) {
        const std::optional<IpAddress> next_hop = TakeNextHop(*reach);
        reach->U8();  // Reserved.
        each(*reach, *is_v6, true, next_hop);
      }
    }
    return true;
  }

  Input& input_;
  BgpView& view_;
  std::vector<RouteRecord>* records_ = nullptr;
  std::vector<BgpPeer> peers_;
  uint64_t number_ = 0;
  uint64_t offset_ = 0;
};

}  // namespace

bool LooksLikeMrt(std::string_view start) {
  // A collector's table of peers is far shorter. Text, even in UTF-16, reads as a greater length.
  constexpr size_t kLongestFirstRecord = size_t{512} << 10;
  return start.size() >= sizeof(MrtHeader) &&
         IsPlausible(LoadRaw<MrtHeader>(start.data()), kLongestFirstRecord);
}

std::unique_ptr<RouteReader> NewMrtReader(Input& input, BgpView& view) {
  return std::make_unique<MrtReader>(input, view);
}

}  // namespace roost
