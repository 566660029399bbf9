abseil = []
foreach part : ['btree', 'flat_hash_map', 'flat_hash_set', 'inlined_vector', 'statusor', 'strings']
  abseil += dependency('absl_' + part).partial_dependency(link_args: true, links: true)
endforeach

pcap = cpp.find_library('pcap')

core_deps = [abseil, dependency('fmt'), dependency('libmnl'), dependency('nlohmann_json')]
core_parts = {
  'core': files(
    'balance/two_choice.cc',
    'base/isa.cc',
    'base/memory.cc',
    'base/memory_limits.cc',
    'base/pages.cc',
    'base/reclaimer.cc',
    'base/text.cc',
    'classify/details.cc',
    'classify/flow_table.cc',
    'classify/limiter.cc',
    'classify/planner.cc',
    'classify/policy.cc',
    'classify/rule.cc',
    'classify/rule_index.cc',
    'classify/rule_list.cc',
    'classify/rule_lookup.cc',
    'classify/rule_set.cc',
    'net/address.cc',
    'net/columns.cc',
    'net/discovery.cc',
    'net/fragment.cc',
    'net/icmp.cc',
    'net/ipv4_options.cc',
    'net/lacp.cc',
    'net/offload.cc',
    'net/reassembly.cc',
    'net/transport.cc',
    'route/fib.cc',
    'route/fib_image.cc',
    'route/fib_lookup.cc',
    'route/next_hop_table.cc',
    'route/rib.cc',
    'route/tags.cc',
    'sets/membership.cc',
    'sets/prefix_set.cc',
    'synthetic/generate.cc',
    'track/connection_table.cc',
    'track/fragment_table.cc',
    'track/state.cc',
    'track/tracking.cc',
    'track/tuple.cc',
  ),
  'syntax': files(
    'formats/json.cc',
    'formats/packets/pcapng.cc',
    'formats/packets/sflow.cc',
    'formats/packets/summary.cc',
    'formats/routes/netlink.cc',
    'formats/routes/route_syntax.cc',
    'formats/rules/limit_syntax.cc',
    'formats/rules/match_syntax.cc',
    'formats/rules/rule_syntax.cc',
  ),
}
core_libraries = []
foreach name, sources : core_parts
  core_libraries += static_library(name, sources, include_directories: root, dependencies: core_deps)
endforeach
core = declare_dependency(
  include_directories: root,
  dependencies: core_deps,
  link_with: core_libraries,
)

# Parsers of users' files. The daemon, which is privileged, does not link them.
file_deps = [core, dependency('libarchive'), dependency('zlib'), pcap, threads]
file_formats = declare_dependency(
  dependencies: file_deps,
  link_with: static_library(
    'file_formats',
    'formats/packets/link_layer.cc',
    'formats/packets/packet_file.cc',
    'formats/packets/pcapng_reader.cc',
    'formats/routes/bgp_view.cc',
    'formats/routes/bgpdump.cc',
    'formats/routes/bird.cc',
    'formats/routes/coverage.cc',
    'formats/routes/csv.cc',
    'formats/routes/delegations.cc',
    'formats/routes/ipset.cc',
    'formats/routes/json_entries.cc',
    'formats/routes/json_forms.cc',
    'formats/routes/json_routes.cc',
    'formats/routes/mrt.cc',
    'formats/routes/prefix_fields.cc',
    'formats/routes/route_file.cc',
    'formats/routes/route_list.cc',
    'formats/routes/table_header.cc',
    'formats/routes/table_row.cc',
    'formats/routes/text_routes.cc',
    'formats/rules/rule_file.cc',
    'formats/text/input.cc',
    'formats/text/json_reader.cc',
    'formats/text/json_records.cc',
    'formats/text/line_reader.cc',
    'formats/text/text_decoder.cc',
    dependencies: file_deps,
  ),
)

placement = declare_dependency(
  dependencies: core,
  link_with: static_library(
    'placement',
    'placement/adaptive.cc',
    'placement/biased.cc',
    'placement/bounded_moves.cc',
    'placement/dancing_kickout.cc',
    'placement/dancing_walk.cc',
    'placement/dk_cuckoo.cc',
    'placement/fill.cc',
    'placement/forests.cc',
    'placement/graphical.cc',
    'placement/greedy.cc',
    'placement/greedy_variants.cc',
    'placement/hashing.cc',
    'placement/history_independent.cc',
    'placement/keys.cc',
    'placement/left.cc',
    'placement/linear_probing.cc',
    'placement/local_search.cc',
    'placement/non_uniform.cc',
    'placement/one_choice.cc',
    'placement/one_plus_beta.cc',
    'placement/queued_cuckoo.cc',
    'placement/real_table.cc',
    'placement/scheme.cc',
    'placement/stash_cuckoo.cc',
    'placement/weighted.cc',
    'placement/weighted_paths.cc',
    dependencies: core,
  ),
)
