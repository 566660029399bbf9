// What Linux leaves for a device to do: finishing a checksum, and cutting a merged frame into the
// packets that it stands for. Also the reverse (GRO), for a kernel that takes them merged.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>

#include "lib/net/headers.h"

namespace roost {

// Virtio's network header, which a packet socket puts before each frame.
struct Offload {
  static constexpr uint8_t kUnfinished = 1;

  enum Kind : uint8_t { kSingle = 0, kTcp4 = 1, kTcp6 = 4, kUdp = 5 };
  static constexpr uint8_t kWithEcn = 0x80;

  bool is_unfinished() const { return (flags & kUnfinished) != 0; }
  bool is_merged() const { return kind != kSingle; }

  uint8_t flags;
  uint8_t kind;
  uint16_t header_size;  // Only a hint.
  uint16_t segment_size;
  uint16_t checksum_start;   // It covers the frame from here on.
  uint16_t checksum_offset;  // From that start.
};

// For a frame that is unfinished. One that does not hold the checksum stays as it is.
void FinishChecksum(std::span<uint8_t> frame, const Offload& offload);

// The packets of a merged frame, as Linux would cut them. They may be inside one tunnel.
class Segments {
 public:
  Segments() = default;

  // Empty if the frame is not what the offload says. It must last while this is used.
  Segments(Bytes frame, const Offload& offload);

  bool empty() const { return next_ >= frame_.size(); }
  size_t longest() const { return headers_ + segment_size_; }

  // Writes the next frame, and returns its length.
  size_t CutNext(uint8_t* to);

 private:
  bool FindHeaders(Bytes frame, const Offload& offload);
  bool FindTunnel(Bytes frame);
  void FinishTransport(std::span<uint8_t> cut, bool is_last) const;
  void FinishTunnel(std::span<uint8_t> cut) const;

  Bytes frame_;
  size_t segment_size_ = 0;
  size_t next_ = 0;
  uint32_t number_ = 0;
  uint64_t pseudo_sum_ = 0;  // Without the length.
  bool is_tcp_ = false;
  uint8_t outer_protocol_ = 0;

  // Where each starts. Without a tunnel, the inner two are the outer two.
  size_t outer_ip_ = 0;
  size_t outer_transport_ = 0;
  size_t ip_ = 0;
  size_t transport_ = 0;
  size_t headers_ = 0;  // Where they end.
};

// Joins TCP frames if cutting the result gives the same frames again. It does not verify their
// checksums, so they must be known to be right.
class Merger {
 public:
  explicit Merger(Bytes first);

  // False if the frame does not continue the others.
  bool Add(Bytes frame);

  // After an Add: writes the headers that go before all the payloads.
  static constexpr size_t kMostHeaders = sizeof(EthernetHeader) + sizeof(Ipv6Header) + 60;
  Offload WriteHeaders(std::array<uint8_t, kMostHeaders>& to) const;

 private:
  Bytes first_;
  size_t transport_ = 0;
  size_t size_ = 0;  // Of the headers; zero if nothing can follow the first.
  size_t payload_ = 0;
  uint32_t count_ = 1;
  uint8_t last_flags_ = 0;
};

}  // namespace roost
