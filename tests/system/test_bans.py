"""A ban means what its source meant, lasts as long, and is neither lost nor revived."""
import contextlib
import json
import sqlite3
import subprocess

import pytest

from lab import numbered_routes, run, wait_for


def entries(roost, name="s"):
    return {entry["prefix"]: entry["expires"] for entry in roost.json(f"set show {name}")}


def test_a_mapped_address_means_the_ipv4_one(roost):
    roost.do("set add s ::ffff:192.0.2.2 ::ffff:10.0.0.0/104 ::ffff:192.0.2.3/64", "rule add 1 from @s drop",
             "rule add 2 proto icmp from ::ffff:192.0.2.4 reject", "route add blackhole ::ffff:10.9.0.1",
             "flow add udp [::ffff:192.0.2.5]:1 [::ffff:10.9.0.2]:2 drop")
    roost.ctl("set load s -", input="::ffff:c000:206\n::ffff:0:0/96\n")
    assert list(entries(roost)) == ["10.0.0.0/8", "192.0.2.2/32", "192.0.2.3/32", "192.0.2.6/32",
                                    "::ffff:0.0.0.0/96"]
    for packet, reason in (("udp 192.0.2.2:1 10.9.0.9:2", "rule_drop"),
                           ("icmp 192.0.2.4 10.9.0.9", "rule_reject"),
                           ("udp 192.0.2.5:1 10.9.0.2:2", "flow_drop"),
                           ("udp 192.0.2.7:1 10.9.0.1:2", "blackhole")):
        assert roost.json(f"explain {packet}")["drop"] == reason
    assert "in 192.0.2.2/32" in roost.ctl("set test s ::ffff:192.0.2.2")
    assert roost.json("set del s ::ffff:192.0.2.2")["removed"] == 1
    roost.ctl("route del ::ffff:10.9.0.1")


def test_a_host_with_its_subnets_length_is_that_subnet(roost):
    roost.ctl("set add s 2001:db8:7:2::77/64")
    assert list(entries(roost)) == ["2001:db8:7:2::/64"]
    assert roost.json("set del s 2001:db8:7:2::78/64")["removed"] == 1
    for typo in ("2001:db8:7:2::77/6", "203.0.113.7/2"):
        assert "host bits" in roost.refuses("set add s", typo)


def test_timeouts_outlast_a_listing_and_a_load(roost):
    roost.ctl("set load s -", input="create bans hash:ip timeout 300\nadd bans 198.18.0.1 timeout 540\n"
              "add bans 198.18.0.2 timeout 0\nadd bans 198.18.0.3\nadd more 198.18.0.1 timeout 9\n")
    wanted = {"198.18.0.1/32": pytest.approx(530, abs=10), "198.18.0.2/32": None,
              "198.18.0.3/32": pytest.approx(290, abs=10)}
    roost.ctl("set load text -", input=roost.ctl("set show s"))
    roost.ctl("set load json -", input=roost.ctl("--json set show s"))
    listed = roost.request("GET", "/v1/sets/entries?name=s")[1]
    assert roost.request("POST", "/v1/sets/load?name=api", listed)[0] == 200
    assert [entries(roost, name) for name in ("s", "text", "json", "api")] == [wanted] * 4
    status, answer = roost.request("POST", "/v1/sets/load?name=s", {"prefix": "10.0.0.1", "expires": "soon"})
    assert status == 400 and b"expires" in answer


@pytest.mark.parametrize("feed", ["10.0.0.0/8\n0.0.0.0/0\n", "::/0\n", "0.0.0.0/1\n128.0.0.0/1\n"])
def test_a_feed_that_holds_everybody_needs_force(roost, feed):
    roost.ctl("set add s 10.0.0.1")
    assert "everybody; if that is meant, give --force" in roost.refuses("set load s - --replace", input=feed)
    assert roost.request("POST", "/v1/sets/load?name=s", '"0.0.0.0/0"')[0] == 400
    assert list(entries(roost)) == ["10.0.0.1/32"]
    roost.ctl("set load s - --replace --force", input=feed)
    assert len(entries(roost)) == feed.count("\n")


def test_own_networks_are_left_out_and_a_lifted_host_may_stay_banned(roost):
    roost.ctl("set load s - --except 10.0.0.0/10,192.0.2.0/24 --except 2001:db8::/33",
              input="10.0.0.0/8\n192.0.2.7\n2001:db8::/32\n")
    assert list(entries(roost)) == ["10.64.0.0/10", "10.128.0.0/9", "2001:db8:8000::/33"]
    roost.ctl("set add s 10.64.0.1 10.0.0.1")
    done = run(*roost.command("--json set del s 10.64.0.1 10.0.0.1"))
    assert done.stderr == "roostctl: 10.64.0.1/32 is still in the set, as part of 10.64.0.0/10\n"
    assert json.loads(done.stdout)["still_in"] == {"10.64.0.1/32": "10.64.0.0/10"}


def test_no_new_set_is_named_like_an_address(roost):
    assert roost.request("POST", "/v1/sets/load?name=1.2.3.4", '"10.0.0.1"')[0] == 400
    assert "the set's name comes first" in roost.refuses("set add 1.2.3.4", status=2)


def test_a_ban_waits_for_the_daemon(lab):
    roost = lab.alone(start=False)
    assert "cannot reach" in roost.refuses("set add s 10.0.0.1 --wait 1", status=3)
    ban = subprocess.Popen(roost.command("set add s 10.0.0.1 --wait 1m"))
    roost.start()
    assert ban.wait(30) == 0 and list(entries(roost)) == ["10.0.0.1/32"]


def stored(roost):
    with contextlib.closing(sqlite3.connect(roost.state, timeout=30)) as state:
        return state.execute("SELECT count(*) FROM members").fetchone()[0]


def test_a_ban_does_not_pay_for_what_has_expired(lab):
    disk = lab.folder / "disk"
    disk.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=100m", "none", disk)
    try:
        roost = lab.alone(daemon=f'state = "{disk}/state"', movable_clock=True)
        roost.state = disk / "state"
        roost.ctl("set load old - --timeout 1h", input=numbered_routes(100_000))
        run("mount", "-o", f"remount,size={roost.state.stat().st_size + (100 << 10)}", disk)
        roost.advance(3601)
        wait_for(lambda: roost.stats()["sets"]["old"]["count"] == 0)
        roost.do("set add s 10.0.0.1", "set add old 10.0.0.2")
        run("mount", "-o", "remount,size=100m", disk)
        wait_for(lambda: stored(roost) == 2, 60)
    finally:
        run("umount", "--lazy", disk)


@pytest.mark.parametrize("lift", ["set del s 10.0.0.1", "set flush s",
                                  "set load s /dev/null --replace --allow-empty"])
@pytest.mark.parametrize("steps_back_first", [False, True])
def test_a_lifted_ban_stays_lifted_whatever_the_clock_does(lab, lift, steps_back_first):
    roost = lab.alone(durable=True, movable_clock=True)
    roost.ctl("set add s 10.0.0.1 timeout 10m")
    roost.set_wall_clock(3600)
    wait_for(lambda: entries(roost) == {})
    if steps_back_first:
        roost.set_wall_clock(0)
    roost.ctl(lift)
    roost.set_wall_clock(0)
    roost.ctl("set add s 10.0.0.2 timeout 10m")
    roost.advance(5)
    roost.ctl("set add s 10.0.0.3")
    roost.kill()
    assert list(entries(roost.start())) == ["10.0.0.2/32", "10.0.0.3/32"]
