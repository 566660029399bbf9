"""Traffic with every feature on, under every kind of change. tools/soak runs this."""
import itertools
import os
import socket
import subprocess
import time

from lab import (FAR4, FAR6, Sink, Stream, host_mac, numbered_routes, port_config, send_udp,
                 wait_for)
from traffic import carry

SECONDS = int(os.environ.get("ROOST_SOAK_SECONDS", "600"))
STATEFUL = ("0 from @banned drop\n3000 oif alt not ttl 2-255 length 0-99 reject\n"
            "4000 dport 9 limit 1mpps per-source accept\n5000 state established,related accept\n"
            "5500 dport 20-30 accept log comment low\n6000 iif lan accept\n7000 drop log\n")


def configure(roost, turn):
    """The VLAN comes and goes."""
    vlan = '[[vlan]]\nname = "v"\nport = "alt"\nid = 7\naddresses = ["198.19.0.1/24"]\n' * (turn % 2)
    ports = (port_config("lan", 'interface = "lan"', 'rpf = "strict"\nhost = "lan0"')
             + port_config("alt", 'interface = "alt"')
             + '[[port]]\nname = "member"\ninterface = "wan"\n'
             + port_config("wan", 'members = ["member"]\nmode = "active-backup"',
                           'rpf = "loose"\nhost = "wan0"').replace("[[port]]", "[[bond]]"))
    return roost.configure(ports + vlan, durable=True, daemon="workers = [1, 1]", rest=(
        "[connections]\ncapacity = 1000\n[flows]\nidle_seconds = 5\n"
        "[kernel]\ntable = 100\naddresses = true\n"
        f'[sflow]\ncollector = "127.0.0.1:6343"\nrate = {8 + turn % 2}\n'))


def churn(lab, turn):
    roost = lab.roost
    roost.ctl("route load - --via 198.51.100.2 --tag table --replace",
              input=f"{FAR4}\n" + numbered_routes(100_000, start=turn % 7 * 1000))
    roost.ctl(f"route replace {FAR6} via 2001:db8:2::2")
    roost.ctl(f"route replace 203.0.113.1 nexthop via 198.51.100.2 weight {turn % 3} "
              "nexthop via 198.51.100.3 balance two-choice")
    lab.router.ip(*(f"route {verb} 172.16.{n}.0/24 via 198.51.100.2 table 100"
                    for verb in ("add", "del") for n in range(100)))
    configure(roost, turn).ctl("reload")
    roost.do("talkers", f"backup {lab.folder}/backup")
    assert lab.router.pings("192.0.2.2")
    roost.ctl("route add 10.0.0.0/8 via 198.18.0.2")
    roost.ctl("set load banned - --replace", input=numbered_routes(50_000, start=turn % 7 * 1000))
    roost.ctl(f"set add banned 10.1.{turn % 200}.1 timeout 1")
    roost.ctl("rule load - --replace", input=STATEFUL + "".join(
        f"{n} proto udp dport {10_000 + (n + turn) % 3000} drop\n" for n in range(1, 2000)))
    roost.ctl(f"flow resize {50_000 + turn % 2 * 50_000}")
    lab.spare.ip("link set eth0 down", "link set eth0 up")
    send_udp(lab.left, "203.0.113.1", 11_000, range(20_000, 20_200))
    roost.ctl("route del 10.0.0.0/8")
    # More unanswered connections than the table holds, and the streams' own opened anew.
    send_udp(lab.left, "203.0.113.1", 20 + turn % 50, range(20_000, 21_500))
    roost.ctl("conn del proto udp")

    # One client leaves in mid-request, and one never reads its answer.
    half = (b"POST /v1/routes/load?tag=table&replace=true HTTP/1.1\r\n"
            b'Content-Length: 999\r\n\r\n{"prefix":"10.0.0.0/8","type":"blackhole"}\n')
    with roost.connect(half), roost.connect(b"GET /v1/routes HTTP/1.1\r\n\r\n"):
        roost.ctl("flow flush")


def gauge(roost, name):
    lines = roost.request("GET", "/metrics")[1].decode().splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(f"roost_{name} "))


def test_soak(lab):
    lab.wire_up()
    for host in (lab.left, lab.right):
        host.run("ethtool", "-K", "eth0", "tx", "on", "tso", "on")
    roost = lab.roost = configure(lab.daemon(lab.router), 0).start()
    roost.ctl(f"neigh add 198.51.100.3 lladdr {host_mac('wan')} dev wan")
    collector = Sink(lab.router, 6343)
    capture = lab.router.start(*roost.command("capture --dropped"), stdout=subprocess.DEVNULL)
    churn(lab, 0)
    assert lab.left.pings("203.0.113.1") and lab.left.pings("2001:db8:f::1")
    sink, memory, total = Sink(lab.right, 9), [], 0
    server = lab.right.socket(socket.AF_INET, socket.SOCK_STREAM)
    server.bind(("", 80))
    server.listen()
    client = lab.left.socket(socket.AF_INET, socket.SOCK_STREAM)
    client.settimeout(5)
    client.connect(("203.0.113.1", 80))
    served = server.accept()[0]
    buffers = gauge(roost, "free_buffers")
    deadline = time.monotonic() + SECONDS
    for turn in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count(1)):
        with Stream(lab.left, "203.0.113.1", 9) as v4, Stream(lab.left, "2001:db8:f::1", 9) as v6:
            churn(lab, turn)
        assert len(sink.collect()) == v4.sent + v6.sent, roost.stats()
        served.send(b"x")  # From outside, so it passes only if the connection has lasted.
        assert client.recv(1) == b"x"
        carry(client, served, 1_000_000)
        assert collector.collect(0)
        total += v4.sent + v6.sent
        memory.append(gauge(roost, "resident_bytes"))

    assert capture.poll() is None
    capture.terminate()
    wait_for(lambda: roost.unaccounted() == 0)
    wait_for(lambda: gauge(roost, "free_buffers") == buffers)
    half = len(memory) // 2
    early, late = max(memory[:half]), max(memory[half:])
    print(f"{len(memory)} turns, {total} packets, memory {early / 1e6:.0f} then {late / 1e6:.0f} MB")
    assert late < 1.1 * early
