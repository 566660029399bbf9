"""Who is talking, what was dropped and why, and who changed what."""
import os
import pty
import re
import signal
import subprocess
import time

import pytest

from file_ports import write_pcap
from lab import FAR4, Sink, Wire, numbered_routes, port_config, router_mac, run, send_udp, wait_for
from packets import Direction
from tagged import VLAN

FOUR, SIX = Direction("lan", False), Direction("lan", True)


def test_a_few_packets_are_counted_exactly_before_the_rules_and_then_forgotten(lab):
    roost, wire = lab.start(daemon="workers = [0, 1]", movable_clock=True), Wire(lab.left)
    roost.ctl("rule add 1 drop")
    for host in (lab.left, lab.right, lab.spare):
        host.ip("address flush dev eth0")
    wait_for(lambda: roost.json("talkers") == [], 60)
    wire.send(*[FOUR.frame(FOUR.udp(1, 9, bytes(958)))] * 3, *[SIX.frame(SIX.tcp(5, 80, "S", bytes(26)))] * 9)
    flows = wait_for(lambda: (got := roost.json("talkers --by flow")) and len(got) == 2 and got)
    assert [flow["key"] for flow in flows] == ["udp 192.0.2.2:1 198.51.100.2:9",
                                               "tcp [2001:db8:1::2]:5 [2001:db8:2::2]:80"]
    assert [flow["bytes_per_second"] / flow["packets_per_second"] for flow in flows] == pytest.approx(
        [1000, 100], rel=0.1)
    assert flows[1]["packets_per_second"] == pytest.approx(3 * flows[0]["packets_per_second"], rel=0.1)
    assert [one["key"] for one in roost.json("talkers -c 1")] == ["192.0.2.2"]
    assert roost.ctl("talkers --by destination").split()[5::3] == ["198.51.100.2", "2001:db8:2::2"]
    assert "--by takes" in roost.refuses("talkers --by port", status=2)
    roost.advance(5)
    wait_for(lambda: roost.json("talkers") == [], 60)


@pytest.mark.deadline
def test_in_a_flood_of_spoofed_sources_the_heavy_ones_have_their_shares(lab):
    """Their places in the loop are regular, which sampling by a fixed step would get wrong."""
    heavy = {0: "10.9.0.1", 1: "10.9.0.1", 2: "10.9.0.2"}
    ways = [Direction("lan", False, heavy.get(n % 8, f"10.1.{n >> 8}.{n & 255}")) for n in range(2048)]
    write_pcap(lab.folder / "loop", [way.frame(way.udp(1, 9, bytes(58))) for way in ways])
    roost = lab.daemon(lab.host()).configure(port_config(
        "lan", f'device = "net_pcap0,rx_pcap={lab.folder}/loop,infinite_rx=1"',
        f'mac = "{router_mac("lan")}"')).start()
    roost.ctl("route add blackhole default")
    time.sleep(3)
    total, = roost.json("talkers --by destination")
    stats, sources = roost.stats(), roost.json("talkers")
    assert total["packets_per_second"] == pytest.approx(
        stats["ports"]["lan"]["rx_packets"] / stats["uptime_seconds"], rel=0.5)
    assert [one["key"] for one in sources[:2]] == ["10.9.0.1", "10.9.0.2"] and len(sources) == 20
    assert [one["bytes_per_second"] / total["bytes_per_second"] for one in sources[:3]] == pytest.approx(
        [1 / 4, 1 / 8, 0], abs=0.04)


def captured(lab, words, send):
    path = lab.folder / "capture"
    capture = subprocess.Popen(lab.roost.command(f"capture {words} -w {path}"), stderr=subprocess.PIPE)
    assert b"capturing" in capture.stderr.readline()
    send()
    assert capture.wait(30) == 0
    return [line.split("\t") for line in run(
        "tshark", "-r", path, "-T", "fields", "-e", "frame.interface_name", "-e", "frame.comment",
        "-e", "udp.dstport").stdout.splitlines()]


def test_dropped_frames_carry_their_reason_and_rule(lab):
    roost = lab.start(rest="[neighbours]\nretry_ms = 20\n" + VLAN).know_the_hosts()
    roost.do("rule add 10 proto udp dport 10 drop comment no <b> é", "rule add 11 proto udp dport 11 reject",
             "rule add 12 proto udp dport 12 limit 1pps burst 1", f"route add blackhole {FAR4}",
             "flow add udp 192.0.2.2:1 198.51.100.2:13 drop")
    far, silent = (Direction("lan", False, None, to) for to in ("203.0.113.7", "198.51.100.9"))
    back = Direction("wan", True)
    frames = [FOUR.frame(FOUR.udp(1, port)) for port in (9, 10, 11, 12, 12, 13)] + [
        far.frame(far.udp(1, 14)), SIX.frame(SIX.udp(1, 15, ttl=1)), silent.frame(silent.udp(1, 16))]
    tagged = frames[1][:12] + bytes.fromhex("81000007") + frames[1][12:]
    left, right = Wire(lab.left), Wire(lab.right)

    def send():
        right.send(back.frame(back.udp(1, 10)))
        left.send(tagged, *frames)

    commented = 'rule_drop, rule 10 "no <b> é"'
    assert sorted(captured(lab, "--dropped -c 9 udp", send)) == sorted([
        ["wan", commented, "10"], ["lan.7", commented, "10"], ["lan", commented, "10"],
        ["lan", "rule_reject, rule 11", "11"], ["lan", "rule_limit, rule 12", "12"],
        ["lan", "flow_drop", "13"],
        ["lan", "blackhole", "14"], ["lan", "ttl_expired", "15"], ["lan", "no_neighbour", "16"]])
    assert len(run("tcpdump", "-nr", lab.folder / "capture").stdout.splitlines()) == 9
    for port, names in (("lan", ["lan", "lan.7"]), ("lan.7", ["lan.7"]), ("wan", ["wan"])):
        got = captured(lab, f"{port} --dropped -c {len(names)} udp port 10", send)
        assert sorted(row[0] for row in got) == names
    assert captured(lab, "-c 2 udp port 9", send) == [["lan", "", "9"], ["wan", "", "9"]]
    assert "unknown port 'lam'; the ports are lan, wan" in roost.refuses("capture lam -w /dev/null")


def test_on_a_terminal_a_capture_prints_a_line_for_each_packet(lab):
    roost = lab.start().know_the_hosts()
    roost.ctl("rule add 10 proto tcp drop")
    screen, terminal = pty.openpty()
    capture = subprocess.Popen(roost.command("capture --dropped tcp or ether proto 0x1234"), stdout=terminal,
                               stderr=subprocess.PIPE)
    assert b"capturing drops on all ports" in capture.stderr.readline()
    Wire(lab.left).send(SIX.frame(SIX.tcp(5, 22, "SA", b"\x1b[2J")),
                        FOUR.frame(b"")[:12] + bytes.fromhex("1234") + bytes(46))
    shown = ""
    while shown.count("\n") < 2:
        shown += os.read(screen, 4096).decode()
    capture.send_signal(signal.SIGINT)
    assert capture.wait(10) == 0
    assert sorted(re.sub(r"^\d\d:\d\d:\d\d\.\d{6} ", "", line) for line in shown.splitlines()) == [
        "lan in ethertype 0x1234 02:00:00:00:01:02 02:00:00:00:01:01 length 60: unknown_ethertype",
        "lan in tcp [2001:db8:1::2]:5 [2001:db8:2::2]:22 syn,ack length 78: rule_drop, rule 10"]


@pytest.mark.parametrize("tracking", [False, True])
def test_a_rule_logs_at_a_bounded_rate_and_accounts_for_the_rest(lab, tracking):
    roost = lab.start(durable=True).know_the_hosts()
    rules = ['1 proto udp dport 9 accept log comment "a \\"b\\" %s {}"', "2 proto udp dport 10 drop log",
             *["3 state invalid drop"] * tracking]
    roost.ctl("rule load -", input="\n".join(rules))
    roost.stop()
    roost.start().know_the_hosts()
    assert roost.json("rule show")[1]["log"] and "drop log" in roost.ctl("rule show")
    assert "goes before 'log'" in roost.refuses("rule add 4 log drop", status=2)
    sink, start = Sink(lab.right, 9), time.monotonic()
    for _ in range(5):
        Wire(lab.left).send(*[FOUR.frame(FOUR.udp(1, 9))] * 200)
        assert len(sink.collect(0.1)) == 200
    send_udp(lab.left, "2001:db8:2::2", 10, [7])
    line = 'rule 1 "a \\"b\\" %s {}": accept udp 192.0.2.2:1 198.51.100.2:9 iif lan length 28\n'
    wait_for(lambda: roost.log().count(line) + sum(map(int, re.findall(r"skipped (\d+) lines", roost.log())))
             == 1000)
    assert 10 <= roost.log().count(line) <= 10 + 10 * (time.monotonic() - start)
    wait_for(lambda: "rule 2: drop udp [2001:db8:1::2]:7 [2001:db8:2::2]:10 iif lan length 49" in roost.log())


def test_each_change_is_one_line_with_its_author(lab):
    roost = lab.alone(rest="[kernel]\ntable = 100")
    table, backup = lab.folder / "a\x1b[2J\nb", lab.folder / "backup"
    table.write_text(numbered_routes(300))
    one = "1 added, 0 changed, 0 removed"
    gone = "0 added, 0 changed, 1 removed"

    def logs(line, *words):
        before = len(roost.log())
        roost.ctl(line, *words, check=False)
        return re.findall(r"info: (.*); by root \(uid 0\), roostctl \(pid \d+\) under python3\n",
                          roost.log()[before:])

    for line, outcome in (
            ("route add 10.0.0.0/8 via 192.0.2.9", one), ("route del 10.0.0.0/8", gone),
            ("rule add 1 proto udp drop", one), ("rule del 1", gone),
            ("flow add udp 10.0.0.1:1 10.0.0.2:2 drop", one), ("flow flush", gone),
            ("set add bad 10.0.0.1/32 timeout 10m", one), ("set del bad 10.0.0.1/32", gone),
            ("neigh add 192.0.2.8 lladdr 02:00:00:00:00:08 dev lan", one), ("port set wan down", "1 changed"),
            ("conn flush", "0 removed")):
        assert logs(line) == [f"{line}: {outcome}"]
    assert logs("route load --via 192.0.2.9 --tag t --dry-run", table) == logs("rule del 7") == []
    loaded, = logs("route load --via 192.0.2.9 --tag t", table)
    assert loaded.startswith("route load --tag t /") and loaded.endswith("b: 300 added, 0 changed, 0 removed")
    assert logs("backup", backup) == [] and "routes 0 added" in logs("restore", backup)[0]
    assert logs("reload") == [f"reloaded {roost.config}: 0 changed"] and "\x1b" not in roost.log()

    for path in (lab.folder, roost.socket):
        path.chmod(0o777)
    run("setpriv", "--reuid=65534", "curl", "-sf", "--unix-socket", roost.socket, "-XPOST",
        "http://localhost/v1/rules/flush")
    assert re.search(r"rule flush: .*; by nobody \(uid 65534\), curl \(pid", roost.log())

    roost.host.ip(*(f"route add blackhole {prefix} table 100" for prefix in numbered_routes(500).split()))
    wait_for(lambda: sum(map(int, re.findall(r"kernel table 100: (\d+) added", roost.log()))) == 500, 60)
    assert roost.log().count("kernel table") <= 2 and "11.0.1.0" not in roost.log()
