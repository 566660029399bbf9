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

# Switches $build to a folder that Clang builds under sanitizers: "address" or "thread".
use_sanitizer() {
  local options=(-Db_sanitize=thread)
  if [[ $1 == address ]]; then
    options=("-Db_sanitize=address,undefined" -Dfuzz=true
      "-Dcpp_args=-fsanitize=fuzzer-no-link -fno-sanitize-recover=all -gline-tables-only")
  fi
  build=${ROOST_BUILD:-$top/build}/$1
  if [[ ! -f $build/build.ninja ]]; then
    CXX="$(command -v ccache || true) clang++-19" \
      meson setup "$build" "$top" -Doptimization=1 -Db_lundef=false "${options[@]}"
  fi
}
