project(
  'roost',
  'cpp',
  version: '0.1.0',
  meson_version: '>=1.0',
  default_options: [
    'cpp_std=gnu++20',
    'buildtype=release',
    'optimization=2',
    'warning_level=2',
    'werror=true',
    'prefix=/usr',
    'b_staticpic=false',
    # Most of a file's time goes to the libraries' headers, so each target is compiled as one unit,
    # and the private names in it must differ. -Dunity=off rebuilds less after a small change.
    'unity=on',
    'unity_size=100',
  ],
)

cpp = meson.get_compiler('cpp')

# The baseline is DPDK's. Wider kernels are chosen at run time.
add_project_arguments(
  '-march=corei7',
  '-mtune=generic',
  '-fno-strict-aliasing',  # Headers are read in place in packets.
  # Otherwise GCC clears and copies a burst's small arrays with `rep`, which is slow to start.
  cpp.get_supported_arguments('-mstringop-strategy=libcall'),
  cpp.get_supported_arguments('-Wshadow=local'),
  # GCC takes the sources of a unit for headers, and warns of their coroutines' frames.
  cpp.get_supported_arguments('-Wno-subobject-linkage'),
  '-Wno-missing-field-initializers',
  '-DFMT_SHARED',
  '-DROOST_VERSION="@0@"'.format(meson.project_version()),
  language: 'cpp',
)

# Where the package puts what the daemon's messages name. Debian 12 keeps packages' units under /lib.
prefix = get_option('prefix')
unit_folder = (prefix == '/usr' ? '/' : prefix) / 'lib/systemd/system'
data_folder = prefix / get_option('datadir') / 'roost'
add_project_arguments(
  '-DROOST_UNIT="@0@"'.format(unit_folder / 'roostd.service'),
  '-DROOST_DATA_FOLDER="@0@"'.format(data_folder),
  language: 'cpp',
)

root = include_directories('.')
threads = dependency('threads')

subdir('lib')
subdir('daemon')
subdir('tools')

roostd = executable(
  'roostd',
  roostd_sources,
  af_packet_socket,
  dependencies: [daemon, dependency('libsystemd')],
  install: true,
  install_dir: get_option('sbindir'),
)
roostctl = executable('roostctl', roostctl_sources, dependencies: roostctl_deps, install: true)
roost_bench = executable(
  'roost-bench',
  roost_bench_sources,
  dependencies: [command_line, daemon],
  install: true,
)
roost_plan = executable(
  'roost-plan',
  roost_plan_sources,
  dependencies: [command_line, placement],
  install: true,
)

subdir('packaging')
subdir('tests')
