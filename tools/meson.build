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
  'ctl/explain_commands.cc',
  'ctl/link_commands.cc',
  'ctl/main.cc',
  'ctl/policy_commands.cc',
  'ctl/route_commands.cc',
  'ctl/stats_command.cc',
  'ctl/support.cc',
  'ctl/top_command.cc',
  'ctl/transfer_commands.cc',
)
