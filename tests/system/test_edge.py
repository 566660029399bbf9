"""An edge policy on the wire: the matches against nftables, limits, source checks, and the recipe."""
import random
import re
import socket
import struct
import time

import pytest

from file_ports import write_pcap
from lab import FAR4, FAR6, LINKS, TOP, Lab, Wire, port_config, wait_for
from packets import GRE, Direction, is_upkeep
from traffic import Frames, carry, connect, listener

SOURCES = [["192.0.2.2", "192.0.2.3", "192.0.2.130"], ["2001:db8:1::2", "2001:db8:1::3", "2001:db8:1::1:0"]]
TARGETS = [["198.51.100.2", "198.18.0.2", "203.0.113.1", "192.0.2.1"],
           ["2001:db8:2::2", "2001:db8:3::2", "2001:db8:f::1", "2001:db8:1::1"]]
PREFIXES = {"from": ["192.0.2.2", "192.0.2.0/25", "192.0.2.128/25", "2001:db8:1::2", "2001:db8:1::/112"],
            "to": ["198.0.0.0/8", "198.18.0.0/15", FAR4, "2001:db8:2::/47", FAR6]}
SETS = {"a": ["192.0.2.2", "198.18.0.0/24", "2001:db8:1::3", FAR6], "b": ["192.0.2.128/25", FAR4, "::/0"]}


def any_match(dice, word, six):
    """In Roost's words, and in nftables' for that family. None there matches nothing."""
    def some(*items):
        return dice.sample(items, dice.randint(1, 2))
    ip, icmp, negated = ("ip", "ip6")[six], ("icmp", "icmpv6")[six], dice.random() < 0.25
    if word in PREFIXES:
        subject, kind = f"{ip} {'saddr' if word == 'from' else 'daddr'}", dice.random()
        if kind < 0.15 and word == "to":
            return negated, "self", f"fib daddr type {'!=' * negated} local"
        if kind < 0.5:
            name = dice.choice(list(SETS))
            return negated, f"@{name}", f"{subject} {'!=' * negated} @{name}{six:d}"
        items = some(*PREFIXES[word])
        own = [item for item in items if (":" in item) == six]
        return negated, ",".join(items), f"{subject} {'!=' * negated} {{ {','.join(own)} }}" if own else None
    if word == "length":  # nftables has the payload's for IPv6.
        low = dice.choice([40, 60, 70])
        return negated, f"{low}-{low + 15}", f"meta length {'!=' * negated} {low}-{low + 15}"
    if word == "tcp-flags":
        return False, "syn/syn,ack", "tcp flags & (syn | ack) == syn"
    subject, items = {
        "iif": ("iifname", some("lan", "wan", "alt")),
        "oif": ("fib daddr type unicast fib daddr oifname", some("lan", "wan", "alt")),
        "proto": ("meta l4proto", some("6", "17", "47")),
        "sport": ("meta l4proto { tcp, udp } th sport", some("1", "2-3", "9")),
        "dport": ("meta l4proto { tcp, udp } th dport", some("1-2", "3", "9")),
        "dscp": (f"{ip} dscp", some("0", "8", "46")),
        "ttl": (f"{ip} {('ttl', 'hoplimit')[six]}", [dice.choice(["2-9", "64", "10-255"])]),
        "icmp-type": (f"{icmp} type", some("3", "8", "128")),
        "icmp-code": (f"{icmp} code", some("0", "1", "4"))}[word]
    negated &= not word.startswith("icmp")  # There nftables takes only ICMP, as the manual says.
    return negated, ",".join(items), f"{subject} {'!=' * negated} {{ {','.join(items)} }}"


def any_rules(dice):
    words = "from to from to iif oif proto sport dport dscp ttl length tcp-flags icmp-type icmp-code".split()
    ours, theirs = [], []
    while len(ours) < 30:
        chosen = list(dict.fromkeys(dice.sample(words, 3)))
        has = set(chosen).intersection
        if has({"icmp-type", "icmp-code"}) and has({"proto", "sport", "dport", "tcp-flags"}) or (
                has({"tcp-flags"}) and has({"proto", "sport", "dport"})):
            continue
        seed = dice.random()
        both = [[any_match(random.Random(f"{seed}{word}"), word, six) for word in chosen]
                for six in (False, True)]
        if all(None in [text for *_, text in matches] for matches in both):
            continue
        ours.append(f"{len(ours) + 1} " + " ".join(
            f"{'not ' * negated}{word} {value}" for word, (negated, value, _) in zip(chosen, both[0]))
            + dice.choice([" accept", " drop"]))
        for family, matches in zip(("ipv4", "ipv6"), both):
            if all(text for *_, text in matches):
                theirs.append(f"meta nfproto {family} {' '.join(text for *_, text in matches)} counter "
                              f"name n{len(ours)} {ours[-1].split()[-1]}")
    return ours, theirs


def any_frame(dice, number):
    six = dice.random() < 0.5
    way = Direction("lan", six, dice.choice(SOURCES[six]), dice.choice(TARGETS[six]))
    fields = {"ttl": dice.choice([2, 9, 64]), "dscp": dice.choice([0, 0, 8, 46])}
    ports = dice.choices([1, 2, 3, 9], k=2)
    data = bytes(dice.randrange(30)) + struct.pack("!I", number)
    return way.frame(dice.choice([
        lambda: way.udp(*ports, data, **fields),
        lambda: way.tcp(*ports, dice.choice(["S", "SA", "A"]), data, **fields),
        lambda: way.icmp(dice.choice([3, 8, 128]), body=data, code=dice.choice([0, 1, 4]), **fields),
        lambda: way.ip(GRE, bytes(4) + data, **fields)])())


def test_random_rules_with_every_match_agree_with_nftables(lab, tmp_path):
    """The same packets leave, each rule counts the same, and `classify` says so too."""
    linux = Lab(tmp_path)
    try:
        router = linux.start_linux()
        roost = lab.start(daemon="workers = [1, 1]").know_the_hosts()
        for six, prefix in enumerate((FAR4, FAR6)):
            router.ip(f"route add {prefix} via {LINKS['alt'][six]}2")
            roost.ctl(f"route add {prefix} via {LINKS['alt'][six]}2")
        objects = "".join(f"counter n{number} {{ }}\n" for number in range(1, 31))
        for name, prefixes in SETS.items():
            roost.ctl(f"set add {name}", *prefixes)
            for six, kind in enumerate(("ipv4_addr", "ipv6_addr")):
                own = ",".join(prefix for prefix in prefixes if (":" in prefix) == six)
                objects += f"set {name}{six} {{ type {kind}; flags interval; elements = {{ {own} }}; }}\n"
        wires = []
        for side in (linux, lab):
            wires.append([Wire(host) for host in (side.left, side.right, side.spare)])
            for host in (side.left, side.right, side.spare):
                host.fall_silent()

        winners = 0
        for seed in range(6):
            dice = random.Random(seed)
            ours, theirs = any_rules(dice)
            roost.ctl("rule flush")
            roost.ctl("rule load -", input="\n".join(ours))
            router.nft("flush ruleset\ntable inet edge {\n" + objects + "chain rules {\n"
                       "type filter hook prerouting priority 0\niif lo accept\n"
                       "ip6 hoplimit { 1, 255 } accept\n" + "\n".join(theirs) + "\n}\n}")
            frames = [any_frame(dice, number) for number in range(400)]
            left = [set(), set()]
            for batch in (frames[:200], frames[200:]) * 2:  # The second time, some flows are learned.
                for seen, (sender, *receivers) in zip(left, wires):
                    sender.send(*batch)
                    seen |= {(place, frame[-4:]) for place, wire in enumerate(receivers)
                             for frame in wire.collect() if not is_upkeep(frame)}
            wait_for(lambda: roost.unaccounted() == 0)
            # `nft list` would decode the rules too, and aborts on some of these.
            counted = {int(number): int(packets) for number, packets in re.findall(
                r"counter n(\d+) {\s+packets (\d+)", router.run("nft", "reset", "counters").stdout)}
            assert {rule["priority"]: rule["packets"] for rule in roost.json("rule show")} == counted, ours
            assert left[0] == left[1] and len(left[0]) > 20
            write_pcap(tmp_path / "sent", frames * 2)
            rules = [one["rule"] for one in roost.json("classify --iif lan", tmp_path / "sent")]
            assert {number: rules.count(number) for number in counted} == counted
            winners += sum(map(bool, counted.values()))
        assert winners > 60
    finally:
        linux.close()


def test_a_comment_is_kept_as_it_is_and_a_rule_is_replaced_in_one_step(roost):
    for number, text in enumerate(["two  words", 'ticket #12; "see" http://x/\\', "“Grüße” – 東京", "a,"]):
        roost.ctl(f"rule replace {number} dport 80,443 accept comment", text)
        assert roost.json("rule show")[number]["comment"] == text
    shown = roost.ctl("rule show")
    assert roost.json("rule load - --replace", input=shown)["unchanged"] == 4
    cells = "".join('"{}",,\n'.format(line.replace('"', '""')) for line in shown.splitlines())
    assert roost.json("rule load - --replace", input=cells)["unchanged"] == 4
    assert "rule replace" in roost.refuses("rule add 1 drop")
    assert roost.json("rule replace 1 drop comment no quotes")["changed"] == 1
    assert '1 drop comment "no quotes"' in roost.ctl("rule show")
    assert "visible characters" in roost.refuses("rule add 9 drop comment", "\x1b[2J")


@pytest.mark.parametrize("words, status, cause", [
    ("dport 80, 443 drop", 1, "without spaces"), ("dport 80,,443 drop", 1, "empty item"),
    ("dport not 80 drop", 2, "goes before"), ("not drop", 2, "goes before"),
    ("dport 1 dport 2 drop", 2, "twice"), ("iif lan,nowhere drop", 1, "unknown port 'nowhere'"),
    ("from self drop", 1, "only with 'to'"), ("from ::/0 not to 10.0.0.0/8 drop", 1, "one family"),
    ("length 65536 drop", 1, "65535"), ("ttl 9-1 drop", 1, "backwards"),
    ("proto udp icmp-code 1 drop", 1, "only with proto icmp"), ("proto gre dport 1,2 drop", 1, "no ports"),
    ("dport " + "1," * 1024 + "2 drop", 1, "at most 1024"), ("limit 100", 1, "1000pps"),
    ("limit 0pps", 1, "from 1pps"), ("limit 5mbps", 1, "mbit"), ("limit 1pps burst 0", 1, "the burst"),
    ("limit", 2, "the rate"), ("limit 1pps drop drop", 2, "unexpected"), ("comment x drop", 2, "before")],
    ids=lambda value: str(value)[:20])
def test_bad_rules_are_refused(roost, words, status, cause):
    assert cause in roost.refuses(f"rule add 1 {words}", status=status)


def test_a_port_that_has_left_matches_nothing_and_the_rest_of_its_rule_applies(lab):
    roost = lab.alone(("lan", "wan", "alt"), durable=True)
    roost.ctl("rule load -", input="1 oif alt drop\n2 iif alt,wan drop\n3 not iif alt reject\n")
    roost.stop()
    roost.config.write_text(roost.config.read_text().rsplit("[[port]]", 1)[0])
    assert [rule["gone_ports"] for rule in roost.start().json("rule show")] == [["alt"]] * 3
    assert [roost.json(f"explain udp 10.0.0.1:1 192.0.2.2:1 iif {port}")["rule"]
            for port in ("wan", "lan")] == [2, 3]


@pytest.mark.deadline
@pytest.mark.parametrize("limit, flows, sources, rate", [
    ("500pps", 1, 1, 500), ("500pps", 200, 4, 500), ("2mbit", 200, 1, 500),
    ("200pps burst 10 per-source", 200, 3, 600)])
def test_a_limit_holds_over_two_workers(lab, limit, flows, sources, rate):
    """What passes is held against the time that the sender took, which bounds it from both sides."""
    roost = lab.start(daemon="workers = [1, 1]").know_the_hosts()
    roost.ctl("rule load -", input=f"1 dport 9 limit {limit}\n2 state established accept\n")
    frames = Frames(lab)
    ways = [Direction("lan", False, f"192.0.2.{2 + n % sources}") for n in range(flows * sources)]
    offered = [way.frame(way.udp(n // sources, 9, bytes(472))) for n, way in enumerate(ways)]
    sent, lulls = 0, 0
    start = last = time.monotonic()
    while last - start < 2:
        frames.wires["lan"].send(offered[sent % len(offered)])
        sent += 1
        time.sleep(0.0002)
        lulls, last = lulls + max(0, time.monotonic() - last - 0.04), time.monotonic()
    passed = len(frames.arrived(ways[0]))
    assert 0.95 * rate * (last - start - lulls) <= passed <= 1.05 * rate * (last - start)
    rule = roost.json("rule show")[0]
    assert (rule["packets"], rule["passed_packets"], rule["dropped_bytes"]) == (
        sent, passed, 500 * (sent - passed))
    assert roost.drops("rule_limit") == sent - passed
    assert roost.stats()["connections"]["count"] <= passed
    assert roost.json("explain udp 192.0.2.2:1 198.51.100.2:9")["action"] == "limit"

    # A load that keeps the rule keeps its counters.
    roost.ctl("rule load - --replace", input=roost.ctl("rule show") + "3 drop\n")
    assert f"{passed} passed, {sent - passed} dropped" in roost.ctl("rule show")


@pytest.mark.parametrize("six", [False, True])
@pytest.mark.parametrize("setting, passing", [
    ("", "own shared other default blackhole"), ('rpf = "loose"', "own shared other default"),
    ('rpf = "loose"\nrpf_default = false', "own shared other"), ('rpf = "strict"', "own shared default"),
    ('rpf = "strict"\nrpf_default = false', "own shared")])
def test_sources_are_checked(lab, six, setting, passing):
    lab.wire_up()
    ports = "".join(port_config(port, f'interface = "{port}"', setting * (port == "lan")) for port in LINKS)
    roost = lab.roost = lab.daemon(lab.router).configure(ports).start().know_the_hosts()
    lan, alt = (f"{LINKS[port][six]}2" for port in ("lan", "alt"))
    far = ("203.0.113.{}", "2001:db8:f::{}")[six].format
    sources = {"own": far(1), "shared": far(2), "other": far(3), "default": far(4), "blackhole": far(5)}
    roost.ctl("route load -", input=f"{far(1)} via {lan}\n{far(2)} nexthop via {alt} nexthop via {lan}\n"
                                    f"{far(3)} via {alt}\ndefault via {lan}\nblackhole {far(5)}\n")
    frames = Frames(lab)
    ways = {name: Direction("lan", six, source) for name, source in sources.items()}
    assert [name for name, way in ways.items() if frames.passes(way, way.udp(1, 2))] == passing.split()
    assert roost.drops("rpf") == 5 - len(passing.split())
    told = {name: roost.json("explain udp", *way.endpoints(1, 2), "iif", "lan") for name, way in ways.items()}
    assert [name for name in ways if told[name]["drop"] != "rpf"] == passing.split()


def test_newcomers_and_link_local_sources_need_no_route(lab):
    roost = lab.start('rpf = "strict"\nhost = "PORT0"')
    server = lab.router.socket(socket.AF_INET, socket.SOCK_DGRAM)
    server.bind(("", 67))
    server.settimeout(5)
    out = Direction("lan", False, "0.0.0.0", "255.255.255.255")
    Wire(lab.left).send(b"\xff" * 6 + out.frame(out.udp(68, 67, b"discover"))[6:])
    assert server.recv(99) == b"discover"
    assert lab.left.pings("fe80::ff:fe00:101%eth0") and lab.left.pings("198.51.100.2")
    assert roost.drops("rpf") == 0


@pytest.mark.parametrize("six", [False, True])
def test_the_manuals_edge_firewall(lab, six):
    roost = lab.start('host = "PORT0"\nrpf = "strict"').know_the_hosts()
    recipe = re.search(r"## An edge firewall.*?```sh\n(.*?)```", (TOP / "docs/rules.md").read_text(), re.S)[1]
    lab.router.run("sh", "-ec", f'roostctl() {{ {" ".join(roost.command(""))} "$@"; }}\n{recipe}')
    inside, outside, own = f"{LINKS['lan'][six]}2", f"{LINKS['wan'][six]}2", f"{LINKS['wan'][six]}1"
    assert lab.left.pings(outside) and lab.right.pings(own) and not lab.right.pings(inside, wait=0.3)
    for host, address, port in ((lab.left, inside, 443), (lab.router, own, 22)):
        with listener(host, address, port) as server, connect(lab.right, address, port) as client:
            carry(client, server.accept()[0], 500_000)
    with listener(lab.left, inside, 22), pytest.raises(TimeoutError):
        connect(lab.right, inside, 22, 0.3)

    # Knocking is limited, and a ban cuts what is open.
    with listener(lab.router, own, 22), pytest.raises(TimeoutError):
        for _ in range(20):
            connect(lab.right, own, 22, 0.3).close()
    with listener(lab.right, outside, 80) as server, connect(lab.left, outside, 80, 0.5) as client:
        served = server.accept()[0]
        roost.ctl(f"set add banned {outside} timeout 10m")
        served.send(b"x")
        with pytest.raises(TimeoutError):
            client.recv(1)
