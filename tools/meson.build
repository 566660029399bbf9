command_line = declare_dependency(
  dependencies: file_formats,
  link_with: static_library(
    'command_line',
    'common/command.cc',
    'common/manual.cc',
    dependencies: [core, dependency('CLI11')],
  ),
)

roostctl_deps = [command_line, dependency('libcurl')]
roostctl_sources = files(
  'ctl/client.cc',
  'ctl/completion.cc',
  'ctl/connection_commands.cc',
  'ctl/explain_commands.cc',
  'ctl/link_commands.cc',
  'ctl/load_summary.cc',
  'ctl/main.cc',
  'ctl/policy_commands.cc',
  'ctl/prefix_load.cc',
  'ctl/route_commands.cc',
  'ctl/set_commands.cc',
  'ctl/stats_command.cc',
  'ctl/support.cc',
  'ctl/top_command.cc',
  'ctl/transfer_commands.cc',
  'ctl/watch_commands.cc',
)

roost_bench_sources = files(
  'bench/connection_bench.cc',
  'bench/edge_bench.cc',
  'bench/flow_bench.cc',
  'bench/forward_bench.cc',
  'bench/harness.cc',
  'bench/learning_bench.cc',
  'bench/main.cc',
  'bench/peer_heap.cc',
  'bench/pipeline_bench.cc',
  'bench/rig.cc',
  'bench/route_bench.cc',
  'bench/route_input.cc',
  'bench/rule_bench.cc',
  'bench/rule_input.cc',
)

roost_plan_sources = files(
  'plan/allocation_claims.cc',
  'plan/compare_command.cc',
  'plan/dictionary_claims.cc',
  'plan/fill_command.cc',
  'plan/key_files.cc',
  'plan/main.cc',
  'plan/paper_claims.cc',
  'plan/report_page.cc',
  'plan/reproduce_command.cc',
  'plan/size_command.cc',
)
