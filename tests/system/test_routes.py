"""Route commands and route files. No packet is sent."""
import ipaddress
import os
import pty
import random
import socket
import subprocess

import pytest

from lab import DATA, needs_data, numbered_routes, run

VIA = "--via 198.51.100.2 --via 2001:db8:2::2"


def prefixes(roost, tag="static"):
    return {route["prefix"] for route in roost.json(f"route show --tag {tag}")}


def tally(added=0, changed=0, removed=0, unchanged=0, skipped=0):
    return dict(added=added, changed=changed, removed=removed, unchanged=unchanged, skipped=skipped)


def counts(answer):
    return {name: answer[name] for name in tally()}


def test_add_replace_and_delete(roost):
    roost.ctl("route add 10.0.0.0/8 via 192.0.2.9")
    assert "exists" in roost.refuses("route add 10.0.0.0/8 via 192.0.2.10")
    for bad, cause in (("via 10.9.9.9", "no port's subnet"), ("dev eth9", "unknown port 'eth9'"),
                       ("via 192.0.2.1", "own address"), ("via 192.0.2.255", "broadcast"),
                       ("via 192.0.2.9 dev wan", "onlink"), ("", "no next hop"),
                       ("via 192.0.2.9 tag connected", "cannot be changed")):
        assert cause in roost.refuses(f"route replace 10.0.0.0/8 {bad}")
    assert roost.json("route show 10.0.0.0/8") == [{
        "prefix": "10.0.0.0/8", "type": "unicast", "metric": 0, "tag": "static", "active": True,
        "nexthops": [{"via": "192.0.2.9", "dev": "lan", "weight": 1}]}]
    assert "IPv4 gateway" in roost.refuses("route add 2001:db8:9::/48 via 192.0.2.9")
    assert "via 192.0.2.9" in roost.refuses("route del 10.0.0.0/8 via 192.0.2.10")
    roost.ctl("route del 10.0.0.0/8")
    assert "no route" in roost.refuses("route del 10.0.0.0/8")
    assert roost.json("route get 10.0.0.1") == [
        {"address": "10.0.0.1", "prefix": None, "type": None, "nexthops": []}]
    assert roost.json("route flush --tag nothing") == tally()


def test_connected_then_metric_then_tag_wins(roost):
    roost.ctl("route add blackhole 192.0.2.0/24 tag a")
    for number, rest in enumerate(("metric 5 tag a", "metric 1 tag z", "metric 1 tag b"), 7):
        roost.ctl(f"route add 10.0.0.0/8 via 192.0.2.{number} {rest}")
    assert roost.json("route get 192.0.2.9")[0]["tag"] == "connected"
    for tag, gateway in (("b", "192.0.2.9"), ("z", "192.0.2.8"), ("a", "192.0.2.7")):
        assert roost.json("route get 10.0.0.1")[0]["nexthops"][0]["via"] == gateway
        roost.ctl(f"route flush --tag {tag}")


def test_what_is_shown_loads_back(roost):
    for route in ("default via inet6 fe80::1 dev wan", "default via 2001:db8:2::9 metric 7",
                  "blackhole ::/0 metric 9 tag last", "10.0.0.1 via 10.9.9.9 dev lan onlink",
                  "10.1.0.0/16 nexthop via 192.0.2.9 weight 255 nexthop dev wan tag two"):
        roost.ctl(f"route add {route}")
    shown, listed = roost.ctl("route show"), roost.json("route show")
    assert counts(roost.json("route load -", input=shown)) == tally(unchanged=5, skipped=4)
    for tag in ("static", "last", "two"):
        roost.ctl(f"route flush --tag {tag}")
    roost.ctl("route load -", input=shown)
    assert roost.json("route show") == listed


def test_the_output_of_ip_route_loads(lab):
    roost = lab.alone()
    lab.wire_up(linux=True).router.ip(
        "address add 192.0.2.1/24 dev lan", "address add 2001:db8:2::1/64 dev wan",
        "route add 10.0.0.0/8 nexthop via 192.0.2.8 weight 2 nexthop via inet6 fe80::1 dev wan",
        "route add 10.5.0.0/16 via 192.0.2.8 table 5", "route add prohibit 2001:db8:9::/48",
        "route add ::/0 nexthop via 2001:db8:2::8 nexthop via 2001:db8:2::9 weight 4")
    result = roost.json("route load -", input=lab.router.ip("route show table all"))
    assert result["added"] == 5 and result["skipped"] > 5
    v4, v6, prohibited = roost.json("route get 10.5.0.1 2001:db8:7::1 2001:db8:9::1")
    assert [(hop["via"], hop["weight"]) for hop in v4["nexthops"] + v6["nexthops"]] == [
        ("192.0.2.8", 2), ("fe80::1", 1), ("2001:db8:2::8", 1), ("2001:db8:2::9", 4)]
    assert prohibited["type"] == "prohibit"


def test_replace_dry_run_and_empty_files(roost):
    roost.ctl("route add 10.9.0.0/16 via 192.0.2.9")
    roost.ctl(f"route load - --tag t {VIA}", input="10.1.0.0/16\n10.2.0.0/16\n2001:db8:a::/48\n")
    new = "10.1.0.0/16 via 198.51.100.2\n10.2.0.0/16 via 192.0.2.9\nblackhole 10.3.0.0/16\n"
    before = roost.ctl("route show")
    preview = roost.ctl("route load - --tag t --replace --dry-run", input=new)
    assert "+ blackhole 10.3.0.0/16" in preview and "- 2001:db8:a::/48" in preview
    assert "--allow-empty" in roost.refuses("route load - --tag t --replace", input="# nothing\n")
    assert roost.ctl("route show") == before
    assert counts(roost.json("route load - --tag t --replace", input=new)) == tally(1, 1, 1, 1)
    assert counts(roost.json("route load - --tag t --replace --allow-empty", input="")) == tally(removed=3)
    assert prefixes(roost) == {"10.9.0.0/16"}


@pytest.mark.parametrize("line, cause", [
    ("10.0.0.1/8 via 192.0.2.9", "host bits"), ("10.0.0.0/8 dev eth9", "unknown port"),
    ("10.0.0.0/8", "no next hop"), ("11.0.0.0/24 via 192.0.2.10", "other next hops at stdin:1")])
def test_one_bad_line_refuses_the_whole_load(roost, line, cause):
    good = [numbered_routes(30_000, start, " via 192.0.2.9") for start in (0, 30_000)]
    error = roost.refuses("route load -", input=f"{good[0]}{line}\n{good[1]}")
    assert "stdin:30001:" in error and cause in error
    stats = roost.stats()
    assert (stats["routes"]["ipv4"]["count"], stats["neighbours"]["count"]) == (2, 0)


@pytest.mark.parametrize("tool", ["gzip", "bzip2", "xz", "zstd"])
def test_compressed_files_load_whole_or_not_at_all(roost, tool):
    halves = [run(tool, input=numbered_routes(20_000, start).encode(), text=False).stdout
              for start in (0, 20_000)]
    packed, path = b"".join(halves), roost.folder / "table.txt"
    damaged = bytearray(packed)
    damaged[len(halves[0]) - 5] ^= 0x55
    for bad in (packed[:len(packed) * 3 // 4], packed[:-3], packed[:12], damaged):
        path.write_bytes(bad)
        assert "table.txt" in roost.refuses(f"route load {path} {VIA}")
    assert prefixes(roost) == set()
    path.write_bytes(packed)
    assert counts(roost.json(f"route load {path} {VIA}")) == tally(40_000)


def test_a_long_load_shows_progress_on_a_terminal(roost):
    (roost.folder / "table").write_text(numbered_routes(900_000))
    terminal, far_end = pty.openpty()
    subprocess.run(roost.command(f"route load {roost.folder}/table {VIA}"), stderr=far_end,
                   check=True, timeout=120)
    assert b"% " in os.read(terminal, 4096)


def test_too_many_next_hops_are_refused_and_the_room_returns(roost):
    lines = [f"{prefix} via 2001:db8:2::1:{number:x}\n"
             for number, prefix in enumerate(numbered_routes(33_000).split())]
    assert "32,767 distinct sets of next hops" in roost.refuses("route load -", input="".join(lines))
    assert counts(roost.json("route load -", input="".join(lines[:32_000]))) == tally(32_000)


@needs_data
def test_the_five_prefixes_load_however_they_are_saved(roost):
    expected = set((DATA / "lists/five-clean.txt").read_text().split())
    for path in (DATA / "lists").glob("five-*"):
        roost.ctl(f"route load {path} --blackhole --tag {path.stem}")
        assert prefixes(roost, path.stem) == expected, path
    assert counts(roost.json(f"route load {DATA}/lists/ip-route-dhcp.txt {VIA}")) == tally(5)
    result = roost.json(f"route load {DATA}/lists/ip-route-table-all-ubuntu16.txt {VIA} --tag all")
    assert result["added"] == 20 and result["skipped"] >= 22


def bgpdump(path, peer=None):
    """The prefixes that some peer still announces at the end, and the peers."""
    paths, peers = set(), []
    for line in run("bgpdump", "-m", path).stdout.splitlines():
        fields = line.split("|")
        if fields[2] in "ABW" and peer in (None, fields[3]):
            peers.append(fields[3])
            key = fields[5], fields[3], fields[6] if fields[0].endswith("_AP") else ""
            (paths.discard if fields[2] == "W" else paths.add)(key)
    return {str(ipaddress.ip_network(key[0], strict=False)) for key in paths}, peers


@needs_data
@pytest.mark.parametrize("name", [
    "bgpkit-updates.bz2", "bird-mrtdump_rib", "bird6-mrtdump_rib", "bview.20020722.2337.gz",
    "bview.ipv4_unicast_add_path.gz", "bview.ipv6_unicast_add_path.gz",
    "updates.20100722.2015.gz"])
def test_mrt_gives_the_prefixes_that_bgpdump_gives(roost, name):
    path = DATA / "mrt" / name
    expected, peers = bgpdump(path)
    roost.ctl(f"route load {path} {VIA}")
    assert expected and prefixes(roost) == expected
    roost.ctl(f"route load {path} {VIA} --peer {peers[-1]} --tag one")
    assert prefixes(roost, "one") == bgpdump(path, peers[-1])[0]
    assert peers[0] in roost.refuses(f"route load {path} {VIA} --peer 192.0.2.99")


@needs_data
def test_mrt_that_is_cut_off_or_obsolete(roost):
    error = roost.refuses(f"route load {DATA}/mrt/rib.20140523.0600_firstMB.bz2 {VIA}")
    assert "cut off" in error and "record" in error and prefixes(roost) == set()
    result = roost.json(f"route load {DATA}/mrt/openbgpd_rib_table-mp {VIA}")
    assert result["added"] == 0 and result["skipped"] > 0


@needs_data
def test_the_real_table_and_a_day_of_updates_end_equal_to_a_model(roost):
    tables, updates = ([DATA / f"routes/{stem}-v{family}.txt.xz" for family in (4, 6)]
                       for stem in ("ris", "ris-updates"))
    model = set(run("xzcat", *tables).stdout.split())
    assert counts(roost.json(f"route load {VIA}", *tables)) == tally(len(model))
    assert all(family["lookup_bytes"] <= 12e6 for family in roost.stats()["routes"].values())
    roost.ctl(f"route load {VIA}", *updates)
    words = run("xzcat", *updates).stdout.split()
    for kind, prefix in zip(words[::2], words[1::2]):
        (model.add if kind == "A" else model.discard)(prefix)
    listing = roost.request("GET", "/v1/routes?tag=static")[1].decode()
    assert {line.split('"', 4)[3] for line in listing.splitlines()} == model

    def longest(address):
        family, number = socket.AF_INET6 if address.version == 6 else socket.AF_INET, int(address)
        for host_bits in range(address.max_prefixlen + 1):
            first = (number >> host_bits << host_bits).to_bytes(address.max_prefixlen // 8, "big")
            prefix = f"{socket.inet_ntop(family, first)}/{address.max_prefixlen - host_bits}"
            if prefix in model:
                return prefix

    networks = map(ipaddress.ip_network, random.Random(1).sample(words[1::2], 2000))
    addresses = [edge for network in networks if network.prefixlen > 8
                 for edge in (network[0] - 1, network[0], network[-1], network[-1] + 1)]
    found = roost.json("route get --file -", input="\n".join(map(str, addresses)))
    assert [entry["prefix"] for entry in found] == [longest(address) for address in addresses]
    assert all(bool(entry["nexthops"]) == bool(entry["prefix"]) for entry in found)


@pytest.mark.parametrize("prefix, gateway, far", [
    ("203.0.113.0/24", "198.51.100.2", "203.0.113.7"),
    ("2001:db8:f::/48", "2001:db8:2::2", "2001:db8:f::7")])
def test_a_routes_mtu_holds_for_its_packets_alone(lab, prefix, gateway, far):
    roost = lab.start()
    roost.ctl("route load -", input=f"{prefix} via {gateway} dev wan mtu lock 1300")
    assert roost.ctl("route show", prefix) == f"{prefix} via {gateway} dev wan mtu 1300\n"
    assert roost.json("explain icmp", gateway, far)["mtu"] == 1300
    if ":" not in far:
        assert lab.left.pings(far, "-s1400", "-Mdont") and roost.stats()["local"]["fragmented"] == 1
    assert lab.left.pings(far, "-s1252", "-Mdo") and lab.left.pings(gateway, "-s1400", "-Mdo")
    said = lab.left.run("ping", "-c1", "-W2", "-s1400", "-Mdo", far, check=False).stdout
    assert "mtu=1300" in said.replace(" ", "")
    roost.ctl(f"route load - --via {gateway}", input=f"{prefix} dev lan mtu 1290")
    assert roost.json("route show", prefix)[0]["mtu"] == 1290
    assert "no MTU" in roost.refuses(f"route replace blackhole {prefix} mtu 1300")
    assert "68" in roost.refuses(f"route replace {prefix} via {gateway} mtu 67")
