"""Frames between the hosts on lan and wan, built quickly. scapy takes a millisecond for each."""
import socket
import struct

from scapy.utils import checksum

from lab import LINKS, host_mac, router_mac

TCP, UDP, GRE = 6, 17, 47
FLAGS = {"F": 1, "S": 2, "R": 4, "P": 8, "A": 16, "U": 32, "E": 64, "C": 128}


def packed(address):
    return socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)


class Direction:
    """From the host on one port to the host on the other."""

    def __init__(self, port, six, source=None, destination=None):
        self.port, self.six = port, six
        self.other = "wan" if port == "lan" else "lan"
        self.source = source or f"{LINKS[port][six]}2"
        self.destination = destination or f"{LINKS[self.other][six]}2"
        self.addresses = packed(self.source) + packed(self.destination)
        self.icmp_number = 58 if six else 1

    def back(self):
        return Direction(self.other, self.six, self.destination, self.source)

    def ip(self, protocol, payload, ttl=64, identification=0, fragment=0, dscp=0):
        if self.six:
            return struct.pack("!IHBB", 6 << 28 | dscp << 22, len(payload), protocol,
                               ttl) + self.addresses + payload
        head = struct.pack("!BBHHHBB", 0x45, dscp << 2, 20 + len(payload), identification, fragment, ttl,
                           protocol)
        return head + struct.pack("!H", checksum(head + self.addresses)) + self.addresses + payload

    def summed(self, protocol, segment, at, **fields):
        pseudo = self.addresses + struct.pack("!HH", protocol, len(segment)) if protocol != 1 else b""
        total = struct.pack("!H", checksum(pseudo + segment) or 0xffff)
        return self.ip(protocol, segment[:at] + total + segment[at + 2:], **fields)

    def udp(self, sport, dport, data=b"", **fields):
        return self.summed(UDP, struct.pack("!4H", sport, dport, 8 + len(data), 0) + data, 6, **fields)

    def tcp(self, sport, dport, flags, data=b"", seq=None, ack=None, **fields):
        """Whatever the flags, the numbers are by default those that the other end expects."""
        bits = sum(FLAGS[letter] for letter in flags)
        head = struct.pack("!HHIIBBHI", sport, dport, seq or (1000 if bits & 3 else 1001),
                           ack or 1001 * (bits & 20 == 16), 0x50, bits, 60_000, 0)
        return self.summed(TCP, head + data, 16, **fields)

    def icmp(self, kind, identifier=0, body=b"", code=0, **fields):
        return self.summed(self.icmp_number, struct.pack("!BBHHH", kind, code, 0, identifier, 0) + body, 2,
                           **fields)

    def echo(self, identifier, reply=False):
        return self.icmp(((8, 0), (128, 129))[self.six][reply], identifier)

    def error(self, quoted):
        return self.icmp(1 if self.six else 3, body=quoted[:48 if self.six else 28], code=3)

    def fragments(self, packet, identification, size=512, **fields):
        protocol, payload = (packet[6], packet[40:]) if self.six else (packet[9], packet[20:])
        for at in range(0, len(payload), size):
            more, piece = at + size < len(payload), payload[at:at + size]
            if self.six:
                yield self.ip(44, struct.pack("!BBHI", protocol, 0, at | more, identification) + piece,
                              **fields)
            else:
                yield self.ip(protocol, piece, identification=identification, fragment=at // 8 | more << 13,
                              **fields)

    def frame(self, packet):
        macs = bytes.fromhex((router_mac(self.port) + host_mac(self.port)).replace(":", ""))
        return macs + (b"\x86\xdd" if self.six else b"\x08\x00") + packet

    def endpoints(self, sport, dport):
        shape = "[{}]:{}" if self.six else "{}:{}"
        return shape.format(self.source, sport), shape.format(self.destination, dport)


def is_upkeep(frame):
    """ARP, and IPv6's messages about the link."""
    return frame[12:14] == b"\x08\x06" or frame[0] == 0x33 or (frame[12] == 0x86 and frame[21] == 255)
