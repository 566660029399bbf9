#include "daemon/store/block_file.h"

#include <fcntl.h>
#include <unistd.h>
#include <zlib.h>

#include <cerrno>
#include <cstring>
#include <filesystem>

#include "lib/base/file_descriptor.h"
#include "lib/base/text.h"

namespace roost {
namespace {

constexpr size_t kMostInBlock = 4096;

struct BlockHead {
  Big<uint32_t> checksum;  // Of all the rest of the block.
  BlockMagic magic;
  Big<uint64_t> saved;  // In ticks since 1970.
  uint8_t kind;         // The last block has zero, and no rows.
  Big<uint16_t> rows;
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

bool ReadBlocks(int file, track::Ticks now, const BlockReader& reader) {
  std::vector<uint8_t> block;
  const auto read_more = [&](size_t size) {
    block.resize(block.size() + size);
    return read(file, block.data() + block.size() - size, size) == static_cast<ssize_t>(size);
  };
  for (; read_more(sizeof(BlockHead)); block.clear()) {
    const auto head = LoadRaw<BlockHead>(block.data());
    const size_t each = reader.row_size(head.kind);
    if (head.magic != reader.magic || head.rows > kMostInBlock || !read_more(head.rows * each) ||
        head.checksum != ChecksumOf(block)) {
      return false;
    }
    if (head.kind == 0) return true;
    // A clock that has been set back ages nothing.
    const uint64_t wall = WallTicks();
    const track::Ticks then =
        now - std::min<uint64_t>(wall - std::min<uint64_t>(wall, head.saved), INT32_MAX / 2);
    for (Bytes rows = Bytes(block).subspan(sizeof(head)); !rows.empty();
         rows = rows.subspan(each)) {
      if (!reader.take(head.kind, rows.first(each), then)) return false;
    }
  }
  return false;
}

}  // namespace

BlockWriter::BlockWriter(int file, const BlockMagic& magic)
    : file_(file), magic_(magic), saved_(WallTicks()), block_(sizeof(BlockHead)) {}

void BlockWriter::EndBlock() {
  auto& head = HeaderAt<BlockHead>(block_.data());
  head = {0, magic_, saved_, std::exchange(kind_, 0), std::exchange(rows_, 0)};
  head.checksum = ChecksumOf(block_);
  for (Bytes rest = block_; !rest.empty() && error_ == 0;) {
    const ssize_t written = write(file_, rest.data(), rest.size());
    if (written <= 0) error_ = written == 0 ? EIO : errno;
    rest = rest.subspan(std::max<ssize_t>(written, 0));
  }
  block_.resize(sizeof(BlockHead));
}

void BlockWriter::Add(uint8_t kind, Bytes row) {
  if (rows_ != 0 && (kind != kind_ || rows_ == kMostInBlock)) EndBlock();
  kind_ = kind;
  ++rows_;
  block_.insert(block_.end(), row.begin(), row.end());
}

Status BlockWriter::Write(const std::string& path, const BlockMagic& magic,
                          absl::FunctionRef<void(BlockWriter&)> fill) {
  const FileDescriptor file(open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));
  const int error = file ? 0 : errno;
  BlockWriter writer(file.get(), magic);
  writer.error_ = error;
  fill(writer);
  if (writer.rows_ != 0) writer.EndBlock();
  writer.EndBlock();
  if (writer.error_ == 0) return OkStatus();
  unlink(path.c_str());  // On a full disk, the state file needs the room more.
  return Failed("cannot write {}: {}", Escape(path), std::strerror(writer.error_));
}

Status BlockReader::Take(const std::string& path, track::Ticks now) const {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  if (!file && errno == ENOENT) return OkStatus();
  if (!file || unlink(path.c_str()) != 0)
    return Failed("cannot take {}: {}", Escape(path), std::strerror(errno));
  // Or a loss of power could bring it back.
  const FileDescriptor folder(
      open((std::filesystem::path(path).parent_path() / ".").c_str(), O_RDONLY | O_CLOEXEC));
  fsync(folder.get());
  return ReadBlocks(file.get(), now, *this) ? OkStatus() : Invalid("{} is damaged", Escape(path));
}

}  // namespace roost
