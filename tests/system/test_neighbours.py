import itertools
import socket

import pytest
from scapy.layers.inet6 import ICMPv6ND_NA
from scapy.layers.l2 import ARP, Ether

from lab import FAR4, FAR6, Sink, Wire, host_mac, send_udp, wait_for

QUICK = "[neighbours]\nreachable_ms = 300\ngateway_reachable_ms = 200\nretry_ms = 100\n"
GATEWAYS = pytest.mark.parametrize("prefix, gateway, far", [
    (FAR4, "198.51.100.2", "203.0.113.7"), (FAR6, "2001:db8:2::2", "2001:db8:f::7")])


def neighbour(roost, address):
    return next((entry for entry in roost.json("neigh show") if entry["address"] == address), {})


def silence(host, silent):
    """The host keeps its addresses and its link, and takes no part in ARP or NDP."""
    host.ip(f"link set eth0 arp {'off' if silent else 'on'}")
    for command in ("del 2001:db8:2::2/64 dev eth0", "add 2001:db8:2::2/128 dev lo") if silent else (
            "del 2001:db8:2::2/128 dev lo", "add 2001:db8:2::2/64 dev eth0 nodad"):
        host.ip(f"address {command}")
    host.ip("route replace ::/0 via 2001:db8:2::1 dev eth0 onlink")


def test_the_first_packets_wait_for_the_answer(lab):
    lab.start()
    sink = Sink(lab.right, 9)
    for address in ("198.51.100.2", "2001:db8:2::2"):
        send_udp(lab.left, address, 9, range(2000, 2005))
        assert sorted(sink.collect(0.5)) == list(range(2000, 2005))


@GATEWAYS
def test_a_gateway_falls_silent_and_returns(lab, prefix, gateway, far):
    roost = lab.start(rest=QUICK)
    roost.ctl(f"route add {prefix} via {gateway}")
    assert lab.left.pings(far)
    silence(lab.right, True)
    wait_for(lambda: neighbour(roost, gateway)["state"] == "failed")
    assert "nreachable" in lab.left.run("ping", "-c1", "-W2", far, check=False).stdout
    send_udp(lab.left, far, 9, range(2000, 2300))
    wait_for(lambda: roost.drops("no_neighbour") == 301)
    assert roost.stats()["neighbours"]["held_packets"] == 0
    assert roost.json("route get", far)[0]["prefix"] == prefix
    silence(lab.right, False)
    wait_for(lambda: lab.left.pings(far, wait=0.3))


@GATEWAYS
def test_a_silent_gateway_is_named_and_gives_way_to_a_route_of_its_prefix(lab, prefix, gateway, far):
    roost = lab.start(rest=QUICK)
    spare, source = ("2001:db8:3::2", "2001:db8:1::2") if ":" in far else ("198.18.0.2", "192.0.2.2")
    roost.ctl(f"route add {prefix} via {gateway}")
    roost.ctl(f"route add default via {spare}")
    series = f'roost_gateway_silent{{port="wan",gateway="{gateway}"}} 1'.encode()

    def way():
        answer = roost.json("explain icmp", source, far)
        return answer["drop"] or answer["port"]

    silence(lab.right, True)
    wait_for(lambda: way() == "no_neighbour")
    assert f"warning: port wan: the gateway {gateway} does not answer" in roost.log()
    assert series in roost.request("GET", "/metrics")[1] and not lab.left.pings(far, wait=0.5)
    roost.ctl(f"route add {prefix} via {spare} metric 9")
    for silent, port in ((True, "alt"), (False, "wan"), (True, "alt"), (False, "wan")):
        if (port == "wan") != (way() == "wan"):
            silence(lab.right, silent)
        wait_for(lambda: way() == port and lab.left.pings(far, wait=0.3))
    assert series not in roost.request("GET", "/metrics")[1]


@GATEWAYS
def test_linuxs_permanent_neighbours_come_second_to_static_ones(lab, prefix, gateway, far):
    roost = lab.start('host = "PORT0"', rest=QUICK)
    silence(lab.right, True)
    roost.ctl(f"route add {prefix} via {gateway}")
    sink = Sink(lab.right, 9)

    def becomes(mac):
        wait_for(lambda: neighbour(roost, gateway)["lladdr"] == mac)

    lab.router.ip(f"neigh add {gateway} lladdr {host_mac('wan')} dev wan0 nud permanent",
                  f"neigh add {gateway}7 lladdr {host_mac('wan')} dev wan0 nud stale")
    becomes(host_mac("wan"))
    send_udp(lab.left, far, 9, [2000])
    assert sink.collect(0.5) == [2000] and not neighbour(roost, f"{gateway}7")
    assert "ip neigh del" in roost.refuses("neigh del", gateway)
    roost.ctl(f"neigh add {gateway} lladdr 02:00:00:00:02:55 dev wan")
    becomes("02:00:00:00:02:55")
    roost.ctl("neigh del", gateway)
    becomes(host_mac("wan"))
    lab.router.ip(f"neigh del {gateway} dev wan0")
    becomes(None)


@GATEWAYS
def test_a_gateway_changes_its_mac_without_a_word(lab, prefix, gateway, far):
    roost = lab.start(rest=QUICK)
    roost.ctl(f"route add {prefix} via {gateway}")
    assert lab.left.pings(far)
    lab.right.ip("link set eth0 address 02:00:00:00:02:99")
    wait_for(lambda: neighbour(roost, gateway)["lladdr"] == "02:00:00:00:02:99")
    assert lab.left.pings(far)


def test_multipath_passes_over_a_silent_gateway(lab):
    roost = lab.start(rest=QUICK)
    roost.ctl(f"route add {FAR4} nexthop via 198.51.100.2 nexthop via 198.18.0.2")
    silence(lab.right, True)
    wait_for(lambda: neighbour(roost, "198.51.100.2")["state"] == "failed")
    sink = Sink(lab.spare, 9)
    send_udp(lab.left, "203.0.113.7", 9, range(2000, 2050))
    assert len(sink.collect()) == 50


@pytest.mark.deadline
def test_an_unused_host_ages_out_and_a_static_one_stays(lab):
    roost = lab.start(rest=QUICK)
    roost.ctl("neigh add 198.18.0.2 lladdr 02:00:00:00:09:09 dev alt")
    assert lab.left.pings("198.51.100.2") and not lab.spare.pings("198.18.0.1", wait=0.2)
    assert neighbour(roost, "198.51.100.2")["lladdr"] == host_mac("wan")
    wait_for(lambda: not neighbour(roost, "198.51.100.2"))
    assert "198.18.0.2 dev alt lladdr 02:00:00:00:09:09 permanent" in roost.ctl("neigh show")
    roost.ctl("neigh del 198.18.0.2")
    assert lab.spare.pings("198.18.0.1")
    assert "no neighbour" in roost.refuses("neigh del 198.18.0.77")
    assert "unicast" in roost.refuses("neigh add 198.18.0.2 lladdr 01:00:5e:00:00:01 dev alt")


def test_route_neighbour_and_traffic_in_every_order(lab):
    roost = lab.start()
    silence(lab.right, True)
    sink = Sink(lab.right, 9)
    steps = (lambda: roost.ctl(f"route add {FAR4} via 198.51.100.2"),
             lambda: roost.ctl(f"neigh add 198.51.100.2 lladdr {host_mac('wan')} dev wan"),
             lambda: send_udp(lab.left, "203.0.113.7", 9, [2000]))
    for order in itertools.permutations(steps):
        for step in order:
            step()
        send_udp(lab.left, "203.0.113.7", 9, [2001])
        assert 2001 in sink.collect()
        roost.ctl(f"route del {FAR4}")
        roost.ctl("neigh del 198.51.100.2")


def test_addresses_are_announced_when_a_link_comes_up(lab):
    roost = lab.start()
    roost.ctl("port set lan down")
    wire = Wire(lab.left)
    roost.ctl("port set lan up")
    frames = [Ether(frame) for frame in wire.collect(0.3)]
    assert [(f.psrc, f.pdst) for f in frames if ARP in f] == [("192.0.2.1", "192.0.2.1")]
    assert ("2001:db8:1::1", 1) in [(f.tgt, f.R) for f in frames if ICMPv6ND_NA in f]


def test_a_sweep_evicts_no_gateway_and_starves_nobody(lab):
    roost = lab.start(rest="[neighbours]\ncapacity = 64\n")
    roost.ctl(f"route add {FAR6} via 2001:db8:2::2")
    # The host holds what is swept, and answers for none of it.
    lab.right.ip("route add local 2001:db8:2:0:1::/80 dev lo")
    assert lab.left.pings("2001:db8:f::7")
    sink = Sink(lab.right, 9)
    with lab.left.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender:
        for host in range(20_000):
            sender.sendto(b"x", (f"2001:db8:2:0:1::{host:x}", 7))
            if host % 500 == 0:
                sender.sendto(b"x", ("2001:db8:f::7", 9))
                # A worker that is not scheduled must not let the kernel's ring overflow.
                wait_for(lambda: roost.stats()["ports"]["lan"]["rx_packets"] > host)
                assert roost.stats()["neighbours"]["count"] <= 65
    assert len(sink.collect()) == 40
    assert neighbour(roost, "2001:db8:2::2")["lladdr"] == host_mac("wan")
    assert roost.drops("neighbour_limit") + roost.drops("control_busy") > 10_000
    assert lab.spare.pings("198.18.0.1")
    wait_for(lambda: roost.unaccounted() == 0)
