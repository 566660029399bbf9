"""Rules, routes, flows and neighbours follow a device to its new name."""
import pytest

from lab import Sink, send_udp

VLAN = '[[vlan]]\nname = "guests"\nport = "lan"\nid = 7\naddresses = ["10.7.0.1/24"]\n'


def name_everywhere(roost, port, gateway):
    roost.do(f"rule add 10 iif {port} dport 9 drop comment {port}",
             f"rule add 20 not iif wan,{port} oif {port} via {gateway} accept",
             f"route add 10.0.0.0/8 nexthop via {gateway} nexthop via 198.51.100.9 balance two-choice",
             f"route add 2001:db8:9::/48 via fe80::9 dev {port} tag {port}",
             f"flow add udp 10.0.0.1:1 10.0.0.2:2 via {gateway}",
             f"neigh add {gateway} lladdr 02:00:00:00:00:09 dev {port}")


def listings(roost):
    return [sorted(line.split("  #")[0] for line in roost.ctl(f"{kind} show").splitlines()
                   if kind != "neigh" or "permanent" in line) for kind in ("rule", "route", "flow", "neigh")]


def renamed(lines, old, new):
    return [sorted(line.replace(f"dev {old}", f"dev {new}").replace(f"if {old}", f"if {new}")
                   .replace(f",{old}", f",{new}") for line in kind) for kind in lines]


def edit(roost, *pairs):
    text = roost.config.read_text()
    for old, new in pairs:
        text = text.replace(old, new)
    roost.config.write_text(text)


def test_a_port_that_is_renamed_keeps_all_that_names_it(lab):
    roost = lab.start(durable=True)
    name_everywhere(roost, "lan", "192.0.2.9")
    roost.ctl("backup", lab.folder / "backup")
    wanted = renamed(listings(roost), "lan", "inside")
    edit(roost, ('name = "lan"', 'name = "inside"'))
    for stop in (roost.stop, roost.kill):
        stop()
        assert listings(roost.start()) == wanted
        assert ("the port lan is now named inside" in roost.log()) == (stop == roost.stop)
    assert roost.stats()["rules"]["inactive"] == roost.stats()["inactive_next_hops"] == 0
    sinks = [Sink(lab.right, port) for port in (9, 10)]
    for port in (9, 10):
        send_udp(lab.left, "198.51.100.2", port, [1000])
    assert sinks[1].expect(1) == [1000] and sinks[0].collect() == []

    roost.ctl("restore", lab.folder / "backup")
    assert listings(roost) == wanted


def test_a_reload_renames_a_vlan(lab):
    roost = lab.alone(durable=True, rest=VLAN)
    name_everywhere(roost, "guests", "10.7.0.9")
    for old, new in (("guests", "visitors"), ("visitors", "guests"), ("guests", "others")):
        wanted = renamed(listings(roost), old, new)
        edit(roost, (f'"{old}"', f'"{new}"'))
        assert roost.ctl("reload") == f"changed vlan {old}: renamed to {new}\n"
        assert listings(roost) == wanted
        assert roost.json(f"explain udp 10.7.0.5:1 198.51.100.2:9 iif {new}")["drop"] == "rule_drop"
    roost.kill()
    assert listings(roost.start()) == wanted and "inactive" not in roost.log()


def test_a_new_name_may_be_one_that_stored_routes_have_already(lab):
    roost = lab.alone(durable=True, rest=VLAN + VLAN.replace("guests", "others").replace("7", "8"))
    roost.do("route add 10.1.0.0/16 dev guests", "route add 10.2.0.0/16 dev others",
             "route add 10.3.0.0/16 nexthop dev guests nexthop dev others")
    edit(roost, (VLAN, ""))
    roost.ctl("reload")
    edit(roost, ('"others"', '"guests"'))
    roost.ctl("reload")
    for _ in range(2):
        assert [roost.json(f"explain udp 192.0.2.2:1 10.{n}.0.1:1")["port"]
                for n in (1, 2, 3)] == ["guests"] * 3
        roost.kill()
        roost.start()


def test_names_that_change_devices_keep_their_rules(lab):
    roost = lab.alone(durable=True)
    name_everywhere(roost, "lan", "192.0.2.9")
    before = listings(roost)
    roost.stop()
    edit(roost, ("net_null0", "X"), ("net_null1", "net_null0"), ("X", "net_null1"))
    assert listings(roost.start()) == before


@pytest.mark.parametrize("restarts", [False, True])
def test_a_rule_whose_port_is_gone_says_so_and_loads_again(lab, restarts):
    roost = lab.alone(durable=True, rest=VLAN)
    roost.do("rule add 1 iif guests drop", "rule add 2 iif wan,guests drop", "rule add 3 not oif guests drop",
             "rule add 4 iif wan drop")
    edit(roost, (VLAN, ""))
    if restarts:
        roost.stop()
        roost.start()
    else:
        roost.ctl("reload")
    listing = roost.ctl("rule show")
    assert [line.partition("bytes")[2] for line in listing.splitlines()] == [
        ", inactive", ", inactive for guests", ", inactive for guests", ""]
    assert roost.stats()["rules"]["inactive"] == roost.log().count("is inactive for guests") == 3
    assert roost.json("rule load - --replace", input=listing)["unchanged"] == 4
    assert "unknown port 'guests'" in roost.refuses("rule replace 1 iif guests accept")
