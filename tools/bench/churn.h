// Forwarding while the tables change, beside the same at rest.
#pragma once

#include <atomic>
#include <future>

#include "tools/bench/rig.h"

namespace roost::bench {

// Makes changes through the daemon's own transactions, at a steady rate, while it is switched on.
class Churn {
 public:
  // Makes up to `wanted` changes, from the one numbered `first` on, and gives how many.
  using Step = std::function<Task<StatusOr<size_t>>(Appliance&, size_t first, size_t wanted)>;

  Churn(Rig& rig, double per_second, Step step)
      : rig_(rig), per_second_(per_second), step_(std::move(step)) {}

  template <typename Work>
  double During(const Work& work) {
    on_ = true;
    std::future<Status> running = std::async(std::launch::async, [&] {
      return rig_.Control([&](Appliance& appliance) { return Run(appliance); });
    });
    for (const size_t before = made_; made_ == before && running.wait_for(std::chrono::milliseconds(
                                                             1)) != std::future_status::ready;) {
    }
    const size_t before = made_;
    double counted = 0;
    seconds_ += Seconds([&] { counted = work(); });
    measured_ += made_ - before;
    on_ = false;
    status_.Update(running.get());
    return counted;
  }

  double rate() const { return static_cast<double>(measured_) / seconds_; }
  const Status& status() const { return status_; }

 private:
  Task<Status> Run(Appliance& appliance) {
    const Clock::time_point start = Clock::now();
    for (const size_t first = made_; on_;) {
      const auto due =
          first + static_cast<size_t>(std::chrono::duration<double>(Clock::now() - start).count() *
                                      per_second_);
      if (due <= made_) {
        co_await appliance.loop.Sleep(std::chrono::microseconds(500));
        continue;
      }
      CO_ASSIGN_OR_RETURN(const size_t count, co_await step_(appliance, made_, due - made_));
      made_ += count;
    }
    co_return OkStatus();
  }

  Rig& rig_;
  double per_second_;
  Step step_;
  std::atomic<bool> on_ = false;
  std::atomic<size_t> made_ = 0;
  size_t measured_ = 0;
  double seconds_ = 0;
  Status status_;
};

inline Status UnderChurn(Session& session, Rig& rig, const std::string& name,
                         const PageArray<FlowKey<Ipv4>>& flows, double per_second,
                         Churn::Step step) {
  Churn churn(rig, per_second, std::move(step));
  const PageArray<GroupId> churning(kQueries);
  const PageArray<GroupId> resting(kQueries);
  Result result =
      Race(name, kQueries,
           {{"Roost", [&] { return churn.During([&] { return rig.Forward(flows, churning); }); }},
            {"Roost at rest", [&] { return rig.Forward(flows, resting); }}});
  RETURN_IF_ERROR(churn.status());
  // Next hops may differ, but no change may lose a packet.
  for (size_t i = 0; i < kQueries; ++i) {
    if ((churning[i] == 0) != (resting[i] == 0)) return Failed("{}: packet {} was lost", name, i);
  }
  session.report(result.Note("changes_per_second", churn.rate()));
  return OkStatus();
}

}  // namespace roost::bench
