"""What Roost leaves in Linux while it is down."""
import socket

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from lab import BUILD, FAR4, FAR6, LINKS, Sink, Wire, port_config, router_mac, send_udp

HOST = 'host = "wan0"'


def start(lab, driver="af_packet"):
    lab.wire_up(linux=True)
    ports = "".join(port_config(port, f'interface = "{port}"\ndriver = "{driver}"', HOST * (port == "wan"))
                    for port in ("lan", "wan"))
    return lab.daemon(lab.router).configure(ports, rest="[kernel]\ntable = 100").start()


def all_of_linux(host):
    """But for the queueing discipline, which other filters may share."""
    return (host.ip("link show", "rule show", "route show table all"), host.run("ip", "-6", "rule").stdout,
            host.run("sysctl", "-ar", r"\.(rp_filter|disable_ipv6)").stdout,
            host.run("tc", "filter", "show", "dev", "lan", "ingress").stdout)


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_a_tap_and_its_routes_outlive_the_daemon(lab, end):
    roost = start(lab)
    lab.router.ip(f"route add {FAR4} via 198.51.100.2 table 100",
                  f"route add {FAR6} via 2001:db8:2::2 table 100",
                  "address add 10.9.0.1/24 dev wan0")
    index = lab.router.ip("link show wan0").split(":")[0]
    getattr(roost, end)()
    assert "NO-CARRIER" in lab.router.ip("link show wan0")
    roost.config.write_text(roost.config.read_text().replace("198.51.100.1/", "198.51.100.3/"))
    roost.start()
    assert [len(roost.json(f"route show {far}")) for far in (FAR4, FAR6)] == [1, 1]
    assert lab.left.pings("2001:db8:f::7") and lab.router.ip("link show wan0").startswith(index + ":")
    held = lab.router.ip("address show dev wan0")
    assert "198.51.100.3/" in held and "10.9.0.1/" in held and "198.51.100.1/" not in held
    assert "Linux holds the address 10.9.0.1/24 on wan0" in roost.log()
    assert "198.51.100.1 " not in lab.router.ip("rule show")


@pytest.mark.parametrize("driver", ["af_packet", "af_xdp"])
def test_nothing_reaches_linux_past_the_rules_whether_the_daemon_runs_or_not(lab, driver):
    roost, own = start(lab, driver), ("198.51.100.1", "2001:db8:2::1")
    sink, senders = Sink(lab.router, 9), {"lan": lab.left, "wan": lab.right}
    for port, host in senders.items():
        host.ip(*(f"neigh replace {link}1 lladdr {router_mac(port)} dev eth0" for link in LINKS[port]))

    def reached():
        for host in senders.values():
            for address in own:
                send_udp(host, address, 9, [1000])
        Wire(lab.right).send(Ether(src="02:00:00:00:00:09", dst="ff:ff:ff:ff:ff:ff")
                             / IP(src="0.0.0.0", dst="255.255.255.255") / UDP(sport=1000, dport=9))
        return len(sink.collect(0.5))

    assert reached() == 5
    roost.ctl("rule add 1 proto udp drop")
    assert reached() == 0
    for end in (roost.stop, roost.kill):
        end()
        assert reached() == 0
        roost.start()


@pytest.mark.parametrize("way", ["start", "command"])
def test_only_what_is_marked_is_removed(lab, way):
    lab.wire_up()
    lab.router.ip("tuntap add theirs mode tap")
    lab.router.sysctl("ipv4.conf.lan.rp_filter=2")
    before = all_of_linux(lab.router)
    ports = port_config("lan", 'interface = "lan"', HOST)
    roost = lab.daemon(lab.router).configure(ports.replace("wan0", "theirs"))
    assert "not Roost's" in roost.fails_to_start()
    roost.configure(ports).start()
    assert all(now != then for now, then in zip(all_of_linux(lab.router), before))

    other = lab.daemon(lab.router).configure(port_config("alt", 'interface = "alt"', HOST))
    assert "another process holds the TAP 'wan0'" in other.fails_to_start()
    refused = lab.router.run(BUILD / "roostd", "--remove-taps", check=False)
    assert refused.returncode == 1 and "another process holds" in refused.stderr
    roost.kill()
    other.configure(port_config("alt", 'interface = "alt"')).start().stop()
    assert "wan0" in lab.router.ip("link show")
    if way == "start":
        for daemon in (roost, other):
            daemon.configure(port_config("lan", 'device = "net_null0,no-rx=1"')).start().stop()
    else:
        assert lab.router.run(BUILD / "roostd", "--remove-taps").stdout == "removed 1 TAP\n"
    assert all_of_linux(lab.router) == before


def test_no_other_user_can_take_a_tap_and_a_reload_brings_a_lost_one_back(lab):
    roost = start(lab)
    assert "user 0" in lab.router.ip("tuntap show")
    lab.router.ip("link del wan0")
    roost.ctl("reload")
    with lab.router.socket(socket.AF_INET, socket.SOCK_DGRAM) as server:
        server.bind(("198.51.100.1", 9))
        server.settimeout(10)
        send_udp(lab.right, "198.51.100.1", 9, [1000])
        assert server.recv(9) == b"x"
