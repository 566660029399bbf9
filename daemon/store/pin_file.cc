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
  Big<uint16_t> path;
  Big<uint32_t> idle;
};

PathName NameIn(const PathRow& row) {
  PathName name = {{row.port.begin(), std::ranges::find(row.port, 0)}, std::nullopt};
  if (row.version == 4) name.second = LoadRaw<Address<Ipv4>>(row.gateway.data());
  if (row.version == 6) name.second = LoadRaw<Address<Ipv6>>(row.gateway.data());
  return name;
}

}  // namespace

Status SavePins(const std::string& path, const balance::Pins& pins,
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
    const track::Ticks now = track::TicksNow();
    ForBothFamilies([&]<typename Family>(Family family) {
      const balance::PinTable<Family>& table = *pins.sides[family].table;
      for (uint32_t number = 1; number < table.end(); ++number) {
        const balance::Pin<Family>& pin = table.record(number);
        const PinRow<Family> row = {LoadRaw<decltype(row.key)>(&pin.key), pin.path.load(),
                                    std::max(0, track::Since(pin.seen, now))};
        if (row.path != 0) writer.Add(Family::kIsV6 ? 6 : 4, BytesOf(row));
      }
    });
  });
}

Status TakePins(const std::string& path, const std::map<PathName, PinPath>& paths,
                absl::FunctionRef<void(const FlowTuple&, PinPath, track::Ticks)> take) {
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
      FlowKey<Family> key{};
      StoreRaw(&key, row.key);
      const bool sound = row.idle <= INT32_MAX / 2;
      if (const auto known = renumbered.find(row.path); sound && known != renumbered.end())
        take(FlowTuple::Of(key), known->second, then - row.idle);
      return sound;
    });
  };
  return BlockReader{kPinMagic, size, read}.Take(path, track::TicksNow());
}

}  // namespace roost
