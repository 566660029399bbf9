"""Frames from a file go through the appliance into another file."""
import collections
import random

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Dot1AD, Dot1Q, Ether
from scapy.utils import checksum, rdpcap

from file_ports import forwarded, through
from lab import DATA, host_mac, needs_data, router_mac
from packets import Direction

TO_ROUTER = Ether(src=host_mac("lan"), dst=router_mac("lan"))


def one_hop_on(packet):
    packet = bytearray(packet)
    if packet[0] >> 4 == 6:
        packet[7] -= 1
        return bytes(packet[:40 + int.from_bytes(packet[4:6], "big")])
    packet[8] -= 1
    packet[10:12] = bytes(2)
    packet[10:12] = checksum(bytes(packet[:4 * (packet[0] & 15)])).to_bytes(2, "big")
    return bytes(packet[:int.from_bytes(packet[2:4], "big")])


def test_every_identification_leaves_with_the_right_checksum(lab):
    template = bytearray(bytes(TO_ROUTER / IP(src="192.0.2.2", dst="203.0.113.1") / UDP()))
    frames = []
    for identification in range(65536):
        template[18:20], template[24:26] = identification.to_bytes(2, "big"), bytes(2)
        template[24:26] = (checksum(bytes(template[14:34])) or 0xffff).to_bytes(2, "big")
        frames.append(bytes(template))
    _, wan, _ = through(lab, frames)
    assert forwarded(wan) == [one_hop_on(frame[14:]) for frame in frames]


def test_vlans_are_separate_interfaces(lab):
    vlans = "".join(f'[[vlan]]\nname = "{port}.{tag}"\nport = "{port}"\nid = {tag}\n'
                    f'addresses = ["10.0.{tag}.1/24"]\n'
                    for port, tag in (("lan", 7), ("lan", 8), ("wan", 9)))
    packet = IP(src="10.0.7.2", dst="10.0.9.2") / UDP(sport=1, dport=2)
    lan, wan, stats = through(lab, [
        TO_ROUTER / Dot1Q(vlan=7) / packet,
        TO_ROUTER / Dot1Q(vlan=8) / packet,
        TO_ROUTER / Dot1Q(vlan=0, prio=5) / packet,
        TO_ROUTER / Dot1Q(vlan=9) / packet,
        TO_ROUTER / Dot1AD(vlan=7) / Dot1Q(vlan=7) / packet,
        TO_ROUTER / Dot1Q(vlan=8) / ARP(hwsrc=host_mac("lan"), psrc="10.0.8.2", pdst="10.0.7.1"),
        TO_ROUTER / Dot1Q(vlan=7) / ARP(hwsrc=host_mac("lan"), psrc="10.0.7.2", pdst="10.0.7.1"),
        TO_ROUTER / Dot1Q(vlan=7) / IP(src="10.0.7.2", dst="10.0.9.1") / ICMP(),
    ], [f"neigh add 10.0.9.2 lladdr {host_mac('wan')} dev wan.9", "rule add 1 iif lan.8 drop"],
        vlans)
    assert forwarded(wan) == [b"\x00\x09\x08\x00" + one_hop_on(bytes(packet))] * 2
    answers = [Ether(frame) for frame in lan if frame[:6].hex(":") == host_mac("lan")]
    assert [(answer.vlan, ARP in answer) for answer in answers[:2]] == [(7, True), (7, False)]
    assert [stats["drops"][reason] for reason in ("rule_drop", "unknown_vlan", "unknown_ethertype")
            ] == [1, 1, 1]


def test_a_mix_of_ways_out_keeps_each_ones_order(lab):
    """Plain packets, fragmented ones, a VLAN, the other port and IPv6 share bursts."""
    generator = random.Random(1)
    ways = {"wan": "203.0.113.1", "vlan": "203.0.113.2", "lan": "203.0.113.3", "v6": "2001:db8:f::1"}
    sent = [(generator.choice([*ways, "wan", "wan"]), generator.choice([8, 8, 8, 1800]), number)
            for number in range(600)]
    lan, wan, stats = through(lab, [
        TO_ROUTER / (IPv6(src="2001:db8:1::2", dst=ways[way]) / UDP(sport=number) if way == "v6" else
                     IP(src="192.0.2.2", dst=ways[way]) / UDP(sport=number) / bytes(size))
        for way, size, number in sent
    ], [f"neigh add 10.0.9.2 lladdr {host_mac('wan')} dev wan.9",
        f"neigh add 192.0.2.9 lladdr {host_mac('wan')} dev lan",
        "route add 203.0.113.2 via 10.0.9.2", "route add 203.0.113.3 via 192.0.2.9"],
        '[[vlan]]\nname = "wan.9"\nport = "wan"\nid = 9\naddresses = ["10.0.9.1/24"]\n')
    left = {way: [] for way in ways}
    for port, frames in (("lan", lan), ("wan", wan)):
        for frame in map(Ether, frames):
            if frame.dst == host_mac("wan") and UDP in frame:
                way = "vlan" if Dot1Q in frame else "v6" if IPv6 in frame else port
                left[way].append(frame[UDP].sport)
    assert left == {way: [number for own, _, number in sent if own == way] for way in ways}
    assert stats["local"]["fragmented"] == sum(size > 8 and way != "v6" for way, size, _ in sent)


def test_what_a_router_must_not_forward_is_a_named_drop(lab):
    cases = [("192.0.2.2", "198.51.100.255", "broadcast"), ("192.0.2.2", "224.0.0.5", "multicast"),
             ("192.0.2.2", "255.255.255.255", "broadcast"), ("192.0.2.2", "0.1.2.3", "martian"),
             ("192.0.2.255", "203.0.113.1", "martian"), ("192.0.2.2", "169.254.0.9", "link_local"),
             ("2001:db8:1::2", "fe80::9", "link_local"), ("2001:db8:1::2", "ff0e::9", "multicast"),
             ("2001:db8:1::2", "::1", "martian")]
    frames = [TO_ROUTER / (IPv6 if ":" in source else IP)(src=source, dst=destination) / UDP()
              for source, destination, _ in cases]
    frames += [b"short", TO_ROUTER / IP(src="192.0.2.2", dst="203.0.113.1") / bytes(9000)]
    _, wan, stats = through(lab, frames)
    reasons = [reason for _, _, reason in cases] + ["bad_frame", "frame_too_long"]
    assert forwarded(wan) == []
    assert ({reason: count for reason, count in stats["drops"].items() if count}
            == {reason: reasons.count(reason) for reason in reasons})


def test_mangled_frames_are_all_accounted_for(lab):
    generator = random.Random(1)
    seeds = [bytes(TO_ROUTER / packet) for packet in (
        IP(src="192.0.2.2", dst="192.0.2.1") / ICMP(), ARP(psrc="192.0.2.2", pdst="192.0.2.1"),
        IPv6(src="2001:db8:1::2", dst="2001:db8:1::1", nh=44) / bytes(32),
        IPv6(src="2001:db8:1::2", dst="2001:db8:f::1", nh=0) / bytes(32))]
    frames = []
    for _ in range(20_000):
        frame = bytearray(generator.choice(seeds))
        for _ in range(generator.randrange(4)):
            frame[generator.randrange(12, len(frame))] = generator.randrange(256)
        frames.append(bytes(frame[:generator.randrange(10, 2 * len(frame))]))
    *_, stats = through(lab, frames, ["rule add 1 dport 1 reject"])
    assert sum(count > 0 for count in stats["drops"].values()) >= 8


@needs_data
@pytest.mark.parametrize("name", [
    "IcmpPackets.pcap", "IcmpV6_NeighAdvSoli.pcap", "QinQ_802.1_AD.pcapng", "VlanPackets.pcap",
    "four_ipv6_http_streams.pcap", "ip4_fragments.pcap", "ip6_fragments.pcap", "ipv4-options.pcap",
    "ipv6.pcapng", "ipv6_options.pcap", "nanosecs_big_endian.pcap", "sll2.pcap"])
def test_real_packets_leave_unchanged_but_for_their_hop_limit(lab, name):
    frames, expected = [], []
    for captured in rdpcap(str(DATA / "pcap" / name)):
        ip = next((layer for layer in captured.iterpayloads() if type(layer) in (IP, IPv6)), None)
        if ip is None:
            frames.append(bytes(TO_ROUTER)[:12] + bytes(captured)[12:])
            continue
        raw, is_v6 = bytes(ip), ip.version == 6
        frames.append(bytes(TO_ROUTER)[:12] + (b"\x86\xdd" if is_v6 else b"\x08\x00") + raw)
        size = 40 + ip.plen if is_v6 else ip.len
        scoped = any(address.startswith(("fe80", "ff", "127.", "224.", "239.", "255.", "0.0."))
                     or address in ("::", "::1") for address in (ip.src, ip.dst))
        sound = is_v6 or (checksum(raw[:4 * ip.ihl]) == 0
                          and not any(option.option in (3, 9) for option in ip.options))
        if sound and not scoped and size <= min(len(raw), 1500) and raw[7 if is_v6 else 8] > 1:
            expected.append(one_hop_on(raw))
    _, wan, _ = through(lab, frames, ["rule add 1 dport 80 accept"],
                        "[icmp]\nerrors_per_second = 0\n")
    # A worker sends each burst's IPv4 before its IPv6.
    assert sorted(forwarded(wan)) == sorted(expected)


def mixed_traffic(count):
    """Frames of a few flows, each with what must become of it: a reason for a drop, or None."""
    draw, kinds = random.Random(5), []
    for source, destination, version in (("192.0.2.2", "203.0.113.1", IP),
                                         ("2001:db8:1::2", "2001:db8:f::1", IPv6)):
        ip = version(src=source, dst=destination)
        expired = version(src=source, dst=destination, **{"ttl" if version is IP else "hlim": 1})
        kinds += [(TO_ROUTER / ip / UDP(sport=port, dport=9), None) for port in range(1, 9)]
        kinds += [(TO_ROUTER / ip / TCP(dport=80, flags="A"), None),
                  (TO_ROUTER / ip / TCP(dport=80, flags="R"), "rule_drop"),
                  (TO_ROUTER / ip / UDP(sport=1, dport=22), "rule_drop"),
                  (TO_ROUTER / ip / UDP(sport=7, dport=7), "flow_drop"),
                  (TO_ROUTER / Dot1Q(vlan=0) / ip / UDP(sport=1, dport=9), None),
                  (TO_ROUTER / expired / UDP(sport=1, dport=9), "ttl_expired"),
                  (Ether(src=host_mac("lan"), dst="ff:ff:ff:ff:ff:ff") / ip / UDP(), "broadcast")]
    four = {"src": "192.0.2.2", "dst": "203.0.113.1"}
    kinds += [(TO_ROUTER / IP(**four, chksum=1) / UDP(), "bad_checksum"),
              (TO_ROUTER / IP(src="127.0.0.1", dst="203.0.113.1") / UDP(), "martian"),
              (TO_ROUTER / IP(**four, options=b"\1\1\1\1") / UDP(sport=1, dport=9), None),
              (TO_ROUTER / IP(**four, options=b"\1\1\1\1") / UDP(sport=1, dport=22), "rule_drop"),
              (TO_ROUTER / IP(**four, frag=9, proto=17) / b"\0\1\0\x16....", None),
              (TO_ROUTER / IP(**four, flags="MF", proto=6) / b"\0\1", "hidden_header"),
              (TO_ROUTER / IP(**four) / ICMP(), None)]
    kinds = [(bytes(frame), fate) for frame, fate in kinds]
    return [(frame + bytes(draw.choice((0, 0, 6))), fate)
            for frame, fate in draw.choices(kinds, k=count)]


@pytest.mark.parametrize("vectors, tags", [("portable", "true"), ("best", "true"),
                                           ("best", "false")])
def test_in_full_bursts_of_every_kind_each_packet_keeps_its_fate_and_place(lab, vectors, tags):
    traffic = mixed_traffic(60_000)
    _, wan, stats = through(
        lab, [frame for frame, _ in traffic],
        ["rule add 1 dport 22 drop", "rule add 2 proto tcp tcp-flags rst/rst drop",
         "flow add udp 192.0.2.2:7 203.0.113.1:7 drop",
         "flow add udp [2001:db8:1::2]:7 [2001:db8:f::1]:7 drop"],
        f"[flows]\ntags = {tags}\n[icmp]\nerrors_per_second = 0\n", f'vectors = "{vectors}"')
    passing = [one_hop_on(frame[18 if frame[12:14] == b"\x81\0" else 14:])
               for frame, fate in traffic if fate is None]
    for version in (4, 6):
        assert ([packet for packet in forwarded(wan) if packet[0] >> 4 == version]
                == [packet for packet in passing if packet[0] >> 4 == version])
    assert ({reason: count for reason, count in stats["drops"].items() if count}
            == collections.Counter(fate for _, fate in traffic if fate))
    assert stats["ports"]["wan"]["tx_bytes"] == sum(map(len, wan))
    assert stats["ports"]["lan"]["rx_bytes"] == sum(len(frame) for frame, _ in traffic)


@pytest.mark.parametrize("six", [False, True])
def test_a_burst_for_one_gateway_leaves_out_only_its_odd_packet(lab, six):
    """That is spent or too large, in each place of a burst. Bursts with none lie between."""
    way, frames, passing = Direction("lan", six, destination=("203.0.113.1", "2001:db8:f::1")[six]), [], []
    for number in range(32 * 32 * 3):
        is_odd, kind = number % 32 == number // 32 % 32, number // 32 % 3
        data = bytes(1600 if is_odd and kind == 1 else number % 50)
        packet = way.ip(253, data, ttl=1 if is_odd and kind == 0 else 2, fragment=0x4000)
        frames.append(way.frame(packet))
        if not is_odd or kind == 2:
            passing.append(one_hop_on(packet))
    _, wan, stats = through(lab, frames, rest="[icmp]\nerrors_per_second = 0\n")
    assert forwarded(wan) == passing
    assert (stats["drops"]["ttl_expired"], stats["drops"]["too_big"]) == (32, 32)
    assert stats["ports"]["wan"]["tx_bytes"] == sum(map(len, wan))
