// What a clean stop leaves for the next start: rows, in blocks with checksums. docs/state.md
// describes the format.
#pragma once

#include <absl/functional/function_ref.h>

#include <array>
#include <string>
#include <vector>

#include "lib/base/status.h"
#include "lib/net/bytes.h"
#include "lib/track/state.h"

namespace roost {

using BlockMagic = std::array<char, 8>;

class BlockWriter {
 public:
  // Makes the file, and has `fill` add the rows. After a failure there is no file.
  static Status Write(const std::string& path, const BlockMagic& magic,
                      absl::FunctionRef<void(BlockWriter&)> fill);

  // The rows of a kind, which is not zero, have one size.
  void Add(uint8_t kind, Bytes row);

 private:
  BlockWriter(int file, const BlockMagic& magic);
  void EndBlock();

  int file_;
  int error_ = 0;
  BlockMagic magic_;
  int64_t saved_;
  uint8_t kind_ = 0;
  uint16_t rows_ = 0;
  std::vector<uint8_t> block_;
};

struct BlockReader {
  // Removes the file, so that no later start finds it, and gives its rows. No file is no error. Of
  // a damaged one it gives those before the damage.
  Status Take(const std::string& path, track::Ticks now) const;

  BlockMagic magic;
  absl::FunctionRef<size_t(uint8_t kind)> row_size;

  // `then` is when it was saved. False if the row is malformed.
  absl::FunctionRef<bool(uint8_t kind, Bytes row, track::Ticks then)> take;
};

}  // namespace roost
