"""Real BIRD and real FRR speak BGP through Roost's ports, with the configs that are shipped."""
import time

import pytest

from lab import FAR4, FAR6, Sink, numbered_routes, port_config, send_udp, wait_for
from speakers import TABLES, Bird, Withdrawals, recipe, start_speaker, start_upstream

FAR = ("203.0.113.7", "2001:db8:f::7")


def forwards(lab):
    return all(lab.left.pings(address, wait=0.3) for address in FAR)


@pytest.mark.parametrize("speaker", TABLES)
def test_an_announced_prefix_carries_traffic_and_a_withdrawn_one_stops(lab, speaker):
    roost = lab.start('host = "PORT0"', rest=f"[kernel]\ntable = {TABLES[speaker]}")
    upstream = start_upstream(lab)
    assert not lab.left.pings(FAR[0], wait=0.3)
    start_speaker(lab, speaker)
    wait_for(lambda: forwards(lab), 30)
    assert roost.json(f"route show {FAR4}")[0]["tag"] == "kernel"
    upstream.ask('disable "beyond*"')
    wait_for(lambda: roost.json(f"route show {FAR4}") == roost.json(f"route show {FAR6}") == [])
    assert not lab.left.pings(FAR[0], wait=0.3)


class Peering:
    """A speaker beside Roost has learned 20,000 routes."""

    def __init__(self, lab, speaker, bfd):
        self.roost = lab.start('host = "PORT0"', rest=f"[kernel]\ntable = {TABLES[speaker]}")
        many = "".join(f"route {prefix} unreachable;\n" for prefix in numbered_routes(20_000).split())
        self.upstream = start_upstream(lab, f"protocol static many {{ ipv4; {many} }}", bfd)
        beside = start_speaker(lab, speaker, bfd)
        # A session that drops again before it has got over a restart loses its routes (RFC 4724).
        wait_for(lambda: beside.is_settled() and self.upstream.is_settled(), 60)
        wait_for(lambda: forwards(lab) and self.is_mirrored(), 60)
        wait_for(lambda: bfd == "none" or self.upstream.ask("show bfd sessions").count(" Up ") == 2)
        self.watches = [Withdrawals(lab, host) for host in (lab.router, lab.right)]

    def is_mirrored(self):
        return self.roost.stats()["routes"]["ipv4"]["tags"].get("kernel", 0) > 20_000

    def sessions(self):
        return self.upstream.ask("show protocols").count("Established")

    def withdrawn(self):
        return [len(watch.seen()) for watch in self.watches]


@pytest.mark.parametrize("bfd", ["none", "shipped"])
@pytest.mark.parametrize("speaker", TABLES)
def test_the_sessions_survive_a_restart_and_a_crash(lab, speaker, bfd):
    peering = Peering(lab, speaker, bfd)
    roost, opened = peering.roost, peering.upstream.sessions_opened()
    for end in (roost.stop, roost.kill):
        end()
        time.sleep(1.5)
        roost.start()
        assert peering.is_mirrored() and forwards(lab), (
            end, peering.withdrawn(), roost.stats()["routes"], roost.log(), peering.upstream.log.read_text())
        time.sleep(1.5)
    assert peering.sessions() == 2 and peering.upstream.sessions_opened() == opened
    assert peering.withdrawn() == [0, 0]
    peering.upstream.ask("disable beyond6")
    wait_for(lambda: peering.withdrawn() == [1, 0])


@pytest.mark.deadline
@pytest.mark.parametrize("speaker", TABLES)
def test_a_quick_bfd_drops_the_sessions_and_graceful_restart_holds_the_routes(lab, speaker):
    peering = Peering(lab, speaker, "quick")
    peering.roost.kill()
    wait_for(lambda: peering.sessions() == 0)
    time.sleep(1)
    assert [watch.seen() for watch in peering.watches] == [[], []]
    peering.roost.start()
    wait_for(lambda: peering.sessions() == 2 and peering.is_mirrored() and forwards(lab), 60)


def test_two_appliances_share_the_load_and_one_takes_over(lab):
    """
    right ─┬─ wan [ first ]  lan ─ eth0 ─┬─ left
           └─ alt [ second ] lan ─ eth1 ─┘
    """
    lab.wire_up()
    second = lab.host()
    second.sysctl("ipv6.conf.default.disable_ipv6=1")
    for port, host in (("alt", lab.right), ("lan", lab.left)):
        second.ip(f"link add {port} type veth peer name eth1 netns {host.name}", f"link set {port} up")
        host.run("ethtool", "-K", "eth1", "tx", "off")
        host.ip("link set eth1 up")
    lab.right.ip("address add 198.18.0.2/24 dev eth1")
    lab.right.sysctl("ipv4.fib_multipath_hash_policy=1")
    start_upstream(lab)

    roosts = []
    for host, uplink, subnet in ((lab.router, "wan", "198.51.100."), (second, "alt", "198.18.0.")):
        ports = (port_config(uplink, f'interface = "{uplink}"', 'host = "wan0"')
                 + port_config("lan", 'interface = "lan"'))
        roosts.append(lab.daemon(host).configure(ports, rest="[kernel]\ntable = 100").start())
        Bird(lab, host, recipe("roost-bird.conf").replace("198.51.100.", subnet))

    def paths():
        return lab.right.ip("route show 192.0.2.0/24").count("via")

    sink, flows = Sink(lab.left, 9), range(2000, 2060)
    wait_for(lambda: paths() == 2, 30)
    send_udp(lab.right, "192.0.2.2", 9, flows)
    assert sorted(sink.collect(0.5)) == list(flows)
    assert all(roost.stats()["ports"]["lan"]["tx_packets"] > 15 for roost in roosts)
    roosts[0].kill()
    wait_for(lambda: paths() == 1, 130)
    send_udp(lab.right, "192.0.2.2", 9, flows)
    assert sorted(sink.collect(0.5)) == list(flows)
