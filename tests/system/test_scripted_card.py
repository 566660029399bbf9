"""What virtual functions and cloud cards do, played by tests/shims/scripted_card.cc."""
import random
import re
import time
from pathlib import Path

import pytest

from lab import BUILD, FAR4, port_config, preloading, wait_for
from tagged import VLAN, check_vlan

PEERS = ("198.51.100.2", "2001:db8:2::2")


class Card:
    """The port lan."""

    def __init__(self, lab):
        self.lab, self.script = lab, lab.folder / "card"

    def behave(self, words):
        (self.lab.folder / "next").write_text(words)
        (self.lab.folder / "next").rename(self.script)

    def prepare(self, words, workers=1, mtu=1500, lan="", rest=""):
        self.behave(words)
        self.lab.wire_up({"lan": mtu, "wan": mtu})
        frame = 2048 if mtu == 1500 else 9216
        device = f"net_af_packet0,iface=lan,qpairs={workers},framesz={frame},blocksz={8 * frame}"
        self.roost = self.lab.daemon(self.lab.router).configure(
            port_config("lan", f'device = "{device}"', f"mtu = {mtu}\n{lan}")
            + "".join(port_config(port, f'interface = "{port}"') for port in ("wan", "alt")) + rest,
            daemon=f"workers = {[0] * workers}")
        return preloading("scripted_card", SCRIPTED_CARD=self.script)

    def start(self, words, **settings):
        wrapper = self.prepare(words, **settings)
        return self.roost.start(*wrapper)

    def refusal(self, words, **settings):
        wrapper = self.prepare(words, **settings)
        done = self.lab.router.run(*wrapper, BUILD / "roostd", "--config", self.roost.config, check=False)
        assert done.returncode == 1
        return done.stderr

    def told(self):
        return self.script.with_suffix(".log").read_text()

    def shown(self):
        return self.roost.json("port show")[0]

    def forwards(self):
        self.lab.left.ip("neighbour flush all")
        return all(self.lab.left.pings(peer) for peer in PEERS)


@pytest.fixture
def card(lab):
    return Card(lab)


def toeplitz(key, data):
    number, result = int.from_bytes(key, "big"), 0
    for place, bit in enumerate(f"{int.from_bytes(data, 'big'):0{8 * len(data)}b}"):
        result ^= int(bit) * (number >> (8 * len(key) - 32 - place) & 0xffffffff)
    return result


def test_the_key_gives_both_directions_one_queue(card):
    card.start("rss", workers=2)
    key = bytes.fromhex(re.findall(r"queues 2 key (\w+)", card.told())[-1])
    assert len(key) == 52
    chance, queues = random.Random(1), []
    for size in (4, 16) * 100:
        one, other, port, other_port = (chance.randbytes(n) for n in (size, size, 2, 2))
        queues.append(toeplitz(key, one + other + port + other_port))
        assert queues[-1] == toeplitz(key, other + one + other_port + port)
    assert 70 < sum(queue % 2 for queue in queues) < 130


@pytest.mark.parametrize("words, queues, steering, receives, refused", [
    ("", 1, "none", 1920, []), ("tight", 1, "none", 1500, []),
    ("rss needs-lsc", 7, "symmetric-rss", 1920, []),
    ("rss even needs-lsc", 4, "symmetric-rss", 1920, ["7 queues"]),
    ("rss fixed-key small", 7, "rss", 1500, ["a symmetric RSS key", "frames beyond the MTU"])])
def test_a_card_keeps_all_that_it_does_not_refuse(card, words, queues, steering, receives, refused):
    roost = card.start(words, workers=7)
    shown = card.shown()
    assert (shown["link"], shown["queues"], shown["card"]["steering"]) == ("up", queues, steering)
    assert shown["card"]["receive_mtu"] == receives
    assert re.findall("the card refuses (.*?):", roost.log()) == refused
    assert f"with {queues} queue" in roost.log() and f"steering {steering}" in roost.ctl("port show")


@pytest.mark.parametrize("words, multicast", [
    ("untrusted", "listed"), ("lying", "all"), ("no-groups", "all")])
def test_neighbours_find_a_card_that_filters_multicast(lab, card, words, multicast):
    card.start(words, rest=VLAN)
    assert card.shown()["card"]["multicast"] == multicast
    assert card.forwards() and lab.left.pings("fe80::ff:fe00:101%eth0")
    check_vlan(lab.left, lab.right, 1500)


def test_discovery_comes_first_where_a_card_takes_few_groups(card):
    roost = card.start("lying few-groups", lan='host = "lan0"')
    assert card.forwards() and "refuses the multicast groups of routing protocols" in roost.log()


def test_the_mtu_reaches_a_card_that_wants_a_call(lab, card):
    card.start("mtu-by-call", mtu=9000)
    assert lab.left.pings(PEERS[0], "-s", "8972", "-M", "do")


@pytest.mark.parametrize("words, settings, cause, remedy", [
    ("", {"mtu": 9100}, "'mtu' is 9100", "set mtu = 9000"),
    ("small", {"mtu": 9000}, "cannot start the device", "lower 'mtu'"),
    ("untrusted no-groups", {}, "IPv6 needs 4 multicast groups", "trust on"),
    ("untrusted", {"lan": 'mac = "02:00:00:00:09:09"'}, "refuses the MAC address", "leave 'mac' out"),
    ("untrusted lying", {"lan": 'mac = "02:00:00:00:09:09"'}, "refuses the MAC address", "trust on"),
    ("few-vlans", {"rest": VLAN.replace("id = 7", "id = 70")}, "refuses VLAN 70", "remove that")])
def test_what_a_card_cannot_do_is_refused(card, words, settings, cause, remedy):
    assert re.search(f"error: port lan: .*{cause}.*{remedy}", card.refusal(words, **settings))


def test_a_card_is_reset_until_that_works_and_its_routes_give_way_meanwhile(lab, card):
    roost = card.start("untrusted", rest=VLAN)
    roost.ctl(f"route add {FAR4} via 192.0.2.2")
    roost.ctl(f"route add {FAR4} via 198.18.0.2 metric 9")
    card.behave("untrusted hung")
    wait_for(lambda: card.told().count("reset") >= 2)
    lab.right.ip(f"route del local {FAR4} dev lo")
    assert lab.right.pings("203.0.113.7")
    assert roost.log().count("cannot reset the device") == 1 and not roost.stats()["ports"]["lan"]["up"]
    assert "cannot reset" in roost.refuses("port set lan up")

    card.behave("untrusted")
    wait_for(lambda: card.shown()["link"] == "up")
    assert card.forwards()
    check_vlan(lab.left, lab.right, 1500)
    assert roost.json("route get 203.0.113.7")[0]["nexthops"][0]["dev"] == "lan"
    assert 'roost_port_resets_total{port="lan"} 1' in roost.request("GET", "/metrics")[1].decode()


def test_a_reset_may_bring_another_mac_address_and_a_lower_limit(lab, card):
    card.start("")
    card.behave("hung")
    wait_for(lambda: "reset" in card.told())
    card.behave("new-mac small")
    wait_for(lambda: card.shown()["link"] == "up")
    assert card.forwards() and "02:00:00:00:01:99" in lab.left.ip("neighbour show 192.0.2.1")
    assert card.shown()["card"]["receive_mtu"] == 1500


def test_a_sleep_is_shorter_than_the_time_in_which_a_ring_fills(card):
    def sleeps():
        (worker,) = (task for task in Path(f"/proc/{roost.process.pid}/task").iterdir()
                     if (task / "comm").read_text() == "worker-0\n")
        return int(re.search(r"^voluntary_ctxt_switches:\s*(\d+)", (worker / "status").read_text(), re.M)[1])

    roost = card.start("")
    shown = card.shown()["card"]
    assert 0 < shown["idle_sleep_us"] < shown["descriptors"] / 14.88 / 2  # 14.88 million frames a second.
    before = sleeps()
    wait_for(lambda: sleeps() > before + 100)
    card.behave("100g")
    wait_for(lambda: card.shown()["card"]["idle_sleep_us"] == 0)
    before = sleeps()
    time.sleep(0.5)
    assert sleeps() < before + 10
