# shellcheck shell=bash
# What the scripts share. Sets $top to the checkout and $build to the build folder.

top=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
build=${ROOST_BUILD:-$top/build}

# Builds the named targets, or all that are built by default.
build_targets() {
  if [[ ! -f $build/build.ninja ]]; then
    meson setup "$build" "$top"
  fi
  ninja -C "$build" -j "$(nproc)" "$@"
}

as_root() { if [[ $EUID -eq 0 ]]; then "$@"; else sudo "$@"; fi; }
