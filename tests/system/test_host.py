"""The appliance as a host: Linux's services, the addresses that they add, and floods against them."""
import shutil
import socket
import struct
import threading
import time

import pytest
from scapy.layers.l2 import Ether

from lab import FAR4, FAR6, Sink, Stream, Wire, host_mac, port_config, run, wait_for
from packets import Direction
from speakers import Bird
from traffic import carry, connect, listener

TAPS = 'host = "PORT0"'
TAKES = "[kernel]\naddresses = true"


def give_linux_a_default_route(lab):
    """To a host of its own, which forwards nothing."""
    lab.router.ip(f"link add mgmt type veth peer name eth0 netns {lab.host().name}", "link set mgmt up")
    lab.router.sysctl("ipv6.conf.mgmt.disable_ipv6=0")
    lab.hosts[-1].ip("link set eth0 up")
    lab.router.ip("address add 10.99.0.1/24 dev mgmt", "address add 2001:db8:99::1/64 dev mgmt nodad",
                  "route add default via 10.99.0.2", "route add ::/0 via 2001:db8:99::2")


@pytest.mark.parametrize("has_default", [False, True])
def test_sshd_answers_a_far_client_by_a_static_route(lab, has_default):
    roost = lab.start(TAPS)
    if has_default:
        give_linux_a_default_route(lab)
    roost.do(f"route add {FAR4} via 198.51.100.2", f"route add {FAR6} via 2001:db8:2::2",
             "rule add 10 state established,related accept", "rule add 20 to self proto tcp dport 22 accept",
             "rule add 30 drop")
    key = lab.folder / "key"
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
    run("mkdir", "-p", "/run/sshd")
    lab.router.start(shutil.which("sshd"), "-D", "-f", "/dev/null", "-h", key, "-oPidFile=none",
                     "-oStrictModes=no", f"-oAuthorizedKeysFile={key}.pub")
    wait_for(lambda: lab.router.run("ss", "-Hltn", "sport = 22").stdout.count("\n") == 2)
    lab.right.ip("address add 2001:db8:f::7/128 dev lo")
    for source, own in (("203.0.113.7", "198.51.100.1"), ("203.0.113.7", "192.0.2.1"),
                        ("2001:db8:f::7", "2001:db8:1::1")):
        said = lab.right.run("ssh", "-F", "none", "-i", key, "-b", source, "-oStrictHostKeyChecking=no",
                             "-oUserKnownHostsFile=/dev/null", "-oConnectTimeout=10", "-oBatchMode=yes", own,
                             "echo $SSH_CLIENT; head -c 300000 /dev/zero").stdout
        assert said.startswith(source) and len(said) > 300_000
    for far in ("203.0.113.7", "2001:db8:f::7"):
        way = lab.router.run("ip", "route", "get", far, check=False)
        assert "dev mgmt" in way.stdout if has_default else "unreachable" in way.stderr


def test_linux_learns_the_mtu_of_roosts_route_and_keeps_a_default_route_through_a_tap(lab):
    roost = lab.start(TAPS)
    roost.ctl(f"route add {FAR4} via 198.51.100.2 mtu 1000")

    def download():
        with listener(lab.router, "198.51.100.1", 80) as server, lab.right.socket() as client:
            client.bind(("203.0.113.7", 0))
            client.settimeout(10)
            client.connect(("198.51.100.1", 80))
            with server.accept()[0] as served:
                carry(served, client, 100_000)

    download()
    assert roost.drops("too_big") > 0
    roost.ctl(f"route del {FAR4}")
    lab.router.ip("route add default via 198.51.100.2")
    download()


def test_addresses_on_lo_are_single_hosts_and_only_with_the_setting(lab):
    roost = lab.start(rest=TAKES)
    lab.router.ip("address add 10.255.0.1/24 dev lo", "address add 2001:db8:ff::1/64 dev lo",
                  "address add 127.0.0.9/8 dev lo")
    wait_for(lambda: roost.json("route get 2001:db8:ff::1")[0].get("local"))
    for own in ("10.255.0.1", "2001:db8:ff::1"):
        assert lab.left.pings(own)
        with listener(lab.router, own, 80):
            connect(lab.left, own, 80).close()
    for other in ("10.255.0.2", "127.0.0.1", "127.0.0.9", "::1"):
        answer = roost.json(f"route get {other}")[0]
        assert answer["prefix"] is None and not answer.get("local")
    roost.config.write_text(roost.config.read_text().replace("addresses = true", "addresses = false"))
    assert roost.json("reload")["changed"] == ["[kernel] 'addresses'"]
    assert not lab.left.pings("10.255.0.1", wait=0.3)


def test_bgp_runs_between_loopbacks(lab):
    lab.start(TAPS, rest=TAKES).ctl(f"route add {FAR4} via 198.51.100.2")
    lab.router.ip("address add 10.255.0.1/32 dev lo")
    lab.right.ip("address add 203.0.113.9/32 dev lo")
    ends = {lab.router: "10.255.0.1", lab.right: "203.0.113.9"}
    birds = [Bird(lab, host, f"router id {own}; protocol device {{}} protocol bgp {{ local {own} as 64512; "
                  f"neighbor {other} as 64512; connect delay time 1; ipv4; }}")
             for (host, own), other in zip(ends.items(), reversed(ends.values()))]
    wait_for(lambda: "Established" in birds[0].ask("show protocols"), 30)


def test_a_dhcp_client_gets_the_wan_its_address_and_its_default_route(lab):
    lab.wire_up()
    ports = (port_config("lan", 'interface = "lan"')
             + '[[port]]\nname = "wan"\ninterface = "wan"\nhost = "wan0"\nrpf = "strict"\n')
    roost = lab.daemon(lab.router).configure(ports, rest=TAKES + "\ntable = 254").start()
    roost.do("rule add 5 iif wan proto udp sport 67 dport 68 accept",
             "rule add 10 state established,related accept", "rule add 20 iif lan accept", "rule add 30 drop")
    lab.right.start("dnsmasq", "-k", "-C", "/dev/null", "--port=0", "--no-ping", "--pid-file=", "-i", "eth0",
                    "--leasefile-ro", "--dhcp-range=198.51.100.1,198.51.100.1,2m")
    wait_for(lambda: ":67 " in lab.right.run("ss", "-lun").stdout)
    script = lab.folder / "script"  # Debian's own would also change this machine's resolv.conf.
    script.write_text('#!/bin/sh\n[ "$reason" = BOUND ] || exit 0\n'
                      'ip address add "$new_ip_address/$new_subnet_mask" dev "$interface"\n'
                      'ip route add default via "$new_routers"\n')
    script.chmod(0o755)
    lab.router.start("dhclient", "-d", "-q", "-cf", "/dev/null", "-sf", script, "-lf", lab.folder / "leases",
                     "--no-pid", "wan0")
    wait_for(lambda: lab.left.pings("203.0.113.7", wait=0.3), 30)
    assert roost.json("route show 198.51.100.0/24")[0]["tag"] == "connected"

    # An answer for a client behind the appliance is forwarded like any packet.
    sink = Sink(lab.left, 68)
    way = Direction("wan", False)
    Wire(lab.right).send(way.frame(way.udp(67, 68, bytes(300))))
    assert sink.collect() == [67]


def test_keepalived_moves_an_address_between_two_appliances(lab):
    """
    left ─ bridge ─┬─ lan [ first ]
                   └─ lan [ second ]
    """
    left, virtual, routers, roosts, speakers = lab.host(), ("192.0.2.100", "2001:db8:1::100"), [], [], []
    left.ip("link add eth0 type bridge mcast_snooping 0")
    for number in (3, 4):
        router = lab.host()
        router.ip(f"link add lan type veth peer name to{number} netns {left.name}", "link set lan up")
        left.ip(f"link set to{number} master eth0 up")
        left.run("ethtool", "-K", f"to{number}", "tx", "off")
        ports = port_config("lan", 'interface = "lan"', 'host = "lan0"').replace("1/", f"{number}/")
        roosts.append(lab.daemon(router).configure(ports, rest=TAKES).start())
        config = lab.folder / f"keepalived{number}.conf"
        config.write_text("".join(
            f"vrrp_instance v{family} {{\ninterface lan0\nversion 3\nadvert_int 0.2\nvirtual_router_id 1\n"
            f"priority {200 - number}\nvirtual_ipaddress {{\n{address}\n}}\n}}\n"
            for family, address in ((4, f"{virtual[0]}/24"), (6, f"fe80::100/64\n{virtual[1]}/64"))))
        speakers.append(router.start("keepalived", "-nP", "-f", config, "-p", f"{config}.pid",
                                     "-r", f"{config}.vrrp"))
        routers.append(router)
    left.join("lan")
    servers = [listener(router, "::", 80) for router in routers]

    def holders():
        return [sum(bool(answer.get("local")) for answer in roost.json("route get", *virtual))
                for roost in roosts]

    try:
        for turn, expected in enumerate(([2, 0], [0, 2])):
            wait_for(lambda: holders() == expected, 30)
            for address in virtual:
                wait_for(lambda: left.pings(address, wait=0.3))
                with connect(left, address, 80):
                    servers[turn].accept()[0].close()
            roosts[0].ctl("port set lan down")
    finally:
        for speaker in speakers:
            speaker.terminate()
            speaker.wait(30)


def test_link_local_control_frames_reach_the_tap_and_leave_by_it(lab):
    roost = lab.start(TAPS)
    roost.ctl("rule add 1 drop")
    frames = [bytes(Ether(src=host_mac("lan"), dst=group, type=kind)) + bytes(range(50)) for group, kind in (
        ("01:80:c2:00:00:0e", 0x88cc), ("01:80:c2:00:00:00", 50), ("01:80:c2:00:00:03", 0x888e),
        ("09:00:2b:00:00:05", 50))]
    wire, tap = Wire(lab.left), Wire(lab.router, "lan0")
    wire.send(*frames, bytes(Ether(src=host_mac("lan"), dst="01:80:c2:00:00:21", type=50)) + bytes(50))
    assert [frame for frame in tap.collect(0.3) if frame[14:16] == b"\0\1"] == frames
    assert roost.drops("unknown_ethertype") == 1
    tap.send(frames[0])
    assert frames[0] in wire.collect(0.3)


@pytest.mark.deadline
@pytest.mark.parametrize("kind", ["ping", "other", "error"])
def test_a_flood_costs_sessions_and_routing_protocols_nothing(lab, kind):
    roost = lab.start(TAPS).know_the_hosts()
    own = Direction("lan", False, destination="192.0.2.1")
    flood = {"ping": [own.echo(1)], "error": [Direction("lan", False).udp(1, 9, ttl=1)],
             "other": [own.tcp(5, port, "SA"[port % 2]) for port in range(1000, 1200)]}[kind]
    frames, wire, done = [own.frame(packet) for packet in flood], Wire(lab.left), threading.Event()
    wire.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)

    def send():
        """In bursts that the port's ring holds and the class's queue does not."""
        for _ in range(400):
            wire.send(*(frames * 1000)[:1000])
            if done.wait(0.02):
                break

    bfd = Sink(lab.router, 3784)
    with listener(lab.router, "::", 179) as server:
        clients = [connect(lab.right, "198.51.100.1", 179), connect(lab.left, "2001:db8:1::1", 179)]
        ends = [(client, server.accept()[0]) for client in clients]
        for client, served in ends:
            carry(served, client, 1)
        flooder = threading.Thread(target=send)
        flooder.start()
        with Stream(lab.left, "192.0.2.1", 3784, most=100) as stream:
            deadline = time.monotonic() + 3
            while time.monotonic() < deadline:
                for client, served in ends:
                    carry(client, served, 20_000)
        done.set()
        flooder.join()
    ports = roost.stats()["ports"]
    assert {(port, name) for port in ports for name, count in ports[port]["shed"].items() if count} <= {
        ("lan", kind)}
    assert kind == "other" or ports["lan"]["shed"][kind] > 0
    assert len(bfd.collect()) + ports["lan"]["rx_missed"] >= stream.sent

    def data_segments(end):
        """Those that have come in, and those that have gone out."""
        return struct.unpack_from("II", end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 160), 152)

    (client, served), _ = ends
    assert data_segments(served)[0] == data_segments(client)[1] > 100
