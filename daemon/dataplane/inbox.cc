#include "daemon/dataplane/inbox.h"

#include <algorithm>

namespace roost {

size_t Inbox::MostQueued(const Config& config) {
  // A member gets only LACP.
  const size_t routed = std::ranges::count(config.ports, "", &PortConfig::bond);
  size_t total = (config.ports.size() - routed) * Punt::kClasses[Punt::kLink].queued;
  for (const PuntClass& kind : Punt::kClasses) total += kind.by_port ? kind.queued * routed : 0;
  return total;
}

Inbox::Inbox(size_t ports) {
  for (size_t kind = 0; kind < Punt::kKinds; ++kind) {
    while (queues_[kind].size() < (Punt::kClasses[kind].by_port ? ports : 1))
      queues_[kind].emplace_back(Punt::kClasses[kind].queued);
  }
}

Inbox::~Inbox() {
  while (!PrepareToSleep())
    Serve([](Punt::Kind /*kind*/, const Punt& punt) { rte_pktmbuf_free(punt.packet); });
}

void Inbox::Serve(absl::FunctionRef<void(Punt::Kind, const Punt&)> take) {
  std::array<Punt, std::ranges::max(Punt::kClasses, {}, &PuntClass::share).share> punts;
  for (size_t kind = 0; kind < Punt::kKinds; ++kind) {
    for (Ring<Punt>& queue : queues_[kind]) {
      const size_t count = queue.Pop(std::span(punts).first(Punt::kClasses[kind].share));
      for (const Punt& punt : std::span(punts).first(count))
        take(static_cast<Punt::Kind>(kind), punt);
    }
  }
}

bool Inbox::PrepareToSleep() {
  bell_.Arm();
  return std::ranges::all_of(queues_, [](const std::vector<Ring<Punt>>& queues) {
    return std::ranges::all_of(queues, &Ring<Punt>::empty);
  });
}

}  // namespace roost
