// The bytes of a file that a user names, with gzip, bzip2, xz or zstd taken off.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

#include "lib/base/status.h"

namespace roost {

class Input {
 public:
  // Past this, a file is taken for a decompression bomb. The largest route collectors' dumps are a
  // quarter of it.
  static constexpr uint64_t kMostBytes = uint64_t{16} << 30;

  // "-" is standard input.
  static StatusOr<std::unique_ptr<Input>> Open(const std::string& path);
  static StatusOr<std::unique_ptr<Input>> FromBytes(std::string name, std::string bytes);

  // Where the bytes come from.
  class Source {
   public:
    virtual ~Source() = default;
    // Gives zero at the end.
    virtual StatusOr<size_t> Read(char* to, size_t most) = 0;
  };

  // What is buffered: at least `least` bytes, or all that is left. Valid until the next Peek.
  StatusOr<std::string_view> Peek(size_t least);
  void Skip(size_t bytes) { begin_ += bytes; }

  const std::string& name() const { return name_; }

  // Of the file as stored. Its size is zero where that is unknown.
  uint64_t stored_size() const { return inner_ != nullptr ? inner_->stored_size() : size_; }
  uint64_t stored_read() const { return inner_ != nullptr ? inner_->stored_read() : read_; }

  Input(std::string name, std::unique_ptr<Source> source, uint64_t size)
      : name_(std::move(name)), source_(std::move(source)), size_(size) {}

 private:
  static StatusOr<std::unique_ptr<Input>> Decompress(std::unique_ptr<Input> stored);

  std::string name_;
  std::unique_ptr<Input> inner_;
  std::unique_ptr<Source> source_;
  uint64_t size_;
  uint64_t read_ = 0;
  std::string buffer_;
  size_t begin_ = 0;
  bool ended_ = false;
};

}  // namespace roost
