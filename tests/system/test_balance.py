"""Routes with `balance two-choice`. A path is known by its gateway's MAC address."""
import collections
import contextlib
import socket
import struct
import threading
import time
import zlib

import pytest

from file_ports import through
from lab import FAR4, FAR6, LINKS, Wire, family_of, wait_for
from packets import Direction, is_upkeep, packed
from traffic import Frames

TWO_WORKERS = "workers = [0, 1]"
SERVICE = ("203.0.113.7", "2001:db8:f::7")
families = pytest.mark.parametrize("six", [False, True])


def gateway(six, path):
    return f"{LINKS['wan'][six]}{10 + path}"


def neighbours(six):
    return [f"neigh add {gateway(six, path)} lladdr 02:00:00:00:09:0{path} dev wan" for path in range(9)]


def route(six, weights):
    """A weight of None leaves its path out."""
    hops = (f"nexthop via {gateway(six, path)} weight {weight}"
            for path, weight in enumerate(weights) if weight is not None)
    return f"route replace {(FAR4, FAR6)[six]} {' '.join(hops)} balance two-choice"


class Balancer:
    def __init__(self, lab, six, weights, **settings):
        self.roost, self.six = lab.start(**settings).know_the_hosts(), six
        self.roost.do(*neighbours(six), route(six, weights))
        self.way = Direction("lan", six, destination=SERVICE[six])
        lab.right.fall_silent()
        self.left, self.right = Wire(lab.left), Wire(lab.right)

    def paths(self, packets):
        """Each frame that comes through, as its path and its bytes."""
        frames = []
        for at in range(0, len(packets), 200):
            self.left.send(*map(self.way.frame, packets[at:at + 200]))

            def all_came():
                frames.extend(frame for frame in self.right.collect(0.002) if not is_upkeep(frame))
                return len(frames) >= min(at + 200, len(packets))
            wait_for(all_came)
        return [(frame[5], frame) for frame in frames]

    def send(self, ports):
        """The path of each flow, by its source port."""
        at = 54 if self.six else 34
        return {int.from_bytes(frame[at:at + 2], "big"): path
                for path, frame in self.paths([self.way.udp(port, 9) for port in ports])}

    def shown(self):
        (shown,) = self.roost.json(f"route show {(FAR4, FAR6)[self.six]}")
        return [hop["flows"] for hop in shown["nexthops"]]

    def pins(self):
        return self.roost.stats()["pins"]["families"]["ipv6" if self.six else "ipv4"]["count"]


def loads(flows, paths):
    counts = collections.Counter(flows.values())
    return [counts[path] for path in range(paths)]


@families
@pytest.mark.parametrize("rules", [False, True])
def test_flows_spread_evenly_and_stay(lab, six, rules):
    balancer = Balancer(lab, six, [1] * 8, daemon=TWO_WORKERS)
    if rules:
        balancer.roost.ctl("rule add 1 dport 22 drop")
    flows = balancer.send(range(1, 4001))
    assert max(loads(flows, 8)) <= 505 and balancer.shown() == loads(flows, 8)
    assert balancer.send(range(1, 4001)) == flows == balancer.send(range(4000, 0, -1))
    assert balancer.pins() == 4000


def test_a_million_flows_spread_evenly(lab):
    way = Direction("lan", False, destination=SERVICE[0])
    head = way.frame(way.udp(1, 1))[:34]
    frames = [head + struct.pack("!4H", n >> 10, n & 1023, 8, 0) for n in range(1_000_000)]
    _, left, stats = through(lab, frames, [*neighbours(False), route(False, [1] * 8)], daemon=TWO_WORKERS)
    pinned = list(stats["pins"]["paths"]["wan"].values())
    assert max(pinned) <= sum(pinned) / 8 + 5 and sum(pinned) > 100_000
    # Where the three threads share cores, one may fall behind. That is counted.
    assert sum(pinned) + stats["pins"]["hashed_packets"] + sum(stats["drops"].values()) >= len(frames)
    assert sum(not is_upkeep(frame) for frame in left) + sum(stats["drops"].values()) == len(frames)


@families
def test_shares_follow_the_weights(lab, six):
    flows = Balancer(lab, six, [1, 2, 5], daemon=TWO_WORKERS).send(range(1, 4001))
    assert loads(flows, 3) == pytest.approx([500, 1000, 2500], rel=0.01)


@families
def test_only_a_lost_paths_flows_move(lab, six):
    balancer = Balancer(lab, six, [1, 1, 1])
    roost, flows = balancer.roost, balancer.send(range(1, 301))
    roost.ctl(route(six, [1, 1, 1, 1]))
    flows |= balancer.send(range(301, 1201))
    assert max(loads(flows, 4)) <= 305
    for change in (route(six, [9, 0, 1, 1]), "rule add 1 dport 22 drop", "rule add 2 state invalid drop",
                   "flow flush", "flow resize 3000000", "rule del 1", "rule del 2"):
        roost.ctl(change)
        assert balancer.send(flows) == flows, change
    assert 1 not in balancer.send(range(2000, 2200)).values()

    roost.ctl(route(six, [1, None, 1, 1]))
    moved = balancer.send(flows)
    assert {port for port in flows if moved[port] != flows[port]} == {p for p in flows if flows[p] == 1}
    roost.ctl(route(six, [1, 1, 1, 1]))
    assert balancer.send(flows) == moved and balancer.shown()[1] == 0


def test_a_pinned_flow_obeys_a_new_rule_and_a_new_route(lab):
    balancer = Balancer(lab, False, [1, 1])
    roost = balancer.roost
    roost.ctl("rule add 5 dport 22 drop")
    flows = [balancer.send(range(1, 9)) for _ in range(4)][-1]
    roost.ctl("rule add 1 sport 3 drop")
    balancer.left.send(balancer.way.frame(balancer.way.udp(3, 9)))
    wait_for(lambda: roost.drops("rule_drop") == 1)
    roost.do("rule del 1", f"route add {SERVICE[0]} via {gateway(False, 7)}")
    assert set(balancer.send(flows).values()) == {7}
    roost.ctl(f"route del {SERVICE[0]}")
    assert balancer.send(flows) == flows


@families
def test_fragments_and_errors_follow_their_flow(lab, six):
    balancer = Balancer(lab, six, [1] * 4, daemon=TWO_WORKERS)
    way, flows = balancer.way, balancer.send(range(1, 25))
    elsewhere = Direction("lan", six, f"{LINKS['lan'][six]}77", SERVICE[six])
    for port in range(1, 33):  # The last few begin with fragments, some of them last first.
        pieces = list(way.fragments(way.udp(port, 9, bytes(1200)), port))
        (path,) = {path for path, _ in balancer.paths(pieces[::1 if port % 2 else -1])}
        assert flows.setdefault(port, path) == path
        assert balancer.paths([elsewhere.error(way.back().udp(9, port))])[0][0] == path
    assert balancer.send(flows) == flows and balancer.pins() == 32


def test_idle_pins_age_out_without_learning(lab):
    balancer = Balancer(lab, False, [1, 1], rest="[flows]\nlearn = false\nidle_seconds = 600",
                        movable_clock=True)
    busy = balancer.send(range(1, 101))[7]
    balancer.roost.advance(400)
    assert balancer.send([7])[7] == busy and balancer.pins() == 100
    balancer.roost.advance(400)
    wait_for(lambda: balancer.pins() == 1)
    assert balancer.send([7])[7] == busy
    assert balancer.shown() == [1 - busy, busy]


@families
def test_a_clean_restart_keeps_the_pins_and_a_crash_the_setting(lab, six):
    balancer = Balancer(lab, six, [1, 1, 1], durable=True)
    roost, flows = balancer.roost, balancer.send(range(1, 601))
    roost.ctl(route(six, [1, 0, 3]))
    roost.stop()
    roost.start()
    assert balancer.shown() == loads(flows, 3) and balancer.send(range(600, 0, -1)) == flows
    roost.kill()
    roost.start()
    assert balancer.shown() == [0, 0, 0]
    assert loads(balancer.send(flows), 3) == pytest.approx([150, 0, 450], abs=2)


def test_a_damaged_file_of_pins_is_reported_and_forwarding_goes_on(lab):
    balancer = Balancer(lab, False, [1, 1], durable=True)
    balancer.send(range(1, 101))
    balancer.roost.stop()
    saved = balancer.roost.folder / "state.pins"
    saved.write_bytes(saved.read_bytes()[:-9])
    assert "pins are lost" in balancer.roost.start().log()
    assert len(balancer.send(range(1, 101))) == 100


def test_a_full_table_hashes_and_counts_and_moves_nothing_once_it_has_room(lab):
    balancer = Balancer(lab, False, [1] * 4, rest="[connections]\ncapacity = 1000", movable_clock=True)
    roost, flows = balancer.roost, balancer.send(range(1, 1301))
    assert (balancer.pins(), roost.stats()["pins"]["hashed_packets"]) == (1000, 300)
    assert roost.stats()["connections"]["refused"] == 0
    late = {port: flows[port] for port in range(1001, 1301)}
    roost.advance(40)
    assert balancer.send(late) == late
    roost.advance(40)
    wait_for(lambda: balancer.pins() == 0)
    assert balancer.send(late) == late and balancer.pins() == 300


@families
@pytest.mark.parametrize("rule", ["1 dport 22 drop", "1 state related accept",
                                  "1 not state related accept notrack"])
def test_a_tcp_connection_keeps_its_server_with_no_answer_and_a_new_one_chooses_anew(lab, six, rule):
    balancer = Balancer(lab, six, [1, 0], movable_clock=True, durable=True)
    roost = balancer.roost
    roost.ctl(f"rule add {rule}")

    def paths(port, *flags):
        return [path for path, _ in balancer.paths([balancer.way.tcp(port, 80, one) for one in flags])]
    assert [paths(port, "S", "A") for port in (1, 2, 3, 4)] == [[0, 0]] * 4
    roost.ctl(route(six, [0, 1]))
    roost.advance(80_000)
    assert paths(1, "A", "S", "A") == [0, 0, 0]
    assert paths(1, "FA", "A", "S", "A") == [0, 0, 1, 1]
    assert paths(2, "R", "R", "S") == [0, 0, 1]
    assert paths(3, "FA") == [0]
    roost.ctl("conn flush")
    roost.stop()
    roost.start()
    assert paths(3, "S") == [1] and paths(4, "S", "A") == [0, 0] and balancer.shown() == [1, 3]

    # The server ends this one.
    back = balancer.way.back()
    balancer.right.send(back.frame(back.tcp(80, 4, "R")))
    wait_for(lambda: any(not is_upkeep(frame) for frame in balancer.left.collect()))
    assert paths(4, "S") == [1]
    roost.advance(90_000)
    wait_for(lambda: balancer.pins() == 0)


def test_a_pin_is_no_connection_to_the_rules(lab):
    balancer = Balancer(lab, False, [1, 1])
    roost, answer = balancer.roost, f"explain udp {SERVICE[0]}:9 192.0.2.2:{{}} iif wan"
    roost.do("rule add 1 sport 1 accept notrack", "rule add 2 state established accept")
    flows = balancer.send([1, 2])
    assert [roost.json(answer.format(port))["state"] for port in (1, 2)] == ["new", "established"]
    assert len(roost.json("conn show")) == roost.json("conn flush")["removed"] == 1
    assert roost.json(answer.format(2))["state"] == "new" and balancer.pins() == 2
    assert balancer.send([2, 1]) == flows and roost.json(answer.format(2))["state"] == "established"


@pytest.mark.parametrize("rule", ["2 dport 22 drop", "2 state related accept"])
def test_a_dropped_packet_changes_no_pin(lab, rule):
    balancer = Balancer(lab, False, [1, 0])
    roost, way = balancer.roost, balancer.way
    roost.do("rule add 1 dscp 8 drop", f"rule add {rule}")
    balancer.paths([way.tcp(1, 80, "S"), way.tcp(1, 80, "A")])
    roost.ctl(route(False, [0, 1]))
    balancer.left.send(*(way.frame(way.tcp(1, 80, flags, dscp=8)) for flags in "RS"))
    assert [path for path, _ in balancer.paths([way.tcp(1, 80, "A")])] == [0]
    assert roost.drops("rule_drop") == 2


def test_a_connection_that_closes_after_tracking_has_ended_gives_up_its_pin(lab):
    balancer = Balancer(lab, False, [1, 1], movable_clock=True)
    roost, way = balancer.roost, balancer.way
    roost.ctl("rule add 1 state invalid drop")
    balancer.paths([way.tcp(1, 80, "A")])
    balancer.right.send(way.back().frame(way.back().tcp(80, 1, "A")))
    wait_for(lambda: roost.json("conn show")[0]["state"] == "established")
    roost.ctl("rule del 1")
    balancer.paths([way.tcp(1, 80, "FA")])
    roost.advance(70)
    wait_for(lambda: balancer.pins() == 0)


def test_a_new_flow_keeps_to_its_hash_if_it_does_not_fit_the_lighter_path(lab):
    roost = lab.start(mtus={"alt": 1300}).know_the_hosts()
    roost.ctl(f"route add {FAR6} nexthop via 2001:db8:2::2 nexthop via 2001:db8:3::2 balance two-choice")
    frames, out = Frames(lab), Direction("lan", True, destination=SERVICE[1])
    foreseen = [roost.json("explain udp", *out.endpoints(port, 9), "length", 1400)["drop"] is None
                for port in range(1, 41)]
    assert frames.passes(out, *(out.udp(port, 9, bytes(1352)) for port in range(1, 41))) == sum(foreseen) > 3


def test_the_pins_of_a_path_that_is_gone_do_not_last(lab):
    balancer = Balancer(lab, False, [1, 1], movable_clock=True)
    balancer.paths([balancer.way.tcp(port, 80, "A") for port in range(1, 11)])
    balancer.roost.ctl(route(False, [1, None, 1]))
    balancer.roost.advance(70)
    wait_for(lambda: len(balancer.roost.stats()["pins"]["paths"]["wan"]) == 2)
    assert balancer.pins() == 5


def test_a_released_file_of_pins_opens(lab):
    balancer = Balancer(lab, False, [0, 1], durable=True)
    balancer.roost.stop()

    def block(kind, *rows):
        rest = b"RoostPn1" + struct.pack("!QBH", int(8 * time.time()), kind, len(rows)) + b"".join(rows)
        return struct.pack("!I", zlib.crc32(rest)) + rest
    pins = [balancer.way.addresses + struct.pack("!HHBHI", port, 9, 17, 5, 8) for port in (1, 2)]
    path = struct.pack("!H64sB16s", 5, b"wan", 4, packed(gateway(False, 0)))
    (balancer.roost.folder / "state.pins").write_bytes(block(1, path) + block(4, *pins) + block(0))
    assert "restored 2 pins" in balancer.roost.start().log()
    assert balancer.send([1, 2, 3]) == {1: 0, 2: 0, 3: 1}


def test_flows_are_shown_and_explain_pins_nothing(lab):
    balancer = Balancer(lab, False, [1, 0])
    roost, question = balancer.roost, f"explain udp 192.0.2.2:5 {SERVICE[0]}:9 iif lan"
    assert "not pinned yet" in roost.ctl(question) and balancer.pins() == 0
    balancer.send([5, 6])
    assert "via 198.51.100.10 dev wan, pinned" in roost.ctl(question)
    assert 'roost_path_flows{port="wan",gateway="198.51.100.10"} 2' in roost.request(
        "GET", "/metrics")[1].decode()
    text, as_json = roost.ctl(f"route show {FAR4}"), roost.ctl(f"--json route show {FAR4}")
    assert "balance two-choice" in text and "weight 1 flows 2" in text and "weight 0 flows 0" in text
    for listing in (text, as_json):
        assert roost.json("route load -", input=listing)["changed"] == 0
    backup = lab.folder / "backup"
    roost.do(f"backup {backup}", f"route del {FAR4}", f"restore {backup}")
    assert roost.ctl(f"route show {FAR4}") == text


@pytest.mark.parametrize("words, error", [
    ("nexthop via 192.0.2.8 weight 0 nexthop via 192.0.2.9", "only with 'balance two-choice'"),
    ("nexthop via 192.0.2.8 weight 0 nexthop via 192.0.2.9 weight 0 balance two-choice", "every path"),
    ("via 192.0.2.8 balance three-choice", "hash or two-choice")])
def test_what_makes_no_sense_is_refused(lab, words, error):
    assert error in lab.alone().refuses(f"route add 10.0.0.0/8 {words}")


def serve(host, name, stop):
    """Answers each byte with its name, on every connection."""
    listener = host.socket(socket.AF_INET6, socket.SOCK_STREAM)
    listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
    listener.bind(("::", 80))
    listener.listen(200)
    listener.settimeout(0.1)

    def answer(connection):
        with connection, contextlib.suppress(OSError):  # A server may lose its link.
            while connection.recv(1):
                connection.send(name)

    def accept():
        with listener:
            while not stop.is_set():
                try:
                    threading.Thread(target=answer, args=[listener.accept()[0]], daemon=True).start()
                except TimeoutError:
                    pass
    threading.Thread(target=accept, daemon=True).start()


@families
def test_tcp_connections_outlast_added_drained_and_lost_servers(lab, six):
    roost, stop, connections = lab.start(daemon=TWO_WORKERS), threading.Event(), {}
    serve(lab.right, b"r", stop)
    serve(lab.spare, b"s", stop)

    def ask(connection):
        connection.send(b"?")
        return connection.recv(1)

    def balance(*weights):
        hops = (f"nexthop via {LINKS[port][six]}2 weight {weight}"
                for port, weight in zip(("wan", "alt"), weights))
        roost.ctl(f"route replace {(FAR4, FAR6)[six]} {' '.join(hops)} balance two-choice")
        assert {connection: ask(connection) for connection in connections} == connections

    def connect(count):
        for _ in range(count):
            connection = lab.left.socket(family_of(SERVICE[six]), socket.SOCK_STREAM)
            connection.settimeout(10)
            connection.connect((SERVICE[six], 80))
            connections[connection] = ask(connection)
        return collections.Counter(connections.values())

    try:
        balance(1)
        assert connect(20) == {b"r": 20}
        balance(1, 1)
        assert connect(40) == {b"r": 30, b"s": 30}
        balance(0, 1)
        assert connect(10) == {b"r": 30, b"s": 40}
        balance(5, 1)
        lab.right.ip("link set eth0 down")
        wait_for(lambda: "link is down" in roost.log())
        time.sleep(0.1)
        assert all(ask(connection) == b"s" for connection, name in connections.items() if name == b"s")
        assert connect(5)[b"s"] == 45
    finally:
        stop.set()
        for connection in connections:
            connection.close()
