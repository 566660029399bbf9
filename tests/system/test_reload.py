"""Addresses, VLANs, MTUs, host TAPs and source checks change under traffic."""
import json
import random
import signal

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Dot1Q, Ether

from lab import FAR4, Sink, Stream, Wire, host_mac, router_mac, send_udp, wait_for
from tagged import VLAN, check_vlan
from traffic import connect, listener

LAN = '"192.0.2.1/24"'


def reload(roost, old="", new="", more=""):
    text = roost.config.read_text()
    assert old in text
    roost.config.write_text(text.replace(old, new) + more)
    return roost.json("reload")


def addresses(host, device):
    links = json.loads(host.run("ip", "-j", "address", "show", "dev", device).stdout)
    return {f"{held['local']}/{held['prefixlen']}" for held in links[0]["addr_info"]
            if not held["local"].startswith("fe80")}


def test_an_address_comes_and_goes_with_its_routes_and_gateways(lab):
    roost = lab.start('host = "PORT0"')
    more = LAN + ', "10.1.0.1/24", "2001:db8:a::1/64"'
    lab.left.ip("address add 10.1.0.2/24 dev eth0", "address add 2001:db8:a::2/64 dev eth0 nodad")
    assert reload(roost, LAN, more) == {
        "changed": ["port lan: added the address 10.1.0.1/24",
                    "port lan: added the address 2001:db8:a::1/64"], "needs_restart": [], "warnings": []}
    for subnet in ("10.1.0.", "2001:db8:a::"):
        assert lab.left.pings(subnet + "1") and lab.right.pings(subnet + "2")
    assert {"10.1.0.1/24", "2001:db8:a::1/64"} < addresses(lab.router, "lan0")
    roost.do(f"route add {FAR4} via 10.1.0.2", f"route add {FAR4} via 198.51.100.2 metric 9")

    def way():
        return roost.json("route get 203.0.113.7")[0]["nexthops"][0]["dev"]

    assert way() == "lan"
    reload(roost, more, LAN)
    assert way() == "wan" and roost.stats()["inactive_next_hops"] == 1
    assert roost.json("route show 10.1.0.0/24") == [] and not lab.left.pings("10.1.0.1", wait=0.3)
    assert addresses(lab.router, "lan0") == {"192.0.2.1/24", "2001:db8:1::1/64"}
    reload(roost, LAN, more.replace("/64", "/60"))
    assert way() == "lan" and roost.stats()["inactive_next_hops"] == 0
    reload(roost, "/60", "/64")
    assert "2001:db8:a::1/64" in addresses(lab.router, "lan0")
    assert roost.ctl("reload") == "nothing has changed\n"


def test_other_traffic_loses_no_packet(lab):
    roost = lab.start(daemon="workers = [0, 1]").know_the_hosts()
    roost.do(f"route add {FAR4} via 198.51.100.2", "rule add 1 to self proto udp drop",
             "rule add 2 state established,new accept")
    plain = roost.config.read_text()
    changes = [(LAN, LAN + ', "10.1.0.1/24"'), ("198.51.100.1/24", "198.51.100.1/23"),
               ('interface = "wan"', 'interface = "wan"\nhost = "wan0"\nmtu = 1400'),
               ('interface = "lan"', 'interface = "lan"\nrpf = "strict"')]
    rng, sink = random.Random(1), Sink(lab.right, 9)
    with Stream(lab.left, "203.0.113.7", 9) as four, Stream(lab.left, "2001:db8:2::2", 9) as six:
        for _ in range(25):
            text = plain + rng.choice(["", VLAN, VLAN.replace("id = 7", "id = 8")])
            for change in rng.sample(changes, 2):
                text = text.replace(*change)
            roost.config.write_text(text)
            assert roost.json("reload")["needs_restart"] == []
    assert len(sink.collect(0.5)) == four.sent + six.sent
    wait_for(lambda: roost.unaccounted() == 0)


def test_rules_routes_and_neighbours_find_their_vlan_again(lab):
    roost = lab.start(durable=True)
    assert "vlan lan.7: added as id 7 on lan" in reload(roost, more=VLAN)["changed"]
    check_vlan(lab.left, lab.right, 1500)
    roost.do("rule add 1 iif lan.7 proto udp dport 10 drop",
             "rule add 2 iif lan.7,alt proto udp dport 11 drop",
             f"route add {FAR4} via 198.19.7.2", f"neigh add 198.19.7.2 lladdr {host_mac('lan')}")
    wire = Wire(lab.left)

    def check(tag):
        sinks = {port: Sink(lab.right, port) for port in (9, 10, 11)}
        for port in sinks:
            wire.send(Ether(src=host_mac("lan"), dst=router_mac("lan")) / Dot1Q(vlan=tag)
                      / IP(src="198.19.7.2", dst="198.51.100.2") / UDP(sport=7, dport=port))
        assert [len(sink.collect()) for sink in sinks.values()] == [1, 0, 0]
        lab.left.pings("203.0.113.7", wait=0.1)
        assert [frame[Dot1Q].vlan for frame in map(Ether, wire.collect())
                if IP in frame and frame[IP].dst == "203.0.113.7"] == [tag]
        assert roost.stats()["rules"]["inactive"] == 0
        for sink in sinks.values():
            sink.socket.close()

    check(7)
    for restart in (False, True):
        assert reload(roost, VLAN, "")["changed"] == ["vlan lan.7: removed"]
        if restart:
            roost.stop()
            roost.start()
        assert roost.stats()["rules"]["inactive"] == 2 and "inactive" in roost.ctl("neigh show")
        assert roost.json("route get 203.0.113.7")[0]["prefix"] is None
        assert "unknown port" in roost.refuses("rule add 3 iif lan.7 drop")
        reload(roost, more=VLAN)
        check(7)
    reload(roost, "id = 7", "id = 9")
    check(9)


def test_the_numbers_of_former_vlans_are_reused_unless_a_rule_names_them(lab):
    roost = lab.alone()
    plain = roost.config.read_text()
    for turn in range(4):
        roost.config.write_text(plain + "".join(
            f'[[vlan]]\nname = "v{turn}-{tag}"\nport = "lan"\nid = {500 * turn + tag}\n'
            for tag in range(1, 501)))
        roost.ctl("reload")
        roost.ctl(f"rule add {turn + 1} iif v{turn}-1 drop")
    assert [rule["iif"] for rule in roost.json("rule show")] == [f"v{turn}-1" for turn in range(4)]
    assert roost.stats()["rules"]["inactive"] == 3 and len(roost.json("port show")) == 502


def test_to_self_follows_the_addresses_for_a_learned_flow(lab):
    roost = lab.start()
    roost.do(f"route add {FAR4} via 198.51.100.2", "rule add 1 to self proto udp drop")
    sink = Sink(lab.right, 9)
    wait_for(lambda: send_udp(lab.left, "203.0.113.7", 9, [5]) or roost.stats()["flows"]["ipv4"]["hits"])
    reload(roost, LAN, LAN + ', "203.0.113.7/32"')
    sink.collect()
    wait_for(lambda: send_udp(lab.left, "203.0.113.7", 9, [5]) or roost.drops("rule_drop") > 5)
    reload(roost, ', "203.0.113.7/32"', "")
    send_udp(lab.left, "203.0.113.7", 9, [5])
    assert sink.collect() == [5]


def test_an_mtu_a_source_check_and_a_tap_change(lab):
    roost = lab.start()
    wan = 'interface = "wan"'
    roost.config.write_text(roost.config.read_text().replace(
        wan, wan + '\nmtu = 1300\nrpf = "strict"\nhost = "wan0"'))
    roost.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "reloaded" in roost.log())
    assert "changed port wan: mtu 1300" in roost.log() and "mtu 1300" in lab.router.ip("link show wan0")
    assert "1300" in lab.left.run("ping", "-c1", "-s1400", "-Mdo", "198.51.100.2", check=False).stdout
    assert not lab.right.pings("192.0.2.2", "-I", "203.0.113.7", wait=0.2) and roost.drops("rpf") == 1
    with listener(lab.router, "198.51.100.1", 80):
        connect(lab.right, "198.51.100.1", 80).close()
    reload(roost, 'mtu = 1300\nrpf = "strict"\nhost = "wan0"', "")
    assert "wan0" not in lab.router.ip("link show") and ": roost" not in lab.router.ip("link show")
    assert lab.right.pings("192.0.2.2", "-s1472", "-Mdo")


@pytest.mark.parametrize("fault, message", [
    ("bogus = 1", "unknown key 'bogus'"),
    ("mtu = 1600", "ip link set alt mtu 1600"),
    ('[[vlan]]\nname = "v"\nport = "lan"\nid = 2\nhost = "taken"', "not Roost's"),
    ('[[vlan]]\nname = "v"\nport = "nowhere"\nid = 2', "no [[port]] is named")])
def test_a_bad_config_is_refused_whole(lab, fault, message):
    roost = lab.start(rest="[flows]\ncapacity = 100")
    lab.router.ip("tuntap add taken mode tap")
    before, links = roost.json("port show"), lab.router.ip("link show")
    text = roost.config.read_text().replace("= 100", "= 200").replace(
        LAN, LAN + ', "10.1.0.1/24"').replace('interface = "lan"', 'interface = "lan"\nhost = "lan0"')
    roost.config.write_text(text + fault)
    error = roost.refuses("reload")
    line = int(error.split("roostd.toml:")[1].split(":")[0])
    assert message in error and line > text.count("\n")
    assert roost.json("port show") == before and lab.router.ip("link show") == links
    assert roost.stats()["flows"]["ipv4"]["capacity"] == 100


def test_what_needs_a_restart_is_named_and_left(lab):
    roost = lab.alone()
    text = roost.config.read_text()
    roost.config.write_text(text.replace("net_null1", "net_null7").replace("198.51.100.1", "198.51.100.9")
                            .replace('no-rx=1"', 'no-rx=1"\nmtu = 9000', 1).replace(LAN, '"192.0.2.9/24"'))
    assert roost.ctl("reload").splitlines() == [
        "changed port lan: removed the address 192.0.2.1/24",
        "changed port lan: added the address 192.0.2.9/24",
        "the change of 'mtu' of port lan to more than 1920 needs a restart",
        "the change of port wan needs a restart"]
    assert [(port["mtu"], port["addresses"][0]) for port in roost.json("port show")] == [
        (1500, "192.0.2.9/24"), (1500, "198.51.100.1/24")]
    roost.config.write_text(text.split('[[port]]\nname = "wan"')[0].replace(LAN, '"198.51.100.1/24"'))
    assert "both lan and wan would have the address 198.51.100.1" in roost.refuses("reload")
