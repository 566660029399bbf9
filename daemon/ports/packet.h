// Packet buffers. Past the Ethernet stage a frame is one segment with no VLAN tag, and its lengths
// end where its IP packet does.
#pragma once

#include <rte_mbuf.h>

#include <cstdint>
#include <memory>

#include "lib/net/headers.h"

namespace roost {

struct FreePacket {
  void operator()(rte_mbuf* packet) const { rte_pktmbuf_free(packet); }
};
using OwnedPacket = std::unique_ptr<rte_mbuf, FreePacket>;

inline uint8_t* FrameOf(const rte_mbuf* packet) {
  return static_cast<uint8_t*>(packet->buf_addr) + packet->data_off;
}
inline Bytes FrameBytes(const rte_mbuf* packet) { return {FrameOf(packet), packet->data_len}; }
inline EthernetHeader& EthernetOf(const rte_mbuf* packet) {
  return HeaderAt<EthernetHeader>(FrameOf(packet));
}

// What follows the Ethernet header.
inline Bytes PayloadOf(const rte_mbuf* packet) {
  return FrameBytes(packet).subspan(sizeof(EthernetHeader));
}

inline void SetPayloadSize(rte_mbuf* packet, size_t size) {
  packet->pkt_len = packet->data_len = sizeof(EthernetHeader) + size;
}

}  // namespace roost
