"""A packet is decided once, by the tables as they are when it leaves, however long it has waited."""
import itertools
import struct

import pytest

from file_ports import forwarded, through, write_pcap
from lab import FAR4, FAR6, LINKS, Sink, Stream, Wire, host_mac, wait_for
from packets import Direction, is_upkeep
from traffic import Frames

both_families = pytest.mark.parametrize("six", [False, True])
SERVICE = ("203.0.113.7", "2001:db8:f::7")


def balanced(six, *ports):
    hops = " ".join(f"nexthop via {LINKS[port][six]}{host}" for port, host in ports)
    return f"route add {(FAR4, FAR6)[six]} {hops} balance two-choice"


def second_gateway(six):
    return f"neigh add {LINKS['wan'][six]}3 lladdr {host_mac('wan')} dev wan"


def waiting(roost):
    return roost.stats()["connections"]["waiting_packets"]


@both_families
@pytest.mark.parametrize("change, left", [("set add banned {source}", 0), ("rule add 1 dport 9 drop", 0),
                                          ("rule add 1 dport 10 drop", 5)])
@pytest.mark.parametrize("to_gateway", [False, True])
def test_packets_that_wait_for_a_neighbour_meet_the_rules_as_they_are_then(lab, six, change, left,
                                                                           to_gateway):
    roost, address = lab.start(rest="[neighbours]\nretry_ms = 10_000"), f"{LINKS['wan'][six]}77"
    roost.do("set add banned", "rule add 5 from @banned drop", "rule add 6 limit 1pps burst 5",
             *[f"route add {SERVICE[six]} via {address}"] * to_gateway)
    frames, out = Frames(lab), Direction("lan", six, destination=SERVICE[six] if to_gateway else address)
    packets = [out.udp(1, 9, bytes([number])) for number in range(5)]
    frames.send(out, *packets)
    wait_for(lambda: roost.stats()["neighbours"]["held_packets"] == 5)
    roost.ctl(change.format(source=out.source))
    roost.ctl(f"neigh add {address} lladdr {host_mac('wan')} dev wan")
    wait_for(lambda: roost.stats()["neighbours"]["held_packets"] == 0)
    assert [packet[-1] for packet in frames.arrived(out)] == list(range(left))
    assert roost.drops("rule_drop") == 5 - left and roost.unaccounted() == 0
    assert sum(rule["packets"] for rule in roost.json("rule show")) == 5


@pytest.mark.deadline  # The change must come within the second for which they wait.
@both_families
@pytest.mark.parametrize("change", ["set add banned {source}", "rule add 1 drop"])
def test_fragments_that_wait_for_a_path_meet_the_rules_as_they_are_then(lab, six, change):
    roost = lab.start(movable_clock=True).know_the_hosts()
    roost.do(second_gateway(six), balanced(six, ("wan", 2), ("wan", 3)), "set add banned",
             "rule add 5 from @banned drop")
    frames, out = Frames(lab), Direction("lan", six, destination=SERVICE[six])
    frames.send(out, *(list(out.fragments(out.udp(n, 9, bytes(600)), n))[1] for n in range(100)))
    wait_for(lambda: waiting(roost) == 100)
    roost.ctl(change.format(source=out.source))
    roost.advance(2)
    wait_for(lambda: roost.drops("rule_drop") == 100)
    assert frames.arrived(out) == []


@both_families
@pytest.mark.parametrize("tracks", [False, True])
def test_oif_sees_the_port_of_every_fragment_on_a_balanced_route(lab, six, tracks):
    roost = lab.start().know_the_hosts()
    roost.do(balanced(six, ("lan", 2), ("wan", 2)), "rule add 1 oif lan drop",
             *["rule add 2 state invalid drop"] * tracks)
    frames, out = Frames(lab), Direction("lan", six, destination=SERVICE[six])
    for port in range(1, 101):
        first, last = out.fragments(out.udp(port, 9, bytes([port]) * 600), port)
        frames.send(out, last, first)
    arrived = [packet[-1] for packet in frames.arrived(out, 0.3)]
    assert arrived[::2] == arrived[1::2] and 20 < len(arrived) / 2 < 80
    assert frames.arrived(out.back()) == [] and roost.drops("rule_drop") == 200 - len(arrived)
    assert roost.stats()["pins"]["paths"] == {"lan": {f"{LINKS['lan'][six]}2": 0},
                                              "wan": {f"{LINKS['wan'][six]}2": len(arrived) / 2}}


@both_families
def test_no_datagram_overtakes_an_early_fragment_on_a_balanced_route(lab, six):
    out, packets, wanted = Direction("lan", six, destination=SERVICE[six]), [], []
    for number in range(200):
        first, last = out.fragments(out.udp(number // 2, 9, bytes([number]) * 600), number)
        whole = out.udp(number // 2, 9, bytes([number]))
        packets += [last, first, whole]
        wanted += [(number, len(piece)) for piece in (first, last, whole)]
    _, left, _ = through(lab, list(map(out.frame, packets)),
                         [second_gateway(six), balanced(six, ("wan", 2), ("wan", 3))])
    came = [(packet[-1], len(packet)) for packet in forwarded(left)]
    assert sorted(came, key=lambda piece: piece[0] // 2) == wanted


@both_families
@pytest.mark.parametrize("flags, answered, phase", [("FA", True, "fin_wait"), ("R", True, "close"),
                                                    ("R", False, None)])
def test_a_segment_in_two_fragments_counts_once_in_either_order(lab, six, flags, answered, phase):
    roost = lab.start().know_the_hosts()
    roost.do("rule add 10 state invalid drop")
    frames, out = Frames(lab), Direction("lan", six)
    for port, order in ((1000, 1), (1001, -1)):
        if answered:
            frames.shake_hands(out, port)
        else:
            assert frames.passes(out, out.tcp(port, 80, "S")) == 1
        pieces = list(out.fragments(out.tcp(port, 80, flags, bytes(600)), port))
        assert frames.passes(out, *pieces[::order]) == 2
    assert [shown["tcp_state"] for shown in roost.json("conn show")] == [phase] * 2 * answered


@both_families
def test_answers_in_the_openers_burst_are_established(lab, six):
    out = Direction("lan", six)
    back = Direction("lan", six, out.destination, out.source)
    packets = [out.udp(1, 53), back.udp(53, 1), back.udp(53, 1), out.udp(1, 53), out.udp(2, 53)]
    answers, requests, stats = through(lab, list(map(out.frame, packets)), [
        f"neigh add {out.source} lladdr {host_mac('wan')} dev lan", "rule add 10 state established accept",
        "rule add 20 state new limit 1pps burst 1"])
    assert (len(forwarded(requests)), len(forwarded(answers)), stats["drops"]["rule_limit"]) == (2, 2, 1)


@pytest.mark.deadline
def test_a_flow_that_keeps_ending_and_opening_does_not_wait_for_each_opening(lab):
    out = Direction("lan", False)
    frames = [out.frame(out.tcp(1, 80, flags)) for flags in "SR" * 2000]
    _, left, stats = through(lab, frames, ["rule add 1 state invalid drop"], starved=True)
    assert stats["connections"]["opened"] < 1000
    assert len(forwarded(left)) + sum(stats["drops"].values()) == len(frames)


@pytest.mark.deadline
def test_a_banned_hosts_fragments_take_no_room_on_a_balanced_route(lab):
    out = Direction("lan", False, destination=SERVICE[0])
    early, late = zip(*(out.fragments(out.udp(port, 9, bytes(600)), port) for port in range(1, 101)))
    banned = Direction("lan", False, "192.0.2.66", SERVICE[0])
    flood = [list(banned.fragments(banned.udp(1, 9, bytes(600)), number))[1] for number in range(1000)]
    _, left, _ = through(lab, list(map(out.frame, [*late, *flood, *early])), [
        second_gateway(False), balanced(False, ("wan", 2), ("wan", 3)), "rule add 1 from 192.0.2.66 drop"])
    identifications = [packet[4:6] for packet in forwarded(left)]
    assert identifications[::2] == identifications[1::2] and len(identifications) == 200


@both_families
def test_dropped_flows_take_no_pins(lab, six):
    roost = lab.start().know_the_hosts()
    frames, out = Frames(lab), Direction("lan", six, destination=SERVICE[six])
    roost.do(balanced(six, ("alt", 2), ("wan", 2)), f"set add banned {out.source}",
             "rule add 1 from @banned drop", "rule add 2 oif lan drop")
    frames.send(out, *(out.udp(port, 9) for port in range(200)))
    wait_for(lambda: roost.drops("rule_drop") == 200)
    assert [family["count"] for family in roost.stats()["pins"]["families"].values()] == [0, 0]
    assert roost.stats()["connections"]["count"] == 0

    # Those that pass are balanced over both ports, each as `explain` foresees.
    roost.ctl(f"set del banned {out.source}")
    ports = []
    for port in range(1, 21):
        ports.append(roost.json("explain udp", *out.endpoints(port, 9))["port"])
        assert frames.passes(out, out.udp(port, 9)) == (ports[-1] == "wan")
    assert ports.count("wan") == 10


@both_families
def test_a_flow_that_is_steered_and_routed_to_one_gateway_stays_in_order(lab, six):
    out, gateway = Direction("lan", six, destination=SERVICE[six]), f"{LINKS['wan'][six]}2"
    packets = [out.udp(1, 9, struct.pack("!H", number), dscp=46 * (number % 3 == 0)) for number in range(300)]
    _, left, _ = through(lab, list(map(out.frame, packets)), [
        f"route add {SERVICE[six]} via {gateway} mtu 1400", f"rule add 1 dscp 46 via {gateway}"])
    assert [packet[-2:] for packet in forwarded(left)] == [packet[-2:] for packet in packets]


@pytest.mark.parametrize("other", [
    ("set add a 10.0.0.1", "set add b 192.0.2.2", "rule add 1 from @b drop"),
    ("set add a 10.0.0.1", "flow add udp 192.0.2.2:7 198.51.100.2:9 drop"),
    ("set add a 10.0.0.1", "route add blackhole 198.51.100.2")])
def test_no_packet_passes_a_restore_between_states_that_both_drop_it(lab, other):
    """Each state also has so much else that its publication takes a while."""
    roost, backups = lab.start().know_the_hosts(), []
    empty = roost.request("GET", "/v1/backup")[1]
    for number, commands in enumerate((("set add a 192.0.2.2", "set add b 10.0.0.1",
                                        "rule add 1 from @a drop"), other)):
        roost.request("POST", "/v1/restore", empty)
        roost.do(*commands)
        roost.ctl("rule load -", input="".join(f"{10 + n} dport {1000 + n + number} via 192.0.2.9\n"
                                               for n in range(20_000)))
        backups.append(roost.request("GET", "/v1/backup")[1])
    sink, stream = Sink(lab.right, 9), Stream(lab.left, "198.51.100.2", 9)
    stream.socket.bind(("", 7))
    with stream:
        for backup in itertools.islice(itertools.cycle(backups), 12):
            assert roost.request("POST", "/v1/restore", backup)[0] == 200
    assert sink.collect() == [] and sum(roost.stats()["drops"].values()) >= stream.sent


def test_explain_knows_the_mtu(roost):
    roost.do("route add ::/0 via 2001:db8:2::2 mtu 1400", "route add default via 198.51.100.2 mtu 1400")
    results = [roost.json(f"explain udp {ends} length {length}") for length in (1400, 1401)
               for ends in (f"[2001:db8:1::2]:1 [{SERVICE[1]}]:2", f"192.0.2.2:1 {SERVICE[0]}:2")]
    assert [(one["drop"], one["mtu"]) for one in results] == [
        (None, 1400), (None, 1400), ("too_big", 1400), (None, 1400)]


def test_classify_gives_the_wires_result(roost, tmp_path):
    roost.do("rule add 10 state established accept", "rule add 20 iif lan accept", "rule add 30 drop")
    out, asking = Direction("lan", False), Direction("wan", True, destination="ff02::1:ff00:1")
    story = [(asking.icmp(135, body=bytes(16), ttl=255), "accept", None, None),
             (out.udp(1, 53, ttl=1), "accept", 20, "ttl_expired"),
             (out.back().udp(53, 1), "drop", 30, "rule_drop"),
             (Direction("lan", False, "127.0.0.1").udp(1, 53), "drop", 30, "martian"),
             (out.udp(1, 53), "accept", 20, None), (out.back().udp(53, 1), "accept", 10, None)]
    capture = tmp_path / "capture"
    write_pcap(capture, (Direction("lan", packet[0] >> 4 == 6).frame(packet) for packet, *_ in story))
    assert [(one["action"], one["rule"], one.get("drop"))
            for one in roost.json("classify --iif-by-route", capture)] == [
        tuple(result) for _, *result in story]
    assert "accept rule 20, new, dropped as ttl_expired" in roost.ctl("classify --iif-by-route", capture)


@both_families
def test_while_connections_are_tracked_a_port_lets_its_whole_datagram_in(lab, six):
    roost = lab.start().know_the_hosts()
    roost.do("rule add 1 state established accept", "rule add 2 proto udp dport 7000 accept",
             f"rule add 3 proto udp dport 7002 length 1000-2000 via {LINKS['alt'][six]}2 accept",
             "rule add 4 drop")
    out, sink, wires = Direction("lan", six), Sink(lab.right, 7000), list(map(Wire, (lab.right, lab.spare)))
    sender, identifications = Wire(lab.left), itertools.count(1)

    def leaving(port, order):
        pieces = list(out.fragments(out.udp(order + 2, port, bytes(4000)), next(identifications), 1400))
        sender.send(*map(out.frame, pieces[::order]))
        return [sum(not is_upkeep(frame) for frame in wire.collect(0.1)) for wire in wires]
    for order in (1, -1):
        assert [leaving(port, order) for port in (7000, 7001, 7002)] == [[3, 0], [0, 0], [0, 3]]
        assert sink.collect() == [order + 2]
