"""Random packets under random rules: the wire, `explain`, `classify` and a naive model must agree.

All packets come in on lan, answers too, so that both directions share bursts.
"""
import collections
import dataclasses
import ipaddress
import json
import random
import struct

import pytest

from file_ports import write_pcap
from lab import LINKS, Wire, host_mac, wait_for
from packets import Direction, is_upkeep

INSIDE = (["192.0.2.2"], ["2001:db8:1::2"])
OUTSIDE = (["198.51.100.2", "203.0.113.1", "203.0.113.65", "203.0.113.129", "203.0.113.193"],
           ["2001:db8:2::2", "2001:db8:f::1", "2001:db8:f:1::1", "2001:db8:f:2::1", "2001:db8:f:3::1"])
# By the place of the destination: the words of its route, and the port or the drop.
ROUTES = [(None, "wan"), ("via {alt}2 mtu 1300", "alt"),
          ("nexthop via {wan}2 nexthop via {wan}3 balance two-choice", "wan"),
          ("nexthop via {wan}2 nexthop via {wan}3", "wan"), (None, "no_route")]
MATCHES = {"oif": ["lan", "wan", "alt"], "proto": ["tcp", "udp"], "sport": ["1", "53"], "dport": ["1", "53"],
           "dscp": ["0", "46"], "length": ["0-99", "100-2000"], "ttl": ["0-9", "10-255"], "fragment": [""],
           "from": ["@inside"], "state": ["new", "established", "established,related", "invalid"]}


@dataclasses.dataclass
class Datagram:
    """What its first fragment shows."""
    way: Direction
    proto: str
    sport: int
    dport: int
    flags: str
    dscp: int
    ttl: int
    quotes: object = None
    length: int = 0
    fragment: bool = False
    pieces: list = dataclasses.field(default_factory=list)

    def connection(self):
        if self.quotes:
            return self.quotes.connection()
        return self.proto, frozenset({(self.way.source, self.sport), (self.way.destination, self.dport)})


def any_datagram(dice, numbers):
    six = dice.random() < 0.5
    way = Direction("lan", six, dice.choice(INSIDE[six]), dice.choice(OUTSIDE[six]))
    ports = [dice.randint(1, 6), 53]
    if dice.random() < 0.4:
        way, ports = Direction("lan", six, way.destination, way.source), ports[::-1]
    one = Datagram(way, dice.choice(["tcp", "udp"]), *ports, dice.choice("AAAAR"), dice.choice([0, 0, 46]),
                   dice.choice([1, 9, 64, 64, 64, 64]))
    fields = {"ttl": one.ttl, "dscp": one.dscp}
    data, kind = bytes(dice.choice([8, 8, 8, 1360])), dice.random()
    if kind < 0.3:
        data = bytes(dice.choice([104, 232, 360]) - (20 if one.proto == "tcp" else 8))
    packet = (way.tcp(*ports, one.flags, data, fragment=0x4000, **fields) if one.proto == "tcp"
              else way.udp(*ports, data, fragment=0x4000, **fields))
    pieces = [packet]
    if kind < 0.3:
        pieces = list(way.fragments(packet, next(numbers), 64, **fields))
    elif kind < 0.4:
        back = Direction("lan", six, way.destination, way.source)
        one = Datagram(back, "icmp", 0, 0, "", 0, 64, one)
        pieces = [back.error(packet) + bytes(4)]
        pieces = [back.ip(back.icmp_number, pieces[0][40 if six else 20:])]
    one.fragment, one.length = len(pieces) > 1, len(pieces[0])
    one.pieces = [piece[:-4] + struct.pack("!I", next(numbers)) for piece in pieces]
    return one


def any_rules(dice, tracks):
    rules = []
    for priority in range(1, 13):
        words = dice.sample([word for word in MATCHES if tracks or word != "state"], 3)
        matches = [(dice.random() < 0.2, word, dice.choice(MATCHES[word])) for word in words]
        rules.append((priority, matches, dice.choice(["accept", "drop", "drop", "via accept",
                                                     "accept notrack",
                                                      "via continue", "continue notrack"])))
    return rules + [(20, [(False, "state", "invalid")], "drop")] * tracks


def rule_text(rules):
    return "".join(
        f"{priority} {' '.join('not ' * no + f'{word} {value}' for no, word, value in matches)} "
        f"{action.replace('via', 'via 2001:db8:3::2')}\n" for priority, matches, action in rules)


class Model:
    def __init__(self, rules, tracks):
        self.rules, self.tracks = rules, tracks
        self.connections = {}  # Who opened each, and whether it is answered.
        self.counted = collections.Counter()

    def state_of(self, one):
        """Also moves its connection on."""
        known = self.connections.get(one.connection())
        if one.quotes:
            return "related" if known else "invalid"
        resets = one.proto == "tcp" and one.flags == "R"
        if not known:
            return "invalid" if resets else "new"
        opener, was_answered = known
        answered = was_answered or opener != one.way.source
        self.connections[one.connection()] = opener, answered
        if resets and not was_answered:
            del self.connections[one.connection()]
        return "established" if answered else "new"

    def walk(self, shown):
        """The rules that it matches, up to the one that decides."""
        def holds(negated, word, value):
            if shown[word] is None:
                return False
            if word in ("length", "ttl"):
                low, high = map(int, value.split("-"))
                return (low <= shown[word] <= high) != negated
            return (shown[word] if word in ("fragment", "from") else str(shown[word]) in value.split(",")
                    ) != negated
        met = {}
        for priority, matches, action in self.rules:
            if all(holds(*match) for match in matches):
                met[priority] = action
                if "continue" not in action:
                    break
        return met

    def judge(self, one):
        """For each piece: its rule, and its port or the reason for its drop."""
        outside = OUTSIDE[one.way.six]
        routed = ROUTES[outside.index(one.way.destination)][1] if one.way.destination in outside else "lan"
        had_connection = one.connection() in self.connections
        state = self.state_of(one) if self.tracks else None
        first = {"oif": routed if routed in LINKS else None, "proto": one.proto, "dscp": one.dscp,
                 "sport": one.sport or None, "dport": one.dport or None, "length": one.length, "ttl": one.ttl,
                 "fragment": one.fragment, "from": one.way.source in INSIDE[one.way.six], "state": state}
        results = []
        for piece in one.pieces:
            shown = first
            without_ports = {**first, "sport": None, "dport": None, "length": len(piece)}
            if results and not self.tracks:
                shown = without_ports
            met = self.walk(shown)
            self.counted.update(met.keys())
            rule = next((priority for word in ("accept", "drop", "via") for priority in met
                         if word in met[priority]), None)
            action = met.get(rule, "accept")
            steered = met if self.tracks or not one.fragment else self.walk(without_ports)
            steering = "via" if "via" in " ".join(steered.values()) else None
            port = "alt" if steering == "via" else routed
            too_big = port == "alt" and steering != "via" and len(piece) > 1300
            results.append((rule, "rule_drop" if action == "drop" else port if port not in LINKS
                            else "ttl_expired" if one.ttl == 1 else "too_big" if too_big else port))
            if (len(results) == 1 and state == "new" and not had_connection and results[0][1] in LINKS
                    and "notrack" not in " ".join(met.values())):
                self.connections[one.connection()] = one.way.source, False
        return state, results


def explain(roost, one):
    question = {"protocol": one.proto, "source": one.way.source, "destination": one.way.destination,
                "source_port": one.sport, "destination_port": one.dport, "iif": "lan", "dscp": one.dscp,
                "ttl": one.ttl, "length": one.length, "fragment": one.fragment}
    if one.proto == "tcp":
        question["tcp_flags"] = "ack" if one.flags == "A" else "rst"
    answer = json.loads(roost.request("POST", "/v1/explain", question)[1])
    return answer["state"], (answer["rule"], answer["drop"] or answer["port"])


def shuffled(dice, datagrams):
    """Each one's first fragment keeps its place, and its later ones come at any other."""
    pieces = [one.pieces[0] for one in datagrams]
    for piece in (piece for one in datagrams for piece in one.pieces[1:]):
        pieces.insert(dice.randint(0, len(pieces)), piece)
    return pieces


def number_of(packet):
    return struct.unpack("!I", packet[-4:])[0]


@pytest.mark.parametrize("tracks", [False, True])
def test_the_wire_explain_and_classify_agree_with_a_model(lab, tmp_path, tracks):
    roost = lab.start(rest="[icmp]\nerrors_per_second = 0").know_the_hosts()
    roost.ctl("set add inside", *INSIDE[0], *INSIDE[1])
    for six in (False, True):
        roost.ctl(f"neigh add {LINKS['wan'][six]}3 lladdr {host_mac('wan')} dev wan")
        for address, (words, _) in zip(OUTSIDE[six], ROUTES):
            if words:
                roost.ctl(f"route add {ipaddress.ip_network(address)} "
                          + words.format(**{port: link[six] for port, link in LINKS.items()}))
    hosts = {"lan": lab.left, "wan": lab.right, "alt": lab.spare}
    wires = {port: Wire(host) for port, host in hosts.items()}
    for host in hosts.values():
        host.fall_silent()

    numbers, seen = iter(range(1, 65_536)), collections.Counter()
    for seed in range(5):
        dice = random.Random(seed)
        rules = any_rules(dice, tracks)
        roost.do("rule flush", "conn flush")
        roost.ctl("rule load -", input=rule_text(rules))
        model, sent, wanted, drops = Model(rules, tracks), [], {}, roost.stats()["drops"]
        for _ in range(12):
            datagrams = [any_datagram(dice, numbers) for _ in range(dice.choice([1, 5, 40, 90]))]
            touched, leaving = set(), collections.defaultdict(list)
            for one in datagrams:
                state, results = model.judge(one)
                # `explain` takes no quote, and its IPv4 packets may be fragmented.
                if not (one.connection() in touched or one.quotes
                        or results[0][1] == "too_big" and not one.way.six):
                    assert explain(roost, one) == (state, results[0]), (one, rule_text(rules))
                touched.add(one.connection())
                for piece, result in zip(one.pieces, results):
                    wanted[number_of(piece)] = state, result
                if results[0][1] in LINKS:
                    leaving[one.connection(), one.way.source, results[0][1]].append(number_of(one.pieces[0]))

            pieces = shuffled(dice, datagrams)
            wires["lan"].send(*(Direction("lan", piece[0] >> 4 == 6).frame(piece) for piece in pieces))
            sent += pieces
            expected = {number: wanted[number][1][1] for number in map(number_of, pieces)
                        if wanted[number][1][1] in LINKS}
            came = {}

            def all_came():
                for port, wire in wires.items():
                    came.update((number_of(frame), port) for frame in wire.collect(0.002)
                                if not is_upkeep(frame) and number_of(frame) in wanted)
                return len(came) >= len(expected) and roost.unaccounted() == 0
            wait_for(all_came)
            assert came == expected, rule_text(rules)
            assert all([number for number in came if number in flow] == flow for flow in leaving.values())

        fates = collections.Counter(fate for _, (_, fate) in wanted.values())
        for reason in ("rule_drop", "no_route", "ttl_expired", "too_big"):
            wait_for(lambda: roost.drops(reason) - drops[reason] == fates[reason])
        assert all(rule["packets"] == model.counted[rule["priority"]] for rule in roost.json("rule show"))

        write_pcap(tmp_path / "sent", (Direction("lan", piece[0] >> 4 == 6).frame(piece) for piece in sent))
        for piece, answer in zip(sent, roost.json("classify --iif lan", tmp_path / "sent"), strict=True):
            state, (rule, fate) = wanted[number_of(piece)]
            assert (answer.get("state"), answer["rule"], answer.get("drop")) == (
                state, rule, None if fate in LINKS else fate)
        seen += fates + collections.Counter(state for state, _ in wanted.values())
    assert len(seen) == 7 + (4 if tracks else 1) and min(seen.values()) >= 10, seen
