"""Real hosts talk through the appliance."""
import collections
import json
import time

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from lab import (FAR4, FAR6, Sink, Stream, Wire, host_mac, numbered_routes, router_mac, send_udp,
                 wait_for)

BOTH = pytest.mark.parametrize("far", ["203.0.113.7", "2001:db8:f::7"])


def route_far(roost):
    roost.ctl(f"route add {FAR4} via 198.51.100.2")
    roost.ctl(f"route add {FAR6} via 2001:db8:2::2")


def carries_tcp(lab, address):
    server = lab.right.start("iperf3", "-s", "-1", "--logfile", lab.folder / "iperf")
    wait_for(lambda: "5201" in lab.right.run("ss", "-ltn").stdout)
    report = json.loads(lab.left.run("iperf3", "-J", "-n", "8M", "-c", address).stdout)
    server.wait(30)  # Until then it holds the port.
    return report["end"]["sum_received"]["bytes"] > 1_000_000


@pytest.mark.parametrize("driver, daemon", [
    ("af_packet", ""), ("af_packet", "workers = [0, 0, 0]"), ("af_packet", 'vectors = "portable"'),
    ("af_xdp", ""), ("af_xdp", "workers = [0, 0]")])
def test_ping_and_tcp_pass_once_the_route_is_there(lab, driver, daemon):
    roost = lab.start(f'driver = "{driver}"', daemon=daemon)
    for own in ("192.0.2.1", "198.51.100.1", "2001:db8:1::1", "fe80::ff:fe00:101%eth0"):
        assert lab.left.pings(own)
    assert "Net Unreachable" in lab.left.run("ping", "-c1", "203.0.113.7", check=False).stdout
    route_far(roost)
    assert "ttl=63" in lab.left.run("ping", "-c1", "203.0.113.7").stdout
    assert lab.left.pings("2001:db8:f::7")
    assert carries_tcp(lab, "198.51.100.2")
    assert carries_tcp(lab, "2001:db8:2::2")
    assert roost.drops("no_route") == 1
    assert "warning: port" not in roost.log()
    wait_for(lambda: roost.unaccounted() == 0)


def test_fragments_pass_and_large_pings_are_answered(lab):
    roost = lab.start(mtus={"wan": 1280})
    for address in ("198.51.100.2", "192.0.2.1", "2001:db8:1::1"):
        assert lab.left.pings(address, "-s", "20000", "-M", "dont" if "." in address else "want")
    assert roost.stats()["local"]["fragmented"] > 0
    assert roost.json("ping 2001:db8:2::2 -c1 -s 9000")["received"] == 1


def test_tcp_finds_the_path_mtu(lab):
    roost = lab.start(mtus={"lan": 9000, "wan": 9000})
    assert lab.left.pings("198.51.100.2", "-s", "8972", "-M", "do")
    roost.stop()
    roost.config.write_text(roost.config.read_text().replace('= "wan"\na', '= "wan"\nmtu=1280\na'))
    roost.start()
    assert carries_tcp(lab, "198.51.100.2")
    assert carries_tcp(lab, "2001:db8:2::2")
    assert roost.drops("too_big") > 0


def test_ipv4_takes_a_link_local_gateway(lab):
    roost = lab.start()
    assert "needs 'dev" in roost.refuses(f"route add {FAR4} via fe80::ff:fe00:202")
    for prefix in (FAR4, FAR6):
        roost.ctl(f"route add {prefix} via fe80::ff:fe00:202 dev wan")
    assert lab.left.pings("203.0.113.7") and lab.left.pings("2001:db8:f::7")


@BOTH
def test_only_the_flows_of_a_lost_path_move(lab, far):
    roost = lab.start()
    first, second, prefix = (("2001:db8:2::2", "2001:db8:3::2", FAR6) if ":" in far
                             else ("198.51.100.2", "198.18.0.2", FAR4))
    roost.ctl(f"route add {prefix} nexthop via {first} weight 3 nexthop via {second}")
    sinks, flows = (Sink(lab.right, 9), Sink(lab.spare, 9)), range(2000, 2800)
    assert lab.left.pings(first) and lab.left.pings(second)

    def shares():
        send_udp(lab.left, far, 9, flows)
        return [set(sink.collect()) for sink in sinks]

    right, spare = shares()
    assert right | spare == set(flows) and 520 < len(right) < 680
    source = "[2001:db8:1::2]" if ":" in far else "192.0.2.2"
    for port in flows[:10]:
        way = roost.json(f"explain udp {source}:{port} [{far}]:9")
        assert way["port"] == ("wan" if port in right else "alt")

    lab.router.ip("link set wan down")
    wait_for(lambda: not roost.stats()["ports"]["wan"]["up"])
    assert shares() == [set(), set(flows)]
    lab.router.ip("link set wan up")
    wait_for(lambda: lab.left.pings(first))
    assert shares() == [right, spare]


def test_the_fragments_of_a_datagram_take_one_path(lab):
    roost = lab.start()
    roost.ctl(f"route add {FAR4} nexthop via 198.51.100.2 nexthop via 198.18.0.2")
    sinks = Sink(lab.right, 9), Sink(lab.spare, 9)
    for last in range(1, 21):
        with lab.left.socket(2, 2) as sender:
            sender.sendto(bytes(4000), (f"203.0.113.{last}", 9))
    assert sum(len(sink.collect()) for sink in sinks) == 20


def test_a_route_without_link_falls_back_by_metric_and_then_by_length(lab):
    roost = lab.start()
    roost.ctl("route add 203.0.113.0/25 via 198.51.100.2 metric 1")
    roost.ctl("route add 203.0.113.0/25 via 198.18.0.2 metric 2")
    roost.ctl(f"route add prohibit {FAR4}")

    def chosen():
        found = roost.json("route get 203.0.113.7")[0]
        return found["prefix"], found["type"], [hop["dev"] for hop in found["nexthops"]]

    lab.right.ip("link set eth0 down")
    wait_for(lambda: chosen() == ("203.0.113.0/25", "unicast", ["alt"]))
    assert lab.left.pings("203.0.113.7")
    assert "metric 1 linkdown" in roost.ctl("route show")
    roost.ctl("port set alt down")
    assert chosen() == (FAR4, "prohibit", [])
    lab.right.ip("link set eth0 up")
    wait_for(lambda: chosen() == ("203.0.113.0/25", "unicast", ["wan"]))


def test_replacing_a_table_under_traffic_loses_no_packet(lab):
    roost = lab.start()
    tables = [numbered_routes(30_000) + "203.0.113.0/24\n",
              numbered_routes(30_000, 20_000) + "203.0.113.7\n",
              "203.0.113.0/25\n"]
    load = "route load - --via 198.51.100.2 --replace"
    roost.ctl(load, input=tables[2])
    assert lab.left.pings("203.0.113.7")
    sink = Sink(lab.right, 9)
    with Stream(lab.left, "203.0.113.7", 9) as stream:
        for table in tables * 4:
            roost.ctl(load, input=table)
    assert len(sink.collect()) == stream.sent


def test_routes_and_next_hops_come_and_go_under_traffic(lab):
    roost = lab.start()
    with Stream(lab.left, "203.0.113.7", 9):
        for _ in range(15):
            roost.ctl("route add 203.0.113.7 nexthop via 198.51.100.2 nexthop via 198.18.0.2")
            roost.ctl("route replace 203.0.113.7 via 198.18.0.2")
            roost.ctl("route del 203.0.113.7")
    assert roost.stats()["neighbours"]["pinned"] == 0
    wait_for(lambda: roost.unaccounted() == 0)


def test_icmp_errors_are_rate_limited(lab):
    roost = lab.start(rest="[icmp]\nerrors_per_second = 1")
    assert lab.left.pings("192.0.2.1")
    wire = Wire(lab.left)
    start = time.monotonic()
    wire.send(*[bytes(Ether(src=host_mac("lan"), dst=router_mac("lan"))
                      / IP(src="192.0.2.2", dst="198.51.100.2", ttl=1) / UDP())] * 500)
    protocols = collections.Counter(frame[23] for frame in wire.collect(0.3))
    assert 50 <= protocols[1] <= 51 + time.monotonic() - start
    assert roost.drops("ttl_expired") == 500


def test_the_appliance_pings(lab):
    roost = lab.start()
    for address in ("192.0.2.2", "2001:db8:2::2", "fe80::ff:fe00:102%lan"):
        assert "2 sent, 2 received" in roost.ctl(f"ping {address} -c 2 -i 0")
    assert "no route" in roost.refuses("ping 203.0.113.7")
    lab.left.sysctl("ipv4.icmp_echo_ignore_all=1")
    assert "no reply" in roost.refuses("ping 192.0.2.2 -c 1 -W 0.1")


def test_offload_on_the_peer_and_a_kernel_address_are_warned_of(lab):
    roost = lab.start('driver = "af_xdp"')
    roost.stop()
    lab.router.ip("address add 192.0.2.77/24 dev lan")
    lab.left.run("ethtool", "-K", "eth0", "tx", "on")
    roost.start()
    assert "192.0.2.77" in roost.log() and "ip addr flush dev lan" in roost.log()
    send_udp(lab.left, "198.51.100.2", 9, [2000, 2001])
    wait_for(lambda: "ethtool -K PEER tx off" in roost.log())
