# DPDK's headers warn under C++20.
dpdk = dependency('libdpdk', version: '>=22.11', include_type: 'system')

dataplane_deps = [core, dpdk, pcap, threads, dependency('spdlog')]
dataplane = declare_dependency(
  dependencies: dataplane_deps,
  link_with: static_library(
    'dataplane',
    'log.cc',
    'dataplane/capture.cc',
    'dataplane/dataplane.cc',
    'dataplane/eal.cc',
    'dataplane/filter.cc',
    'dataplane/forward.cc',
    'dataplane/interfaces.cc',
    'dataplane/kernel_interface.cc',
    'dataplane/lane.cc',
    'dataplane/output.cc',
    'dataplane/port.cc',
    'dataplane/receive.cc',
    'dataplane/worker.cc',
    dependencies: dataplane_deps,
  ),
)

daemon_deps = [dataplane, dependency('boost'), dependency('sqlite3'), dependency('tomlplusplus')]
daemon = declare_dependency(
  dependencies: daemon_deps,
  link_with: static_library(
    'daemon',
    'config.cc',
    'api/exchange.cc',
    'api/explain_handlers.cc',
    'api/link_handlers.cc',
    'api/listener.cc',
    'api/metrics.cc',
    'api/policy_handlers.cc',
    'api/route_handlers.cc',
    'api/server.cc',
    'api/stats.cc',
    'api/transfer_handlers.cc',
    'control/appliance.cc',
    'control/flow_change.cc',
    'control/flows.cc',
    'control/groups.cc',
    'control/host_taps.cc',
    'control/kernel_mirror.cc',
    'control/local_stack.cc',
    'control/loop.cc',
    'control/neighbours.cc',
    'control/netlink_socket.cc',
    'control/route_change.cc',
    'control/routes.cc',
    'control/rules.cc',
    'control/snapshot.cc',
    'control/state_format.cc',
    'control/static_neighbours.cc',
    'control/store.cc',
    'control/transactions.cc',
    dependencies: daemon_deps,
  ),
)

# Linked into each program itself, where DPDK's driver finds it before the C library's.
af_packet_fanout = files('dataplane/af_packet_fanout.cc')
roostd_sources = files('main.cc')
