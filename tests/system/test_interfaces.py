"""A port follows its kernel interface."""
import re
import signal

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether

from lab import LINKS, Sink, Wire, host_mac, port_config, router_mac, send_udp, wait_for

PEERS = ("198.51.100.2", "2001:db8:2::2")
DRIVERS = pytest.mark.parametrize("driver", ['driver = "af_packet"', 'driver = "af_xdp"'])


def port(roost, name):
    return next(found for found in roost.json("port show") if found["name"] == name)


def test_the_mtu_is_followed_down_and_up(lab):
    roost = lab.start('host = "PORT0"', rest='[[vlan]]\nname = "wan.7"\nport = "wan"\nid = 7')
    lab.router.ip("link set wan mtu 1300")
    wait_for(lambda: port(roost, "wan")["mtu"] == port(roost, "wan.7")["mtu"] == 1300)
    assert "mtu 1300" in lab.router.ip("link show wan0")
    lab.right.ip("route add 192.0.2.0/24 via 198.51.100.1 mtu 1300")
    assert lab.left.pings(PEERS[0], "-s1400", "-Mdont")
    lab.right.ip("route del 192.0.2.0/24")
    for peer in PEERS:
        said = lab.left.run("ping", "-c1", "-W2", "-s1400", "-Mdo", peer, check=False).stdout
        assert "mtu=1300" in said.replace(" ", "")
    assert roost.drops("too_big") == 2
    lab.router.ip("link set wan mtu 1000")
    wait_for(lambda: port(roost, "wan")["mtu"] == 1000)
    lab.router.ip("link set wan mtu 9000")
    wait_for(lambda: "an MTU of 9000 needs a restart" in roost.log())
    assert 1500 < port(roost, "wan")["mtu"] < 9000
    assert "2001:db8:2::1" in lab.router.ip("address show wan0")
    lab.left.ip("route flush cache")
    assert lab.left.pings(PEERS[0], "-s1472", "-Mdo")


@DRIVERS
@pytest.mark.parametrize("workers", ["[0]", "[0, 0]"])
def test_an_interface_that_is_made_again_is_taken_up(lab, driver, workers):
    roost = lab.start(f'{driver}\nhost = "PORT0"', daemon=f"workers = {workers}")
    for _ in range(2):
        lab.router.ip("link del wan")
        wait_for(lambda: port(roost, "wan")["link"] == "down")
        assert "No such device" in roost.refuses("port set wan up")
        lab.right = lab.attach("wan", 1400)
        wait_for(lambda: all(lab.left.pings(peer, wait=0.3) for peer in PEERS))
    assert "wan is gone" in roost.log() and port(roost, "wan")["mtu"] == 1400
    lab.router.ip("link set wan address 02:00:00:00:02:77")
    wait_for(lambda: port(roost, "wan")["mac"] == "02:00:00:00:02:77")
    wait_for(lambda: all(host.pings(peer, wait=0.3) for peer in PEERS
                         for host in (lab.left, lab.router)))


def test_an_interface_that_is_down_is_named_and_can_be_brought_up(lab):
    lab.wire_up().router.ip("link set wan down")
    roost = lab.daemon(lab.router).configure(
        "".join(port_config(name, f'interface = "{name}"') for name in LINKS)).start()
    assert "wan is down" in roost.log() and "lan is down" not in roost.log()
    roost.ctl("port set wan up")
    wait_for(lambda: lab.left.pings(PEERS[0], wait=0.3))


@DRIVERS
def test_a_service_tag_is_not_a_vlan(lab, driver):
    roost = lab.start(driver, rest='[[vlan]]\nname = "lan.7"\nport = "lan"\nid = 7')
    lab.left.run("ethtool", "-K", "eth0", "txvlan", "off")
    sink, wire = Sink(lab.right, 9), Wire(lab.left)
    before = roost.drops("unknown_ethertype")
    for source_port, tag in enumerate((Dot1AD(vlan=7), Dot1AD(vlan=0), Dot1AD(vlan=7) / Dot1Q(vlan=7),
                                       Dot1Q(vlan=7)), 2000):
        wire.send(Ether(src=host_mac("lan"), dst=router_mac("lan")) / tag
                  / IP(src="192.0.2.2", dst=PEERS[0]) / UDP(sport=source_port, dport=9))
    assert sink.collect(0.5) == [2003] and roost.drops("unknown_ethertype") == before + 3


@DRIVERS
def test_frames_that_found_no_room_are_counted(lab, driver):
    roost = lab.start(driver)
    assert lab.left.pings(PEERS[0])
    frame = bytes(Ether(src=host_mac("lan"), dst=router_mac("lan"), type=0x9000)) + bytes(50)
    before = roost.stats()["ports"]["lan"]["rx_packets"]
    roost.process.send_signal(signal.SIGSTOP)
    try:
        Wire(lab.left).send(*[frame] * 10_000)
    finally:
        roost.process.send_signal(signal.SIGCONT)

    def seen():
        port = roost.stats()["ports"]["lan"]
        return port["rx_missed"] > 5000 and port["rx_packets"] + port["rx_missed"] - before

    wait_for(lambda: 10_000 <= seen() < 10_020)
    assert re.search(r"port lan:\n(  .*\n)*  rx_good_packets +[1-9]", roost.ctl("stats --driver"))


def test_what_came_while_a_port_was_down_is_not_forwarded(lab):
    roost, sink = lab.start(), Sink(lab.right, 9)
    assert lab.left.pings(PEERS[0])
    roost.ctl("port set lan down")
    send_udp(lab.left, PEERS[0], 9, range(2000, 2050))
    roost.ctl("port set lan up")
    send_udp(lab.left, PEERS[0], 9, [3000])
    assert sink.collect(0.5) == [3000] and roost.drops("link_down") >= 50
    wait_for(lambda: roost.unaccounted() == 0)
