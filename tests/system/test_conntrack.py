"""The same seeded packets go through Roost and through nftables with conntrack. After each, its
state and what is known of its TCP connection are compared.

Linux shows a packet's state in its DSCP, and Roost by the gateway that it steers it to.
"""
import json
import random
import re
import select
import struct
from pathlib import Path

import pytest

from lab import Lab, Wire, wait_for
from packets import GRE, Direction, is_upkeep

STATES = ["established", "related", "new", "invalid", "untracked"]
PUBLIC = 80  # The port to which the wan may open connections.


class Linux:
    def __init__(self, lab):
        self.router = lab.start_linux()
        marks = "".join(f"ct state {state} {family} dscp set {number + 1}\n"
                        for number, state in enumerate(STATES) for family in ("ip", "ip6"))
        self.router.nft(f"""table inet edge {{ chain forward {{
            type filter hook forward priority 0; policy drop;
            {marks}
            ct state established,related accept
            iifname lan accept
            meta l4proto {{ tcp, udp }} th dport {PUBLIC} accept
        }}; }}""")
        self.wires = wires_of(lab)

    def state_of(self, way, packet):
        self.wires[way.port].send(way.frame(packet))
        for frame in self.wires[way.other].collect(0) or self.wires[way.other].collect(0.002):
            if not is_upkeep(frame):
                dscp = struct.unpack("!H", frame[14:16])[0] >> (6 if way.six else 2) & 63
                return STATES[dscp - 1]
        return "dropped"

    def tcp(self, port):
        with self.router.inside():
            table = Path("/proc/thread-self/net/nf_conntrack").read_text()
        ports = rf"sport=(\d+) (?:(?<=={port} )|dport={port} )"
        found = re.search(rf"tcp +6 (\d+) (\w+) src=\S+ dst=\S+ {ports}(.*)", table)
        return found and (found[2].lower(), int(found[3]), "UNREPLIED" not in found[4], int(found[1]))


class Steering:
    def __init__(self, lab):
        self.roost = lab.start(daemon="workers = [1, 1]", rest="[connections]\ntcp_seconds = 300")
        self.roost.know_the_hosts()
        rules = []
        for number, state in enumerate(STATES):
            gateway = f"2001:db8:3::1{number}"
            self.roost.ctl(f"neigh add {gateway} lladdr 02:00:00:00:00:0{number} dev alt")
            match = f"state {state}" if state != "untracked" else ""
            for where in [""] if number < 2 else ["iif lan", f"dport {PUBLIC}"]:
                rules.append(f"{len(rules)} {match} {where} via {gateway} accept\n")
        self.roost.ctl("rule load -", input="".join(rules) + "99 drop\n")
        self.wires, self.dropped = wires_of(lab), 0

    def state_of(self, way, packet):
        self.wires[way.port].send(way.frame(packet))
        for _ in range(2000):
            select.select([self.wires["alt"].socket], [], [], 0.002)
            for frame in self.wires["alt"].collect(0):
                if not is_upkeep(frame):
                    return STATES[frame[5]]
            if self.roost.drops("rule_drop") > self.dropped:
                self.dropped += 1
                return "dropped"
        pytest.fail(f"the packet vanished: {self.roost.stats()['drops']}")

    def tcp(self, port):
        for line in self.roost.request("GET", "/v1/connections?protocol=tcp")[1].splitlines():
            found = json.loads(line)
            ports = [int(found[end].rsplit(":", 1)[1]) for end in ("source", "destination")]
            if port in ports:
                return found["tcp_state"], ports[0], found["state"] == "established", found["expires"]
        return None


def wires_of(lab):
    hosts = {"lan": lab.left, "wan": lab.right, "alt": lab.spare}
    for host in hosts.values():
        host.fall_silent()
    return {port: Wire(host) for port, host in hosts.items()}


pytestmark = pytest.mark.xdist_group("conntrack")


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    labs = Lab(tmp_path_factory.mktemp("l")), Lab(tmp_path_factory.mktemp("r"))
    try:
        linux, roost = Linux(labs[0]), Steering(labs[1])
        # As in Roost's config. Linux picks this limit too whenever data is unacknowledged.
        linux.router.sysctl("netfilter.nf_conntrack_tcp_timeout_established=300")
        yield linux, roost
        wait_for(lambda: roost.roost.unaccounted() == 0)
    finally:
        for lab in labs:
            lab.close()


def both(pair, way, packet):
    return [side.state_of(way, packet) for side in pair]


# A whole life: > is from the opener.
LIFE = ">S <SA >A >PA <A >FA <A <FA >A >S <SA >A".split()
CROSSED = ">S <S >SA <SA >A <A <FA >FA <A".split()
FLAG_SETS = "S S SA SA A A A FA FA R RA PA SEC SU AU FAU F SF SR SAU FR U".split() + [""]


def tcp_script(dice):
    """Some way through a connection's life, with strays, and then anything."""
    usual = dice.choice([LIFE, LIFE, LIFE[2:], CROSSED])
    script = usual[:dice.randrange(len(usual) + 1)]
    for _ in range(dice.choice([0, 0, 1])):
        script.insert(dice.randrange(len(script) + 1), dice.choice("<>") + dice.choice(FLAG_SETS))
    return script + [dice.choice("<>") + dice.choice(FLAG_SETS) for _ in range(dice.randrange(1, 6))]


@pytest.mark.parametrize("six", [False, True])
def test_tcp_takes_the_states_and_the_limits_that_it_takes_in_linux(pair, six):
    dice, seen = random.Random(six), set()
    for port in range(10_000 + 1000 * six, 10_120 + 1000 * six):
        out = Direction(dice.choice(["lan", "lan", "wan"]), six)
        ports = (port, dice.choice([PUBLIC, PUBLIC, 22]))
        script = tcp_script(dice)
        for count, step in enumerate(script, 1):
            way, order = (out, 1) if step[0] == ">" else (out.back(), -1)
            states = both(pair, way, way.tcp(*ports[::order], step[1:]))
            theirs, ours = (side.tcp(port) for side in pair)
            story = f"from {out.port} to port {ports[1]}: {' '.join(script[:count])}"
            assert states[1] == states[0], story
            assert (ours and ours[:3]) == (theirs and theirs[:3]), story
            assert not ours or ours[3] == pytest.approx(theirs[3], abs=4), story
            seen |= {states[0], ours and ours[0]}
        pair[1].roost.request("POST", "/v1/connections/flush")
    assert seen == {None, "new", "established", "invalid", "dropped", "syn_sent", "syn_sent2", "syn_recv",
                    "fin_wait", "close_wait", "last_ack", "time_wait", "close"}


def any_packet(dice, way, round_number):
    """Of few enough kinds that many belong together."""
    ports = [20_000 + round_number, dice.choice([PUBLIC, 53])]
    dice.shuffle(ports)
    queries = [128, 129, 139, 140, 130, 133, 143, 200] if way.six else [8, 0, 13, 14, 15, 16, 17, 18, 9, 42]
    return dice.choice([
        lambda: way.udp(*ports),
        lambda: way.udp(*ports),
        lambda: way.tcp(*ports, "A"),
        lambda: way.echo(round_number, dice.random() < 0.5),
        lambda: way.icmp(dice.choice(queries), round_number, code=dice.choice([0, 0, 0, 1])),
        lambda: way.ip(150 + round_number % 100, dice.randbytes(12))])()


@pytest.mark.parametrize("six", [False, True])
def test_datagrams_queries_and_errors_take_the_states_that_they_take_in_linux(pair, six):
    dice, seen = random.Random(10 + six), set()
    for round_number in range(60):
        for _ in range(16):
            way = Direction(dice.choice(["lan", "wan"]), six)
            packet = any_packet(dice, way, round_number)
            if dice.random() < 0.3:  # Mostly about what has come the other way.
                quoted = any_packet(dice, way.back() if dice.random() < 0.8 else way, round_number)
                kind = dice.choice([1, 2, 3, 4, 100] if six else [3, 4, 5, 11, 12])
                header = 40 if six else 20
                packet = way.icmp(kind, body=quoted[:header + dice.choice([8, 8, 8, 20, 4, 2, -1])])
            theirs, ours = both(pair, way, packet)
            assert ours == theirs, f"from {way.port}: {packet.hex()}"
            seen.add(ours)
    assert seen >= {"new", "established", "related", "invalid", "dropped"}


@pytest.mark.parametrize("six", [False, True])
def test_a_packet_that_goes_nowhere_opens_nothing(pair, six):
    out = Direction("lan", six)
    linux, roost = pair
    for side in pair:
        side.wires["lan"].send(out.frame(out.udp(30_000, 53, ttl=1)))
    wait_for(lambda: roost.roost.drops("ttl_expired") == 1 + six)
    linux.wires["lan"].collect()
    assert both(pair, out.back(), out.back().udp(53, 30_000)) == ["dropped"] * 2


OUT, BACK = Direction("lan", False), Direction("wan", False)
WILD_ACK = struct.pack("!HHIIBBHI", 2, 1, 1001, 1 << 30, 0x50, 16, 60_000, 0)

# docs/connections.md lists these. Each with the last packet's state in Linux, and in Roost.
DIFFERENCES = {
    "outside the window": ([(OUT, OUT.tcp(1, 2, "S")), (BACK, BACK.tcp(2, 1, "SA")),
                            (BACK, BACK.summed(6, WILD_ACK, 16))], "dropped", "established"),
    "a bad checksum": ([(OUT, OUT.udp(3, 4)), (BACK, BACK.udp(4, 3, b"x")[:-1] + b"y")],
                       "dropped", "established"),
    "a bad length": ([(OUT, OUT.udp(5, 6)), (BACK, BACK.summed(17, struct.pack("!4H", 6, 5, 99, 0), 6))],
                     "dropped", "established"),
    "no next header": ([(Direction("lan", True), Direction("lan", True).ip(59, bytes(8)))], "invalid", "new"),
    "SCTP": ([(OUT, OUT.ip(132, struct.pack("!HH12x", 7, 8)))], "invalid", "new"),
    "PPTP's GRE": ([(OUT, OUT.ip(GRE, struct.pack("!4H", 0x2001, 0x880b, 0, 1))),
                    (BACK, BACK.ip(GRE, struct.pack("!4H", 0x2001, 0x880b, 0, 2)))],
                   "dropped", "established"),
}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_the_listed_differences_are_real(pair, name):
    packets, *wanted = DIFFERENCES[name]
    assert [both(pair, *sent) for sent in packets][-1] == wanted
