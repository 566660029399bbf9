"""Two servers hold one address, behind a route with a path to each."""
import pytest
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6
from scapy.layers.l2 import Ether

from lab import FAR4, FAR6, Wire, host_mac, router_mac

PORTS = range(2000, 2040)
FAMILIES = {
    4: (IP, "192.0.2.2", "192.0.2.77", "203.0.113.7", ICMP(type=3, code=4, nexthopmtu=1300)),
    6: (IPv6, "2001:db8:1::2", "2001:db8:1::77", "2001:db8:f::7", ICMPv6PacketTooBig(mtu=1300))}


def frame(port, packet):
    return Ether(src=host_mac(port), dst=router_mac(port)) / packet


def client_ports(wire, quoted):
    """Those of the flows that have come in, or of the flows that errors quote."""
    found = set()
    for raw in wire.collect(0.2):
        for port in PORTS:
            ends = (9, port) if quoted else (port, 9)
            if b"".join(end.to_bytes(2, "big") for end in ends) in raw[34:]:
                found.add(port)
    return found


@pytest.mark.parametrize("family", [4, 6])
@pytest.mark.parametrize("rules", [False, True])
def test_an_error_reaches_the_server_that_has_the_flow(lab, family, rules):
    roost = lab.start(mtus={"lan": 1300})
    roost.ctl(f"route add {FAR4} nexthop via 198.51.100.2 nexthop via 198.18.0.2")
    roost.ctl(f"route add {FAR6} nexthop via 2001:db8:2::2 nexthop via 2001:db8:3::2")
    if rules:
        roost.ctl("rule add 1 dport 22 drop")
    ip, client, router, server, too_big = FAMILIES[family]
    for host in (lab.right, lab.spare):
        assert host.pings(client)
    left, servers = Wire(lab.left), [Wire(lab.right), Wire(lab.spare)]

    for _ in range(2):  # With rules, the second round goes by learned flows.
        left.send(*(frame("lan", ip(src=client, dst=server) / UDP(sport=port, dport=9))
                    for port in PORTS))
        flows = [client_ports(wire, False) for wire in servers]
    assert all(flows) and sorted([*flows[0], *flows[1]]) == list(PORTS)

    answers = [ip(src=server, dst=client, **({"flags": "DF"} if family == 4 else {}))
               / UDP(sport=9, dport=port) for port in PORTS]
    left.send(*(frame("lan", ip(src=router, dst=server) / too_big / answer) for answer in answers))
    assert [client_ports(wire, True) for wire in servers] == flows

    # These are too big for Roost's own port.
    servers[0].send(*(frame("wan", answer / bytes(1400)) for answer in answers))
    assert [client_ports(wire, True) for wire in servers] == flows
