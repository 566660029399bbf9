"""Host TAPs, and the mirror of a Linux routing table."""
import ipaddress
import json
import signal
import time

import pytest

from lab import FAR4, Sink, numbered_routes, send_udp, wait_for


@pytest.fixture
def mirror(lab):
    return lab.start('host = "PORT0"', rest="[kernel]\ntable = 100", durable=True)


def linux_routes(lab):
    """For each prefix and metric, the route that Linux lists first."""
    routes = {}
    for family, default in (("-4", "0.0.0.0/0"), ("-6", "::/0")):
        for route in json.loads(lab.router.run("ip", "-j", family, "route", "show", "table", "all").stdout):
            if route.get("table") != "100":
                continue
            prefix = str(ipaddress.ip_network(route["dst"].replace("default", default)))
            hops = {(hop.get("gateway") or hop.get("via", {}).get("host"), hop["dev"][:-1],
                     hop.get("weight", 1)) for hop in route.get("nexthops", [route])
                    if "type" not in route and "dead" not in hop.get("flags", [])}
            routes.setdefault((prefix, route.get("metric", 0)), (
                route.get("type", "unicast"), hops, route.get("metrics", [{}])[0].get("mtu")))
    return routes


def mirrored(roost):
    return {(route["prefix"], route["metric"]):
            (route["type"], {(hop["via"], hop["dev"], hop["weight"]) for hop in route["nexthops"]},
             route.get("mtu"))
            for route in roost.json("route show --tag kernel")}


def test_linux_speaks_through_a_port_once_and_behind_the_rules(lab, mirror):
    for peer in ("192.0.2.2", "2001:db8:1::2", "fe80::ff:fe00:102%lan0"):
        assert lab.router.pings(peer)
    sink = Sink(lab.router, 9)
    mirror.ctl("rule add 1 sport 2001 drop")
    for own in ("192.0.2.1", "2001:db8:1::1"):
        send_udp(lab.left, own, 9, [2000, 2001])
        assert sink.collect() == [2000]
        assert "DUP" not in lab.left.run("ping", "-c2", "-i0.05", "-s3000", own).stdout
    mirror.stop()
    assert "lan0" in lab.router.ip("link show")  # Until `roostd --remove-taps`.


def test_the_mirror_follows_every_kind_of_change(lab, mirror):
    for change in [
        f"route add {FAR4} via 198.51.100.2",
        f"route add {FAR4} via 198.18.0.2 metric 5",
        "route add 0.0.0.0/0 via inet6 fe80::1 dev wan0",
        "route add 10.0.0.0/8 nexthop via 198.51.100.2 weight 3 nexthop via 198.18.0.2",
        "route replace 10.0.0.0/8 dev lan0",
        "route replace 10.0.0.0/8 dev lan0 mtu lock 1400",
        "route add 2001:db8:a::/48 via 2001:db8:2::2 mtu 1300",
        "route add blackhole 10.1.0.0/16",
        "route prepend 10.1.0.0/16 via 192.0.2.8",
        "route append 10.1.0.0/16 via 192.0.2.9",
        "route del 10.1.0.0/16 via 192.0.2.8",
        "route add 10.5.0.0/16 via 192.0.2.8",
        "route append 10.5.0.0/16 via 192.0.2.8 proto static",
        "route del 10.5.0.0/16 via 192.0.2.8 proto boot",
        "route add prohibit 2001:db8:9::/48",
        "route add ::/0 nexthop via 2001:db8:2::2 nexthop via 2001:db8:3::2",
        "route append ::/0 via fe80::1 dev lan0",
        "route del ::/0 via 2001:db8:2::2",
        "nexthop add id 1 via 198.51.100.2 dev wan0",
        "nexthop add id 2 via 198.18.0.2 dev alt0",
        "nexthop add id 3 group 1,4/2",
        "route add 10.2.0.0/16 nhid 1",
        "route add 10.3.0.0/16 nhid 3",
        "nexthop replace id 1 via 192.0.2.9 dev lan0",
        "nexthop del id 1",
        "link set alt0 down",
        "address del 198.51.100.1/24 dev wan0",
        "route flush",
    ]:
        lab.router.ip(change.replace(" nexthop", " table 100 nexthop", 1) if " nexthop" in change
                      else f"{change} table 100" if change.startswith("route") else change)
        wait_for(lambda: mirrored(mirror) == linux_routes(lab))
        if change.endswith("metric 5"):
            assert lab.left.pings("203.0.113.7")


def test_mirrored_routes_are_neither_stored_nor_editable(lab, mirror):
    lab.router.ip(f"route add {FAR4} via 198.51.100.2 table 100", "route add 10.0.0.0/8 dev lan0",
                  "route add 10.1.0.0/16 dev lo table 100")
    wait_for(lambda: mirror.stats()["kernel"]["skipped"] == 1 and len(mirrored(mirror)) == 2)
    assert "mirrored" in mirror.refuses("route flush --tag kernel")
    mirror.stop()
    mirror.config.write_text(mirror.config.read_text().replace("[kernel]\ntable = 100", ""))
    assert mirrored(mirror.start()) == {}


def test_the_mirror_recovers_from_lost_messages(lab, mirror):
    first = numbered_routes(10_000).split()
    lab.router.ip(*(f"route add {prefix} via 198.51.100.2 table 100" for prefix in first))
    wait_for(lambda: len(mirrored(mirror)) == 10_000)
    dumps = mirror.stats()["kernel"]["dumps"]
    mirror.process.send_signal(signal.SIGSTOP)
    lab.router.ip(*(f"route replace {prefix} via 198.18.0.2 table 100"
                    for prefix in numbered_routes(60_000, 7_000).split()),
                  *(f"route del {prefix} table 100" for prefix in first[:5_000]))
    mirror.process.send_signal(signal.SIGCONT)
    expected = linux_routes(lab)
    wait_for(lambda: mirrored(mirror) == expected, 60)
    assert len(expected) == 62_000 and mirror.stats()["kernel"]["dumps"] > dumps


def test_a_link_that_lost_carrier_and_is_then_set_down_takes_its_routes(lab, mirror):
    lab.router.ip(f"route add {FAR4} via 198.51.100.2 table 100")
    wait_for(lambda: len(mirrored(mirror)) == 1)
    dumps = mirror.stats()["kernel"]["dumps"]
    lab.right.ip("link set eth0 down")
    wait_for(lambda: "state DOWN" in lab.router.ip("link show wan0")
             and mirror.stats()["kernel"]["dumps"] > dumps)
    time.sleep(0.3)
    lab.router.ip("link set wan0 down")
    assert linux_routes(lab) == {}
    wait_for(lambda: mirrored(mirror) == {})


def test_a_path_is_left_out_while_linux_marks_it_dead(lab, mirror):
    lab.router.ip(f"route add {FAR4} table 100 nexthop via 198.51.100.2 nexthop via 198.18.0.2")
    for change, paths in (("link set alt0 down", 1), ("link set alt0 up", 2),
                          ("address del 198.18.0.1/24 dev alt0", 1),
                          ("address add 198.18.0.1/24 dev alt0", 2)):
        lab.router.ip(change)
        wait_for(lambda: mirrored(mirror) == linux_routes(lab))
        assert len(mirrored(mirror)[FAR4, 0][1]) == paths, change


@pytest.mark.parametrize("known", [True, False])
def test_routes_that_come_and_go_during_a_dump_hide_no_others(lab, mirror, known):
    churn = lab.folder / "churn"
    churn.write_text(150 * "".join(f"route {verb} 2001:db8:{n + 16:x}::/48 dev lan0 table 100\n"
                                   for verb in ("add", "del") for n in range(300)))
    if not known:
        # These overflow the socket, so that only a dump can show the others.
        mirror.process.send_signal(signal.SIGSTOP)
        lab.router.run("ip", "-batch", churn)
    lab.router.ip(*(f"route add 2001:db8:{n + 0x1000:x}::/48 via 2001:db8:2::2 table 100"
                    for n in range(23_000)))
    expected = linux_routes(lab)
    assert len(expected) == 23_000
    if known:
        wait_for(lambda: mirrored(mirror) == expected)
    churning = lab.router.start("ip", "-batch", churn)
    time.sleep(0.2)
    lab.router.ip("address add 10.0.0.1/32 dev lo", "address del 10.0.0.1/32 dev lo")
    mirror.process.send_signal(signal.SIGCONT)
    assert churning.wait() == 0
    wait_for(lambda: mirrored(mirror) == expected)
    assert mirror.stats()["kernel"]["dumps"] > 1


def test_a_route_that_found_no_free_group_is_tried_again(lab, mirror):
    mirror.ctl("route load -", input="".join(
        f"{prefix} dev lan mtu {n + 1000}\n" for n, prefix in enumerate(numbered_routes(32_764).split())))
    lab.router.ip(f"route add {FAR4} via 198.51.100.2 table 100")
    wait_for(lambda: mirror.stats()["kernel"]["skipped"] == 1)
    assert mirrored(mirror) == {} and "distinct sets of next hops" in mirror.log()
    mirror.ctl("route del 11.0.0.0/24")
    wait_for(lambda: mirrored(mirror) == linux_routes(lab))
    assert mirror.stats()["kernel"]["skipped"] == 0


def test_routes_for_which_memory_is_short_come_later(lab, mirror):
    mirror.cap_memory(1 << 20)
    lab.router.ip(*(f"route add {prefix} via 198.51.100.2 table 100"
                    for prefix in numbered_routes(20_000).split()))
    wait_for(lambda: "memory is short" in mirror.log())
    assert 0 < len(mirrored(mirror)) < 20_000
    mirror.cap_memory(200 << 20)
    wait_for(lambda: mirrored(mirror) == linux_routes(lab), 30)
