"""Flows, rules, learning, explain and classify."""
import collections
import ipaddress
import signal
import socket
import time

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop
from scapy.layers.l2 import CookedLinux, Dot1Q, Ether
from scapy.utils import rdpcap, wrpcap

from lab import (DATA, FAR4, FAR6, Sink, Stream, Wire, host_mac, needs_data, router_mac, run, send_udp,
                 wait_for)


def flows(count, start=0):
    return "".join(f"udp 10.0.{n >> 8 & 255}.{n & 255}:{n >> 16} 10.1.0.1:53 drop\n"
                   for n in range(start, start + count))


def many_rules(count, start=10):
    return "".join(f"{start + n} proto tcp to 10.{n >> 16}.{n >> 8 & 255}.{n & 255} dport 80 drop\n"
                   for n in range(count))


def learned(roost):
    return roost.stats()["flows"]["ipv4"]["learned"]


def raw_sender(lab, host="left", port="lan"):
    wire = Wire(getattr(lab, host))
    return lambda *packets: wire.send(*(Ether(src=host_mac(port), dst=router_mac(port)) / packet
                                        for packet in packets))


def test_a_configured_flow_decides_before_rules_and_routes(lab):
    roost = lab.start()
    roost.ctl(f"route add {FAR4} via 198.51.100.2")
    roost.ctl("rule add 1 proto udp sport 2003-2004 drop")
    for port, action in ((2000, "drop"), (2001, "reject"), (2002, "via 198.18.0.2"), (2003, "drop"),
                         (2003, "accept")):
        roost.ctl(f"flow add udp 192.0.2.2:{port} 203.0.113.7:9 {action}")
    roost.ctl("flow add udp [2001:db8:1::2]:2000 [2001:db8:2::2]:9 drop")
    right, spare = Sink(lab.right, 9), Sink(lab.spare, 9)
    send_udp(lab.left, "203.0.113.7", 9, range(2000, 2006))
    send_udp(lab.left, "2001:db8:2::2", 9, [2000, 2009])
    assert (sorted(right.collect(0.5)), spare.collect()) == ([2003, 2005, 2009], [2002])
    assert [roost.drops(reason) for reason in ("flow_drop", "flow_reject", "rule_drop")] == [2, 1, 1]
    assert "via 198.18.0.2 dev alt" in roost.ctl("flow get udp 192.0.2.2:2002 203.0.113.7:9")
    assert roost.json("flow load -", input=roost.ctl("flow show"))["unchanged"] == 5
    roost.ctl("flow del udp 192.0.2.2:2000 203.0.113.7:9")
    assert "no flow" in roost.refuses("flow get udp 192.0.2.2:2000 203.0.113.7:9")
    roost.ctl("flow flush")
    assert roost.json("flow show") == [] and roost.stats()["neighbours"]["pinned"] == 1


@pytest.mark.parametrize("settings", [
    "", 'placement = "random-walk"', "max_moves = 0", "max_moves = 1", "max_moves = 2",
    'placement = "random-walk"\nmax_moves = 4'])
def test_exactly_the_capacity_fits(lab, settings):
    roost = lab.alone(rest=f"[flows]\ncapacity = 50_000\n{settings}")
    assert "capacity" in roost.refuses("flow load -", input=flows(50_001))
    assert roost.stats()["flows"]["ipv4"]["count"] == 0
    assert roost.json("flow load -", input=flows(49_999) + flows(10))["added"] == 49_999
    roost.ctl("flow add " + flows(1, 49_999))
    assert "capacity" in roost.refuses("flow add " + flows(1, 50_000))
    assert "capacity" in roost.refuses("flow resize 49999")
    assert set(roost.ctl("flow show").splitlines()) == set(flows(50_000).splitlines())
    stats = roost.stats()["flows"]["ipv4"]
    if "max_moves" in settings:
        assert stats["most_moves"] == int(settings[-1]) and stats["load"] < 0.89
    else:
        assert stats["load"] > 0.899 and stats["bytes"] <= 28 * 50_000


def test_bad_flow_and_rule_files_change_nothing(roost):
    assert "stdin:3: '10.0.0.1' has no port" in roost.refuses(
        "flow load -", input=flows(2) + "tcp 10.0.0.1 10.0.0.2:1 drop")
    assert "stdin:3: the flow" in roost.refuses(
        "flow load -", input=flows(2) + flows(1).replace("drop", "accept"))
    roost.ctl("rule add 5 drop")
    for line, cause in (("10 accept", "stdin:3: priority 10 already holds another rule, at stdin:1"),
                        ("7 iif eth9 drop", "stdin:3: unknown port"),
                        ("7 via 10.9.9.9", "stdin:3: the gateway")):
        assert cause in roost.refuses("rule load - --replace", input=many_rules(2) + line)
    assert "priority 5 is taken" in roost.refuses("rule add 5 accept")
    assert "- 5 drop" in roost.ctl("rule load - --replace --dry-run", input=many_rules(2))
    assert [rule["priority"] for rule in roost.json("rule show")] == [5]
    assert roost.json("flow show") == []


def test_a_broad_drop_outranks_a_narrow_accept_in_both_orders(lab):
    roost = lab.start()
    rules = ["1 to 198.51.0.0/16 drop", "2 proto icmp from 192.0.2.2 to 198.51.100.2 accept"]
    for order in (rules, rules[::-1]):
        for rule in order:
            roost.ctl(f"rule add {rule}")
        assert not lab.left.pings("198.51.100.2", wait=0.2)
        way = roost.json("explain icmp 192.0.2.2 198.51.100.2")
        assert (way["rule"], way["drop"]) == (1, "rule_drop")
        roost.ctl("rule del 1")
        assert lab.left.pings("198.51.100.2")
        assert "forward out wan" in roost.ctl("explain icmp 192.0.2.2 198.51.100.2")
        assert [(rule["packets"], rule["bytes"]) for rule in roost.json("rule show")] == [(1, 84)]
        roost.ctl("rule del 2")


def test_an_ipv4_gateway_steers_no_ipv6(roost):
    roost.ctl("rule add 1 dport 80 via 192.0.2.9")
    assert roost.json("explain tcp 10.0.0.1:1 198.51.100.7:80")["port"] == "lan"
    assert roost.json("explain tcp [2001:db8::1]:1 [2001:db8:2::7]:80")["port"] == "wan"
    assert "IPv4 gateway" in roost.refuses("rule add 2 to ::/0 via 192.0.2.9")


def test_rules_guard_the_appliance_but_not_arp_or_ndp(lab):
    roost = lab.start()
    roost.ctl("rule add 1 drop")
    for own in ("192.0.2.1", "2001:db8:1::1"):
        assert not lab.left.pings(own, wait=0.3)
        assert router_mac("lan") in lab.left.ip(f"neigh show {own}")
    assert roost.json("rule show")[0]["packets"] >= 2


def test_a_rule_change_outdates_learned_flows_at_once(lab):
    roost = lab.start()
    sink = Sink(lab.right, 9)
    send_udp(lab.left, "198.51.100.2", 9, [2000])
    assert sink.collect() == [2000] and roost.json("flow show") == []
    roost.ctl("rule add 9 proto udp accept")
    for _ in range(3):
        wait_for(lambda: send_udp(lab.left, "198.51.100.2", 9, [2000]) or learned(roost) == 1)
        assert "198.51.100.2:9 accept learned iif lan rule 9" in roost.ctl("flow show")
        assert sink.collect()
        roost.ctl("rule add 1 dport 9 drop")
        send_udp(lab.left, "198.51.100.2", 9, [2000])
        assert sink.collect() == []
        roost.ctl("rule del 1")


def test_one_tuple_gets_its_own_verdict_by_port_and_by_flags(lab):
    roost = lab.start()
    roost.ctl("rule add 1 iif alt proto udp drop")
    roost.ctl("rule add 2 tcp-flags syn/syn,ack drop")
    assert lab.left.pings("198.51.100.2")
    wire, from_lan, from_alt = Wire(lab.right), raw_sender(lab), raw_sender(lab, "spare", "alt")
    ip = IP(src="192.0.2.2", dst="198.51.100.2")
    for _ in range(5):
        from_lan(ip / UDP(), ip / TCP(flags="R"), ip / TCP(flags="S"))
        from_alt(ip / UDP())
        arrived = [Ether(frame) for frame in wire.collect()]
        assert [(f.proto, f[TCP].flags if TCP in f else "") for f in arrived if IP in f] == [
            (17, ""), (6, "R")]
    assert roost.stats()["flows"]["ipv4"]["hits"] >= 3
    assert "tcp" not in roost.ctl("flow show")


def test_a_flow_that_both_rule_sets_drop_never_passes(lab):
    roost = lab.start()
    sets = [many_rules(10_000) + "20000 dport 9 drop\n", "1 dport 9 drop\n" + many_rules(10_000, 5)]
    roost.ctl("rule load -", input=sets[1])
    assert lab.left.pings("198.51.100.2")
    dropped, passed = Sink(lab.right, 9), Sink(lab.right, 10)
    with Stream(lab.left, "198.51.100.2", 9), Stream(lab.left, "198.51.100.2", 10) as wanted:
        for number, rules in enumerate(sets * 3):
            roost.ctl("rule load - --replace", input=rules)
            roost.ctl(f"flow resize {1000 + 50_000 * (number % 2)}")
    assert dropped.collect() == [] and len(passed.collect()) == wanted.sent


def test_counters_outlast_a_load_that_keeps_the_rule(lab):
    roost = lab.start()
    roost.ctl("rule add 1 proto icmp from 192.0.2.2 accept")
    assert lab.left.pings("192.0.2.1")
    roost.ctl("rule load - --replace", input=roost.ctl("rule show") + many_rules(5))
    assert [rule["packets"] for rule in roost.json("rule show")] == [1, 0, 0, 0, 0, 0]


@pytest.mark.deadline
def test_learned_flows_age_out_and_yield_and_a_flood_evicts_no_busy_one(lab):
    roost = lab.start(rest="[flows]\ncapacity = 200\nidle_seconds = 2")
    roost.ctl("rule add 1 dport 1000-60000 drop")
    sink = Sink(lab.right, 9)
    with Stream(lab.left, "198.51.100.2", 9), lab.left.socket(2, socket.SOCK_DGRAM) as flood:
        wait_for(lambda: learned(roost) == 1)
        ports = iter(range(1000, 60_000))
        while roost.stats()["flows"]["ipv4"]["ever_learned"] < 500:
            for _ in range(50):
                flood.sendto(b"x", ("198.51.100.2", next(ports)))
            assert ":9 accept learned" in roost.ctl("flow show")
        assert roost.json("flow load -", input=flows(150))["added"] == 150
        for line in flows(20, 150).splitlines():
            roost.ctl(f"flow add {line}")
    assert sink.collect()
    wait_for(lambda: learned(roost) == 0)
    assert len(roost.json("flow show")) == 170


V4, V6 = IP(src="10.0.0.1", dst="10.0.0.2"), IPv6(src="2001:db8::1", dst="2001:db8::2")
ODD_PACKETS = [
    (V4 / TCP(dport=80), ("drop", 1)),
    (IP(src="10.0.0.1", dst="10.0.0.2", options=[IPOption_NOP()] * 8) / TCP(dport=80), ("drop", 1)),
    (IP(src="10.0.0.1", dst="10.0.0.2", proto=6, frag=3) / bytes(TCP(dport=80)), ("reject", 4)),
    (IP(src="10.0.0.1", dst="10.0.0.2", proto=6, flags="MF") / b"\0\1", ("drop", None)),
    (IP(src="10.0.0.1", dst="10.0.0.2", tos=46 << 2) / UDP(dport=81), ("accept", 2)),
    (V4 / ICMP(type=13), ("drop", 3)),
    (V4 / ICMP(), ("accept", None)),
    (V6 / IPv6ExtHdrHopByHop() / IPv6ExtHdrFragment(m=1) / IPv6ExtHdrDestOpt() / UDP(dport=80),
     ("drop", 1)),
    (V6 / IPv6ExtHdrHopByHop() / IPv6ExtHdrFragment(offset=3, nh=17) / bytes(UDP(dport=80)),
     ("reject", 4)),
    (V6 / IPv6ExtHdrFragment(m=1) / IPv6ExtHdrDestOpt(nh=6), ("drop", None)),
]


@pytest.mark.parametrize("link, wrap", [
    (1, lambda packet: Ether(src=host_mac("lan"), dst=router_mac("lan")) / Dot1Q() / packet),
    (101, lambda packet: packet),
    (113, lambda packet: CookedLinux(proto=0x86dd if IPv6 in packet else 0x800) / bytes(packet))])
def test_classify_finds_ports_behind_options_and_not_in_later_fragments(roost, link, wrap):
    roost.ctl("rule load -", input="1 dport 80 drop\n2 dscp 46 accept\n3 icmp-type 13 drop\n"
              "4 fragment reject\n")
    path = roost.folder / "packets"
    wrpcap(str(path), [bytes(wrap(packet)) for packet, _ in ODD_PACKETS], linktype=link)
    assert [(entry["action"], entry["rule"]) for entry in roost.json("classify", path)] == [
        verdict for _, verdict in ODD_PACKETS]
    assert "3  drop   rule 1" in roost.ctl("classify --summary", path)
    assert all(rule["packets"] == 0 for rule in roost.json("rule show"))
    path.write_bytes(path.read_bytes()[:-5])
    assert f"packet {len(ODD_PACKETS)}" in roost.refuses("classify", path)


@needs_data
def test_classify_agrees_with_tcpdump_on_real_captures(roost):
    roost.ctl("rule load -", input="1 proto tcp dport 80 drop\n2 proto icmp drop\n")
    total = collections.Counter()
    for path in (DATA / "pcap").iterdir():
        verdicts = collections.Counter(entry["rule"] for entry in roost.json("classify", path))
        assert verdicts.total() == len(rdpcap(str(path)))
        if "vlan" not in path.name.lower() and "QinQ" not in path.name:
            for rule, words in ((1, "tcp dst port 80"), (2, "icmp")):
                counted = run("tcpdump", "--count", "-r", path, words).stdout.split()[0]
                assert verdicts[rule] == int(counted), path
        total += verdicts
    assert total[1] > 0 and total[2] > 0


@needs_data
@pytest.mark.parametrize("name", ["acl1_1k", "fw1_1k", "ipc1_1k"])
def test_a_classbench_trace_agrees_with_a_linear_scan(roost, name):
    path, trace = DATA / f"classbench/{name}.xz", DATA / f"classbench/{name}_trace.xz"
    loaded = run(*roost.command(f"rule load {path} --action drop"))
    assert loaded.stderr.count("flags column") == 1
    rules = []
    for words in map(str.split, run("xzcat", path).stdout.splitlines()):
        source, target = (ipaddress.ip_network(word.lstrip("@"), False) for word in words[:2])
        number, mask = (int(part, 16) for part in words[8].split("/"))
        rules.append([(int(source[0]), int(source[-1])), (int(target[0]), int(target[-1])),
                      (int(words[2]), int(words[4])), (int(words[5]), int(words[7])),
                      (number, number) if mask else (0, 255)])
    headers = [list(map(int, line.split())) for line in run("xzcat", trace).stdout.splitlines()]
    verdicts = roost.json("classify", trace)
    assert len(verdicts) == len(headers)
    for header, verdict in list(zip(headers, verdicts))[::12]:
        assert verdict["rule"] == next((number for number, rule in enumerate(rules, 1) if all(
            low <= value <= high for value, (low, high) in zip(header, rule))), None)
    assert roost.json("rule load - --replace", input=roost.ctl("rule show"))["unchanged"] == len(rules)


def test_tags_are_turned_off_under_traffic_and_the_flows_stay(lab):
    roost = lab.start()
    roost.ctl("flow add udp 192.0.2.2:7 198.51.100.2:9 drop")
    assert lab.left.pings("198.51.100.2")
    with_tags, sink = roost.stats()["flows"]["ipv4"]["bytes"], Sink(lab.right, 9)
    with Stream(lab.left, "198.51.100.2", 9) as stream:
        roost.config.write_text(roost.config.read_text() + "[flows]\ntags = false\n")
        roost.process.send_signal(signal.SIGHUP)
        wait_for(lambda: roost.stats()["flows"]["ipv4"]["bytes"] < with_tags * 0.96)
    assert len(sink.collect()) == stream.sent
    send_udp(lab.left, "198.51.100.2", 9, [7, 8])
    assert sink.collect() == [8]


def test_a_full_table_keeps_flows_while_no_other_wants_their_room(lab):
    roost = lab.start(rest="[flows]\ncapacity = 50\nidle_seconds = 8")
    roost.ctl("rule add 1 dport 22 drop")
    sink = Sink(lab.right, 9)
    send_udp(lab.left, "198.51.100.2", 9, range(1000, 1050))
    assert len(sink.collect()) == 50
    wait_for(lambda: roost.stats()["flows"]["ipv4"]["count"] == 50)
    time.sleep(1.5)  # Six ticks, where a crowded table allows two.
    assert roost.stats()["flows"]["ipv4"]["count"] == 50


@pytest.mark.parametrize("balance", ["hash", "two-choice"])
def test_a_generation_id_that_comes_round_revives_no_learned_flow_or_pin(lab, balance):
    """With 1,000 interfaces there are ids for two generations of the rules."""
    vlans = "".join(f'[[vlan]]\nname = "v{n}"\nport = "alt"\nid = {n}\n' for n in range(1, 998))
    roost, sink = lab.start(rest=vlans).know_the_hosts(), Sink(lab.right, 9)
    roost.do(f"route add 203.0.113.1 nexthop via 198.51.100.2 nexthop via 198.51.100.3 balance {balance}",
             f"neigh add 198.51.100.3 lladdr {host_mac('wan')} dev wan")
    # Another flow keeps the table in use, so that the outdated one is looked up.
    with Stream(lab.left, "198.51.100.2", 10):
        for pause in (0, 0, 0.7, 0.7):
            roost.ctl("rule load - --replace", input="20 dport 9 accept\n")
            time.sleep(pause)
            for _ in range(3):
                send_udp(lab.left, "203.0.113.1", 9, [2000])
                assert wait_for(lambda: sink.collect(0.05)) == [2000]
            for command in ("rule add 5 dport 9 drop", "rule add 6 dport 11 drop"):
                time.sleep(pause)
                roost.ctl(command)
            time.sleep(0.05)
            send_udp(lab.left, "203.0.113.1", 9, [2000])
            assert sink.collect() == []


@pytest.mark.parametrize("packet, far, near, other", [
    ("udp 192.0.2.2:1 203.0.113.7:53", FAR4, "198.51.100.2", "192.0.2.9"),
    ("udp [2001:db8:1::2]:1 [2001:db8:f::7]:53", FAR6, "2001:db8:2::2", "2001:db8:1::9")])
def test_explain_names_what_steers_a_fragment(roost, packet, far, near, other):
    def explained():
        way = roost.json(f"explain {packet} fragment")
        return way["rule"], way["steered_by"] and way["steered_by"]["priority"], way["nexthop"]["via"]

    roost.do(f"route add {far} via {near}", f"rule add 1 proto udp dport 53 via {other}")
    assert "steered_by" not in roost.json(f"explain {packet}")
    assert explained() == (1, None, near)
    assert "fragments  all go by their route" in roost.ctl(f"explain {packet} fragment")
    roost.do("rule replace 1 proto udp dport 53 accept", f"rule add 2 proto udp via {other}")
    assert explained() == (1, 2, other)
    assert "fragments  all go by rule 2 proto udp via" in roost.ctl(f"explain {packet} fragment")
    roost.do(f"flow add {packet} accept")
    assert explained() == (None, 2, other)
    assert roost.json(f"explain {packet} fragment")["flow"] == roost.json(f"explain {packet}")["flow"]
