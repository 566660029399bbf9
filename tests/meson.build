gtest = dependency('gtest_main', required: get_option('tests'))
if gtest.found()
  source_dir = '-DROOST_SOURCE_DIR="@0@"'.format(meson.project_source_root())
  # tools/test runs these. As a test() of Meson's, every build would compile them.
  executable(
    'unit-tests',
    'unit/columns_test.cc',
    'unit/concurrency_test.cc',
    'unit/connection_test.cc',
    'unit/fib_test.cc',
    'unit/interleaving_test.cc',
    'unit/lacp_test.cc',
    'unit/limiter_test.cc',
    'unit/net_test.cc',
    'unit/placement_test.cc',
    'unit/policy_test.cc',
    'unit/prefix_set_test.cc',
    'unit/route_file_test.cc',
    'unit/route_formats_test.cc',
    'unit/rule_file_test.cc',
    'unit/rule_set_test.cc',
    'unit/stepping_test.cc',
    'unit/table_test.cc',
    cpp_args: source_dir,
    dependencies: [file_formats, placement, gtest, threads],
    build_by_default: false,
  )

  # The part that ThreadSanitizer has a use for.
  executable(
    'concurrency-tests',
    'unit/concurrency_test.cc',
    cpp_args: source_dir,
    dependencies: [core, gtest, threads],
    build_by_default: false,
  )
endif

# The system tests preload these.
shims = {
  'movable_clock': [],
  'scarce_memory': [],
  'scripted_card': [dpdk, dependency('fmt')],
  'synced_disk': [],
}
foreach shim, needs : shims
  shared_module(
    shim,
    'shims/' + shim + '.cc',
    name_prefix: '',
    dependencies: needs,
    override_options: ['b_sanitize=none'],
  )
endforeach

# tools/fuzz makes a build that has this.
if get_option('fuzz')
  executable(
    'fuzzer',
    'fuzz/daemon.cc',
    'fuzz/main.cc',
    'fuzz/parsers.cc',
    link_args: '-fsanitize=fuzzer',
    dependencies: [daemon, file_formats],
    build_by_default: false,
  )
endif
