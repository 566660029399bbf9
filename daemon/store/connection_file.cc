#include "daemon/store/connection_file.h"

#include <fcntl.h>
#include <unistd.h>
#include <zlib.h>

#include <cerrno>
#include <cstring>
#include <filesystem>
#include <vector>

#include "lib/base/file_descriptor.h"
#include "lib/base/text.h"

namespace roost {
namespace {

constexpr std::array<char, 8> kMagic = {'R', 'o', 'o', 's', 't', 'C', 'n', '1'};
constexpr size_t kMostInBlock = 4096;

struct BlockHead {
  Big<uint32_t> checksum;  // Of all the rest of the block.
  std::array<char, 8> magic;
  Big<uint64_t> saved;  // In ticks since 1970.
  uint8_t version;      // Of IP. The last block has zero, and no rows.
  Big<uint16_t> rows;
};

template <typename Family>
struct ConnectionRow {
  std::array<uint8_t, FlowKey<Family>::kBytes> key;
  uint8_t phase;
  uint8_t opener;
  uint8_t flags;
  Big<uint32_t> idle;
};

int64_t WallTicks() {
  return std::chrono::duration_cast<track::TickDuration>(
             std::chrono::system_clock::now().time_since_epoch())
      .count();
}

uint32_t ChecksumOf(Bytes block) {
  const Bytes rest = block.subspan(sizeof(BlockHead::checksum));
  return crc32(0, rest.data(), rest.size());
}

class BlockWriter {
 public:
  explicit BlockWriter(int file) : file_(file) {}

  template <typename Family>
  bool Write(const track::ConnectionTable<Family>& table, const track::Moment& moment) {
    constexpr uint8_t kVersion = Family::kIsV6 ? 6 : 4;
    for (uint32_t number = 1; number < table.end(); ++number) {
      const auto connection = table.Read(number, moment);
      if (!connection) continue;
      const auto& [key, progress, seen] = *connection;
      const ConnectionRow<Family> row = {
          LoadRaw<decltype(row.key)>(&key), static_cast<uint8_t>(progress.phase), progress.opener,
          progress.flags, std::max(0, track::Since(seen, moment.now))};
      block_.resize(block_.size() + sizeof(row));
      StoreRaw(&block_[block_.size() - sizeof(row)], row);
      if (++rows_ == kMostInBlock && !EndBlock(kVersion)) return false;
    }
    return rows_ == 0 || EndBlock(kVersion);
  }

  bool EndBlock(uint8_t version) {
    auto& head = HeaderAt<BlockHead>(block_.data());
    head = {0, kMagic, saved_, version, std::exchange(rows_, 0)};
    head.checksum = ChecksumOf(block_);
    for (Bytes rest = block_; !rest.empty();) {
      const ssize_t written = write(file_, rest.data(), rest.size());
      if (written <= 0) return false;
      rest = rest.subspan(written);
    }
    block_.resize(sizeof(BlockHead));
    return true;
  }

 private:
  int file_;
  int64_t saved_ = WallTicks();
  uint16_t rows_ = 0;
  std::vector<uint8_t> block_ = std::vector<uint8_t>(sizeof(BlockHead));
};

// `then` is when the block was saved. False if a row is malformed.
template <typename Family>
bool GiveRows(Bytes rows, track::Ticks then,
              absl::FunctionRef<void(const track::Connection<Family>&)> take) {
  using track::Phase;
  for (; !rows.empty(); rows = rows.subspan(sizeof(ConnectionRow<Family>))) {
    const auto& row = HeaderAt<ConnectionRow<Family>>(rows.data());
    const track::Progress progress = {static_cast<Phase>(row.phase), row.opener, row.flags};
    if (!progress.is_open() || progress.phase > Phase::kOther || progress.opener > 1 ||
        row.idle > INT32_MAX / 2) {
      return false;
    }
    track::Connection<Family> connection = {{}, progress.Completed(), then - row.idle};
    StoreRaw(&connection.key, row.key);
    take(connection);
  }
  return true;
}

bool ReadBlocks(int file, track::Ticks now, const ConnectionTakers& takers) {
  std::vector<uint8_t> block;
  const auto read_more = [&](size_t size) {
    block.resize(block.size() + size);
    return read(file, block.data() + block.size() - size, size) == static_cast<ssize_t>(size);
  };
  for (; read_more(sizeof(BlockHead)); block.clear()) {
    const auto head = LoadRaw<BlockHead>(block.data());
    const size_t each =
        head.version == 6 ? sizeof(ConnectionRow<Ipv6>) : sizeof(ConnectionRow<Ipv4>);
    if (head.magic != kMagic || head.rows > kMostInBlock || !read_more(head.rows * each) ||
        head.checksum != ChecksumOf(block)) {
      return false;
    }
    if (head.version == 0) return true;
    // A clock that has been set back ages nothing.
    const uint64_t wall = WallTicks();
    const track::Ticks then =
        now - std::min<uint64_t>(wall - std::min<uint64_t>(wall, head.saved), INT32_MAX / 2);
    const Bytes rows = Bytes(block).subspan(sizeof(head));
    if (!(head.version == 6 ? GiveRows(rows, then, takers.v6) : GiveRows(rows, then, takers.v4)))
      return false;
  }
  return false;
}

}  // namespace

Status SaveConnections(const std::string& path, const track::Tables& tables,
                       const track::Moment& moment) {
  const FileDescriptor file(open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));
  BlockWriter writer(file.get());
  if (file && writer.Write(tables.connections.v4, moment) &&
      writer.Write(tables.connections.v6, moment) && writer.EndBlock(0)) {
    return OkStatus();
  }
  const int cause = errno;
  unlink(path.c_str());  // On a full disk, the state file needs the room more.
  return Failed("cannot write {}: {}", Escape(path), std::strerror(cause));
}

Status TakeConnections(const std::string& path, track::Ticks now, const ConnectionTakers& takers) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  if (!file && errno == ENOENT) return OkStatus();
  if (!file || unlink(path.c_str()) != 0)
    return Failed("cannot take {}: {}", Escape(path), std::strerror(errno));
  // Or a loss of power could bring it back.
  const FileDescriptor folder(
      open((std::filesystem::path(path).parent_path() / ".").c_str(), O_RDONLY | O_CLOEXEC));
  fsync(folder.get());
  return ReadBlocks(file.get(), now, takers) ? OkStatus() : Invalid("{} is damaged", Escape(path));
}

}  // namespace roost
