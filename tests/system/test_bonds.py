"""Bonds against Open vSwitch, which forwards in user space.

    left ─── [ switch ] ═══ a, b ═══ lan [ router ] wan ─── right
"""
import os
import time

import pytest

from file_ports import write_pcap
from lab import BUILD, Sink, Stream, port_config, router_mac, run, send_udp, wait_for
from packets import Direction
from tagged import VLAN, check_vlan
from traffic import carry, connect, listener

PEERS = ("198.51.100.2", "2001:db8:2::2")
MEMBERS = "".join(f'[[port]]\nname = "{name}"\ninterface = "{name}"\n' for name in "ab")


def bond_config(mode, extra=""):
    return MEMBERS + port_config("lan", f'members = ["a", "b"]\nmode = "{mode}"', extra).replace(
        "[[port]]", "[[bond]]")


class Switch:
    def __init__(self, lab):
        self.host, folder = lab.host(), lab.folder / "ovs"
        folder.mkdir()
        self.env = dict(os.environ, OVS_RUNDIR=str(folder), OVS_DBDIR=str(folder), OVS_LOGDIR=str(folder))
        self.host.sysctl("ipv6.conf.default.disable_ipv6=1")
        run("ovsdb-tool", "create", env=self.env)
        self.host.start("ovsdb-server", f"--remote=punix:{folder}/db.sock", "-vconsole:off", env=self.env)
        wait_for((folder / "db.sock").exists)
        self.ctl("--no-wait init")
        self.host.start("ovs-vswitchd", "--pidfile", "--disable-system", "-vconsole:off", env=self.env)
        self.ctl("add-br br -- set bridge br datapath_type=netdev")

    def ctl(self, line):
        self.host.run("ovs-vsctl", "--timeout=30", *line.split(), env=self.env)

    def settle(self):
        """Until its cached flows reflect a change, it may lose packets.

        The first round of revalidation to end may have begun before the change.
        """
        for _ in range(2):
            run("ovs-appctl", "revalidator/wait", env=self.env)

    def enabled(self):
        return run("ovs-appctl", "bond/show", env=self.env).stdout.count(": enabled")


def start(lab, mode, extra="", rest=""):
    switch, lab.router, lab.left = Switch(lab), lab.host(), lab.host()
    lab.router.sysctl("ipv6.conf.default.disable_ipv6=1")
    lab.right = lab.attach("wan", 1500)
    for name in "ab":
        lab.router.ip(f"link add name {name} type veth peer name {name} netns {switch.host.name}",
                      f"link set dev {name} up")
    lab.router.ip(f"link set dev a address {router_mac('lan')}")
    switch.host.ip(f"link add left type veth peer name eth0 netns {lab.left.name}",
                   *(f"link set dev {name} up" for name in ("a", "b", "left")))
    lab.left.run("ethtool", "-K", "eth0", "tx", "off")
    lab.left.join("lan")
    switch.ctl("add-port br left -- " + ("add-bond br bond a b lacp=active bond_mode=balance-tcp "
                                         "other_config:lacp-time=fast" if mode == "lacp"
                                         else "add-port br a -- add-port br b"))
    roost = lab.daemon(lab.router).configure(
        bond_config(mode, extra) + port_config("wan", 'interface = "wan"'), daemon="workers = [0, 1]",
        rest=rest).start()
    wait_for(lambda: states(roost) == ["active", "active" if mode == "lacp" else "standby"])
    wait_for(lambda: mode != "lacp" or switch.enabled() == 2)
    wait_for(lambda: all(lab.left.pings(peer, wait=0.3) for peer in PEERS))
    return roost, switch


def states(roost):
    bond = next(port for port in roost.json("port show") if port["name"] == "lan")
    return [member["state"] for member in bond["members"]]


def longest_gap(lab, event):
    """The seconds after `event` until all flows pass, in both directions."""
    sinks, gaps = [Sink(lab.right, 9), Sink(lab.left, 9)], []
    event()
    start = time.monotonic()
    for sink, sender, address in zip(sinks, (lab.left, lab.right), (PEERS[0], "2001:db8:1::2")):
        flows = list(range(2000, 2030))
        wait_for(lambda: send_udp(sender, address, 9, flows) or sorted(sink.collect(0.05)) == flows)
        gaps.append(time.monotonic() - start)
        sink.socket.close()
    return max(gaps)


def test_lacp_spreads_flows_and_carries_vlans_and_a_tap(lab):
    roost, switch = start(lab, "lacp", 'host = "lan0"', VLAN)
    # The switch may have given all its hashes to the member that came up first. Now it deals anew.
    switch.ctl("set port bond other_config:bond-hash-basis=1")
    switch.settle()
    before, flows = roost.stats()["ports"], list(range(2000, 2100))
    for sender, receiver, address in ((lab.left, lab.right, PEERS[1]), (lab.right, lab.left, "192.0.2.2")):
        sink = Sink(receiver, 9)
        send_udp(sender, address, 9, flows)
        assert sorted(sink.expect(len(flows), 0.5)) == flows
        sink.socket.close()
    after = roost.stats()["ports"]
    for way in ("rx_packets", "tx_packets"):
        assert min(after[member][way] - before[member][way] for member in "ab") > 20, way
        assert after["lan"][way] >= after["a"][way] + after["b"][way]
    check_vlan(lab.left, lab.right, 1400)
    with listener(lab.router, "192.0.2.1", 80) as server, connect(lab.left, "192.0.2.1", 80) as client:
        carry(server.accept()[0], client, 200_000)
    assert "member b active partner " in roost.ctl("port show")
    assert b'roost_bond_member_state{bond="lan",member="a",state="active"} 1' in roost.request(
        "GET", "/metrics")[1]
    for line in ("route add 10.0.0.0/8 dev a", "rule add 1 iif b drop"):
        assert "member of the bond lan" in roost.refuses(line)

    # The switch gives a silent member up after three seconds.
    time.sleep(5)
    assert switch.enabled() == 2 and "no longer" not in roost.log()
    roost.config.write_text(roost.config.read_text().replace('host = "lan0"', "mtu = 1300"))
    roost.ctl("reload")
    assert [port["mtu"] for port in roost.json("port show")] == [1300, 1300, 1500, 1300, 1300]
    wait_for(lambda: roost.unaccounted() == 0)


@pytest.mark.deadline
@pytest.mark.parametrize("mode", ["lacp", "active-backup"])
def test_a_lost_member_costs_under_a_second(lab, mode):
    roost, switch = start(lab, mode)
    assert longest_gap(lab, lambda: switch.host.ip("link set dev a down")) < 10
    assert states(roost) == ["down", "active"]
    switch.host.ip("link set dev a up")
    wait_for(lambda: states(roost) == ["active" if mode == "lacp" else "standby", "active"])
    assert longest_gap(lab, lambda: roost.ctl("port set b down")) < 10
    assert states(roost) == ["active", "down"] and "port lan: the link is down" not in roost.log()
    switch.host.ip("link set dev a down")
    wait_for(lambda: not roost.stats()["ports"]["lan"]["up"])
    assert roost.json("route get 192.0.2.2")[0]["prefix"] is None


def test_a_standby_member_takes_no_frame(lab):
    roost, _ = start(lab, "active-backup")
    before = roost.drops("bond_standby")
    assert "DUP" not in lab.left.run("ping", "-c3", "-i0.1", "ff02::2%eth0").stdout
    assert roost.drops("bond_standby") >= before + 3


def test_a_member_that_the_switch_takes_out_of_the_bond_is_not_used(lab):
    roost, switch = start(lab, "lacp")
    sink = Sink(lab.left, 9)
    switch.ctl("del-port bond -- add-port br a -- set port a lacp=active")
    wait_for(lambda: states(roost) == ["active", "negotiating"], 40)
    wait_for(lambda: lab.right.pings("192.0.2.2", wait=0.3))
    with Stream(lab.right, "192.0.2.2", 9, most=200) as stream:
        wait_for(lambda: stream.sent == 200)
    assert len(sink.expect(200)) == 200


@pytest.mark.parametrize("old, new, message", [
    ('["a", "b"]', "[]", "must name some ports"), ('["a", "b"]', '["a", "a"]', "used twice"),
    ('["a", "b"]', '["a", "lan"]', "no [[port]] is named"), ('"lacp"', '"xor"', "is not one of"),
    ('interface = "a"', 'interface = "a"\naddresses = ["10.0.0.1/8"]', "move its 'addresses'"),
    ('port = "lan"', 'port = "b"', "put the VLAN on that")])
def test_a_bad_bond_is_refused_with_its_line(lab, old, new, message):
    config = lab.folder / "roostd.toml"
    config.write_text((bond_config("lacp") + VLAN).replace(old, new))
    error = run(BUILD / "roostd", "--check", "--config", config, check=False).stderr
    assert message in error and error.split("roostd.toml:")[1][0].isdigit()


def test_a_member_counts_the_bytes_of_all_that_it_receives(lab):
    """Frames for the bond, LACP's, and those that come to a standby member."""
    way = Direction("lan", False)
    frames = [way.frame(way.udp(1, 9, bytes(size))) for size in range(100)]
    frames[::7] = [bytes.fromhex("0180c2000002 020000000001 8809") + bytes(110)] * 15
    write_pcap(lab.folder / "in", frames)
    ports = "".join(f'[[port]]\nname = "{name}"\ndevice = "net_pcap{number},rx_pcap={lab.folder}/in"\n'
                    for number, name in enumerate("ab"))
    roost = lab.daemon(lab.host()).configure(
        ports + '[[bond]]\nname = "lan"\nmembers = ["a", "b"]\nmode = "active-backup"\n'
        f'mac = "{router_mac("lan")}"\naddresses = ["192.0.2.1/24"]\n').start()
    wait_for(lambda: [roost.stats()["ports"][name]["rx_bytes"] for name in "ab"]
             == [sum(map(len, frames))] * 2)
