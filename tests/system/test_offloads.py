"""Peers on a veth leave checksums and segmentation to the device, which on af_packet is Roost."""
import fcntl
import hashlib
import platform
import random
import re
import signal
import socket
import struct
import threading

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.layers.sctp import SCTP, SCTPChunkData

from lab import SOL_PACKET, Sink, Wire, family_of, host_mac, port_config, router_mac, send_udp, wait_for

PEERS = ("198.51.100.2", "2001:db8:2::2")
PACKET_VNET_HDR, UDP_SEGMENT = 15, 103
TCP4, UFO, TCP6 = 1, 3, 4
TUNSETIFF, TAP_WITH_VNET_HEADERS = 0x400454ca, 0x5002


def start(lab, **settings):
    roost = lab.start(**settings).know_the_hosts()
    for host in (lab.left, lab.right):
        host.run("ethtool", "-K", "eth0", "tx", "on", "tso", "on")
    return roost


def transfer(lab, peer, data):
    with lab.right.socket(family_of(peer), socket.SOCK_STREAM) as server:
        server.bind(("", 0))
        server.listen()
        with lab.left.socket(family_of(peer), socket.SOCK_STREAM) as client:
            client.settimeout(30)
            client.connect((peer, server.getsockname()[1]))
            sender = threading.Thread(target=client.sendall, args=[data])
            sender.start()
            with server.accept()[0] as served:
                served.settimeout(30)
                received = served.makefile("rb").read(len(data))
            sender.join()
    return received


@pytest.mark.parametrize("way", ["merged", "cut for the device", "narrow", "two workers"])
def test_tcp_passes_with_the_default_offloads(lab, way):
    roost = start(lab, daemon="workers = [1, 1]" if way == "two workers" else "")
    roost.do("rule add 1 length 1501-65535 drop", "rule add 2 state established,related accept",
             "rule add 3 iif lan accept", "rule add 4 drop")
    if way == "cut for the device":  # The receiver then verifies each checksum.
        lab.router.run("ethtool", "-K", "wan", "tx", "off")
        lab.right.run("ethtool", "-K", "eth0", "rx", "off")
    if way == "narrow":
        roost.do("route add 198.51.100.2 dev wan mtu 1300", "route add 2001:db8:2::2 dev wan mtu 1300")
    data = random.Random(1).randbytes(20_000_000)
    for peer in PEERS:
        assert hashlib.sha1(transfer(lab, peer, data)).digest() == hashlib.sha1(data).digest()
    assert roost.stats()["ports"]["wan"]["tx_packets"] > 2 * len(data) / 1500
    assert roost.json("rule show")[0]["packets"] == roost.drops("truncated") == roost.drops("tx_full") == 0
    assert (roost.drops("too_big") > 0) == (way == "narrow")
    assert "tx off" not in roost.log()
    wait_for(lambda: roost.unaccounted() == 0)


@pytest.mark.parametrize("peer, checksum", [(PEERS[0], "noudpcsum"), (PEERS[0], "udpcsum"), (PEERS[1], "")])
def test_tcp_passes_inside_a_tunnel(lab, peer, checksum):
    roost = start(lab)
    lab.right.run("ethtool", "-K", "eth0", "rx", "off")
    near = "2001:db8:1::2" if ":" in peer else "192.0.2.2"
    for number, (host, remote) in enumerate([(lab.left, peer), (lab.right, near)], 1):
        host.ip(f"link add inner type vxlan id 1 dstport 4789 remote {remote} dev eth0 {checksum}",
                "link set inner up", f"address add 10.0.0.{number}/24 dev inner",
                f"address add fd00::{number}/64 dev inner")
    data = random.Random(4).randbytes(5_000_000)
    for inner in ("10.0.0.2", "fd00::2"):
        assert hashlib.sha1(transfer(lab, inner, data)).digest() == hashlib.sha1(data).digest()
    assert roost.drops("truncated") == 0


@pytest.mark.skipif([int(n) for n in re.findall(r"\d+", platform.release())[:2]] < [6, 2],
                    reason="this Linux cannot hand merged UDP over")
@pytest.mark.parametrize("peer", PEERS)
def test_merged_datagrams_arrive_one_by_one(lab, peer):
    start(lab)
    lab.right.run("ethtool", "-K", "eth0", "rx", "off")
    data = random.Random(2).randbytes(10_001)
    with (lab.right.socket(family_of(peer), socket.SOCK_DGRAM) as sink,
          lab.left.socket(family_of(peer), socket.SOCK_DGRAM) as sender):
        sink.bind(("", 9))
        sink.settimeout(5)
        sender.sendto(b"alone", (peer, 9))
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 999)
        sender.sendto(data, (peer, 9))
        assert sink.recv(9999) == b"alone"
        for at in range(0, len(data), 999):
            assert sink.recv(9999) == data[at:at + 999]


def folded(words):
    total = sum(struct.unpack(f"!{len(words) // 2}H", words))
    return (total - 1) % 0xffff + 1


def unfinished(packet, layer, kind=0, segment=0):
    """As a stack gives it to a device: behind virtio's header, with the sum of the pseudo-header."""
    frame = Ether(bytes(packet))
    inner = frame.getlayer(layer)
    ip, length = inner.underlayer, len(inner)
    addresses = b"".join(socket.inet_pton(family_of(a), a) for a in (ip.src, ip.dst))
    start, offset = len(frame) - length, {TCP: 16, UDP: 6, SCTP: 8}[layer]
    raw = bytearray(bytes(frame))
    seed = folded(addresses + struct.pack("!HH", 6 if layer is TCP else 17, length))
    raw[start + offset:start + offset + 2] = struct.pack("!H", seed)
    return struct.pack("BBHHHH", 1, kind, start + offset + 2, segment, start, offset) + raw


def hand_over(lab, *arguments):
    with lab.left.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sender:
        sender.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
        sender.bind(("eth0", 0))
        sender.send(unfinished(*arguments))


def test_only_what_linux_marks_is_finished(lab):
    start(lab, rest='[[vlan]]\nname = "lan.7"\nport = "lan"\nid = 7')
    lab.right.fall_silent()
    wire = Wire(lab.right)
    ethernet = Ether(src=host_mac("lan"), dst=router_mac("lan"))
    ip = IP(src="192.0.2.2", dst=PEERS[0])
    marked = [(ethernet / ip / UDP(sport=1, dport=9) / (b"odd" * 111), UDP),
              (ethernet / Dot1Q(vlan=7) / ip / TCP(sport=2, flags="A") / b"tagged", TCP),
              (ethernet / ip / SCTP(sport=3) / SCTPChunkData(data=b"four"), SCTP)]
    for packet, layer in marked:
        hand_over(lab, packet, layer)
    wrong = ethernet / ip / UDP(sport=4, dport=9, chksum=0x1234) / b"damaged"
    Wire(lab.left).send(wrong)
    arrived = [bytes(frame[IP].payload) for frame in map(Ether, wire.collect(0.5)) if IP in frame]
    assert arrived == [bytes(packet[IP].payload) for packet in [*(p for p, _ in marked), wrong]]


@pytest.mark.parametrize("cutter", ["Roost", "Linux"])
@pytest.mark.parametrize("kind", [TCP4, TCP6])
def test_segments_are_those_of_a_sender(lab, kind, cutter):
    roost = start(lab)
    lab.right.ip("link add switch up type bridge", "link add narrow up type veth peer name end",
                 "link set eth0 address 02:00:00:00:09:09 master switch", "link set narrow master switch",
                 "link set end up")
    lab.right.run("ethtool", "-K", "narrow", "tx", "off")
    lab.router.run("ethtool", "-K", "wan", "tx", "off" if cutter == "Roost" else "on")
    wait_for(lambda: lab.right.run("bridge", "link").stdout.count("state forwarding") == 2)
    data = random.Random(3).randbytes(4321)

    def packet(number, hops, flags, payload):
        ip = (IP(src="192.0.2.2", dst=PEERS[0], id=(65534 + number) % 65536, ttl=hops) if kind == TCP4
              else IPv6(src="2001:db8:1::2", dst=PEERS[1], hlim=hops))
        return ip / TCP(sport=5, seq=(1000 * number - 1500) % 2**32, flags=flags,
                        options=[("Timestamp", (7, 8))]) / payload

    before, wire = Wire(lab.right), Wire(lab.right, "end")
    hand_over(lab, Ether(src=host_mac("lan"), dst=router_mac("lan")) / packet(0, 64, "FPAC", data),
              TCP, kind, 1000)
    assert [frame[14:] for frame in wire.collect(0.5) if TCP in Ether(frame)] == [
        bytes(packet(n, 63, flags, data[1000 * n:1000 * n + 1000]))
        for n, flags in enumerate(["AC", "A", "A", "A", "FPA"])]
    assert (max(map(len, before.collect())) > 1500) == (cutter == "Linux")
    assert roost.drops("truncated") == 0


def test_a_frame_that_linux_cannot_hand_over_stops_no_other(lab):
    lab.wire_up()
    with lab.router.inside():
        tap = open("/dev/net/tun", "r+b", buffering=0)
    with tap:
        fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", b"tap", TAP_WITH_VNET_HEADERS))
        lab.router.ip(f"link set tap address {router_mac('lan')} up")
        roost = lab.daemon(lab.router).configure(
            port_config("lan", 'interface = "tap"') + port_config("wan", 'interface = "wan"'),
            rest='[[vlan]]\nname = "lan.7"\nport = "lan"\nid = 7').start()
        ethernet = Ether(src=host_mac("lan"), dst=router_mac("lan"))
        ip, sink = IP(src="192.0.2.2", dst=PEERS[0]), Sink(lab.right, 9)
        odd = unfinished(ethernet / ip / UDP(sport=1, dport=9) / bytes(3000), UDP, UFO, 1000)

        def passes(*frames):
            for frame in frames:
                tap.write(frame)
            return sink.collect()

        plain = unfinished(ethernet / ip / UDP(sport=2, dport=9) / b"x", UDP)
        wait_for(lambda: passes(plain) == [2])
        wait_for(lambda: passes(odd) == [] and "has taken up tap anew" in roost.log())
        assert "tx-udp-segmentation off" in roost.log()
        wait_for(lambda: passes(plain) == [2])
        missed = roost.stats()["ports"]["lan"]["rx_missed"]
        tagged = [unfinished(ethernet / Dot1Q(vlan=n) / ip / UDP(sport=n, dport=9), UDP) for n in (7, 8)]
        assert passes(odd, plain, odd, *tagged) == [2, 7]
        assert roost.stats()["ports"]["lan"]["rx_missed"] == missed + 2
        before = roost.stats()["ports"]["lan"]["rx_packets"]
        passes(unfinished(ethernet / ip / TCP(flags="A") / bytes(5000), TCP, TCP4, 1000))
        assert roost.stats()["ports"]["lan"]["rx_packets"] == before + 5


def test_a_frame_that_the_peer_refuses_holds_no_other_back(lab):
    roost, sink = start(lab), Sink(lab.right, 9)
    lab.right.ip("link set eth0 mtu 1280")
    head = Ether(src=host_mac("lan"), dst=router_mac("lan")) / IP(src="192.0.2.2", dst=PEERS[0])
    roost.process.send_signal(signal.SIGSTOP)  # So that they make one burst.
    Wire(lab.left).send(*(head / UDP(sport=n, dport=9) / bytes(n % 2 * 1400) for n in range(1, 9)))
    roost.process.send_signal(signal.SIGCONT)
    assert sink.collect(0.5) == [2, 4, 6, 8] and roost.drops("tx_full") == 4


def test_frames_leave_past_the_queueing_discipline(lab):
    roost, sink = start(lab), Sink(lab.right, 9)
    lab.router.run("tc", "qdisc", "add", "dev", "wan", "root", "pfifo", "limit", "0")
    for peer in PEERS:
        send_udp(lab.left, peer, 9, [7])
        assert sink.collect(0.5) == [7] and transfer(lab, peer, bytes(100_000)) == bytes(100_000)
    assert roost.drops("tx_full") == 0
