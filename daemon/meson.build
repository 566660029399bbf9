# DPDK's headers warn under C++20.
dpdk = dependency('libdpdk', version: '>=22.11', include_type: 'system')

daemon_deps = [core, dpdk, pcap, threads]
foreach library : ['boost', 'spdlog', 'sqlite3', 'tomlplusplus', 'zlib']
  daemon_deps += dependency(library)
endforeach

# A folder includes only from those above it here.
daemon_parts = {
  'base': files(
    'base/config.cc',
    'base/config_merge.cc',
    'base/log.cc',
    'base/loop.cc',
    'base/requester.cc',
  ),
  'ports': files(
    'ports/device.cc',
    'ports/device_filters.cc',
    'ports/device_setup.cc',
    'ports/drivers.cc',
    'ports/eal.cc',
    'ports/host_check.cc',
    'ports/kernel_interface.cc',
    'ports/packet_pool.cc',
    'ports/packet_receiver.cc',
    'ports/packet_sender.cc',
    'ports/packet_sockets.cc',
    'ports/pci_card.cc',
    'ports/port.cc',
  ),
  'dataplane': files(
    'dataplane/capture.cc',
    'dataplane/dataplane.cc',
    'dataplane/hardware.cc',
    'dataplane/host_flows.cc',
    'dataplane/inbox.cc',
    'dataplane/interfaces.cc',
    'dataplane/output.cc',
    'dataplane/sampler.cc',
  ),
  'worker': files(
    'worker/commit.cc',
    'worker/conntrack.cc',
    'worker/context.cc',
    'worker/filter.cc',
    'worker/hold_queue.cc',
    'worker/lookups.cc',
    'worker/next_hop.cc',
    'worker/parse.cc',
    'worker/receive.cc',
    'worker/record.cc',
    'worker/rewrite.cc',
    'worker/worker.cc',
  ),
  'store': files(
    'store/block_file.cc',
    'store/connection_file.cc',
    'store/migration.cc',
    'store/pin_file.cc',
    'store/rollback_journal.cc',
    'store/state_format.cc',
    'store/store.cc',
  ),
  'tables': files(
    'tables/connected_routes.cc',
    'tables/connections.cc',
    'tables/flow_change.cc',
    'tables/flows.cc',
    'tables/generations.cc',
    'tables/groups.cc',
    'tables/journal.cc',
    'tables/pins.cc',
    'tables/route_change.cc',
    'tables/routes.cc',
    'tables/rules.cc',
    'tables/set_change.cc',
    'tables/sets.cc',
    'tables/transactions.cc',
  ),
  'host': files(
    'host/bonds.cc',
    'host/host_taps.cc',
    'host/kernel_addresses.cc',
    'host/kernel_dump.cc',
    'host/kernel_mirror.cc',
    'host/kernel_neighbours.cc',
    'host/kernel_targets.cc',
    'host/linux_network.cc',
    'host/local_stack.cc',
    'host/mirrored_routes.cc',
    'host/neighbours.cc',
    'host/netlink_socket.cc',
    'host/persistent_devices.cc',
    'host/policy_routing.cc',
    'host/static_neighbours.cc',
  ),
  'watch': files(
    'watch/rule_log.cc',
    'watch/sflow_agent.cc',
    'watch/talkers.cc',
  ),
  'control': files(
    'control/appliance.cc',
    'control/backup.cc',
    'control/link_watch.cc',
    'control/reload.cc',
    'control/wiring.cc',
  ),
  'api': files(
    'api/classify_handler.cc',
    'api/connection_handlers.cc',
    'api/dry_run.cc',
    'api/exchange.cc',
    'api/explain_handlers.cc',
    'api/link_handlers.cc',
    'api/listener.cc',
    'api/metrics.cc',
    'api/policy_handlers.cc',
    'api/route_handlers.cc',
    'api/server.cc',
    'api/set_handlers.cc',
    'api/stats.cc',
    'api/transfer_handlers.cc',
    'api/watch_handlers.cc',
  ),
}
daemon_libraries = []
foreach unit : [['ports', 'dataplane', 'worker'], ['store', 'tables', 'host', 'watch', 'control'], ['base', 'api']]
  sources = []
  foreach folder : unit
    sources += daemon_parts[folder]
  endforeach
  daemon_libraries += static_library(unit[-1], sources, dependencies: daemon_deps)
endforeach
daemon = declare_dependency(dependencies: daemon_deps, link_with: daemon_libraries)

# Linked into each program itself, where DPDK's driver finds it before the C library's.
af_packet_socket = files('ports/af_packet_socket.cc')

# The allocator is roostd's alone, so that benchmarks and the fuzzer keep their own.
roostd_sources = files('base/allocator.cc', 'main.cc')
