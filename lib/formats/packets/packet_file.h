// Packets from a capture (pcap or pcapng), or headers from a ClassBench trace.
#pragma once

#include <memory>
#include <optional>
#include <string_view>

#include "lib/formats/text/input.h"
#include "lib/net/flow_key.h"
#include "lib/net/headers.h"

namespace roost {

struct PacketRecord {
  // One of these two is set, unless the frame holds no IP.
  Bytes ip;  // Valid until the next read. The capture may have cut it short.
  std::optional<FlowTuple> traced;

  std::optional<double> time;  // In seconds, if the capture has it.
};

class PacketReader {
 public:
  virtual ~PacketReader() = default;

  // Gives nothing at the end.
  virtual StatusOr<std::optional<PacketRecord>> Next() = 0;
};

bool LooksLikeCapture(std::string_view start);

// Tells the format by content.
StatusOr<std::unique_ptr<PacketReader>> OpenPackets(Input& input);

}  // namespace roost
