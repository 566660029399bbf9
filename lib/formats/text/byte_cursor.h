#pragma once

#include <cstddef>

#include "lib/net/bytes.h"

namespace roost {

// Reads big-endian fields off the front of some bytes. Reading past the end gives zeros and sets a
// flag that the cursors cut from this one share, so a parser checks once, at its end.
class ByteCursor {
 public:
  ByteCursor(Bytes bytes, bool& overrun) : bytes_(bytes), overrun_(overrun) {}

  bool more() const { return !bytes_.empty() && !overrun_; }
  size_t size() const { return bytes_.size(); }
  void Fail() { overrun_ = true; }

  Bytes Take(size_t size) {
    if (size > bytes_.size()) {
      overrun_ = true;
      return {};
    }
    const Bytes taken = bytes_.first(size);
    bytes_ = bytes_.subspan(size);
    return taken;
  }

  ByteCursor Cut(size_t size) { return {Take(size), overrun_}; }

  template <typename T>
  T Raw() {
    const Bytes bytes = Take(sizeof(T));
    return bytes.empty() ? T{} : LoadRaw<T>(bytes.data());
  }

  uint8_t U8() { return Raw<uint8_t>(); }
  uint16_t U16() { return SwapBytes(Raw<uint16_t>()); }
  uint32_t U32() { return SwapBytes(Raw<uint32_t>()); }

 private:
  Bytes bytes_;
  bool& overrun_;
};

}  // namespace roost
