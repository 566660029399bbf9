"""Nothing reaches Linux, or leaves it, past the rules."""
import pytest

from lab import LINKS, Sink, Wire, host_mac, port_config, send_udp, wait_for
from packets import Direction, is_upkeep

both_families = pytest.mark.parametrize("six", [False, True])


def test_linux_is_shut_out_of_a_borrowed_interface_that_it_does_not_use(lab):
    lab.wire_up(linux=True)
    lab.router.ip("address add 10.9.9.9/32 dev lo", "address add 2001:db8:9::9/128 dev lo",
                  "address add 198.18.0.77/24 dev alt")
    roost = lab.daemon(lab.router).configure(
        "".join(port_config(port, f'interface = "{port}"') for port in LINKS))
    roost.start().ctl("rule add 1 drop")
    sink = Sink(lab.router, 9)

    def reached(host, port):
        for way in (Direction(port, False, destination="10.9.9.9"),
                    Direction(port, True, destination="2001:db8:9::9")):
            Wire(host).send(way.frame(way.udp(1000 + way.six, 9)))
        return sorted(sink.collect())
    assert reached(lab.left, "lan") == []
    assert reached(lab.spare, "alt") == [1000, 1001] and "holds the address 198.18.0.77" in roost.log()

    lab.router.ip("link del lan")
    anew = lab.attach("lan", 1500)
    wait_for(lambda: "taken up lan anew" in roost.log())
    assert reached(anew, "lan") == []
    roost.kill()
    assert reached(anew, "lan") == []


@pytest.fixture
def tunnel(lab):
    """A host behind an interface that only Linux has."""
    lab.start('host = "PORT0"', daemon="workers = [1, 1]")
    far = lab.host()
    lab.router.ip(f"link add vpn up type veth peer name eth0 netns {far.name}")
    lab.router.sysctl("ipv6.conf.vpn.disable_ipv6=0", "ipv4.ip_forward=1", "ipv6.conf.all.forwarding=1")
    lab.router.ip("address add 10.8.0.1/24 dev vpn", "address add fd08::1/64 dev vpn nodad",
                  "route add 203.0.113.0/24 via 198.51.100.2", "route add 2001:db8:f::/48 via 2001:db8:2::2")
    far.ip("link set eth0 up", "address add 10.8.0.2/24 dev eth0", "address add fd08::2/64 dev eth0 nodad",
           "route add default via 10.8.0.1", "route add ::/0 via fd08::1")
    far.run("ethtool", "-K", "eth0", "tx", "off")
    return far


@both_families
def test_what_linux_forwards_meets_the_rules_and_keeps_its_way(lab, tunnel, six):
    roost, target = lab.roost, ("203.0.113.7", "2001:db8:f::7")[six]
    roost.do("rule add 1 iif lan,wan,alt accept", "rule add 2 oif wan dport 9 state new accept log",
             "rule add 3 dport 10 reject", "rule add 4 drop")
    sinks, wire = [Sink(lab.right, port) for port in (9, 11)], Wire(lab.right)
    for port in (11, 9):
        send_udp(tunnel, target, port, [1000, 1001])
    assert sorted(sinks[0].expect(2)) == [1000, 1001] and sinks[1].collect() == []
    assert {frame[21 if six else 22] for frame in wire.collect() if not is_upkeep(frame)} == {63}
    assert roost.drops("rule_drop") == 2 and len(roost.json("conn show proto udp")) == 2
    wait_for(lambda: "iif host" in roost.log())

    with tunnel.socket(10 if six else 2, 2) as client, pytest.raises(OSError) as told:
        client.settimeout(5)
        client.connect((target, 10))
        client.send(b"x")
        client.recv(1)
    assert not isinstance(told.value, TimeoutError)
    assert lab.router.pings(f"{LINKS['wan'][six]}2")  # Its own packets pass no rules.
    wait_for(lambda: roost.unaccounted() == 0)


def test_local_is_all_that_the_appliance_takes_and_a_broadcast_stays_on_its_link(lab):
    roost = lab.start('host = "PORT0"').know_the_hosts()
    sink, beyond = Sink(lab.router, 9), Sink(lab.right, 9)

    def reached(port, destination, mac=None):
        way = Direction(port, ":" in destination, destination=destination)
        frame = way.frame(way.udp(1000, 9))
        Wire(lab.left if port == "lan" else lab.right).send(bytes.fromhex(mac) + frame[6:] if mac else frame)
        return sink.collect(0.1) == [1000]
    ways = [("192.0.2.1",), ("2001:db8:1::1",), ("192.0.2.255", "ff" * 6), ("255.255.255.255", "ff" * 6),
            ("ff02::1", "333300000001")]
    assert [way for way in ways if not reached("lan", *way)] == []
    assert not reached("wan", "192.0.2.255") and roost.drops("broadcast") == 1
    roost.ctl("rule add 1 local drop")
    ways.append(("224.0.0.1", "01005e000001"))
    assert not any(reached("lan", *way) for way in ways) and roost.drops("rule_drop") == len(ways)
    send_udp(lab.left, "198.51.100.2", 9, [7])
    assert beyond.expect(1) == [7]
    assert roost.json("explain udp 192.0.2.2:1 192.0.2.255:9 iif lan")["rule"] == 1


@pytest.mark.parametrize("route", [
    "10.9.0.0/16 dev vpn", "10.9.0.0/16 via 198.51.100.2 dev vpn onlink", "throw 10.9.0.0/16",
    "10.9.0.0/16 tos 8 via 198.18.0.2", "2001:db8:9::/48 dev vpn", "throw 2001:db8:9::/48",
    "2001:db8:9::/48 from 2001:db8:1::/64 via 2001:db8:3::2",
    "2001:db8:9::/48 nexthop via fe80::1 dev vpn nexthop via fe80::2 dev vpn"])
def test_a_mirrored_route_that_cannot_be_followed_is_unreachable(lab, route):
    roost = lab.start('host = "PORT0"', rest="[kernel]\ntable = 100")
    lab.router.ip("link add vpn up type veth peer name far", "link set far up")
    lab.router.sysctl("ipv6.conf.vpn.disable_ipv6=0")
    lab.router.ip("address add 10.8.0.1/24 dev vpn", "route add table 100 default via 198.51.100.2",
                  "route add table 100 ::/0 via 2001:db8:2::2")
    address = "2001:db8:9::1" if "::" in route else "10.9.0.1"

    def becomes(kind):
        wait_for(lambda: roost.json("route get", address)[0]["type"] == kind
                 and roost.stats()["kernel"]["skipped"] == (kind == "unreachable"))
    becomes("unicast")
    lab.router.ip(f"route add table 100 {route}")
    becomes("unreachable")
    roost.stop()
    roost.start()
    becomes("unreachable")
    lab.router.ip(f"route del table 100 {route}")
    becomes("unicast")


def test_the_last_path_that_is_left_may_be_one_that_cannot_be_followed(lab):
    roost = lab.start('host = "PORT0"', rest="[kernel]\ntable = 100")
    lab.router.ip("link add vpn up type veth peer name far", "link set far up")
    lab.router.sysctl("ipv6.conf.vpn.disable_ipv6=0")
    for change, kind in (("add table 100 2001:db8:9::/48 nexthop via 2001:db8:2::2 "
                          "nexthop via fe80::1 dev vpn",
                          "unicast"), ("del table 100 2001:db8:9::/48 via 2001:db8:2::2", "unreachable")):
        lab.router.ip(f"route {change}")
        wait_for(lambda: [one["type"] for one in roost.json("route show --tag kernel")] == [kind])


def test_a_full_table_does_not_silence_the_appliance(lab):
    roost = lab.start('host = "PORT0"', rest="[connections]\ncapacity = 1").know_the_hosts()
    roost.do("rule add 1 local accept notrack", "rule add 2 state new,established accept")
    way = Direction("lan", False)
    lab.right.fall_silent()
    for host, direction, ports, flags in ((lab.left, way, (5, 80), "S"),
                                          (lab.right, way.back(), (80, 5), "SA"),
                                          (lab.left, way, (5, 80), "A")):
        lab.left.fall_silent()
        sent = roost.stats()["ports"][direction.other]["tx_packets"]
        Wire(host).send(direction.frame(direction.tcp(*ports, flags)))
        wait_for(lambda: roost.stats()["ports"][direction.other]["tx_packets"] > sent)
    wait_for(lambda: [one["tcp_state"] for one in roost.json("conn show")] == ["established"])

    lab.router.ip(f"neigh replace 192.0.2.2 lladdr {host_mac('lan')} dev lan0")
    wire = Wire(lab.left)
    with lab.router.socket(2, 3, 112) as vrrp:
        vrrp.setsockopt(1, 25, b"lan0")
        vrrp.sendto(b"advert", ("224.0.0.18", 0))
    send_udp(lab.router, "192.0.2.2", 9, [1000])
    assert {frame[23] for frame in wire.collect(0.3) if frame[12:14] == b"\x08\x00"} >= {112, 17}
    assert roost.stats()["connections"]["refused"] >= 2 and roost.drops("connection_limit") == 0
