"""Real BIRD and real FRR speak BGP through Roost's ports, with the configs that are shipped."""
import shutil

import pytest

from lab import FAR4, TOP, Sink, port_config, send_udp, wait_for

CONFIGS = TOP / "config/routing"


def start_bird(lab, host, text):
    config = lab.folder / f"{host.name}.conf"
    config.write_text(text)
    return host.start("bird", "-f", "-c", config, "-s", config.with_suffix(".ctl"))


def start_upstream(lab):
    lab.right.ip("route del default")
    start_bird(lab, lab.right, (CONFIGS / "upstream-bird.conf").read_text())


def start_frr(lab):
    folder = lab.folder / "frr"
    folder.mkdir()
    lab.folder.chmod(0o755)
    shutil.chown(folder, "frr", "frr")
    shutil.copy(CONFIGS / "roost-frr.conf", folder / "bgpd.conf")
    (folder / "zebra.conf").touch()
    for name in ("zebra", "bgpd"):
        lab.router.start(f"/usr/lib/frr/{name}", "-f", folder / f"{name}.conf", "-P", "0",
                         "-i", folder / f"{name}.pid", "-z", folder / "zserv", "--vty_socket", folder)
        wait_for((folder / f"{name}.vty").exists)


@pytest.mark.parametrize("speaker", ["bird", "frr"])
def test_an_announced_prefix_carries_traffic_and_a_withdrawn_one_stops(lab, speaker):
    roost = lab.start('host = "PORT0"', rest=f"[kernel]\ntable = {100 if speaker == 'bird' else 254}")
    start_upstream(lab)
    assert not lab.left.pings("203.0.113.7")
    if speaker == "bird":
        start_bird(lab, lab.router, (CONFIGS / "roost-bird.conf").read_text())
    else:
        start_frr(lab)
    wait_for(lambda: lab.left.pings("203.0.113.7", wait=0.3), 30)
    assert roost.json(f"route show {FAR4}")[0]["tag"] == "kernel"
    lab.right.run("birdc", "-s", lab.folder / f"{lab.right.name}.ctl", "disable", "beyond")
    wait_for(lambda: roost.json(f"route show {FAR4}") == [])
    assert not lab.left.pings("203.0.113.7")


def test_two_appliances_share_the_load_and_one_takes_over(lab):
    """
    right ─┬─ wan [ first ]  lan ─ eth0 ─┬─ left
           └─ alt [ second ] lan ─ eth1 ─┘
    """
    lab.wire_up()
    second = lab.host()
    second.sysctl("ipv6.conf.default.disable_ipv6=1")
    for port, host in (("alt", lab.right), ("lan", lab.left)):
        second.ip(f"link add {port} type veth peer name eth1 netns {host.name}", f"link set {port} up")
        host.run("ethtool", "-K", "eth1", "tx", "off")
        host.ip("link set eth1 up")
    lab.right.ip("address add 198.18.0.2/24 dev eth1")
    lab.right.sysctl("ipv4.fib_multipath_hash_policy=1")
    start_upstream(lab)

    roosts = []
    for host, uplink, subnet in ((lab.router, "wan", "198.51.100."), (second, "alt", "198.18.0.")):
        ports = (port_config(uplink, f'interface = "{uplink}"', 'host = "wan0"')
                 + port_config("lan", 'interface = "lan"'))
        roosts.append(lab.daemon(host).configure(ports, rest="[kernel]\ntable = 100").start())
        start_bird(lab, host, (CONFIGS / "roost-bird.conf").read_text().replace("198.51.100.", subnet))

    def paths():
        return lab.right.ip("route show 192.0.2.0/24").count("via")

    sink, flows = Sink(lab.left, 9), range(2000, 2060)
    wait_for(lambda: paths() == 2, 30)
    send_udp(lab.right, "192.0.2.2", 9, flows)
    assert sorted(sink.collect(0.5)) == list(flows)
    assert all(roost.stats()["ports"]["lan"]["tx_packets"] > 15 for roost in roosts)
    roosts[0].kill()
    wait_for(lambda: paths() == 1)
    send_udp(lab.right, "192.0.2.2", 9, flows)
    assert sorted(sink.collect(0.5)) == list(flows)
