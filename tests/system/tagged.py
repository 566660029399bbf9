"""A VLAN on the port lan, tried with crafted frames, since a kernel may lack 802.1Q."""
import socket

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptSrcLLAddr, IPv6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Raw

from lab import Sink, Wire, host_mac, router_mac, wait_for

VLAN = ('[[vlan]]\nname = "lan.7"\nport = "lan"\nid = 7\n'
        'addresses = ["198.19.7.1/24", "2001:db8:7::77/64"]\n')


def check_vlan(left, right, size, copies=1):
    """One of the copies of each datagram must cross."""
    wire, sink = Wire(left), Sink(right, 9)
    tagged = Ether(src=host_mac("lan"), dst=router_mac("lan")) / Dot1Q(vlan=7)
    question = (Ether(src=host_mac("lan"), dst="33:33:ff:00:00:77") / Dot1Q(vlan=7)
                / IPv6(src="2001:db8:7::2", dst="ff02::1:ff00:77") / ICMPv6ND_NS(tgt="2001:db8:7::77")
                / ICMPv6NDOptSrcLLAddr(lladdr=host_mac("lan")))

    def comes(matches):
        return wait_for(lambda: any(Dot1Q in frame and frame[Dot1Q].vlan == 7 and matches(frame)
                                    for frame in map(Ether, wire.collect())))

    with wire.socket, sink.socket:
        wire.send(question)
        assert comes(lambda frame: ICMPv6ND_NA in frame)
        datagram = IP(src="198.19.7.2", dst="198.51.100.2") / UDP(sport=7, dport=9) / Raw(bytes(size - 28))
        wire.send(*[tagged / datagram] * copies)
        ports = wait_for(sink.collect)
        assert set(ports) == {7} and len(ports) <= copies
        with right.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender:
            for _ in range(copies):
                sender.sendto(bytes(size - 48), ("2001:db8:7::2", 9))
        assert comes(lambda frame: UDP in frame and len(frame) == size + 18)
