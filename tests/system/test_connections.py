"""Connections, as an operator meets them. test_conntrack.py compares their states with Linux."""
import collections
import signal
import socket
import struct
import time
import zlib

import pytest

from lab import FAR4, FAR6, LINKS, Sink, Stream, Wire, family_of, port_config, router_mac, wait_for
from packets import GRE, Direction, packed
from traffic import Frames, carry, connect, listener
from file_ports import forwarded, through, write_pcap

EDGE = "10 state established,related accept\n20 iif lan accept\n30 drop\n"
TWO_WORKERS = "workers = [1, 1]"
both_families = pytest.mark.parametrize("six", [False, True])


def edge(lab, settings="", **options):
    roost = lab.start(daemon=TWO_WORKERS, rest=f"[connections]\n{settings}", **options)
    roost.ctl("rule load -", input=EDGE)
    return roost.know_the_hosts()


def connections(roost):
    return roost.stats()["connections"]


@both_families
def test_only_answers_come_back_in(lab, six):
    roost = edge(lab)
    inside, outside = (f"{LINKS[port][six]}2" for port in ("lan", "wan"))
    assert lab.left.pings(outside) and not lab.right.pings(inside, wait=0.3)
    with listener(lab.left, inside, 22), pytest.raises(TimeoutError):
        connect(lab.right, inside, 22, 0.3)

    with listener(lab.right, outside, 80) as server, connect(lab.left, outside, 80) as client:
        served = server.accept()[0]
        carry(served, client, 3_000_000)
        (shown,) = roost.json("conn show proto tcp")
        source, destination = Direction("lan", six).endpoints(client.getsockname()[1], 80)
        assert shown == {"protocol": "tcp", "source": source, "destination": destination,
                         "state": "established", "tcp_state": "established",
                         "expires": pytest.approx(86_400, abs=10)}
        assert f"tcp {source} {destination} established expires" in roost.ctl("conn show")

        way = roost.json(f"explain tcp {destination} {source}")
        assert (way["state"], way["rule"], way["connection"]["source"]) == ("established", 10, source)
        assert roost.json(f"explain icmp {outside} {inside} icmp-type {129 * six}")["rule"] == 10
        assert "new, and opens a connection" in roost.ctl(f"explain udp {source} {destination}")
        assert roost.json(f"explain udp {destination} {source}")["rule"] == 30
        assert roost.json(f"explain udp {destination} {source} state related")["rule"] == 10
        served.close()
    wait_for(lambda: roost.json("conn show proto tcp")[0]["tcp_state"] == "time_wait")
    assert connections(roost)["opened"] == 2


@both_families
def test_no_answer_is_too_early(lab, six):
    """Linux answers a SYN at once, and a lost answer would come again only after a second."""
    roost = edge(lab)
    outside = f"{LINKS['wan'][six]}2"
    with listener(lab.right, outside, 80) as server:
        for _ in range(400):
            with connect(lab.left, outside, 80), server.accept()[0]:
                pass
    stats = roost.stats()
    assert all(worker["packets"] > 200 for worker in stats["workers"])
    assert stats["drops"]["rule_drop"] == 0 and stats["connections"]["opened"] >= 350


@pytest.mark.parametrize("far", ["203.0.113.1", "2001:db8:f::1"])
def test_path_mtu_discovery_works_by_errors_from_beyond_and_from_roost(lab, far):
    roost = edge(lab, mtus={"alt": 1300})
    for six, prefix in enumerate((FAR4, FAR6)):
        roost.ctl(f"route add {prefix} via {LINKS['wan'][six]}2")
    # The host on the wan is now a router, with a narrow link to the server.
    beyond = lab.host()
    lab.right.ip(f"route del local {FAR4} dev lo", f"route del local {FAR6} dev lo",
                 f"link add far mtu 1300 type veth peer name eth0 mtu 1500 netns {beyond.name}",
                 "link set far up", "address add 203.0.113.2/24 dev far",
                 "address add 2001:db8:f::2/64 dev far nodad")
    lab.right.sysctl("ipv4.ip_forward=1", "ipv6.conf.all.forwarding=1")
    beyond.run("ethtool", "-K", "eth0", "tx", "off")
    beyond.ip("link set eth0 up", "address add 203.0.113.1/24 dev eth0",
              "address add 2001:db8:f::1/64 dev eth0 nodad", "route add default via 203.0.113.2",
              "route add ::/0 via 2001:db8:f::2")
    with listener(beyond, far, 80) as server, connect(lab.left, far, 80) as client:
        carry(client, server.accept()[0], 200_000)
    assert "mtu 1300" in lab.left.ip(f"route get {far}")

    # Towards the narrow port, the error is Roost's own.
    near = f"{LINKS['alt'][':' in far]}2"
    lab.spare.ip(*(f"route change {prefix} via {LINKS['alt'][six]}1 advmss 1440"
                   for six, prefix in enumerate(("default", "::/0"))))
    with listener(lab.spare, near, 80) as server, connect(lab.left, near, 80) as client:
        carry(client, server.accept()[0], 200_000)
    assert roost.drops("too_big") > 0 and roost.json("conn show proto icmp") == []


@both_families
def test_a_large_dns_answer_passes_whole(lab, six):
    edge(lab)
    outside = f"{LINKS['wan'][six]}2"
    server, client = (host.socket(family_of(outside), socket.SOCK_DGRAM) for host in (lab.right, lab.left))
    server.bind((outside, 53))
    for end in (server, client):
        end.settimeout(5)
    client.sendto(bytes(3000), (outside, 53))
    server.sendto(bytes(9000), server.recvfrom(9999)[1])
    assert len(client.recv(9999)) == 9000


@both_families
def test_a_later_fragment_waits_for_its_first_but_not_for_long_nor_in_numbers(lab, six):
    roost = edge(lab)
    frames, out = Frames(lab), Direction("lan", six)
    back = out.back()
    assert frames.passes(out, out.udp(1000, 53)) == 1
    answer, other = (back.udp(port, 1000, bytes(2000)) for port in (53, 54))

    first, *later = back.fragments(answer, 1)
    assert frames.passes(back, *reversed(later)) == 0 and connections(roost)["waiting_packets"] == 3
    assert frames.passes(back, first) == 4
    assert frames.passes(back, *back.fragments(other, 2)) == 0 and roost.drops("rule_drop") == 4

    start = time.monotonic()
    frames.send(back, *list(back.fragments(answer, 3))[1:])
    wait_for(lambda: roost.drops("rule_drop") == 7, 10)
    assert time.monotonic() - start > 0.8

    for batch in range(10, 3010, 100):
        frames.send(back, *(list(back.fragments(answer, n))[1] for n in range(batch, batch + 100)))
        assert connections(roost)["waiting_packets"] <= 2 * 512
    assert frames.passes(back, *reversed(list(back.fragments(answer, 4)))) == 4
    roost.ctl("conn flush")
    assert frames.passes(back, list(back.fragments(answer, 4))[1]) == 0
    wait_for(lambda: connections(roost)["waiting_packets"] == 0 and roost.unaccounted() == 0)


@pytest.mark.parametrize("starved", [False, pytest.param(True, marks=pytest.mark.deadline)])
def test_packets_of_a_flow_stay_in_order_while_it_is_opened(lab, starved):
    """Inserts overtake the packets that wait, or come so late that there is no room to wait.

    Every third flow opens nothing, and so must lose nothing.
    """
    frames, sent = [], collections.defaultdict(list)
    for number in range(40_000):
        flow = number // 50 + number % 7 * (number % 3) * 5
        out = Direction("lan", flow % 2 == 1)
        packet = out.udp(1000 + flow, 9 + (flow % 3 == 0), struct.pack("!HH", flow, number) * 6)
        pieces = list(out.fragments(packet, number, 16)) if number % 11 == 0 else [packet]
        frames += map(out.frame, pieces[::-1 if number % 2 else 1])
        sent[flow] += [number] * len(pieces)
    _, left, stats = through(lab, frames, ["rule add 5 dport 10 accept notrack",
                                           "rule add 10 state established,related accept",
                                           "rule add 20 state new accept", "rule add 30 drop"],
                             starved=starved)
    came = collections.defaultdict(list)
    for packet in forwarded(left):
        flow, number = struct.unpack("!HH", packet[-4:])
        came[flow].append(number)
    for flow, numbers in sent.items():
        # Half a datagram is of no use, whenever it comes.
        whole = [number for number in came[flow] if came[flow].count(number) == numbers.count(number)]
        assert whole == (numbers if flow % 3 == 0 else sorted(whole)), flow
    # On a busy machine any control thread may fall behind a file.
    busy, refused = stats["drops"]["control_busy"], stats["drops"]["rule_drop"]
    assert sum(map(len, came.values())) == len(frames) - busy - refused > len(frames) // 3 + 3000
    assert busy or not starved
    assert busy or (stats["connections"]["opened"], refused) == (sum(flow % 3 != 0 for flow in sent), 0)


def test_a_rule_change_keeps_connections_and_applies_to_their_next_packet(lab):
    roost = edge(lab)
    frames, out = Frames(lab), Direction("lan", False)
    back, answer = out.back(), out.back().tcp(80, 1000, "A")
    frames.shake_hands(out, 1000)
    assert frames.passes(back, answer, answer) == 2
    roost.ctl("rule add 5 from 198.51.100.2 drop")
    assert frames.passes(back, answer) == 0
    roost.ctl("rule del 5")
    assert frames.passes(back, answer) == 1
    roost.ctl("rule add 15 via 198.18.0.2 accept")
    assert frames.passes(back, answer) == 1
    roost.ctl("rule add 5 via 198.18.0.2 accept")
    assert frames.passes(back, answer) == 0 and len(roost.json("conn show")) == 1

    # Each direction, port and set of flags has its own verdict.
    roost.ctl("rule load - --replace", input=EDGE + "1 iif alt drop\n2 iif wan tcp-flags psh/psh drop\n")
    assert frames.passes(back, answer, back.tcp(80, 1000, "PA"), answer) == 2
    frames.wires["alt"] = Wire(lab.spare)
    assert frames.passes(Direction("alt", False, back.source, back.destination), answer) == 0
    assert frames.passes(out, out.tcp(1000, 80, "PA")) == 1
    assert {rule["priority"]: rule["packets"] for rule in roost.json("rule show")} == {
        1: 1, 2: 1, 10: 9, 20: 1, 30: 0}


def test_a_generation_id_that_comes_round_brings_no_old_verdict_back(lab):
    """With 1,000 interfaces there are ids for two generations of the rules."""
    vlans = "".join(f'[[vlan]]\nname = "v{n}"\nport = "alt"\nid = {n}\n' for n in range(1, 998))
    roost = edge(lab, vlans)
    frames, out = Frames(lab), Direction("lan", False)
    answer = out.back().tcp(80, 1000, "A")
    frames.shake_hands(out, 1000)
    for pause in (0, 0, 0.7, 0.7):
        time.sleep(pause)
        assert frames.passes(out.back(), answer, answer) == 2
        for command in ("rule add 5 sport 80 drop", "rule add 6 sport 81 drop"):
            time.sleep(pause)
            roost.ctl(command)
        assert frames.passes(out.back(), answer) == 0
        roost.ctl("rule load - --replace", input=EDGE)


def test_notrack_opens_nothing_and_a_configured_flow_opens(lab):
    roost = edge(lab)
    frames, out = Frames(lab), Direction("lan", True)
    back = out.back()
    roost.ctl("rule add 5 iif lan dport 53 accept notrack")
    roost.ctl("rule add 6 dport 54 via 2001:db8:2::2 dev wan accept notrack")
    roost.ctl("flow add udp [2001:db8:2::2]:7 [2001:db8:1::2]:8 accept")
    assert [frames.passes(out, out.udp(1000, port)) for port in (53, 54, 55)] == [1, 1, 1]
    assert [frames.passes(back, back.udp(port, 1000)) for port in (53, 54, 55)] == [0, 0, 1]
    assert frames.passes(back, back.udp(7, 8)) == frames.passes(out, out.ip(GRE, bytes(8))) == 1
    assert frames.passes(back, back.ip(GRE, b"\0\0other!")) == 1
    assert len(roost.json("conn show")) == 3
    assert "5 iif lan dport 53 accept notrack" in roost.ctl("rule show")
    assert roost.json("rule load - --replace", input=roost.ctl("rule show"))["unchanged"] == 5
    # Only what no state decides is learned as a flow.
    wait_for(lambda: {flow.get("rule") for flow in roost.json("flow show")} == {None, 5, 6})


def test_unanswered_connections_and_handshakes_are_evicted_and_no_others(lab):
    roost = edge(lab, "capacity = 40")
    frames, out = Frames(lab), Direction("lan", False)
    back = out.back()
    for port in range(1000, 1030):
        frames.shake_hands(out, port)
    for port in range(2000, 2005):  # Half open.
        assert frames.passes(out, out.tcp(port, 80, "S")) == 1
        assert frames.passes(back, back.tcp(80, port, "SA")) == 1
    assert frames.passes(out, *(out.tcp(port, 80, "S") for port in range(3000, 3500))) == 500
    assert frames.passes(back, *(back.tcp(80, port, "A") for port in range(1000, 1030))) == 30
    assert {shown["tcp_state"] for shown in roost.json("conn show")} == {"established", "syn_sent"}
    assert (connections(roost)["count"], connections(roost)["evicted"]) == (40, 495)

    for port in range(1030, 1040):
        frames.shake_hands(out, port)
    assert frames.passes(out, out.udp(1, 1), out.udp(1, 1), out.tcp(4000, 80, "S")) == 0
    assert roost.drops("connection_limit") == 3 and connections(roost)["refused"] >= 2
    assert roost.json("explain udp 192.0.2.2:1 198.51.100.2:1")["drop"] == "connection_limit"
    assert "[connections] capacity" in roost.refuses("ping 198.51.100.2 -c 1")
    wait_for(lambda: "[connections] capacity = 40" in roost.log())
    assert frames.passes(Direction("lan", True), Direction("lan", True).udp(1, 1)) == 1
    assert roost.ctl("conn del proto tcp from 192.0.2.0/24 to 198.51.100.2") == "40 removed\n"
    assert frames.passes(out, out.udp(1, 1)) == 1 and roost.unaccounted() == 0


@pytest.mark.deadline
def test_a_flood_of_openings_harms_neither_established_traffic_nor_the_operator(lab):
    """A third port reads the flood from memory, as fast as the worker can."""
    lab.wire_up()
    flood = lab.folder / "flood"
    out = Direction("alt", False, "198.18.0.2", "203.0.113.1")
    write_pcap(flood, (out.frame(out.tcp(port, 80, "S")) for port in range(1, 2001)))
    ports = "".join(port_config(port, f'interface = "{port}"') for port in ("lan", "wan")) + port_config(
        "alt", f'device = "net_pcap0,rx_pcap={flood},infinite_rx=1"',
        f'mac = "{router_mac("alt")}"\nup = false')
    ports += '[[port]]\nname = "void"\ndevice = "net_null0,no-rx=1"\naddresses = ["10.0.0.1/24"]\n'
    roost = lab.daemon(lab.router).configure(ports, rest="[connections]\ncapacity = 500").start()
    roost.ctl("rule load -", input=EDGE + "21 iif alt accept\n")
    roost.ctl("neigh add 10.0.0.2 lladdr 02:00:00:00:09:09 dev void")
    roost.ctl(f"route add {FAR4} via 10.0.0.2")
    inside, outside = (host.socket(socket.AF_INET, socket.SOCK_DGRAM) for host in (lab.left, lab.right))
    inside.bind(("", 7))
    outside.bind(("", 7))
    inside.settimeout(1)
    inside.sendto(b"x", ("198.51.100.2", 7))
    outside.sendto(b"x", outside.recvfrom(9)[1])
    inside.recv(9)

    roost.ctl("port set alt up")
    for number in range(100):
        start = time.monotonic()
        outside.sendto(b"%d" % number, ("192.0.2.2", 7))
        assert inside.recv(9) == b"%d" % number
        if number % 10 == 0:
            lab.right.ip("neigh flush all")  # It must now ask Roost anew.
            roost.request("POST", "/v1/routes", {"prefix": f"11.0.{number}.0/24", "type": "blackhole"})
            roost.stats()
        assert time.monotonic() - start < 1
    roost.ctl("port set alt down")
    assert connections(roost)["evicted"] > 10_000 and len(roost.json("route show --tag static")) == 11
    wait_for(lambda: roost.unaccounted() == 0 and connections(roost)["waiting_packets"] == 0)


def test_limits_hold_and_traffic_renews_them_and_a_reload_changes_them(lab):
    roost = edge(lab, "udp_seconds = 200\ntcp_seconds = 6000", movable_clock=True)
    frames, out = Frames(lab), Direction("lan", True)
    back = out.back()
    frames.shake_hands(out, 1000)
    assert frames.passes(out, out.udp(1, 53), out.udp(2, 53), out.udp(3, 53)) == 3
    assert frames.passes(back, back.udp(53, 1), back.udp(53, 2)) == 2
    for _ in range(7):
        roost.advance(40)
        assert frames.passes(back, back.udp(53, 1)) == 1
    assert frames.passes(back, back.udp(53, 2), back.udp(53, 3)) == 0
    roost.advance(201)
    wait_for(lambda: connections(roost)["expired"] == 3, 20)
    roost.config.write_text(roost.config.read_text().replace("= 6000", "= 1"))
    roost.process.send_signal(signal.SIGHUP)
    wait_for(lambda: connections(roost)["count"] == 0)


def test_a_flush_under_traffic_leaves_no_verdict_behind(lab):
    roost = edge(lab)
    sink = Sink(lab.left, 9)
    stream = Stream(lab.right, "192.0.2.2", 9)
    stream.socket.bind(("", 7))
    sink.socket.sendto(b"x", ("::ffff:198.51.100.2", 7))
    wait_for(lambda: roost.json("conn show"))
    with stream:
        assert roost.json("conn flush") == {"removed": 1}
        assert len(sink.collect(0.1)) >= 20
        sent = stream.sent
        wait_for(lambda: stream.sent > sent + 200)
    assert sink.collect() == [] and roost.json("conn show") == []


def test_without_a_state_rule_nothing_is_opened_refreshed_or_kept_in_memory(lab):
    roost = edge(lab, "udp_seconds = 30", movable_clock=True)
    frames, out = Frames(lab), Direction("lan", False)
    assert frames.passes(out, out.udp(1, 53)) == roost.stats()["flows"]["ipv4"]["misses"] == 1
    families = connections(roost)["families"]
    assert 0 < families["ipv4"]["bytes"] <= 64 * families["ipv4"]["capacity"]
    roost.ctl("rule del 10")
    assert len(roost.json("conn show")) == 1 and not connections(roost)["tracking"]
    wait_for(lambda: roost.advance(3) or frames.passes(out, out.udp(1, 53), out.udp(2, 53)) == 2
             and connections(roost)["families"]["ipv4"]["bytes"] == 0)
    assert connections(roost)["opened"] == 1
    roost.ctl("rule add 10 state established accept")
    assert frames.passes(out, out.udp(1, 53)) == frames.passes(out.back(), out.back().udp(53, 1)) == 1


@both_families
def test_what_the_appliance_begins_gets_its_answers(lab, six):
    roost = edge(lab, each_port='host = "PORT0"')
    own, outside = (f"{LINKS['wan'][six]}{n}" for n in (1, 2))
    roost.ctl(f"ping {outside} -c 1")
    roost.ctl(f"ping {outside} -c 1 -s 3000")
    assert lab.router.pings(outside) and not lab.right.pings(own, wait=0.3)
    with listener(lab.right, outside, 179) as server, connect(lab.router, outside, 179) as client:
        carry(server.accept()[0], client, 100_000)

    # A connection that a rule lets in is established by what Linux answers.
    with listener(lab.router, own, 22) as server:
        roost.ctl("rule add 25 state new proto tcp dport 22 accept")
        with connect(lab.right, own, 22) as client, server.accept()[0] as served:
            carry(client, served, 100_000)
            assert roost.json(f"conn show proto tcp to {own}")[0]["tcp_state"] == "established"


def test_a_clean_restart_keeps_connections_once_and_they_age(lab):
    roost = edge(lab, "udp_seconds = 30", durable=True, movable_clock=True)
    frames, saved = Frames(lab), roost.state.with_name("state.connections")
    ways = [Direction("lan", six) for six in (False, True)]
    for out in ways:
        frames.shake_hands(out, 1000)
        assert frames.passes(out, out.udp(1, 53)) == 1
    backup = roost.request("GET", "/v1/backup")[1]
    roost.stop()
    assert saved.stat().st_mode & 0o077 == 0
    roost.advance(31)
    roost.start()
    assert not saved.exists() and "restored 2 connections" in roost.log()
    assert [86_300 < shown["expires"] < 86_370 for shown in roost.json("conn show")] == [True] * 2
    assert [frames.passes(out.back(), out.back().tcp(80, 1000, "A")) for out in ways] == [1, 1]

    # After a crash they are gone, until the permitted side speaks. No backup has them.
    roost.kill()
    roost.start().request("POST", "/v1/restore", backup)
    out, answer = ways[0], ways[0].back().tcp(80, 1000, "A")
    assert frames.passes(out.back(), answer) == 0
    assert frames.passes(out, out.tcp(1000, 80, "A")) == frames.passes(out.back(), answer) == 1


def block(version, *rows):
    """As docs/state.md describes it."""
    rest = b"RoostCn1" + struct.pack("!QBH", int(8 * time.time()), version, len(rows)) + b"".join(rows)
    return struct.pack("!I", zlib.crc32(rest)) + rest


def saved_udp(port, phase=11, flags=3):
    rest = struct.pack("!HHBBBBI", port, 53, 17, phase, 0, flags, 80)
    return packed("10.0.0.1") + packed("10.0.0.2") + rest


@pytest.mark.parametrize("content, count, warning", [
    (lambda: block(4, saved_udp(1), saved_udp(2)) + block(0), 2, None),
    (lambda: block(4, saved_udp(99, flags=0), *map(saved_udp, range(9))) + block(0), 5,
     "capacity is too small"),
    (lambda: block(4, saved_udp(1)) + block(4, saved_udp(2))[:-1], 1, "is damaged"),
    (lambda: block(4, saved_udp(1))[:-1] + b"x" + block(0), 0, "is damaged"),
    (lambda: block(4, saved_udp(1, phase=99)) + block(0), 0, "is damaged"),
    (lambda: b"", 0, "is damaged")])
def test_saved_connections_never_hinder_a_start(lab, content, count, warning):
    roost = lab.alone(durable=True, start=False, rest="[connections]\ncapacity = 5")
    roost.state.with_name("state.connections").write_bytes(content())
    shown = roost.start().json("conn show")
    assert len(shown) == count and (warning in roost.log() if warning else "lost" not in roost.log())
    assert all(one["state"] == "established" and 100 < one["expires"] <= 111 for one in shown)


def test_classify_tracks_within_its_capture_by_its_times(roost, lab):
    roost.ctl("rule load -", input=EDGE)
    out = Direction("lan", False)
    back = out.back()
    first, *later = back.fragments(back.udp(53, 1, bytes(1000)), 7)
    # The answer comes long after the request, in the file too.
    story = [(0, back.udp(53, 1), "new", 30), (0, out.udp(1, 53), "new", 20),
             *[(1, out.udp(2, 53), "new", 20)] * 20_000,
             (2, later[0], "established", 10), (2, first, "established", 10),
             (3, back.error(out.udp(1, 53)), "related", 10), (3, back.error(out.udp(9, 53)), "invalid", 30),
             (20, later[0], "invalid", 30), (40, back.udp(53, 2), "new", 30),
             (100, back.udp(53, 1), "established", 10), (230, back.udp(53, 1), "new", 30)]
    path = lab.folder / "capture"
    write_pcap(path, [out.frame(packet) for _, packet, _, _ in story], [at for at, *_ in story])
    wanted = [(state, rule) for _, _, state, rule in story]
    assert [(one["state"], one["rule"]) for one in roost.json("classify --iif-by-route", path)] == wanted
    assert "drop   rule 30, invalid" in roost.ctl("classify --iif-by-route --summary", path)

    def piece(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)
    path.write_bytes(  # As pcapng, in milliseconds.
        piece(0x0a0d0d0a, struct.pack("<IIq", 0x1a2b3c4d, 1, -1))
        + piece(1, struct.pack("<IIHHI", 101, 0, 9, 1, 3))
        + b"".join(piece(6, struct.pack("<5I", 0, 0, 1000 * at, len(packet), len(packet)) + packet)
                   for at, packet, _, _ in story))
    assert [(one["state"], one["rule"]) for one in roost.json("classify --iif-by-route", path)] == wanted
    assert connections(roost)["opened"] == 0


@pytest.mark.parametrize("command, status, cause", [
    ("rule add 1 state open accept", 1, "give new, established"),
    ("rule add 1 state new, accept", 1, "has an empty item"),
    ("rule add 1 state untracked accept", 1, "is not a state"),
    ("rule add 1 accept notrack notrack", 2, "unexpected word"),
    ("flow add udp 10.0.0.1:1 10.0.0.2:2 accept notrack", 2, "unexpected word"),
    ("conn del", 2, "conn flush"),
    ("conn del form 10.0.0.0/8", 2, "from"),
    ("conn show from 10.0.0.1/8", 1, "10.0.0.0/8"),
    ("conn show from 10.0.0.0/8 to ::/0", 1, "one family")])
def test_bad_words_are_refused(roost, command, status, cause):
    assert cause in roost.refuses(command, status=status)


def test_an_empty_filter_deletes_nothing(roost):
    assert [roost.request("DELETE", f"/v1/connections{query}")[0] for query in ("", "?from=")] == [400] * 2
