"""DPDK's real drivers on emulated cards. A guest boots once for all the tests of its class."""
import hashlib
import random
import re
import socket
import threading

import pytest

from guest import MODELS, PATIENCE, GuestRoost, booted
from lab import FAR4, FAR6, LINKS, Sink, family_of, port_config, send_udp, wait_for
from tagged import VLAN, check_vlan

PEERS = ("198.51.100.2", "2001:db8:2::2")
FAR = ("203.0.113.7", "2001:db8:f::7")
each_model = pytest.mark.parametrize("model", MODELS)


def carries_tcp(sender, receiver, address):
    sent, received = random.Random(1).randbytes(1 << 20), hashlib.sha256()
    with receiver.socket(family_of(address)) as listener, sender.socket(family_of(address)) as client:
        def receive():
            with listener.accept()[0] as connection:
                connection.settimeout(PATIENCE)
                while chunk := connection.recv(1 << 16):
                    received.update(chunk)

        for end in (listener, client):
            end.settimeout(PATIENCE)
        listener.bind((address, 0))
        listener.listen()
        client.connect(listener.getsockname())
        thread = threading.Thread(target=receive)
        thread.start()
        client.sendall(sent)
        client.shutdown(socket.SHUT_WR)
        thread.join()
    return received.digest() == hashlib.sha256(sent).digest()


class Router:
    """Three cards of one model, and their hosts."""

    def __init__(self, guest, model):
        self.guest, self.model, self.roost = guest, model, GuestRoost(guest)
        self.cards = {port: guest.cards[model, port] for port in LINKS}
        self.left, self.right, self.spare = (card.host for card in self.cards.values())

    def start(self, workers=1, mtu=1500, **settings):
        for card in self.cards.values():
            card.host.ip(f"link set eth0 mtu {mtu}", "neighbour flush all")
        self.roost.configure(self.model, workers, each_port=f"mtu = {mtu}", **settings).start()
        wait_for(lambda: all(self.left.pings(peer, wait=1) for peer in PEERS), PATIENCE)
        return self.roost

    def check_tcp(self):
        for peer in PEERS:
            assert carries_tcp(self.left, self.right, peer)
        assert carries_tcp(self.right, self.left, "192.0.2.2")

    def reached(self, sink, address, flows):
        """In bursts that the shortest ring holds."""
        ports = []
        for first in range(0, len(flows), 100):
            send_udp(self.left, address, 9, flows[first:first + 100])
            wanted = min(first + 100, len(flows))
            wait_for(lambda: ports.extend(sink.collect(0.02)) or len(ports) >= wanted)
        return sorted(ports)

    def check_many_flows(self):
        sink, flows = Sink(self.right, 9), list(range(2000, 2400))
        with sink.socket:
            for peer in PEERS:
                assert self.reached(sink, peer, flows) == flows

    def check_vlan(self, size, copies=1):
        check_vlan(self.left, self.right, size, copies)

    def far_side(self):
        """Which of the two hosts that hold the far addresses get a datagram, in both families."""
        sinks = {"wan": Sink(self.right, 9), "alt": Sink(self.spare, 9)}
        with sinks["wan"].socket, sinks["alt"].socket:
            for address in FAR:
                send_udp(self.left, address, 9, [3000])
            return {port: len(got) for port, sink in sinks.items() if (got := sink.collect())}

    def check_way(self, port):
        wait_for(lambda: self.far_side() == {port: 2}, PATIENCE)


@pytest.fixture
def router(guest, model):
    made = Router(guest, model)
    yield made
    if made.roost.running:
        print(made.roost.log())
        made.roost.stop()


@pytest.mark.xdist_group("iommu")
class TestWithAnIommuAndNoHugePages:
    @pytest.fixture(scope="class")
    def guest(self):
        with booted() as guest:
            guest.bind(guest.cards.values())
            yield guest

    @each_model
    def test_links_come_and_go_and_a_crash_is_survived(self, guest, router):
        roost = router.start()
        assert "without huge pages" in roost.log()
        roost.configure(router.model, each_port="mtu = 1500", rest=VLAN).ctl("reload")
        router.check_vlan(1500)
        roost.ctl(f"route add {FAR4} via {PEERS[0]}", f"route add {FAR6} via {PEERS[1]}",
                  f"route add {FAR4} via 198.18.0.2 metric 9", f"route add {FAR6} via 2001:db8:3::2 metric 9")
        router.check_way("wan")
        guest.plug(router.cards["wan"], False)
        try:
            wait_for(lambda: "wan: the link is down" in roost.log())
            router.check_way("alt")
        finally:
            guest.plug(router.cards["wan"], True)
        router.check_way("wan")

        roost.ctl("port set wan down")
        router.check_way("alt")
        assert not router.right.pings("198.51.100.1", wait=0.5)
        roost.ctl("port set wan up", "port set lan down", "port set lan up")
        router.check_way("wan")
        router.check_vlan(1500)

        roost.stop("KILL")
        router.start(workers=2)
        router.check_way("wan")
        router.check_tcp()
        router.check_many_flows()

    @each_model
    def test_three_workers_forward_jumbo_frames(self, router, model):
        roost = router.start(workers=3, mtu=9000, rest=VLAN)
        # QEMU's vmxnet3 and e1000e cannot send from a buffer that is not contiguous in the guest's
        # memory. On small pages a few jumbo buffers are not, so each packet goes three times.
        for peer, size in zip(PEERS, ("8972", "8952")):
            assert router.left.pings(peer, "-c3", "-i0.1", "-s", size, "-M", "do", wait=20)
        router.check_vlan(9000, copies=3)
        router.check_tcp()
        router.check_many_flows()

        ports, stats = roost.ports(), roost.json("stats")
        chosen = [(ports[port]["queues"], ports[port]["card"]["steering"]) for port in LINKS]
        assert chosen == {"virtio-net": [(3, "symmetric-rss"), (3, "device"), (1, "none")],
                          "vmxnet3": [(2, "symmetric-rss")] * 3}.get(model, [(1, "none")] * 3)
        assert re.search(rf"port lan: net_\w+ with {chosen[0][0]} queues? for 3 workers", roost.log())
        assert "error" not in roost.log() and "warning: DPDK" not in roost.log()
        assert stats["drops"]["frame_too_long"] == 0
        lan = stats["ports"]["lan"]["driver"]
        assert lan["rx_good_packets"] > 800
        if model == "virtio-net":
            assert all(lan[f"rx_q{queue}_good_packets"] > 100 for queue in range(3))

    @each_model
    def test_a_bond_moves_to_its_other_card(self, guest, router, model):
        """The spare host stands in for the left one on the second member."""
        members = "".join(f'[[port]]\nname = "{name}"\ndevice = "{router.cards[port].address}"\n'
                          for name, port in (("a", "lan"), ("b", "alt")))
        bond = port_config("lan", 'members = ["a", "b"]\nmode = "active-backup"')
        (guest.shared / "roostd.toml").write_text(
            "[daemon]\nstate = false\n" + members
            + port_config("wan", f'device = "{router.cards["wan"].address}"')
            + bond.replace("[[port]]", "[[bond]]"))
        roost, own = router.roost.start(), ("192.0.2.1", "2001:db8:1::1")
        held = ("192.0.2.3/24 dev eth0", "2001:db8:1::3/64 dev eth0")
        router.spare.ip(*(f"address add {address}" for address in held))
        try:
            wait_for(lambda: roost.ports()["a"]["link"] == "up", PATIENCE)
            roost.ctl("port set b down", "port set b up")
            wait_for(lambda: router.left.pings(PEERS[0], wait=1), PATIENCE)
            assert not router.spare.pings(own[0], wait=0.5)
            guest.plug(router.cards["lan"], False)
            wait_for(lambda: all(router.spare.pings(address, wait=1) for address in own), PATIENCE)
        finally:
            guest.plug(router.cards["lan"], True)
            router.spare.ip(*(f"address del {address}" for address in held))

    @pytest.mark.parametrize("model", ["e1000e"])
    def test_an_mtu_beyond_the_card_is_refused(self, router):
        error = router.roost.configure("e1000e", each_port="mtu = 12000").fails_to_start()
        assert "port lan: 'mtu' is 12000" in error and "set mtu = 9216" in error

    @pytest.mark.parametrize("model", ["e1000"])
    def test_a_card_takes_another_mac_address(self, router):
        router.roost.configure("e1000", each_port='mac = "02:00:00:00:09:09"').start()
        router.left.ip("neighbour flush all")
        wait_for(lambda: router.left.pings(PEERS[0], wait=1), PATIENCE)
        assert "02:00:00:00:09:09" in router.left.ip("neighbour show 192.0.2.1")

    @pytest.mark.parametrize("model", ["virtio-net"])
    def test_a_card_that_linux_drives_and_a_missing_driver_are_named(self, guest, router):
        card, roost = router.cards["wan"], router.roost.configure("virtio-net")
        guest.bind([card], "virtio-pci")
        try:
            for said in (roost.check(), roost.fails_to_start()):
                assert f"port wan: {card.address} is bound to virtio-pci" in said
                assert f"--bind=vfio-pci {card.address}" in said
        finally:
            guest.bind([card])
        guest.sh("mkdir /hidden; mv /usr/lib/*/dpdk/pmds-*/librte_net_virtio* /hidden")
        try:
            for said in (roost.check(), roost.fails_to_start()):
                assert "apt install librte-net-virtio23" in said and "is bound" not in said
        finally:
            guest.sh("mv /hidden/* /usr/lib/*/dpdk/pmds-*/")


@pytest.mark.xdist_group("no-iommu")
class TestWithNoIommuAndTwoNodes:
    @pytest.fixture(scope="class")
    def guest(self):
        with booted(iommu=False, nodes=2) as guest:
            guest.bind(guest.cards.values(), "uio_pci_generic")
            yield guest

    @staticmethod
    def reserve(guest, *pages):
        guest.sh("".join(f"echo {count} >/sys/devices/system/node/node{node}/hugepages/hugepages-2048kB/"
                         "nr_hugepages\n" for node, count in enumerate(pages)))

    @staticmethod
    def used(guest):
        counts = guest.sh("cd /sys/devices/system/node; cat node?/hugepages/*2048kB/nr_hugepages "
                          "node?/hugepages/*2048kB/free_hugepages").split()
        return [int(counts[node]) - int(counts[2 + node]) for node in range(2)]

    @pytest.mark.parametrize("model", ["virtio-net"])
    def test_the_advice_is_uio(self, guest, router):
        guest.bind([router.cards["wan"]], "virtio-pci")
        said = router.roost.configure("virtio-net").check()
        guest.bind([router.cards["wan"]], "uio_pci_generic")
        assert re.search("port wan: .* has no IOMMU .*--bind=uio_pci_generic", said)

    @each_model
    def test_lacking_huge_pages_too_is_refused_and_the_remedy_works(self, guest, router):
        self.reserve(guest, 0, 0)
        roost = router.roost.configure(router.model, workers=2, rest=VLAN)
        error = roost.fails_to_start()
        assert "with no IOMMU a card needs huge pages" in error
        guest.sh(re.search("mend it with: (sysctl .*)", error)[1])
        router.start(workers=2, rest=VLAN)
        assert "with huge pages" in roost.log()
        router.check_vlan(1500)
        router.check_tcp()

    @pytest.mark.parametrize("model", ["virtio-net"])
    def test_buffers_lie_on_their_cards_node(self, guest, router):
        roost = router.roost.configure("virtio-net", daemon="[flows]\ncapacity = 1000")
        for card in router.cards.values():
            guest.sh(f"echo 1 >/sys/bus/pci/devices/{card.address}/numa_node")
        self.reserve(guest, 200, 0)
        for said in (roost.check(), roost.fails_to_start()):
            assert "NUMA node 1, which has no huge pages" in said
        guest.sh(re.search("mend it with: (echo .*)", said)[1])
        assert "warning" not in roost.check()
        router.start(daemon="[flows]\ncapacity = 1000")
        buffers = roost.json("stats")["memory"]["buffers"]
        near, far = reversed(self.used(guest))
        assert near * (2 << 20) > buffers * 2048 > far * (2 << 20)
        roost.stop()

        guest.sh(f"echo 0 >/sys/bus/pci/devices/{router.cards['wan'].address}/numa_node")
        assert "port wan: the card is on NUMA node 0, and no worker is" in roost.check()
        router.start()
        assert [port["card"]["buffer_node"] for port in roost.ports().values()] == [1, 0, 1]
        router.check_tcp()

    @pytest.mark.parametrize("model", ["e1000"])
    def test_tables_outgrow_the_huge_pages_of_the_node_that_they_are_bound_to(self, guest, router):
        self.reserve(guest, 300, 96)  # Either family's table fits that node, and both do not.
        roost = router.roost.configure("e1000", daemon="[flows]\ncapacity = 3_000_000")
        roost.start("numactl --membind=1")
        (guest.shared / "flows").write_text("".join(
            f"udp 10.0.0.1:{n} 10.0.0.2:9 drop\nudp [2001:db8::1]:{n} [2001:db8::2]:9 drop\n"
            for n in range(1, 2000)))
        roost.ctl("flow load /shared/flows")
        wait_for(lambda: router.left.pings(PEERS[0], wait=1), PATIENCE)
        # No page is only promised.
        mapped = guest.sh("grep anon_hugepage /proc/$(cat /shared/pid)/numa_maps").splitlines()
        assert all("N1=" in line for line in mapped)
