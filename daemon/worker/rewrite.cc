// Lowers the hop limit, writes the Ethernet addresses, and queues for output.h.
#include "daemon/worker/context.h"
#include "lib/base/column_vectors.h"
#include "lib/net/checksum.h"

namespace roost {
namespace {

template <typename Family>
class EthernetRewrite {
 public:
  explicit EthernetRewrite(const Link& link)
      : source_and_type_(LoadRaw<uint64_t>(&link) << 16 >> 16 |
                         uint64_t{SwapBytes(kEtherTypeOf<Family>)} << 48) {}

  void Apply(IpHeader<Family>& ip, uint64_t adjacency) const {
    DecrementHopLimit(ip);
    uint8_t* const frame = reinterpret_cast<uint8_t*>(&ip) - sizeof(EthernetHeader);
    StoreRaw(frame, adjacency);  // The next store overwrites the last two bytes.
    StoreRaw(frame + sizeof(MacAddress), source_and_type_);
  }

 private:
  uint64_t source_and_type_;
};

// A full burst for one untagged interface, as behind a single uplink.
template <typename Family>
void RewriteWhole(Output& output, const Burst<Family>& burst, const Link& link) {
  const EthernetRewrite<Family> rewrite(link);
  const uint32_t bytes = kBurst * sizeof(EthernetHeader) + Total(burst.sizes);
#pragma GCC unroll 8
  for (size_t i = 0; i < kBurst; ++i) rewrite.Apply(*burst.headers[i], burst.adjacencies[i]);
  Output::Cursor(output, link.port).AddBurst(burst.packets, bytes);
}

// The first of the `chosen`, up to one for another interface or to be fragmented. Gives the rest.
template <typename Family>
uint32_t RewriteRun(Output& output, const Burst<Family>& burst, const Link& link, uint32_t chosen) {
  const EthernetRewrite<Family> rewrite(link);
  const uint16_t egress = burst.adjacency(*Bits(chosen)).bits;
  const uint32_t oversize = burst.oversize;
  Output::Cursor cursor(output, link.port);
  for (; chosen != 0 && (chosen & -chosen & oversize) == 0; chosen &= chosen - 1) {
    const size_t i = *Bits(chosen);
    if (burst.adjacency(i).bits != egress) break;
    rewrite.Apply(*burst.headers[i], burst.adjacencies[i]);
    cursor.Add(burst.packets[i], sizeof(EthernetHeader) + burst.sizes[i]);
  }
  return chosen;
}

}  // namespace

template <typename Family>
void Rewrite(WorkerContext& context, const Burst<Family>& burst, uint32_t chosen) {
  while (chosen != 0) {
    const size_t i = *Bits(chosen);
    const Link link = context.dataplane.interfaces.link(burst.adjacency(i).interface());
    if (HasBit(burst.oversize, i)) [[unlikely]] {
      DecrementHopLimit(*burst.headers[i]);
      context.output.SendOrFragment(burst.packets[i], link.Within(burst.mtus[i]),
                                    burst.adjacency(i).mac);
      chosen &= chosen - 1;
    } else if (link.vlan != 0) {
      EthernetRewrite<Family>(link).Apply(*burst.headers[i], burst.adjacencies[i]);
      context.output.SendFrame(burst.packets[i], link);
      chosen &= chosen - 1;
    } else if (chosen == kWholeBurst && burst.has_one_egress && burst.oversize == 0) {
      return RewriteWhole(context.output, burst, link);
    } else {
      chosen = RewriteRun(context.output, burst, link, chosen);
    }
  }
}

template void Rewrite(WorkerContext&, const Burst<Ipv4>&, uint32_t);
template void Rewrite(WorkerContext&, const Burst<Ipv6>&, uint32_t);

}  // namespace roost
