#include "daemon/store/pin_file.h"

#include <algorithm>

#include "daemon/store/block_file.h"

namespace roost {
namespace {

constexpr BlockMagic kPinMagic = {'R', 'o', 'o', 's', 't', 'P', 'n', '1'};

struct PathRow {
  static constexpr uint8_t kKind = 1;

  Big<uint16_t> number;
  std::array<char, 64> port;
  uint8_t version;  // Of the gateway. Zero: there is none.
  std::array<uint8_t, 16> gateway;
};

// Its kind is the version of IP.
template <typename Family>
struct PinRow {
  std::array<uint8_t, FlowKey<Family>::kBytes> key;
  Big<uint16_t> path;  // With these bits above its number.
  Big<uint32_t> idle;
};
constexpr uint16_t kAnswersQuery = 0x2000;  // Then the key is the ICMP query's.
constexpr uint16_t kOpeningPin = 0x4000;
constexpr uint16_t kClosingPin = 0x8000;

PathName NameIn(const PathRow& row) {
  PathName name = {{row.port.begin(), std::ranges::find(row.port, 0)}, std::nullopt};
  if (row.version == 4) name.second = LoadRaw<Address<Ipv4>>(row.gateway.data());
  if (row.version == 6) name.second = LoadRaw<Address<Ipv6>>(row.gateway.data());
  return name;
}

template <typename Family>
void AddPins(const track::ConnectionTable<Family>& table, const track::Moment& moment,
             BlockWriter& writer) {
  for (uint32_t number = 1; number < table.end(); ++number) {
    const auto record = table.ReadAny(number, moment);
    for (size_t side = 0; record && side < 2; ++side) {
      const auto& [key, state, seen] = *record;
      if (state.paths[side] == 0) continue;
      const bool is_icmp = key.protocol == kIcmpOf<Family>;
      const FlowKey<Family> flow = side == 0 || is_icmp ? key : track::Reversed(key);
      const PinRow<Family> row = {
          LoadRaw<decltype(row.key)>(&flow),
          state.paths[side] | (is_icmp && side != 0 ? kAnswersQuery : 0) |
              (state.pin_phase == track::PinPhase::kOpening ? kOpeningPin : 0) |
              (state.pin_phase == track::PinPhase::kClosing ? kClosingPin : 0),
          std::max(0, track::Since(seen, moment.now))};
      writer.Add(Family::kIsV6 ? 6 : 4, BytesOf(row));
    }
  }
}

template <typename Family>
track::Connection<Family> RecordOf(const PinRow<Family>& row, PinPath path, track::Ticks then) {
  FlowKey<Family> flow{};
  StoreRaw(&flow, row.key);
  track::Connection<Family> record = {flow, {.protocol = row.key.back()}, then - row.idle};
  const uint8_t side = flow.protocol != kIcmpOf<Family>  ? track::Order(flow, record.key)
                       : (row.path & kAnswersQuery) != 0 ? 1
                                                         : 0;
  record.state.pin_phase = (row.path & kOpeningPin) != 0   ? track::PinPhase::kOpening
                           : (row.path & kClosingPin) != 0 ? track::PinPhase::kClosing
                                                           : track::PinPhase::kRunning;
  record.state = record.state.WithPath(side, path).Completed();
  return record;
}

}  // namespace

Status SavePins(const std::string& path, const track::Tables& tables, const track::Moment& moment,
                const std::map<PathName, PinPath>& paths) {
  return BlockWriter::Write(path, kPinMagic, [&](BlockWriter& writer) {
    for (const auto& [name, number] : paths) {
      PathRow row = {number};
      name.first.copy(row.port.data(), row.port.size());
      if (name.second) {
        row.version = name.second->is_v6() ? 6 : 4;
        std::ranges::copy(name.second->bytes(), row.gateway.begin());
      }
      writer.Add(PathRow::kKind, BytesOf(row));
    }
    AddPins(tables.connections.v4, moment, writer);
    AddPins(tables.connections.v6, moment, writer);
  });
}

Status TakePins(const std::string& path, track::Ticks now, const std::map<PathName, PinPath>& paths,
                const ConnectionTakers& takers) {
  std::map<uint16_t, PinPath> renumbered;
  const auto size = [](uint8_t kind) {
    return kind == PathRow::kKind ? sizeof(PathRow)
           : kind == 6            ? sizeof(PinRow<Ipv6>)
                                  : sizeof(PinRow<Ipv4>);
  };
  const auto read = [&](uint8_t kind, Bytes bytes, track::Ticks then) {
    if (kind == PathRow::kKind) {
      const auto& row = HeaderAt<PathRow>(bytes.data());
      if (const auto known = paths.find(NameIn(row)); known != paths.end())
        renumbered[row.number] = known->second;
      return true;
    }
    return WithFamily(kind == 6, [&]<typename Family>(Family) {
      const auto& row = HeaderAt<PinRow<Family>>(bytes.data());
      const bool sound = row.idle <= INT32_MAX / 2;
      if (const auto known = renumbered.find(row.path % kPinPaths);
          sound && known != renumbered.end())
        takers[Family{}](RecordOf(row, known->second, then));
      return sound;
    });
  };
  return BlockReader{kPinMagic, size, read}.Take(path, now);
}

}  // namespace roost
