"""Virtual machines with emulated PCI cards, which DPDK's real drivers accept through vfio.

Each card's cable is a TAP in the namespace of a host, as in lab.py. A guest has no other network.
"""
import contextlib
import fcntl
import functools
import json
import os
import re
import shlex
import shutil
import socket
import struct
import subprocess
import tempfile
from pathlib import Path

from lab import BUILD, LINKS, TOP, Host, port_config, router_mac, run, wait_for

KERNEL = Path("/var/cache/roost/guest-kernel")
MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay", "vfio-pci", "vfio_iommu_type1",
           "uio_pci_generic", "tun", "veth", "sch_ingress", "cls_bpf")
MODELS = ("virtio-net", "e1000", "e1000e", "vmxnet3")
PATIENCE = 300  # Emulation is slow, and slower beside other work.
# With these two features Linux clears pages by an instruction that QEMU emulates a byte at a time.
CPU = "max,-erms,-fsrm"

TUNSETIFF, IFF_TAP, IFF_MULTI_QUEUE, IFF_NO_PI = 0x400454ca, 0x2, 0x100, 0x1000


@functools.cache
def packaged_drivers():
    """The files of DPDK's drivers that installing the package brings."""
    depends = re.search(r"^Depends:(.*?)^\S", (TOP / "debian/control").read_text(), re.M | re.S)[1]
    packages = re.findall(r"librte-[\w-]+", depends)
    packages += re.findall(r"librte-[\w-]+", run("dpkg-query", "-Wf", "${Depends} ", *packages).stdout)
    return {Path(line) for line in run("dpkg", "-L", *set(packages)).stdout.splitlines()
            if re.search(r"/pmds-[\d.]+/", line)}


class Card:
    """With the host at the other end of its cable."""

    def __init__(self, model, port, slot):
        self.model, self.port, self.slot = model, port, slot
        self.address, self.name = f"0000:00:{slot:02x}.0", f"card{slot}"
        self.host = Host()
        # The virtio cards differ: one has RSS, one has queues without it, and one has neither.
        self.queues = 3 if model == "virtio-net" and port != "alt" else 1
        flags = IFF_TAP | IFF_NO_PI | IFF_MULTI_QUEUE * (self.queues > 1)
        with self.host.inside():
            self.taps = [os.open("/dev/net/tun", os.O_RDWR) for _ in range(self.queues)]
            for tap in self.taps:
                fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", b"eth0", flags))
        self.host.join(port)

    def arguments(self, iommu):
        device = self.model
        if device == "virtio-net":
            device += "-pci,disable-legacy=on" + ",iommu_platform=on" * iommu
            device += ",mq=on,vectors=16" * (self.queues > 1) + ",rss=on" * (self.port == "lan")
        taps = f"fd{'s' * (self.queues > 1)}={':'.join(map(str, self.taps))}"
        return ["-netdev", f"tap,id=to-{self.name},{taps}", "-device",
                f"{device},id={self.name},netdev=to-{self.name},addr={self.slot:x},"
                f"mac={router_mac(self.port)},romfile="]


class Guest:
    def __init__(self, folder, models=MODELS, ports=tuple(LINKS), iommu=True, nodes=1, files=None,
                 program="/agent"):
        """`files` are added to its root: a text or a link's target for each path."""
        self.folder, self.shared, self.process = folder, folder / "shared", None
        self.iommu, self.nodes, self.program, self.scripts = iommu, nodes, program, 0
        self.shared.mkdir()
        pairs = [(model, port) for model in models for port in ports]
        self.cards = {pair: Card(*pair, slot) for slot, pair in enumerate(pairs, 8)}
        self.make_initramfs(files or {})

    def make_initramfs(self, files):
        root = self.folder / "initramfs"
        for name in ("bin", "dev", "modules", "drivers", "skeleton/etc"):
            (root / name).mkdir(parents=True)
        shutil.copy("/bin/busybox", root / "bin")
        (root / "bin/sh").symlink_to("busybox")
        shutil.copy(Path(__file__).with_name("guest_init.sh"), root / "init")
        shutil.copy(Path(__file__).with_name("guest_agent.sh"), root / "skeleton/agent")
        shutil.copy("/etc/ld.so.cache", root / "skeleton/etc")
        version = (KERNEL / "vmlinuz").resolve().name.removeprefix("vmlinuz-")
        needed = run("modprobe", "-d", KERNEL, "-S", version, "--show-depends", "-a", *MODULES).stdout
        for number, module in enumerate(dict.fromkeys(re.findall(r"insmod (\S+)", needed))):
            shutil.copy(module, root / f"modules/{number:02}.ko")
        for driver in packaged_drivers():
            shutil.copy(driver, root / "drivers", follow_symlinks=False)
        for name, content in files.items():
            path = root / "skeleton" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.symlink_to(content) if isinstance(content, Path) else path.write_text(content)
        run("sh", "-c", "find . | cpio -o -H newc >../initramfs.cpio", cwd=root)

    def arguments(self):
        words = ["qemu-system-x86_64", "-accel", "tcg", "-cpu", CPU, "-smp", "2,sockets=2", "-m", "2G",
                 "-machine", "q35,kernel-irqchip=split", "-nodefaults", "-display", "none", "-no-reboot",
                 "-kernel", KERNEL / "vmlinuz", "-initrd", self.folder / "initramfs.cpio", "-append",
                 "console=ttyS0 panic=-1 quiet no_timer_check mitigations=off intel_iommu=on iommu=pt "
                 f"program={self.program}",
                 "-serial", f"file:{self.folder}/console",
                 "-serial", f"unix:{self.folder}/agent,server=on",
                 "-qmp", f"unix:{self.folder}/monitor,server=on,wait=off"]
        if self.iommu:
            words += ["-device", "intel-iommu,intremap=on,aw-bits=48"]
        for node in range(self.nodes if self.nodes > 1 else 0):
            words += ["-object", f"memory-backend-ram,id=node{node},size=1G",
                      "-numa", f"node,memdev=node{node},cpus={node}"]
        for tag, path in (("usr", "/usr"), ("build", BUILD), ("shared", self.shared)):
            words += ["-virtfs", f"local,path={path},mount_tag={tag},security_model=none,multidevs=remap"
                      + ",readonly=on" * (tag != "shared")]
        for card in self.cards.values():
            words += card.arguments(self.iommu)
        return [str(word) for word in words]

    def connect(self, name):
        made = socket.socket(socket.AF_UNIX)
        made.settimeout(PATIENCE)
        wait_for(lambda: self.process.poll() is not None or made.connect_ex(str(self.folder / name)) == 0)
        assert self.process.poll() is None, self.console()
        return made.makefile("rw")

    def __enter__(self):
        try:
            taps = [tap for card in self.cards.values() for tap in card.taps]
            with open(self.folder / "qemu", "w") as log:
                self.process = subprocess.Popen(self.arguments(), pass_fds=taps, stdout=log, stderr=log)
            self.agent = self.connect("agent")
            assert self.agent.readline().strip() == "ready", self.console()
            self.monitor = self.connect("monitor")
            self.ask("qmp_capabilities")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        if self.process:
            self.process.kill()
            self.process.wait()
        for card in self.cards.values():
            for tap in card.taps:
                os.close(tap)
            card.host.close()

    def console(self):
        return "".join(path.read_text(errors="replace")[-3000:]
                       for path in (self.folder / "console", self.folder / "qemu") if path.exists())

    def ask(self, command, **arguments):
        print(json.dumps({"execute": command, "arguments": arguments}), file=self.monitor, flush=True)
        while "return" not in (answer := json.loads(self.monitor.readline())):
            assert "error" not in answer, answer

    def plug(self, card, plugged):
        self.ask("set_link", name=card.name, up=plugged)

    def sh(self, script, status=0):
        """Gives what the script wrote to both of its outputs."""
        self.scripts += 1
        path = self.shared / str(self.scripts)
        path.write_text(script)
        print(path.name, file=self.agent, flush=True)
        answer = self.agent.readline()
        assert answer, self.console()
        output = path.with_suffix(".out").read_text() + path.with_suffix(".err").read_text()
        assert status is None or int(answer) == status, f"{script}: {output}"
        return output

    def bind(self, cards, driver="vfio-pci"):
        self.sh("".join(f"cd /sys/bus/pci/devices/{card.address}\n"
                        f"[ ! -e driver ] || echo {card.address} >driver/unbind\n"
                        f"echo {driver} >driver_override\n"
                        f"echo {card.address} >/sys/bus/pci/drivers_probe\n" for card in cards))

    def config(self, model, daemon="", each_port="", rest=""):
        state = "" if "state =" in daemon else "state = false"
        return f"[daemon]\n{state}\n{daemon}\n" + "".join(
            port_config(port, f'device = "{card.address}"', each_port.replace("PORT", port))
            for (its_model, port), card in self.cards.items() if its_model == model) + rest


@contextlib.contextmanager
def booted(**machine):
    with tempfile.TemporaryDirectory(prefix="roost-") as folder, Guest(Path(folder), **machine) as guest:
        for card in guest.cards.values():
            if card.port != "lan":
                card.host.hold_far_addresses()
        yield guest


class GuestRoost:
    """The daemon in a guest, from the build folder."""

    def __init__(self, guest):
        self.guest, self.running = guest, False
        guest.sh("mkdir -p /run/roost; rm -f /tmp/state")

    def configure(self, model, workers=1, daemon="", **settings):
        (self.guest.shared / "roostd.toml").write_text(self.guest.config(
            model, f'state = "/tmp/state"\nworkers = {[1] * workers}\n{daemon}', **settings))
        return self

    def check(self):
        return self.guest.sh("/build/roostd --config /shared/roostd.toml --check")

    def start(self, wrapper=""):
        for name in ("pid", "status"):
            (self.guest.shared / name).unlink(missing_ok=True)
        (self.guest.shared / "log").write_text("")
        self.guest.sh(f"(set +e; {wrapper} /build/roostd --config /shared/roostd.toml 2>>/shared/log &\n"
                      "echo $! >/shared/pid; wait $!; echo $? >/shared/status) &")
        try:
            wait_for(lambda: "ready on" in self.log() or self.status(), PATIENCE)
        except AssertionError:
            self.stop("KILL")  # Or it would hold the socket and the cards against the next test.
            raise
        self.running = not self.status()
        assert self.running, self.log()
        return self

    def fails_to_start(self):
        return self.guest.sh(f"timeout -sKILL {PATIENCE // 2} /build/roostd --config /shared/roostd.toml", 1)

    def status(self):
        path = self.guest.shared / "status"
        return path.exists() and path.read_text().strip()

    def stop(self, signal="TERM"):
        self.running = False
        self.guest.sh(f"kill -{signal} $(cat /shared/pid)")
        assert wait_for(self.status, PATIENCE) == ("0" if signal == "TERM" else "137"), self.log()

    def log(self):
        return (self.guest.shared / "log").read_text()

    def ctl(self, *lines):
        return self.guest.sh("".join(f"/build/roostctl {shlex.join(line.split())}\n" for line in lines))

    def json(self, line):
        return json.loads(self.ctl("--json " + line))

    def ports(self):
        return {port["name"]: port for port in self.json("port show")}
