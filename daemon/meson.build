# DPDK's headers warn under C++20.
dpdk = dependency('libdpdk', version: '>=22.11', include_type: 'system')

dataplane_deps = [core, dpdk, pcap, threads, dependency('spdlog')]
dataplane = declare_dependency(
  dependencies: dataplane_deps,
  link_with: static_library(
    'dataplane',
    'base/log.cc',
    'dataplane/capture.cc',
    'dataplane/dataplane.cc',
    'ports/eal.cc',
    'dataplane/filter.cc',
    'dataplane/forward.cc',
    'dataplane/interfaces.cc',
    'ports/kernel_interface.cc',
    'dataplane/lane.cc',
    'dataplane/output.cc',
    'ports/port.cc',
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
    'base/config.cc',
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
    'tables/flow_change.cc',
    'tables/flows.cc',
    'tables/groups.cc',
    'host/host_taps.cc',
    'host/kernel_mirror.cc',
    'host/local_stack.cc',
    'base/loop.cc',
    'host/neighbours.cc',
    'host/netlink_socket.cc',
    'tables/route_change.cc',
    'tables/routes.cc',
    'tables/rules.cc',
    'control/snapshot.cc',
    'store/state_format.cc',
    'host/static_neighbours.cc',
    'store/store.cc',
    'tables/transactions.cc',
    dependencies: daemon_deps,
  ),
)

# Linked into each program itself, where DPDK's driver finds it before the C library's.
af_packet_fanout = files('ports/af_packet_fanout.cc')
roostd_sources = files('main.cc')
