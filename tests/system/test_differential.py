"""The same frames go through Roost and through a Linux router, and what comes out is compared."""
import pytest
from scapy.layers.inet import (ICMP, IP, TCP, UDP, IPOption, IPOption_LSRR, IPOption_Router_Alert,
                               IPOption_RR, fragment)
from scapy.layers.inet6 import (ICMPv6DestUnreach, ICMPv6EchoRequest, IPv6, IPv6ExtHdrDestOpt,
                                IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, IPv6ExtHdrRouting)
from scapy.layers.l2 import Ether

from lab import LINKS, Lab, Wire, host_mac, router_mac

ROUTES = ["203.0.113.0/28 via 198.51.100.2", "203.0.113.9 via 198.18.0.2",
          "blackhole 203.0.113.16/28", "unreachable 203.0.113.32/28", "prohibit 203.0.113.48/28",
          "2001:db8:f::/64 via 2001:db8:2::2", "2001:db8:f::9 via 2001:db8:3::2",
          "blackhole 2001:db8:f:1::/64", "unreachable 2001:db8:f:2::/64",
          "prohibit 2001:db8:f:3::/64"]
MTUS = {"alt": 1280}


def frame(packet, to=router_mac("lan")):
    return Ether(src=host_mac("lan"), dst=to) / packet


def v4(dst="203.0.113.1", src="192.0.2.2", **fields):
    return IP(src=src, dst=dst, **fields)


def v6(dst="2001:db8:f::1", src="2001:db8:1::2", **fields):
    return IPv6(src=src, dst=dst, **fields)


def udp(size=20):
    return UDP(sport=1000, dport=2000) / bytes(i % 251 for i in range(size))


# Each case with the number of frames that it brings out.
CASES = {
    "plain": (frame(v4() / udp()), 1),
    "connected": (frame(v4("198.51.100.2") / TCP()), 1),
    "longest match": (frame(v4("203.0.113.9", tos=0xb9) / udp()), 1),
    "padded": (bytes(frame(v4() / udp(0))) + b"\xff" * 18, 1),
    "ttl 2": (frame(v4(ttl=2) / udp()), 1),
    "ttl 1": (frame(v4(ttl=1) / udp()), 1),
    "ttl 0": (frame(v4(ttl=0) / udp(1400)), 1),
    "ttl 1 without a route": (frame(v4("203.0.113.99", ttl=1) / udp()), 1),
    "ttl 1 of an ICMP error": (frame(v4(ttl=1) / ICMP(type=3) / v4() / udp()), 0),
    "ttl 1 of a later fragment": (frame(v4(ttl=1, frag=5, proto=17) / bytes(16)), 0),
    "no route": (frame(v4("203.0.113.99") / udp()), 1),
    "blackhole": (frame(v4("203.0.113.17") / udp()), 0),
    "unreachable": (frame(v4("203.0.113.33") / udp()), 1),
    "prohibit": (frame(v4("203.0.113.49") / udp()), 1),
    "just fits": (frame(v4("203.0.113.9", flags="DF") / udp(1252)), 1),
    "too big": (frame(v4("203.0.113.9", flags="DF") / udp(1472)), 1),
    "fragmented": (frame(v4("203.0.113.9") / udp(1472)), 2),
    "a fragment fragmented": (frame(fragment(v4("203.0.113.9") / udp(4000), 1480)[1]), 2),
    "fragmented with options": (frame(v4("203.0.113.9", options=[
        IPOption(b"\x9e\x04ab"), IPOption(b"\x1e\x04cd")]) / udp(1400)), 2),
    "first fragment": (frame(v4(flags="MF") / udp(24)), 1),
    "router alert": (frame(v4(options=[IPOption_Router_Alert()]) / udp()), 1),
    "malformed option": (frame(v4(options=[IPOption(option=30, length=9)]) / udp()), 1),
    "source route": (frame(v4(options=[IPOption_LSRR(routers=["198.51.100.2"])]) / udp()), 0),
    "bad checksum": (frame(v4(chksum=1) / udp()), 0),
    "bad version": (frame(v4(version=5) / udp()), 0),
    "short header": (frame(v4(ihl=4) / udp()), 0),
    "length beyond the frame": (frame(v4(len=200) / udp()), 0),
    "length within the header": (frame(v4(len=12) / udp()), 0),
    "cut header": (bytes(frame(v4() / udp()))[:25], 0),
    "loopback source": (frame(v4(src="127.0.0.1") / udp()), 0),
    "zero source": (frame(v4(src="0.0.0.0") / udp()), 0),
    "multicast source": (frame(v4(src="224.0.0.9") / udp()), 0),
    "broadcast source": (frame(v4(src="255.255.255.255") / udp()), 0),
    "own source": (frame(v4(src="198.51.100.1") / udp()), 0),
    "loopback destination": (frame(v4("127.0.0.1") / udp()), 0),
    "another MAC": (frame(v4() / udp(), "02:00:00:00:09:09"), 0),
    "broadcast frame": (frame(v4() / udp(), "ff:ff:ff:ff:ff:ff"), 0),
    "broadcast frame with ttl 1": (frame(v4(ttl=1) / udp(), "ff:ff:ff:ff:ff:ff"), 0),
    "echo": (frame(v4("192.0.2.1", ttl=1) / ICMP(id=5, seq=6) / b"odd"), 1),
    "echo to the far port": (frame(v4("198.51.100.1") / ICMP(id=5)), 1),
    "echo with a bad checksum": (frame(v4("192.0.2.1") / ICMP(chksum=1)), 0),
    "closed port": (frame(v4("192.0.2.1") / udp()), 1),
    "unknown protocol": (frame(v4("192.0.2.1", proto=253) / bytes(8)), 1),
    "v6 plain": (frame(v6(tc=0x2e, fl=0x12345) / udp()), 1),
    "v6 connected": (frame(v6("2001:db8:2::2") / TCP()), 1),
    "v6 longest match": (frame(v6("2001:db8:f::9") / udp()), 1),
    "v6 hop limit 1": (frame(v6(hlim=1) / udp(1400)), 1),
    "v6 hop limit 1 of an error": (frame(v6(hlim=1) / ICMPv6DestUnreach() / v6()), 0),
    "v6 no route": (frame(v6("2001:db8:f:9::1") / udp()), 1),
    "v6 blackhole": (frame(v6("2001:db8:f:1::1") / udp()), 0),
    "v6 unreachable": (frame(v6("2001:db8:f:2::1") / udp()), 1),
    "v6 prohibit": (frame(v6("2001:db8:f:3::1") / udp()), 1),
    "v6 too big": (frame(v6("2001:db8:f::9") / udp(1233)), 1),
    "v6 extension headers": (frame(v6() / IPv6ExtHdrHopByHop() / IPv6ExtHdrRouting(type=253)
                                   / IPv6ExtHdrDestOpt() / udp()), 1),
    "v6 fragment": (frame(v6() / IPv6ExtHdrFragment(offset=9, nh=17) / bytes(16)), 1),
    "v6 link-local source": (frame(v6(src="fe80::ff:fe00:102") / udp()), 1),
    "v6 zero source": (frame(v6(src="::") / udp()), 0),
    "v6 loopback source": (frame(v6(src="::1") / udp()), 0),
    "v6 multicast source": (frame(v6(src="ff02::1") / udp()), 0),
    "v6 bad version": (frame(v6(version=4) / udp()), 0),
    "v6 length beyond the frame": (frame(v6(plen=200) / udp()), 0),
    "v6 multicast frame": (frame(v6() / udp(), "33:33:00:00:00:01"), 0),
    "v6 echo": (frame(v6("2001:db8:2::1") / ICMPv6EchoRequest(data=b"odd")), 1),
    "v6 closed port": (frame(v6("2001:db8:1::1") / udp()), 1),
    "v6 unknown protocol": (frame(v6("2001:db8:1::1", nh=253) / bytes(8)), 1),
}

# docs/forwarding.md lists these. Each with what Roost brings out.
DIFFERENCES = {
    "record route": (frame(v4(options=[IPOption_RR(routers=["0.0.0.0"])]) / udp()), 1),
    "169.254 source": (frame(v4(src="169.254.1.1") / udp()), 0),
    "closed TCP port": (frame(v4("192.0.2.1") / TCP()), 1),
    "v6 own source": (frame(v6(src="2001:db8:2::1") / udp()), 0),
    "v6 unknown hop-by-hop option": (frame(v6(nh=0) / b"\x3b\x00\x5e\x04\0\0\0\0"), 1),
}


def normalised(raw):
    """Without what a router picks at random for its own packets; None for link upkeep."""
    packet = Ether(raw)
    if IP in packet:
        if packet[IP].src.endswith(".1") and packet[IP].ttl == 64:
            packet[IP].id = packet[IP].chksum = packet[IP].flags = 0
        return bytes(packet)[:14 + packet[IP].len].hex()
    if IPv6 not in packet or packet[IPv6].hlim == 255 or packet[IPv6].dst.startswith("ff02"):
        return None
    if packet[IPv6].hlim == 64:
        packet[IPv6].fl = 0
    return bytes(packet).hex()


def outputs(lab):
    hosts = dict(zip(LINKS, (lab.left, lab.right, lab.spare)))
    for port, host in hosts.items():
        assert all(host.pings(f"{link}1") for link in LINKS[port])
    assert lab.left.pings("fe80::ff:fe00:101%eth0")
    for host in hosts.values():  # The hosts must not answer what they are sent.
        host.ip("route flush table main", "route del ::/0")
    wires = {port: Wire(host) for port, host in hosts.items()}
    results = {}
    for name, (sent, _) in (CASES | DIFFERENCES).items():
        wires["lan"].send(sent)
        results[name] = [(port, seen) for port, wire in wires.items()
                         for seen in map(normalised, wire.collect(0.05 if port == "lan" else 0))
                         if seen]
    return results


pytestmark = pytest.mark.xdist_group("differential")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    linux, roost = Lab(tmp_path_factory.mktemp("l")), Lab(tmp_path_factory.mktemp("r"))
    try:
        linux.start_linux(MTUS).ip(*(f"route add {route}" for route in ROUTES))
        daemon = roost.start(mtus=MTUS).know_the_hosts()
        daemon.ctl("route load -", input="\n".join(ROUTES))
        yield outputs(linux), outputs(roost)
        assert daemon.unaccounted() == 0
    finally:
        linux.close()
        roost.close()


@pytest.mark.parametrize("name", CASES)
def test_roost_does_what_linux_does(results, name):
    linux, roost = results
    assert roost[name] == linux[name]
    assert len(roost[name]) == CASES[name][1]


@pytest.mark.parametrize("name", DIFFERENCES)
def test_the_listed_differences_are_real(results, name):
    linux, roost = results
    assert roost[name] != linux[name]
    assert len(roost[name]) == DIFFERENCES[name][1]
