"""Hosts in network namespaces, and the appliance between them.

    left ──── lan ┐          ┌ wan ──── right    Both of these also hold all of FAR4 and FAR6.
                  └─ router ─┤
                             └ alt ──── spare

Each host has the address ending in 2 on its link, and the router the one ending in 1.
"""
import contextlib
import ctypes
import http.client
import ipaddress
import itertools
import json
import mmap
import os
import select
import resource
import signal
import socket
import struct
import subprocess
import threading
import time
from pathlib import Path

import pytest

TOP = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("ROOST_BUILD", TOP / "build"))
DATA = Path(os.environ.get("ROOST_DATA", TOP.parent / "shared/data"))
needs_data = pytest.mark.skipif(not DATA.exists(), reason="no real data; set ROOST_DATA")

FAR4, FAR6 = "203.0.113.0/24", "2001:db8:f::/48"
LINKS = {"lan": ("192.0.2.", "2001:db8:1::"), "wan": ("198.51.100.", "2001:db8:2::"),
         "alt": ("198.18.0.", "2001:db8:3::")}
CLONE_NEWNET = 0x40000000
SOL_PACKET, PACKET_AUXDATA, TP_STATUS_VLAN_VALID = 263, 8, 0x10
_numbers = itertools.count()


def wait_for(condition, seconds=15):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def run(*command, check=True, **options):
    options.setdefault("text", True)
    options.setdefault("timeout", 180)
    done = subprocess.run([str(word) for word in command], capture_output=True, **options)
    assert not check or done.returncode == 0, f"{command}: {done.stdout} {done.stderr}"
    return done


class Host:
    def __init__(self):
        self.name = f"roost-test-{os.getpid()}-{next(_numbers)}"
        self.processes = []
        run("ip", "netns", "add", self.name)
        self.sysctl("ipv6.conf.default.accept_dad=0", "ipv6.conf.default.router_solicitations=0",
                    "ipv4.conf.all.rp_filter=0", "ipv4.conf.default.rp_filter=0",
                    "ipv4.ip_forward=0")
        self.ip("link set lo up")

    def run(self, *command, **options):
        return run("ip", "netns", "exec", self.name, *command, **options)

    def start(self, *command, **options):
        words = ["ip", "netns", "exec", self.name, *map(str, command)]
        self.processes.append(subprocess.Popen(words, **options))
        return self.processes[-1]

    def ip(self, *lines):
        return run("ip", "-n", self.name, "-batch", "-", input="\n".join(lines)).stdout

    @contextlib.contextmanager
    def inside(self):
        setns = ctypes.CDLL(None).setns
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as there:
            assert setns(there.fileno(), CLONE_NEWNET) == 0
            try:
                yield
            finally:
                setns(home.fileno(), CLONE_NEWNET)

    def sysctl(self, *settings):
        with self.inside():
            for setting in settings:
                key, value = setting.split("=")
                Path("/proc/sys/net", key.replace(".", "/")).write_text(value)

    def socket(self, *arguments):
        with self.inside():
            made = socket.socket(*arguments)
        made.setsockopt(socket.SOL_SOCKET, 33, 64 << 20)  # SO_RCVBUFFORCE
        return made

    def join(self, port, mtu=1500):
        """Takes its place on the port's link, through eth0."""
        v4, v6 = LINKS[port]
        self.ip(f"link set eth0 address {host_mac(port)} mtu {mtu} up", f"address add {v4}2/24 dev eth0",
                f"address add {v6}2/64 dev eth0 nodad", f"route add default via {v4}1",
                f"route add ::/0 via {v6}1")

    def hold_far_addresses(self):
        self.ip(f"route add local {FAR4} dev lo", f"route add local {FAR6} dev lo")

    def nft(self, text):
        self.run("nft", "-f", "-", input=text)

    def fall_silent(self):
        """It answers no IP packet. A Wire still sees them."""
        self.nft("table inet silence { chain input { type filter hook prerouting priority -500; "
                 "policy drop; }; }")

    def pings(self, address, *flags, wait=2):
        return self.run("ping", "-c1", f"-W{wait}", *flags, address, check=False).returncode == 0

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
        run("ip", "netns", "del", self.name)


class Wire:
    """Sends and collects a host's raw frames."""

    def __init__(self, host, device="eth0"):
        self.socket = host.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self.socket.bind((device, 3))
        self.socket.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)

    def send(self, *frames):
        for frame in frames:
            self.socket.send(bytes(frame))

    def collect(self, quiet=0.05):
        """The frames that have come in, once none has for `quiet` seconds."""
        frames = []
        while select.select([self.socket], [], [], quiet)[0]:
            frame, ((_, _, details),), _, address = self.socket.recvmsg(65536, 64)
            status, tag, kind = struct.unpack("I12xHH", details)
            if status & TP_STATUS_VLAN_VALID:  # Linux has taken the tag off.
                frame = frame[:12] + struct.pack("!HH", kind, tag) + frame[12:]
            if address[2] != socket.PACKET_OUTGOING:
                frames.append(frame)
        return frames


def family_of(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


class Sink:
    """Notes the source port of each UDP datagram that reaches a host's port."""

    def __init__(self, host, port):
        self.socket = host.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        self.socket.bind(("::", port))

    def collect(self, quiet=0.2):
        ports = []
        while select.select([self.socket], [], [], quiet)[0]:
            ports.append(self.socket.recvfrom(65536)[1][1])
        return ports

    def expect(self, count, quiet=0.2):
        """Waits for that many, however late. Any more that follow closely are given too."""
        ports = []
        wait_for(lambda: ports.extend(self.collect(0.02)) or len(ports) >= count)
        return ports + self.collect(quiet)


def send_udp(host, address, port, source_ports):
    for source_port in source_ports:
        with host.socket(family_of(address), socket.SOCK_DGRAM) as sender:
            sender.bind(("", source_port))
            sender.sendto(b"x", (address, port))


class Stream(threading.Thread):
    """One UDP flow of a few thousand packets a second, while the `with` block lasts."""

    def __init__(self, host, address, port, most=60_000):
        super().__init__()
        self.socket = host.socket(family_of(address), socket.SOCK_DGRAM)
        self.target, self.most, self.sent, self.done = (address, port), most, 0, threading.Event()

    def run(self):
        while self.sent < self.most and not self.done.wait(0.0003):
            self.socket.sendto(b"x", self.target)
            self.sent += 1

    def __enter__(self):
        self.start()
        wait_for(lambda: self.sent > 20)
        return self

    def __exit__(self, *error):
        self.done.set()
        self.join()


class UnixConnection(http.client.HTTPConnection):
    def __init__(self, path):
        super().__init__("localhost", timeout=120)
        self.path = str(path)

    def connect(self):
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(self.timeout)
        self.sock.connect(self.path)


def shared_number(path, value):
    """A file of a number and a zero, which a shim maps too. They are the elements of the result."""
    path.write_bytes(struct.pack("qq", value, 0))
    with open(path, "r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 16)).cast("q")


class Roost:
    def __init__(self, host, folder):
        self.host, self.folder, self.process, self.lead = host, folder, None, None
        folder.mkdir(exist_ok=True)
        self.socket, self.config, self.state = (folder / n for n in ("s", "roostd.toml", "state"))

    def configure(self, ports, daemon="", rest="", durable=False, movable_clock=False):
        if movable_clock:
            self.lead = shared_number(self.folder / "clock", 0)
        state = f'state = "{self.state}"' if durable else "" if "state =" in daemon else "state = false"
        self.config.write_text(
            f'[daemon]\nsocket = "{self.socket}"\n{state}\n{daemon}\n{rest}\n{ports}')
        return self

    def start(self, *wrapper, **options):
        self.socket.unlink(missing_ok=True)
        if self.lead:
            wrapper = (*preloading("movable_clock", MOVABLE_CLOCK=self.folder / "clock"), *wrapper)
        with open(self.folder / "log", "w") as log:
            self.process = self.host.start(*wrapper, BUILD / "roostd", "--config", self.config,
                                           stderr=log, **options)
        wait_for(lambda: self.socket.exists() or self.process.poll() is not None, 60)
        assert self.process.poll() is None, self.log()
        return self

    def fails_to_start(self):
        done = self.host.run(BUILD / "roostd", "--config", self.config, check=False)
        assert done.returncode == 1, done.stderr
        return done.stderr

    def stop(self):
        """Under a sanitizer, a finding also shows here."""
        self.process.send_signal(signal.SIGTERM)
        status, self.process = self.process.wait(60), None
        assert status == 0, self.log()

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process = None

    def advance(self, seconds):
        """Puts the daemon's clocks ahead, also while it is down. It needs `movable_clock=True`.

        The next packet or request meets the new time. Timers that fall due fire a moment later, and
        a periodic one only once, so wait for what they do.
        """
        self.lead[0] += round(seconds * 1e9)

    def set_wall_clock(self, seconds):
        """Puts only the time of day so far ahead, or back."""
        self.lead[1] = round(seconds * 1e9)

    def log(self):
        return (self.folder / "log").read_text()

    def command(self, line, *words):
        return [str(word) for word in (BUILD / "roostctl", "--socket", self.socket,
                                       *line.split(), *words)]

    def ctl(self, line, *words, **options):
        return run(*self.command(line, *words), **options).stdout

    def do(self, *lines):
        for line in lines:
            self.ctl(line)

    def json(self, line, *words, **options):
        return json.loads(self.ctl("--json " + line, *words, **options))

    def refuses(self, line, *words, status=1, **options):
        done = run(*self.command(line, *words), check=False, **options)
        assert done.returncode == status, (done.stdout, done.stderr)
        return done.stderr

    def request(self, method, path, body=None):
        with contextlib.closing(UnixConnection(self.socket)) as connection:
            connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body)
            answer = connection.getresponse()
            return answer.status, answer.read()

    def connect(self, request=b""):
        client = socket.socket(socket.AF_UNIX)
        client.settimeout(30)
        client.connect(str(self.socket))
        client.sendall(request)
        return client

    def cap_memory(self, more):
        """Returns what gives a new process the same cap."""
        mapped = int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[0]) * 4096
        resource.prlimit(self.process.pid, resource.RLIMIT_AS, (mapped + more, -1))
        return lambda: resource.setrlimit(resource.RLIMIT_AS, (mapped + more, -1))

    def stats(self):
        return json.loads(self.request("GET", "/v1/stats")[1])

    def drops(self, reason):
        return self.stats()["drops"][reason]

    def unaccounted(self):
        stats = self.stats()
        ports, local = [port for port in stats["ports"].values() if "members" not in port], stats["local"]
        return (sum(port["rx_packets"] - port["tx_packets"] for port in ports)
                + local["originated"] - local["delivered"] - local["fragmented"]
                - sum(stats["drops"].values()) - stats["neighbours"]["held_packets"]
                - stats["connections"]["waiting_packets"])

    def know_the_hosts(self):
        for neighbour in NEIGHBOURS:
            self.ctl(f"neigh add {neighbour}")
        return self


def preloading(shim, **variables):
    """The words that run a program with one of tests/shims."""
    return ["env", f"LD_PRELOAD={BUILD}/tests/{shim}.so", *(f"{k}={v}" for k, v in variables.items())]


def port_config(name, source, extra=""):
    v4, v6 = LINKS[name]
    return f'[[port]]\nname = "{name}"\n{source}\naddresses = ["{v4}1/24", "{v6}1/64"]\n{extra}\n'


def router_mac(port):
    return f"02:00:00:00:0{list(LINKS).index(port) + 1}:01"


def host_mac(port):
    return router_mac(port)[:-1] + "2"


NEIGHBOURS = [f"{link}2 lladdr {host_mac(port)} dev {port}" for port in LINKS for link in LINKS[port]]
NEIGHBOURS.append(f"fe80::ff:fe00:102 lladdr {host_mac('lan')} dev lan")


def numbered_routes(count, start=0, suffix=""):
    """Prefixes that are only ever looked up."""
    first = int(ipaddress.IPv4Address("11.0.0.0"))
    return "".join(f"{socket.inet_ntoa((first + (n << 8)).to_bytes(4, 'big'))}/24{suffix}\n"
                   for n in range(start, start + count))


class Lab:
    def __init__(self, folder):
        self.folder, self.hosts, self.daemons = folder, [], []

    def host(self):
        self.hosts.append(Host())
        return self.hosts[-1]

    def daemon(self, host):
        self.daemons.append(Roost(host, self.folder / f"roost{len(self.daemons)}"))
        return self.daemons[-1]

    def wire_up(self, mtus=None, linux=False):
        self.router = self.host()
        self.router.sysctl(f"ipv6.conf.default.disable_ipv6={int(not linux)}")
        self.left, self.right, self.spare = (self.attach(port, (mtus or {}).get(port, 1500))
                                             for port in LINKS)
        for host in (self.right, self.spare):
            host.hold_far_addresses()
        return self

    def attach(self, port, mtu):
        host = self.host()
        self.router.ip(f"link add {port} address {router_mac(port)} mtu {mtu} type veth "
                       f"peer name eth0 address {host_mac(port)} mtu {mtu} netns {host.name}",
                       f"link set {port} up")
        host.run("ethtool", "-K", "eth0", "tx", "off")
        host.join(port, mtu)
        return host

    def start(self, each_port="", mtus=None, **settings):
        """Runs Roost between the three hosts. PORT in `each_port` stands for its name."""
        self.wire_up(mtus)
        ports = "".join(port_config(port, f'interface = "{port}"', each_port.replace("PORT", port))
                        for port in LINKS)
        self.roost = self.daemon(self.router).configure(ports, **settings).start()
        return self.roost

    def start_linux(self, mtus=None):
        """Has Linux route between the three hosts instead."""
        self.wire_up(mtus, linux=True)
        self.router.sysctl("ipv4.ip_forward=1", "ipv6.conf.all.forwarding=1", "ipv4.icmp_ratemask=0",
                           "ipv6.icmp.ratelimit=0", "ipv4.conf.all.accept_source_route=0")
        for port, (four, six) in LINKS.items():
            self.router.ip(f"address add {four}1/24 dev {port}", f"address add {six}1/64 dev {port}")
        self.router.ip(*(f"neigh replace {neighbour}" for neighbour in NEIGHBOURS))
        return self.router

    def alone(self, ports=("lan", "wan"), start=True, **settings):
        """Runs Roost on in-memory ports that lead nowhere."""
        config = "".join(port_config(port, f'device = "net_null{number},no-rx=1"')
                         for number, port in enumerate(ports))
        roost = self.daemon(self.host()).configure(config, **settings)
        return roost.start() if start else roost

    def close(self):
        try:
            for daemon in self.daemons:
                if daemon.process:
                    daemon.stop()
        finally:
            for host in self.hosts:
                host.close()
