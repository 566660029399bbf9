"""Files as other programs write them, and the small things at the keyboard."""
import json
import os
import re
import struct
import subprocess

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import CookedLinux, Ether

from lab import BUILD, DATA, needs_data, numbered_routes, port_config, run, wait_for

ROUTES = ("default via 198.51.100.2", "10.1.0.0/16 via 192.0.2.9 metric 7 mtu lock 1300",
          "10.2.0.0/16 nexthop via 192.0.2.9 weight 3 nexthop via 198.51.100.9", "blackhole 10.3.0.7",
          "10.4.0.0/16 via inet6 fe80::9 dev wan0", "10.5.0.0/16 via 10.9.9.9 dev lan0 onlink",
          "::/0 via 2001:db8:2::2", "unreachable 2001:db8:bad::/48",
          "2001:db8:9::/48 nexthop via 2001:db8:1::9 nexthop via 2001:db8:2::9")


def prefixes(roost, tag="static"):
    return [route["prefix"] for route in roost.json(f"route show --tag {tag}")]


def listed(roost, tag):
    return [route | {"tag": ""} for route in roost.json(f"route show --tag {tag}")]


@needs_data
@pytest.mark.parametrize("name, prefix, named", [
    ("rir-delegated-row.txt", "198.18.0.0/16", "delegations"), ("start-count.csv", "198.18.0.0/16", "table"),
    ("bgpdump-m.txt", "198.18.0.0/16", "bgpdump"), ("ipset-save.txt", "198.18.0.0/16", "ipset"),
    ("birdc-show-route.txt", "198.18.0.0/16", "birdc"), ("drop.jsonl", "198.18.0.0/16", "JSON"),
    ("ranges.json", "198.18.0.0/16", "JSON"), ("dshield-header.txt", "198.18.0.0/24", "table"),
    ("one-column-header.csv", "198.18.0.9/32", "'attacker'"), ("ip-j-route.json", "203.0.113.0/24", "ip -j"),
    ("ip-o-route.txt", "203.0.113.0/24", "ip route"), ("route-mtu.txt", "203.0.113.0/24", "ip route")])
def test_the_files_that_were_misread(roost, name, prefix, named):
    summary = roost.ctl("route load --blackhole", DATA / "faults" / name)
    assert prefixes(roost) == [prefix]
    assert named in summary and f"covers {2 ** (32 - int(prefix.split('/')[1])):,} IPv4 address" in summary


def test_the_summary_counts_each_address_once(roost):
    text = "10.0.0.0/8\n10.1.0.0/16\n11.0.0.1\n2001:db8:5::/48\n"
    tally = roost.json("route load - --blackhole --dry-run", input=text)
    assert tally["formats"] == ["a prefix list"]
    assert tally["addresses"] == {"ipv4": 2 ** 24 + 1, "ipv6": 2 ** 80}
    assert "16,777,217 IPv4 addresses and 1.21e+24 IPv6 addresses (65,536 × /64)" in roost.ctl(
        "route load - --blackhole", input=text)


def test_each_listing_of_linux_and_of_roost_gives_the_same_routes(lab):
    roost = lab.start('host = "PORT0"')
    lab.router.ip(*(f"route add {route}" for route in ROUTES))
    for flags in ("", "-o", "-j", "-j -p", "-d", "-d -j"):
        roost.ctl(f"route load - --tag t{flags.replace(' ', '')}", input=lab.router.run(
            "sh", "-c", f"ip {flags} route; ip -6 {flags} route").stdout)
        assert listed(roost, f"t{flags.replace(' ', '')}") == listed(roost, "t")
    shown = roost.ctl("route show --tag t")
    assert "10.1.0.0/16 via 192.0.2.9 dev lan metric 7 mtu 1300" in shown and "weight 3" in shown
    assert len(listed(roost, "t")) == len(ROUTES) + 6  # With the three links' subnets.

    everything = roost.json("route show")
    backup = json.dumps(everything, indent=1)
    roost.ctl("route flush --tag t")
    assert roost.json("route load -", input=backup)["formats"] == ["roostctl --json"]
    assert roost.json("route show") == everything
    found = roost.ctl("--json route get 10.1.2.3 10.3.0.7")
    assert roost.json("route load -", input=found)["unchanged"] == 2


def test_a_kernel_interface_and_a_tap_name_their_port(lab):
    lab.wire_up()
    roost = lab.daemon(lab.router).configure(
        port_config("lan", 'interface = "alt"', 'host = "tap7"')
        + port_config("alt", 'interface = "wan"')).start()
    roost.ctl("route load -", input="10.1.0.0/16 dev tap7\n10.2.0.0/16 dev wan\n10.3.0.0/16 dev alt\n")
    assert roost.ctl("route show --tag static") == (
        "10.1.0.0/16 dev lan\n10.2.0.0/16 dev alt\n10.3.0.0/16 dev alt\n")
    roost.ctl("route del 10.1.0.0/16 dev tap7")


@pytest.mark.parametrize("how", ["", "all"])
def test_birds_own_listing_loads(lab, how):
    roost = lab.start('host = "PORT0"')
    (lab.folder / "bird.conf").write_text("""router id 192.0.2.1; protocol device {}
        protocol static { ipv4; route 10.1.0.0/16 via 192.0.2.9; route 10.2.0.0/16 prohibit;
            route 10.3.0.0/16 via 192.0.2.9 weight 3 via 198.51.100.9; route 10.4.0.0/16 via "wan0"; }
        protocol static { ipv4 { preference 10; }; route 10.1.0.0/16 via 198.51.100.9; }
        protocol static { ipv6; route 2001:db8:9::/48 via fe80::9%wan0; route ::/0 blackhole; }""")
    lab.router.start("bird", "-f", "-c", lab.folder / "bird.conf", "-s", lab.folder / "bird")

    def listing():
        text = run("birdc", "-s", lab.folder / "bird", f"show route {how}", check=False).stdout
        return text.count("[static") == 7 and text

    assert roost.json("route load -", input=wait_for(listing))["skipped"] == 1
    assert roost.ctl("route show --tag static") == (
        "10.1.0.0/16 via 192.0.2.9 dev lan\nprohibit 10.2.0.0/16\n10.3.0.0/16\n"
        "\tnexthop via 192.0.2.9 dev lan weight 3\n\tnexthop via 198.51.100.9 dev wan weight 1\n"
        "10.4.0.0/16 dev wan\nblackhole ::/0\n2001:db8:9::/48 via fe80::9 dev wan\n")


@needs_data
@pytest.mark.parametrize("name", ["bview.ipv4_unicast_add_path.gz", "bview.ipv6_unicast_add_path.gz",
                                  "updates.20100722.2015.gz", "bgpkit-updates.bz2", "bird6-mrtdump_rib"])
def test_bgpdump_of_a_file_loads_as_the_file(roost, name):
    roost.ctl("route load --blackhole --tag mrt", DATA / "mrt" / name)
    roost.ctl("route load - --blackhole", input=run("bgpdump", "-m", DATA / "mrt" / name).stdout)
    assert prefixes(roost) == prefixes(roost, "mrt") != []


def test_replace_does_not_empty_a_tag_unasked(lab, roost):
    roost.ctl("route add blackhole 10.1.0.0/16")
    load = "route load - --replace --blackhole"
    for text, cause in (("W 10.2.0.0/16\n", "withdrawals"), ("A 10.2.0.0/16\nW 10.2.0.0/16\n", "withdrawals"),
                        ("W 10.2.0.0/16\nblackhole 10.3.0.0/16 tag other\n", "of the tag 'static'"),
                        ("local 10.0.0.1 dev lo\n", "one entry was skipped")):
        error = roost.refuses(load, input=text)
        assert cause in error and "is empty" not in error
    withdrawal = {"prefix": "10.2.0.0/16", "update": "withdraw"}
    assert roost.request("POST", "/v1/routes/load?replace=true", withdrawal)[0] == 400
    assert prefixes(roost) == ["10.1.0.0/16"]

    (lab.folder / "table").write_text("10.2.0.0/16\n10.4.0.0/16\n")
    roost.ctl("route load --replace --blackhole", lab.folder / "table", "-", input="W 10.2.0.0/16\n")
    assert prefixes(roost) == ["10.4.0.0/16"]
    roost.ctl(load, "--allow-empty", input="W 10.2.0.0/16\n")
    assert prefixes(roost) == []


def block(order, kind, form, *fields, frame=b""):
    body = struct.pack(order + form, *fields) + frame + bytes(-len(frame) % 4)
    return struct.pack(order + "II", kind, len(body) + 12) + body + struct.pack(order + "I", len(body) + 12)


def test_a_pcapng_may_mix_links_snap_lengths_and_byte_orders(lab, roost):
    def section(order, *links):
        return block(order, 0x0a0d0d0a, "IHHq", 0x1a2b3c4d, 1, 0, -1) + b"".join(
            block(order, 1, "HHI", link, 0, 100 + link) for link in links)

    def packet(order, interface, frame):
        return block(order, 6, "5I", interface, 0, 0, len(frame), len(frame), frame=bytes(frame))

    def to(port, ip=IP(src="192.0.2.2", dst="198.51.100.2")):
        return ip / UDP(dport=port)

    macs = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}
    v6 = bytes(to(4, IPv6(src="2001:db8::1", dst="2001:db8::2")))
    capture = (section("<", 1, 113, 189) + packet("<", 1, CookedLinux() / to(2)) + packet("<", 2, b"usb")
               + packet("<", 0, Ether(**macs) / to(1)) + block("<", 5, "3I", 0, 0, 0)
               + section(">", 101) + packet(">", 0, to(3)) + block(">", 3, "I", len(v6), frame=v6))
    for port in range(1, 5):
        roost.ctl(f"rule add {port} dport {port} drop")
    path = lab.folder / "capture"
    path.write_bytes(capture)
    assert [verdict["rule"] for verdict in roost.json("classify", path)] == [2, None, 1, 3, 4]
    for damaged, cause in ((capture[:-9], "packet 5: the file is truncated"),
                           (section("<", 189) + packet("<", 0, b"usb"), "its link type"),
                           (section("<", 1) + packet("<", 1, b"x"), "not described")):
        path.write_bytes(damaged)
        assert cause in roost.refuses("classify", path)


@pytest.mark.parametrize("line", ["route show", "--json route show", "stats"])
def test_a_reader_that_leaves_is_no_error(roost, line):
    roost.ctl("route load - --blackhole", input=numbered_routes(50_000))
    unread, output = os.pipe()
    os.close(unread)
    done = subprocess.run(roost.command(line), stdout=output, stderr=subprocess.PIPE)
    os.close(output)
    assert (done.returncode, done.stderr) == (0, b"")
    with open("/dev/full", "w") as full:
        done = subprocess.run(roost.command(line), stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 1 and b"cannot write" in done.stderr


def test_other_programs_words_work_or_get_a_useful_hint(roost):
    roost.ctl("route add blackhole 10.1.0.0/16 tag help")
    assert roost.ctl("route list --tag help") == "blackhole 10.1.0.0/16 tag help\n"
    roost.ctl("route delete 10.1.0.0/16 tag help")
    assert roost.ctl("help") == roost.ctl("--help")
    assert roost.ctl("help route add") == roost.ctl("route help add") == roost.ctl("route add --help")
    for line, hint in (("show route", "did you mean 'route show'"),
                       ("list rules", "did you mean 'rule show'"),
                       ("flush", "route flush, flow flush"), ("route", "takes one of: add, replace"),
                       ("route frob", "expected one of: add"), ("rule add 1 deny", "did you mean 'drop'"),
                       ("route add 10.0.0.0/8 gw 192.0.2.9", "did you mean 'via'")):
        assert hint in roost.refuses(line, status=2)


def test_text_that_is_not_ascii_comes_back(lab, roost):
    path = lab.folder / "büro.txt"
    path.write_text("10.0.0.0/8 via 10.9.9.9\n")
    assert f"{path}:1:" in roost.refuses("route load", path)
    path.write_text('[daemon]\n"größe" = 1\n')
    error = run(BUILD / "roostd", "--check", "-c", path, check=False).stderr
    assert f"{path}:2: unknown key 'größe'" in error


@pytest.mark.parametrize("data, cause", [
    ("1 drop # büro\n2 drop comment büro\n".encode("latin-1"), r":2: the comment 'b\xfcro' (not UTF-8)"),
    ("1 drop\n2 drop\n".encode("utf-16")[:-1], ":2: the UTF-16 text is cut off"),
    ("1 drop\n2 drop\n".encode("utf-16-le"), ":1: the line holds a zero byte; text must be UTF-8")])
def test_a_file_in_a_wrong_encoding_changes_nothing(lab, roost, data, cause):
    path = lab.folder / "rules"
    path.write_bytes("9 accept comment büro\n".encode("utf-16"))
    roost.ctl("rule load", path)
    path.write_bytes(data)
    assert f"{path}{cause}" in roost.refuses("rule load --replace", path)
    assert [rule["comment"] for rule in roost.json("rule show")] == ["büro"]


def test_check_warns_of_a_doubled_subnet_and_a_missing_length(lab):
    path = lab.folder / "c.toml"
    path.write_text("".join(
        f'[[port]]\nname = "p{n}"\ndevice = "net_null{n}"\naddresses = {addresses}\n'
        for n, addresses in enumerate(
            (["192.0.2.1/24", "192.0.2.9/24", "fe80::1/64"], ["192.0.2.2/24", "fe80::1/64"],
             ["198.51.100.1", "203.0.113.1/32"]))))
    said = re.findall("c.toml.*", run(BUILD / "roostd", "--check", "-c", path).stderr)
    assert len(said) == 2 and "c.toml:8: the subnet 192.0.2.0/24 is on both p0 and p1" in said[0]
    assert "c.toml:12: 198.51.100.1 has no length" in said[1]


def test_completion_offers_ports_and_tags(roost):
    def after(line):
        return run(BUILD / "roostctl", "--complete", "--socket", roost.socket, *line.split()).stdout.split()

    roost.ctl("route add blackhole 10.1.0.0/16 tag abuse")
    assert after("route add 10.0.0.0/8 dev") == after("capture") == after("port set") == ["lan", "wan"]
    assert after("port set lan") == ["up", "down"] and "abuse" in after("route flush --tag")
    roost.stop()
    assert "--json" in after("capture")


def test_a_dry_restore_says_what_would_change(lab):
    roost = lab.alone(durable=True)
    flow = "flow add udp 10.0.0.1:{} 10.0.0.2:9 {}"
    for line in ("route add blackhole 10.1.0.0/16", "rule add 1 drop", flow.format(1, "drop"),
                 flow.format(2, "drop"), flow.format(3, "drop"),
                 "neigh add 192.0.2.9 lladdr 02:00:00:00:00:09"):
        roost.ctl(line)
    roost.ctl("backup", lab.folder / "saved")
    for line in ("route add blackhole 10.2.0.0/16", "rule del 1", flow.format(2, "reject"),
                 flow.format(4, "drop"), "flow del udp 10.0.0.1:3 10.0.0.2:9",
                 "neigh add 192.0.2.9 lladdr 02:00:00:00:00:08"):
        roost.ctl(line)

    def everything():
        return [roost.ctl(f"{kind} show") for kind in ("route", "rule", "flow", "neigh")] + [
            roost.state.read_bytes()]

    before = everything()
    assert roost.ctl("restore --dry-run", lab.folder / "saved").splitlines()[1:] == [
        "routes: 0 added, 0 changed, 1 removed, 1 unchanged",
        "flows: 1 added, 1 changed, 1 removed, 1 unchanged",
        "rules: 1 added, 0 changed, 0 removed, 0 unchanged",
        "neighbours: 0 added, 1 changed, 0 removed, 0 unchanged"]
    assert everything() == before
