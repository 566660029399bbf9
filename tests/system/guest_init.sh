#!/bin/sh
# The first program of a guest. It makes a root of the host's /usr, and then runs the program that
# the kernel's command line names as `program`.
set -eu
/bin/busybox --install -s /bin
mkdir /new
mount -t devtmpfs none /dev
for module in /modules/*; do insmod "$module"; done

share() {
  mkdir -p "$2"
  mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$3" "$1" "$2"
}

mount -t tmpfs -o mode=755 none /new
cp -a /skeleton/. /new
cd /new
mkdir -p .upper .work usr proc sys dev run tmp var/lib var/log var/tmp root
share usr .lower ro,cache=loose
mount -t overlay -o lowerdir=.lower,upperdir=.upper,workdir=.work none usr
share build build ro,cache=loose
share shared shared cache=none
for folder in bin sbin lib lib64; do ln -s "usr/$folder" "$folder"; done
ln -s /run var/run
mount -t proc none proc
mount -t sysfs none sys
mount --move /dev dev

# Of DPDK's drivers, only those that the package depends on.
drivers=$(echo usr/lib/x86_64-linux-gnu/dpdk/pmds-*)
mount -t tmpfs -o mode=755 none "$drivers"
cp -a /drivers/. "$drivers"

exec switch_root . "${program:?}"
