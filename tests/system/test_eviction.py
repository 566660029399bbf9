"""No stranger fills the table of connections, or cuts another's connection short."""
import resource

import pytest

from file_ports import write_pcap
from lab import BUILD, Stream, Wire, run, wait_for
from packets import Direction, is_upkeep

pytestmark = pytest.mark.parametrize("six", [False, True])


class Edge:
    """A server on lan, and its clients on wan."""

    def __init__(self, lab, six, capacity=50):
        self.roost = lab.start(daemon="workers = [1, 1]", rest=f"[connections]\ncapacity = {capacity}",
                               movable_clock=True).know_the_hosts()
        self.roost.ctl("rule load -", input="1 state established accept\n2 state new dport 80 accept\n3 drop")
        self.ways = {">": Direction("wan", six), "<": Direction("lan", six)}
        self.wires = {">": Wire(lab.right), "<": Wire(lab.left)}
        for host in (lab.left, lab.right):
            host.fall_silent()

    def drops(self):
        drops = self.roost.stats()["drops"]
        return drops["rule_drop"] + drops["connection_limit"]

    def passes(self, side, ports, flags=None, **numbers):
        """Whether a packet of each of those client ports crosses."""
        way, order = self.ways[side], 1 if side == ">" else -1
        dropped = self.drops()
        self.wires[side].send(*(way.frame(way.tcp(*(port, 80)[::order], flags, **numbers) if flags else
                                          way.udp(*(port, 80)[::order])) for port in ports))
        out = []

        def all_are_through():
            out.extend(frame for frame in self.wires["<" if side == ">" else ">"].collect(0)
                       if not is_upkeep(frame))
            return len(out) + self.drops() - dropped >= len(ports)
        wait_for(all_are_through)
        return len(out) == len(ports)

    def play(self, ports, script):
        return all(self.passes(step[0], ports, step[1:]) for step in script.split())

    def connection(self, port):
        return next(one for one in self.roost.json("conn show") if one["source"].endswith(f":{port}"))


STRANGERS, CLIENTS = range(1000, 1050), range(2000, 2050)


@pytest.mark.parametrize("before, ack", [(">S <SA", 1002), (">S <SA", 0x7000_0000), (">A >S <SA", 77),
                                         (">A <A", 0x7000_0000)])
def test_a_blind_ack_assures_nothing(lab, six, before, ack):
    edge = Edge(lab, six)
    for step in before.split():
        assert edge.passes(step[0], STRANGERS, step[1:], ack=ack if step == ">A" else None)
    assert edge.passes(">", STRANGERS, "A", ack=ack) and edge.passes("<", STRANGERS, "A")
    assert edge.connection(1000)["expires"] <= 300
    assert edge.play(CLIENTS, ">S <SA >A") and edge.connection(2000)["expires"] > 86_000
    assert not edge.passes(">", STRANGERS, "S") and edge.play(CLIENTS, "<A")


def test_a_stream_that_is_picked_up_is_assured_by_its_answer(lab, six):
    edge = Edge(lab, six)
    assert edge.play(CLIENTS, ">A <A") and edge.connection(2000)["expires"] > 86_000


def test_short_exchanges_yield_and_lasting_ones_do_not(lab, six):
    edge = Edge(lab, six)
    assert edge.play(STRANGERS, "> < > <")
    edge.roost.advance(5)
    assert edge.play(CLIENTS, "> <")
    edge.roost.advance(2.5)
    assert edge.play(CLIENTS, ">") and not edge.passes(">", STRANGERS) and edge.play(CLIENTS, "<")


def test_flows_that_were_just_answered_outlast_a_flood_of_openings(lab, six):
    edge = Edge(lab, six)
    assert edge.play(CLIENTS[:10], "> <")
    for first in (3000, 3040, 3080):
        assert edge.passes(">", range(first, first + 40), "S")
    assert edge.play(CLIENTS[:10], "<")


@pytest.mark.parametrize("end", [">FA <FA >A", ">FA <FA", "<R"])
def test_closed_connections_yield(lab, six, end):
    edge = Edge(lab, six)
    assert edge.play(STRANGERS, ">S <SA >A <A") and not edge.passes(">", [2000], "S")
    assert edge.play(STRANGERS[:25], end) and edge.play(CLIENTS[:25], ">S <SA >A")
    assert not edge.passes(">", CLIENTS[25:26], "S") and edge.play(STRANGERS[25:], "<A")


@pytest.mark.parametrize("flags, seconds", [("R", 10), ("FA", 120)])
@pytest.mark.parametrize("next_side", "<>")
def test_a_reset_or_a_fin_that_the_ends_ignore_is_undone(lab, six, flags, seconds, next_side):
    edge = Edge(lab, six)
    assert edge.play([2000, 2001], ">S <SA >A")
    assert edge.passes(">", [2000], flags, seq=0x7000_0000) and edge.passes(">", [2001], flags)
    assert edge.connection(2000)["expires"] <= seconds
    assert edge.play([2000, 2001], f"{next_side}A")
    assert edge.connection(2000)["expires"] > 86_000 and edge.connection(2001)["expires"] <= seconds


def test_lower_limits_end_no_running_stream(lab, six):
    roost = lab.start(rest="[connections]\nudp_seconds = 120", movable_clock=True).know_the_hosts()
    roost.ctl("rule add 1 state new,established accept")
    way = Direction("lan", six)
    lab.right.fall_silent()
    with Stream(lab.left, way.destination, 9) as stream:
        Wire(lab.right).send(way.back().frame(way.back().udp(9, stream.socket.getsockname()[1])))
        wait_for(lambda: roost.json("conn show")[0]["state"] == "established")
        roost.advance(1.3)  # Its time is written only every two seconds.
        roost.config.write_text(roost.config.read_text().replace("120", "1"))
        roost.ctl("reload")
        sent = stream.sent
        wait_for(lambda: stream.sent > sent + 50)
    assert roost.stats()["connections"]["opened"] == 1
    assert roost.json("conn show")[0]["state"] == "established"


def test_a_capacity_that_cannot_fit_is_named_and_classify_needs_none(lab, six):
    def little_memory():
        resource.setrlimit(resource.RLIMIT_AS, (1 << 30, -1))
    roost = lab.alone(durable=True, rest="[connections]\ncapacity = 20_000_000")
    roost.do("route add default via 198.51.100.2", "route add default via 2001:db8:2::2",
             "rule add 1 state established accept", "rule add 2 dport 80 accept", "rule add 3 drop")
    roost.cap_memory(100 << 20)
    way = Direction("lan", six)
    ports = range(1, 10_001)
    write_pcap(lab.folder / "some.pcap", [*(way.frame(way.udp(port, 80)) for port in ports),
                                          *(way.frame(way.back().udp(80, port)) for port in ports)])
    assert [one["state"] for one in roost.json("classify", lab.folder / "some.pcap")] == (
        ["new"] * len(ports) + ["established"] * len(ports))
    roost.stop()
    for flags in ([], ["--check"]):
        done = roost.host.run(BUILD / "roostd", "--config", roost.config, *flags, check=False,
                              preexec_fn=little_memory)
        assert done.returncode == 1 and "[connections] capacity = 20000000" in done.stderr.splitlines()[-1]
    run(BUILD / "roostd", "--config", roost.config, "--check")
