#include "lib/formats/text/input.h"

#include <archive.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "lib/base/file_descriptor.h"
#include "lib/base/text.h"

namespace roost {
namespace {

using namespace std::string_view_literals;

// A bomb is refused long before it reaches Input::kMostBytes. Real route lists pack about ten
// times.
constexpr uint64_t kMostExpansion = 1000;
constexpr uint64_t kSurelyFew = uint64_t{32} << 20;

constexpr size_t kChunk = size_t{1} << 16;

Status Damaged(std::string_view format, const char* cause) {
  return Invalid("the {} data is cut off or damaged ({}); fetch the file again", format,
                 cause != nullptr ? cause : "it ends too soon");
}

class FileSource : public Input::Source {
 public:
  explicit FileSource(FileDescriptor file) : file_(std::move(file)) {}

  StatusOr<size_t> Read(char* to, size_t most) override {
    const ssize_t got = read(file_.get(), to, most);
    if (got < 0) return Invalid("cannot read: {}", std::strerror(errno));
    return got;
  }

 private:
  FileDescriptor file_;
};

class MemorySource : public Input::Source {
 public:
  explicit MemorySource(std::string bytes) : bytes_(std::move(bytes)) {}

  StatusOr<size_t> Read(char* to, size_t most) override {
    const size_t got = bytes_.copy(to, most, offset_);
    offset_ += got;
    return got;
  }

 private:
  std::string bytes_;
  size_t offset_ = 0;
};

// libarchive does not check gzip's CRC, so it would pass a damaged file on.
class GzipSource : public Input::Source {
 public:
  explicit GzipSource(Input& stored) : stored_(stored) { inflateInit2(&stream_, MAX_WBITS + 16); }
  ~GzipSource() override { inflateEnd(&stream_); }

  StatusOr<size_t> Read(char* to, size_t most) override {
    stream_.next_out = reinterpret_cast<Bytef*>(to);
    stream_.avail_out = most;
    while (stream_.avail_out == most) {
      ASSIGN_OR_RETURN(const std::string_view bytes, stored_.Peek(1));
      if (between_members_ && bytes.empty()) return 0;
      if (between_members_) inflateReset(&stream_);
      stream_.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(bytes.data()));
      stream_.avail_in = bytes.size();
      const int result = inflate(&stream_, Z_NO_FLUSH);
      stored_.Skip(bytes.size() - stream_.avail_in);
      if (result != Z_OK && result != Z_STREAM_END) return Damaged("gzip", stream_.msg);
      between_members_ = result == Z_STREAM_END;
    }
    return most - stream_.avail_out;
  }

 private:
  Input& stored_;
  z_stream stream_{};
  bool between_members_ = false;
};

class ArchiveSource : public Input::Source {
 public:
  ArchiveSource(Input& stored, std::string_view format, int (*support)(archive*))
      : stored_(stored), format_(format), archive_(archive_read_new(), archive_read_free) {
    support(archive_.get());
    archive_read_support_format_raw(archive_.get());
    archive_read_support_format_empty(archive_.get());
  }

  StatusOr<size_t> Read(char* to, size_t most) override {
    archive* const reader = archive_.get();
    if (!std::exchange(opened_, true)) {
      archive_entry* entry = nullptr;
      int result = archive_read_open(reader, this, nullptr, Supply, nullptr);
      if (result == ARCHIVE_OK) result = archive_read_next_header(reader, &entry);
      if (result == ARCHIVE_EOF) return 0;
      if (result != ARCHIVE_OK || archive_filter_code(reader, 0) == ARCHIVE_FILTER_NONE) {
        return Damaged(format_, archive_error_string(reader));
      }
    }
    const la_ssize_t got = archive_read_data(reader, to, most);
    if (got < 0) return Damaged(format_, archive_error_string(reader));
    return got;
  }

 private:
  static la_ssize_t Supply(archive* /*reader*/, void* self, const void** data) {
    Input& stored = static_cast<ArchiveSource*>(self)->stored_;
    const StatusOr<std::string_view> bytes = stored.Peek(1);
    if (!bytes.ok()) return ARCHIVE_FATAL;
    *data = bytes->data();
    stored.Skip(bytes->size());
    return static_cast<la_ssize_t>(bytes->size());
  }

  Input& stored_;
  std::string_view format_;
  std::unique_ptr<archive, int (*)(archive*)> archive_;
  bool opened_ = false;
};

}  // namespace

StatusOr<std::unique_ptr<Input>> Input::Open(const std::string& path) {
  const bool is_stdin = path == "-";
  FileDescriptor file(is_stdin ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY | O_CLOEXEC));
  struct stat status{};
  if (!file || fstat(file.get(), &status) != 0) {
    return Invalid("{}: cannot open: {}", Escape(path), std::strerror(errno));
  }
  return Decompress(std::make_unique<Input>(is_stdin ? "stdin" : Escape(path),
                                            std::make_unique<FileSource>(std::move(file)),
                                            S_ISREG(status.st_mode) ? status.st_size : 0));
}

StatusOr<std::unique_ptr<Input>> Input::FromBytes(std::string name, std::string bytes) {
  const size_t size = bytes.size();
  return Decompress(std::make_unique<Input>(
      std::move(name), std::make_unique<MemorySource>(std::move(bytes)), size));
}

StatusOr<std::unique_ptr<Input>> Input::Decompress(std::unique_ptr<Input> stored) {
  const StatusOr<std::string_view> magic = stored->Peek(10);
  if (!magic.ok()) return At(stored->name(), magic.status());
  std::unique_ptr<Source> source;
  // An MRT file starts with a time, and some of 2005 read "BZh". Its fifth byte is zero.
  if (magic->starts_with("\x1f\x8b")) {
    source = std::make_unique<GzipSource>(*stored);
  } else if (magic->starts_with("BZh") && (magic->size() < 5 || (*magic)[4] != '\0')) {
    source = std::make_unique<ArchiveSource>(*stored, "bzip2", archive_read_support_filter_bzip2);
  } else if (magic->starts_with("\xfd"
                                "7zXZ")) {
    source = std::make_unique<ArchiveSource>(*stored, "xz", archive_read_support_filter_xz);
  } else if (magic->starts_with("\x28\xb5\x2f\xfd") ||
             magic->starts_with("\x50\x2a\x4d\x18\x04"sv)) {
    source = std::make_unique<ArchiveSource>(*stored, "zstd", archive_read_support_filter_zstd);
  } else if (magic->starts_with("PK\x03\x04")) {
    return Invalid("{}: this is a zip archive or a spreadsheet; unpack it or save it as CSV",
                   stored->name());
  } else {
    return stored;
  }
  auto input = std::make_unique<Input>(stored->name(), std::move(source), 0);
  input->inner_ = std::move(stored);
  return input;
}

StatusOr<std::string_view> Input::Peek(size_t least) {
  while (buffer_.size() - begin_ < least && !ended_) {
    buffer_.erase(0, std::exchange(begin_, 0));
    const size_t had = buffer_.size();
    buffer_.resize(had + kChunk);
    const StatusOr<size_t> got = source_->Read(&buffer_[had], kChunk);
    buffer_.resize(had + got.value_or(0));
    if (!got.ok()) return got.status();
    ended_ = *got == 0;
    read_ += *got;
    if (read_ > kMostBytes) return Exhausted("the file holds more than {} GiB", kMostBytes >> 30);
    if (read_ > kSurelyFew && read_ / kMostExpansion > stored_read()) {
      return Exhausted(
          "the file unpacks to more than {} times its size; if that is right, unpack it first",
          kMostExpansion);
    }
  }
  return std::string_view(buffer_).substr(begin_);
}

}  // namespace roost
