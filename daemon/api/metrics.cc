// The series are bounded: by the ports, their drivers' statistics, the workers, the drop reasons,
// the tags, the sets, the paths of balanced routes, a hundred silent gateways and a thousand rules.
// Label values but for a rule's comment are names from an alphabet that needs no escaping.
#include <absl/strings/str_replace.h>

#include <array>
#include <numeric>

#include "daemon/api/stats.h"

namespace roost {
namespace {

// `path` leads through the statistics. A step in braces stands for every key or index there, and
// names the label that takes it. A name that ends in _total is a counter.
struct Metric {
  std::string_view name;
  std::string_view path;
  std::string_view help;
};

constexpr auto kMetrics = std::to_array<Metric>({
    {"healthy", "healthy", "Whether every worker has gone round its loop lately."},
    {"uptime_seconds", "uptime_seconds", "Time since the daemon started."},
    {"port_up", "ports/{port}/up", "Whether the port has link and is in service."},
    {"port_rx_packets_total", "ports/{port}/rx_packets", "Frames received."},
    {"port_rx_bytes_total", "ports/{port}/rx_bytes", "Bytes received."},
    {"port_rx_missed_total", "ports/{port}/rx_missed",
     "Frames that the device lost before a worker saw them."},
    {"port_tx_packets_total", "ports/{port}/tx_packets", "Frames sent."},
    {"port_tx_bytes_total", "ports/{port}/tx_bytes", "Bytes sent."},
    {"port_resets_total", "ports/{port}/resets", "Resets that the card has asked for."},
    {"port_driver_statistic", "ports/{port}/driver/{statistic}",
     "The driver's extended statistics. Most only grow, until the card starts anew."},
    {"bond_member_state", "ports/{bond}/members/{member}/{state}",
     "One for the state that the member is in."},
    {"shed_packets_total", "ports/{port}/shed/{class}",
     "Packets that the control thread was spared, as their class was over its limit."},
    {"drops_total", "drops/{reason}", "Packets dropped."},
    {"delivered_packets_total", "local/delivered", "Packets for the appliance itself."},
    {"originated_packets_total", "local/originated",
     "Packets that the appliance made, fragments included."},
    {"fragmented_packets_total", "local/fragmented", "Packets that were cut into fragments."},
    {"worker_packets_total", "workers/{worker}/packets", "Frames that the worker received."},
    {"worker_busy_seconds_total", "workers/{worker}/busy_seconds", "Time spent on packets."},
    {"worker_idle_seconds_total", "workers/{worker}/idle_seconds",
     "Time spent polling in vain or asleep."},
    {"routes", "routes/{family}/count", "Routes."},
    {"tag_routes", "routes/{family}/tags/{tag}", "Routes by tag."},
    {"route_lookup_bytes", "routes/{family}/lookup_bytes", "Memory that route lookups can reach."},
    {"next_hop_groups", "next_hop_groups", "Distinct sets of next hops in use."},
    {"flows_configured", "flows/{family}/configured", "Configured flows."},
    {"flows_learned", "flows/{family}/learned", "Learned flows."},
    {"flow_capacity", "flows/{family}/capacity", "Flows that always fit."},
    {"flow_table_load_ratio", "flows/{family}/load",
     "The share of the table's slots that is in use."},
    {"flow_table_bytes", "flows/{family}/bytes", "Memory of the flow table."},
    {"flow_hits_total", "flows/{family}/hits", "Packets that found their flow."},
    {"flow_misses_total", "flows/{family}/misses", "Packets that found no flow."},
    {"flow_most_moves", "flows/{family}/most_moves", "The most entries that one insert has moved."},
    {"flow_stash_entries", "flows/{family}/stash", "Flows that are waiting in the stash."},
    {"flow_stashed_total", "flows/{family}/stashed", "Inserts that had to wait in the stash."},
    {"flow_learnings_total", "flows/{family}/ever_learned", "Flows learned."},
    {"flow_expiries_total", "flows/{family}/aged_out", "Learned flows that aged out."},
    {"connections", "connections/families/{family}/count",
     "Open connections, and flows that have only a pin."},
    {"connection_capacity", "connections/families/{family}/capacity", "The most connections."},
    {"connection_table_bytes", "connections/families/{family}/bytes",
     "Memory of the table of connections, once it is full."},
    {"connections_opened_total", "connections/opened", "Connections opened."},
    {"connections_refused_total", "connections/refused", "Connections that found the table full."},
    {"connections_evicted_total", "connections/evicted",
     "Connections that had closed or were not assured, and pins, that made room for new ones."},
    {"connections_expired_total", "connections/expired",
     "Connections that reached their idle limit."},
    {"connection_waiting_packets", "connections/waiting_packets",
     "Packets that are waiting for their connection or their pin, or for a first fragment."},
    {"pins", "pins/families/{family}/count", "Flows that balanced routes have pinned to a path."},
    {"path_flows", "pins/paths/{port}/{gateway}", "Pinned flows on the path."},
    {"pin_fallback_packets_total", "pins/hashed_packets",
     "Packets of balanced routes that were hashed, as there was no room to pin their flows."},
    {"set_entries", "sets/{set}/count", "Entries of the set."},
    {"set_bytes", "sets/{set}/bytes", "Memory of the set."},
    {"set_expiries_total", "expired_set_entries", "Entries of sets that have expired."},
    {"rules", "rules/count", "Rules."},
    {"inactive_rules", "rules/inactive",
     "Stored rules of which a port or the gateway has left the config."},
    {"inactive_next_hops", "inactive_next_hops",
     "Stored next hops whose port or subnet has left the config."},
    {"commented_rules", "rules/commented",
     "Rules with a comment. The first thousand have metrics."},
    {"rule_log_skipped_total", "rules/skipped_log_lines",
     "Matches that `log` left out, for its limit."},
    {"rule_bytes", "rules/bytes",
     "Memory of the rules, their index, their counters and their limits."},
    {"neighbours", "neighbours/states/{state}", "Neighbours."},
    {"neighbour_capacity", "neighbours/capacity",
     "The most neighbours, gateways and static ones aside."},
    {"pinned_neighbours", "neighbours/pinned", "Gateways and static neighbours."},
    {"silent_gateways", "neighbours/silent", "Gateways that do not answer."},
    {"gateway_silent", "neighbours/silent_gateways/{port}/{gateway}",
     "One for each of the first hundred gateways that do not answer."},
    {"held_packets", "neighbours/held_packets", "Packets that are waiting for a neighbour."},
    {"transactions_refused_total", "transactions/refused",
     "Transactions that changed nothing for an error."},
    {"store_failures_total", "transactions/store_failures",
     "Transactions that the state file could not take."},
    {"kernel_dumps_total", "kernel/dumps", "Dumps of the mirrored Linux table."},
    {"kernel_changes_total", "kernel/changes", "Changes of the mirrored Linux table."},
    {"kernel_skipped_routes", "kernel/skipped",
     "Routes of the mirrored Linux table that are unreachable since Roost cannot follow them, or "
     "for which it has no room."},
    {"sflow_samples_total", "sflow/samples", "Flow samples sent to the sFlow collector."},
    {"sflow_lost_samples_total", "sflow/lost_samples",
     "Flow samples that were taken and not sent."},
    {"resident_bytes", "memory/resident_bytes", "Memory in use, huge pages included."},
    {"spare_memory_bytes", "memory/spare_bytes",
     "Memory that the daemon could still take, beyond its reserve."},
    {"memory_refusals_total", "memory/refusals", "Requests that were refused for lack of memory."},
    {"buffers", "memory/buffers", "Packet buffers."},
    {"free_buffers", "memory/free_buffers", "Packet buffers that are free."},
});

void Describe(std::string& out, std::string_view name, std::string_view type,
              std::string_view help) {
  out += fmt::format("# HELP roost_{0} {1}\n# TYPE roost_{0} {2}\n", name, help, type);
}

// `labels` has a comma before each.
void Sample(std::string& out, std::string_view name, const std::string& labels, const Json& value) {
  const std::string number = value.is_boolean() ? (value == true ? "1" : "0") : value.dump();
  out += labels.empty() ? fmt::format("roost_{} {}\n", name, number)
                        : fmt::format("roost_{}{{{}}} {}\n", name, labels.substr(1), number);
}

void Samples(std::string& out, std::string_view name, const Json& node, std::string_view path,
             const std::string& labels) {
  if (path.empty()) {
    Sample(out, name, labels, node);
    return;
  }
  const std::string step(path.substr(0, path.find('/')));
  path.remove_prefix(std::min(path.size(), step.size() + 1));
  if (!step.starts_with('{')) {
    if (node.contains(step)) Samples(out, name, node[step], path, labels);
    return;
  }
  for (const auto& item : node.items()) {
    Samples(out, name, item.value(), path,
            fmt::format("{},{}=\"{}\"", labels, step.substr(1, step.size() - 2), item.key()));
  }
}

// There is one more count than bounds.
void Histogram(std::string& out, const std::string& name, const std::string& labels,
               const Json& bounds, const Json& counts, const Json& sum) {
  uint64_t below = 0;
  for (size_t i = 0; i < counts.size(); ++i) {
    below += counts[i].get<uint64_t>();
    Sample(out, name + "_bucket",
           fmt::format("{},le=\"{}\"", labels, i < bounds.size() ? bounds[i].dump() : "+Inf"),
           below);
  }
  Sample(out, name + "_sum", labels, sum);
  Sample(out, name + "_count", labels, below);
}

void RuleSamples(std::string& out, std::string_view name, std::string_view help,
                 std::span<const CommentedRule> rules, uint64_t CommentedRule::* field) {
  Describe(out, name, "counter", help);
  for (const CommentedRule& rule : rules) {
    const std::string comment = absl::StrReplaceAll(
        std::string(rule.comment), {{"\\", "\\\\"}, {"\"", "\\\""}, {"\n", "\\n"}});
    Sample(out, name, fmt::format(R"(,priority="{}",comment="{}")", rule.priority, comment),
           rule.*field);
  }
}

}  // namespace

std::string FormatMetrics(const Json& stats, std::span<const CommentedRule> rules) {
  std::string out;
  Describe(out, "build_info", "gauge", "The version, and the instruction set of the lookups.");
  Sample(out, "build_info",
         fmt::format(",version={},vectors={}", stats["version"].dump(), stats["vectors"].dump()),
         1);
  for (const auto& [name, path, help] : kMetrics) {
    Describe(out, name, name.ends_with("_total") ? "counter" : "gauge", help);
    Samples(out, name, stats, path, "");
  }
  RuleSamples(out, "rule_matched_packets_total", "Packets that a rule with a comment has matched.",
              rules, &CommentedRule::packets);
  RuleSamples(out, "rule_matched_bytes_total", "Bytes of those IP packets.", rules,
              &CommentedRule::bytes);

  Describe(out, "flow_insert_moves", "histogram",
           "Entries moved by each insert into the flow table.");
  for (const auto& family : stats["flows"].items()) {
    const Json& counts = family.value()["inserts_by_moves"];
    std::vector<int> bounds(counts.size() - 1);
    std::iota(bounds.begin(), bounds.end(), 0);
    Histogram(out, "flow_insert_moves", fmt::format(",family=\"{}\"", family.key()), bounds, counts,
              family.value()["moves"]);
  }
  const Json& transactions = stats["transactions"];
  Describe(out, "transaction_duration_seconds", "histogram",
           "Time from validating a change to acknowledging it.");
  Histogram(out, "transaction_duration_seconds", "", transactions["bounds_seconds"],
            transactions["by_duration"], transactions["seconds"]);
  return out;
}

}  // namespace roost
