#include "lib/formats/packets/pcapng_reader.h"

#include <algorithm>
#include <cmath>
#include <vector>

#include "lib/formats/packets/link_layer.h"

namespace roost {
namespace {

class PcapngReader : public PacketReader {
 public:
  explicit PcapngReader(Input& input) : input_(input) {}

  StatusOr<std::optional<PacketRecord>> Next() override {
    ++number_;
    StatusOr<std::optional<PacketRecord>> packet = Read();
    if (packet.ok()) return packet;
    return At(fmt::format("{}: packet {}", input_.name(), number_), packet.status());
  }

 private:
  enum Type : uint32_t {
    kInterface = 1,
    kOldPacket = 2,
    kSimplePacket = 3,
    kPacket = 6,
    kSection = 0x0a0d0d0a
  };

  struct Interface {
    int link_type;
    uint32_t snap_length;
    double resolution;  // Of its times, in seconds.
  };

  static Status Damaged() { return Invalid("a block is malformed; the file is damaged"); }

  template <typename T>
  T Field(Bytes bytes, size_t at) const {
    const T value = LoadRaw<T>(&bytes[at]);
    return swapped_ ? SwapBytes(value) : value;
  }

  StatusOr<Bytes> Peek(size_t size) {
    ASSIGN_OR_RETURN(const std::string_view bytes, input_.Peek(size));
    if (bytes.size() < size) return Invalid("the file is truncated within a block; fetch it again");
    return Bytes(reinterpret_cast<const uint8_t*>(bytes.data()), size);
  }

  // A block is its type, its length, a body, and its length again.
  StatusOr<std::pair<uint32_t, Bytes>> ReadBlock() {
    constexpr size_t kFrame = 12;
    constexpr size_t kLongestBlock = size_t{16} << 20;
    constexpr uint32_t kByteOrder = 0x1a2b3c4d;
    ASSIGN_OR_RETURN(Bytes block, Peek(kFrame));
    const auto type = Field<uint32_t>(block, 0);
    if (type == kSection) {
      swapped_ = LoadRaw<uint32_t>(&block[8]) != kByteOrder;
      if (Field<uint32_t>(block, 8) != kByteOrder) return Damaged();
    }
    const auto size = Field<uint32_t>(block, 4);
    if (size < kFrame || size > kLongestBlock || size % 4 != 0) return Damaged();
    ASSIGN_OR_RETURN(block, Peek(size));
    if (Field<uint32_t>(block, size - 4) != size) return Damaged();
    input_.Skip(size);
    return std::pair(type, block.subspan(8, size - kFrame));
  }

  StatusOr<PacketRecord> ReadPacket(uint32_t type, Bytes body) const {
    const size_t head = type == kSimplePacket ? 4 : 20;
    if (body.size() < head) return Damaged();
    const uint32_t number = type == kPacket      ? Field<uint32_t>(body, 0)
                            : type == kOldPacket ? Field<uint16_t>(body, 0)
                                                 : 0;
    if (number >= interfaces_.size())
      return Invalid("its interface is not described; the file is damaged");
    const auto& [link_type, snap_length, resolution] = interfaces_[number];
    auto size = Field<uint32_t>(body, type == kSimplePacket ? 0 : 12);
    if (type == kSimplePacket && snap_length != 0) size = std::min(size, snap_length);
    if (size > body.size() - head) return Damaged();
    const std::optional<Bytes> ip = IpInFrame(link_type, body.subspan(head, size));
    // Beside interfaces that can be read, another's frames count as holding no IP.
    if (!ip && !knows_a_link_) return UnknownLinkType(link_type);
    PacketRecord packet = {ip.value_or(Bytes())};
    if (type != kSimplePacket)
      packet.time = (0x1p32 * Field<uint32_t>(body, 4) + Field<uint32_t>(body, 8)) * resolution;
    return packet;
  }

  double ResolutionIn(Bytes options) const {
    constexpr uint16_t kResolution = 9;
    for (size_t at = 0; at + 4 < options.size();
         at += 4 + (Field<uint16_t>(options, at + 2) + size_t{3}) / 4 * 4) {
      if (Field<uint16_t>(options, at) == kResolution)
        return std::pow(options[at + 4] < 0x80 ? 10 : 2, -(options[at + 4] & 0x7f));
    }
    return 1e-6;
  }

  StatusOr<std::optional<PacketRecord>> Read() {
    constexpr size_t kMostDescribed = 65'536;
    while (true) {
      ASSIGN_OR_RETURN(const std::string_view rest, input_.Peek(1));
      if (rest.empty()) return std::nullopt;
      ASSIGN_OR_RETURN(const auto block, ReadBlock());
      const auto& [type, body] = block;
      if (type == kPacket || type == kSimplePacket || type == kOldPacket)
        return ReadPacket(type, body);
      if (type == kSection) interfaces_.clear();
      if (type != kInterface) continue;
      if (body.size() < 8 || interfaces_.size() == kMostDescribed) return Damaged();
      interfaces_.push_back(
          {Field<uint16_t>(body, 0), Field<uint32_t>(body, 4), ResolutionIn(body.subspan(8))});
      knows_a_link_ |= IpInFrame(interfaces_.back().link_type, {}).has_value();
    }
  }

  Input& input_;
  bool swapped_ = false;
  bool knows_a_link_ = false;
  std::vector<Interface> interfaces_;
  uint64_t number_ = 0;
};

}  // namespace

std::unique_ptr<PacketReader> NewPcapngReader(Input& input) {
  return std::make_unique<PcapngReader>(input);
}

}  // namespace roost
