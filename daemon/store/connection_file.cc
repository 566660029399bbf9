#include "daemon/store/connection_file.h"

#include "daemon/store/block_file.h"

namespace roost {
namespace {

constexpr BlockMagic kConnectionMagic = {'R', 'o', 'o', 's', 't', 'C', 'n', '1'};

// Its kind is the version of IP.
template <typename Family>
struct ConnectionRow {
  std::array<uint8_t, FlowKey<Family>::kBytes> key;
  uint8_t phase;
  uint8_t opener;
  uint8_t flags;
  Big<uint32_t> idle;
};

template <typename Family>
void AddConnections(const track::ConnectionTable<Family>& table, const track::Moment& moment,
                    BlockWriter& writer) {
  for (uint32_t number = 1; number < table.end(); ++number) {
    const auto connection = table.Read(number, moment);
    if (!connection) continue;
    const auto& [key, state, seen] = *connection;
    const ConnectionRow<Family> row = {
        LoadRaw<decltype(row.key)>(&key), static_cast<uint8_t>(state.phase), state.opener,
        static_cast<uint8_t>(state.flags & ~(track::State::kSteady | track::State::kPinSteady)),
        std::max(0, track::Since(seen, moment.now))};
    writer.Add(Family::kIsV6 ? 6 : 4, BytesOf(row));
  }
}

template <typename Family>
bool GiveConnection(Bytes bytes, track::Ticks then,
                    absl::FunctionRef<void(const track::Connection<Family>&)> take) {
  using track::Phase;
  const auto& row = HeaderAt<ConnectionRow<Family>>(bytes.data());
  const auto phase = static_cast<Phase>(row.phase);
  if (phase <= Phase::kEnded || phase > Phase::kOther || row.opener > 1 || row.idle > INT32_MAX / 2)
    return false;
  const track::State state = {phase, row.flags, row.key.back(), row.opener};
  track::Connection<Family> connection = {{}, state.Completed(), then - row.idle};
  StoreRaw(&connection.key, row.key);
  take(connection);
  return true;
}

}  // namespace

Status SaveConnections(const std::string& path, const track::Tables& tables,
                       const track::Moment& moment) {
  return BlockWriter::Write(path, kConnectionMagic, [&](BlockWriter& writer) {
    AddConnections(tables.connections.v4, moment, writer);
    AddConnections(tables.connections.v6, moment, writer);
  });
}

Status TakeConnections(const std::string& path, track::Ticks now, const ConnectionTakers& takers) {
  const auto size = [](uint8_t kind) {
    return kind == 6 ? sizeof(ConnectionRow<Ipv6>) : sizeof(ConnectionRow<Ipv4>);
  };
  const auto take = [&](uint8_t kind, Bytes row, track::Ticks then) {
    return kind == 6 ? GiveConnection(row, then, takers.v6) : GiveConnection(row, then, takers.v4);
  };
  return BlockReader{kConnectionMagic, size, take}.Take(path, now);
}

}  // namespace roost
