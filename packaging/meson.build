datadir = get_option('datadir')

install_man('roostd.8', 'roostd.toml.5')
foreach name, program : {'roostctl': roostctl, 'roost-bench': roost_bench, 'roost-plan': roost_plan}
  custom_target(
    output: name + '.1',
    command: [program, '--man-page'],
    capture: true,
    install: true,
    install_dir: get_option('mandir') / 'man1',
  )
  install_data(
    'completion.bash',
    rename: name,
    install_dir: datadir / 'bash-completion/completions',
  )
endforeach

# The daemon's default, whatever the prefix.
meson.add_install_script(
  'install-config',
  files('../config/roostd.toml'),
  '/etc/roost/roostd.toml',
)
configure_file(
  input: 'roostd.service.in',
  output: 'roostd.service',
  configuration: {'sbindir': prefix / get_option('sbindir'), 'datadir': data_folder},
  install_dir: unit_folder,
)
configure_file(
  input: 'roost-set@.service.in',
  output: 'roost-set.service',
  configuration: {'datadir': data_folder, 'docdir': prefix / datadir / 'doc/roost/docs'},
)
install_data(
  meson.current_build_dir() / 'roost-set.service',
  'roost-set@.timer',
  rename: ['roost-set@.service', 'roost-set@.timer'],
  install_dir: unit_folder,
)
install_data('refresh-set', 'fastnetmon-notify', install_dir: data_folder, install_mode: 'rwxr-xr-x')
meson.add_install_script(
  'install-config',
  files('fail2ban-roost.conf'),
  '/etc/fail2ban/action.d/roost.conf',
)
install_data('af-xdp.conf', 'no-iommu.conf', install_dir: data_folder)
install_data('roost.sysusers', rename: 'roost.conf', install_dir: 'lib/sysusers.d')

install_data('../README.md', '../CHANGELOG.md', install_dir: datadir / 'doc/roost')
install_subdir('../docs', install_dir: datadir / 'doc/roost')
install_subdir('../config', install_dir: datadir / 'doc/roost')
