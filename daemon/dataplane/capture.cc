#include "daemon/dataplane/capture.h"

#include <pcap/pcap.h>

#include "daemon/ports/device_setup.h"
#include "lib/base/text.h"

namespace roost {

Capture::Capture(const Interfaces& interfaces, bool of_drops, rte_mempool* pool)
    : interfaces_(interfaces),
      of_drops_(of_drops),
      pool_(pool),
      filter_(std::make_unique<bpf_program>()) {}

Capture::~Capture() {
  pcap_freecode(filter_.get());
  for (CapturedFrame frame{}; frames_.Pop({&frame, 1}) == 1;) rte_pktmbuf_free(frame.copy);
}

Status Capture::Compile(const std::string& filter) {
  constexpr size_t kLongestFilter = 2048;
  if (filter.size() > kLongestFilter)
    return Exhausted("a filter has at most {} bytes", kLongestFilter);
  const std::unique_ptr<pcap_t, void (*)(pcap_t*)> compiler(pcap_open_dead(DLT_EN10MB, UINT16_MAX),
                                                            pcap_close);
  if (pcap_compile(compiler.get(), filter_.get(), filter.c_str(), 1, PCAP_NETMASK_UNKNOWN) != 0) {
    return Invalid("the filter {}: {}", Quote(filter), Escape(pcap_geterr(compiler.get())));
  }
  return OkStatus();
}

void Capture::Offer(CapturedFrame about, std::span<const rte_mbuf* const> packets) {
  if (about.reason.has_value() != of_drops_ || !interfaces_[about.interface]) return;
  about.time = std::chrono::system_clock::now();
  for (const rte_mbuf* const packet : packets) {
    if (bpf_filter(filter_->bf_insns, FrameOf(packet), packet->pkt_len, packet->data_len) == 0)
      continue;
    // The copy is one buffer, whatever the frame came in.
    about.copy = frames_.full() ? nullptr : rte_pktmbuf_copy(packet, pool_, 0, RoomOf(pool_));
    about.length = packet->pkt_len;
    if (about.copy != nullptr && frames_.Push(about)) continue;
    rte_pktmbuf_free(about.copy);
    lost_.fetch_add(1, std::memory_order_relaxed);  // A statistic.
  }
}

void Captures::OfferDrop(const rte_mbuf* packet, const DropInfo& drop) const {
  OfferToAll({.interface = drop.interface,
              .outbound = drop.outbound,
              .reason = drop.reason,
              .rule = drop.rule != nullptr ? std::optional(drop.rule->priority) : std::nullopt},
             {&packet, 1});
}

void Captures::OfferToAll(const CapturedFrame& about,
                          std::span<const rte_mbuf* const> packets) const {
  for (const auto& slot : slots_) {
    // Pairs with the exchange in Start.
    if (Capture* const capture = slot.load(std::memory_order_acquire))
      capture->Offer(about, packets);
  }
}

Status Captures::Start(Capture& capture) {
  for (auto& slot : slots_) {
    if (Capture* none = nullptr; slot.compare_exchange_strong(none, &capture)) {
      ++running_[capture.of_drops()];
      return OkStatus();
    }
  }
  return Exhausted("{} captures are running, which is the most", kMost);
}

void Captures::Stop(std::shared_ptr<Capture> capture, Reclaimer& reclaimer) {
  for (auto& slot : slots_) {
    if (Capture* own = capture.get(); slot.compare_exchange_strong(own, nullptr))
      --running_[capture->of_drops()];
  }
  reclaimer.Retire(std::move(capture));
}

}  // namespace roost
