"""What was acknowledged is still there after a crash."""
import http.client
import json
import random
import shutil
import signal
import sqlite3
import subprocess
import threading
import time
from pathlib import Path

import pytest

from lab import BUILD, FAR4, Sink, Stream, numbered_routes, preloading, run, wait_for

SMALL = "[flows]\ncapacity = 1000"

FORMAT_1 = Path(__file__).parents[1] / "state/v1.db"

# That file was made by these commands, when `via` needed no `accept`.
EVERYTHING = [
    "route add default via 198.51.100.2",
    "route add 10.0.0.0/8 nexthop via 192.0.2.8 weight 3 nexthop via inet6 fe80::1 dev wan tag x",
    "route add blackhole 2001:db8:9::/48 metric 4294967295",
    "route add 10.1.0.1 via 10.9.9.9 dev lan onlink",
    "flow add tcp 10.0.0.1:1 10.0.0.2:2 reject",
    "flow add udp [2001:db8::1]:53 [2001:db8::2]:53 via 2001:db8:2::2",
    "flow resize 2000",
    "rule add 10 iif wan proto tcp to 10.0.0.0/8 dport 20-22 dscp 4 tcp-flags syn/syn,ack drop",
    "rule add 20 proto icmpv6 icmp-type 128 fragment via fe80::1 dev wan accept",
    "neigh add 198.51.100.2 lladdr 02:00:00:00:02:02 dev wan"]


def contents(roost):
    return (roost.json("route show"), sorted(roost.ctl("flow show").splitlines()),
            roost.json("rule show"), roost.stats()["flows"]["ipv4"]["capacity"],
            [entry for entry in roost.json("neigh show") if entry["state"] == "permanent"])


def filled(lab, **settings):
    roost = lab.alone(rest=SMALL, **settings)
    for command in EVERYTHING:
        roost.ctl(command)
    return roost


def test_everything_comes_back_and_what_was_deleted_does_not(lab):
    roost = filled(lab, durable=True)
    for commands in ([], ["route flush --tag x", "route del 10.1.0.1", "rule del 10",
                          "flow del tcp 10.0.0.1:1 10.0.0.2:2", "neigh del 198.51.100.2"],
                     ["flow flush", "rule load /dev/null --replace --allow-empty"]):
        for command in commands:
            roost.ctl(command)
        before = contents(roost)
        roost.kill()
        assert contents(roost.start()) == before


def test_a_file_of_format_1_opens_whole_and_is_migrated_once(lab):
    roost = lab.alone(rest=SMALL, durable=True, start=False)
    shutil.copy(FORMAT_1, roost.state)
    wanted = contents(filled(lab))
    assert contents(roost.start()) == wanted
    roost.kill()
    migrated = roost.state.read_bytes()
    assert migrated != FORMAT_1.read_bytes()
    assert contents(roost.start()) == wanted and roost.state.read_bytes() == migrated


def test_a_backup_of_format_1_restores_whole(lab):
    roost = lab.alone(rest=SMALL, durable=True)
    roost.ctl("restore", FORMAT_1)
    assert contents(roost) == contents(filled(lab))


def test_a_damaged_file_of_format_1_is_not_migrated(lab):
    roost = lab.alone(rest=SMALL, durable=True, start=False)
    damaged = FORMAT_1.read_bytes().replace(b"20-22", b"20-21")
    roost.state.write_bytes(damaged)
    assert "checksum" in roost.fails_to_start() and roost.state.read_bytes() == damaged
    assert "checksum" in lab.alone(rest=SMALL).refuses("restore", roost.state)


@pytest.mark.parametrize("free_pages", [0, 1, 3])
def test_a_migration_on_a_full_disk_leaves_the_file_whole(lab, free_pages):
    disk = lab.folder / "disk"
    disk.mkdir()
    run("mount", "-t", "tmpfs", "-o", f"size={FORMAT_1.stat().st_size + 4096 * free_pages}", "none", disk)
    try:
        shutil.copy(FORMAT_1, disk / "state")
        roost = lab.alone(rest=SMALL, daemon=f'state = "{disk}/state"', start=False)
        error = roost.fails_to_start()
        assert "migrating to format 3" in error and "disk is full" in error
        assert (disk / "state").read_bytes() == FORMAT_1.read_bytes()
        run("mount", "-o", f"remount,size={FORMAT_1.stat().st_size + 32768}", disk)
        assert contents(roost.start()) == contents(filled(lab))
    finally:
        run("umount", "--lazy", disk)


def test_a_crash_during_a_migration_loses_nothing(lab):
    roost = filled(lab, durable=True)
    roost.ctl("route load - --blackhole", input=numbered_routes(200_000))
    routes = roost.ctl("route show")
    roost.stop()
    database = sqlite3.connect(roost.state)
    database.executescript("DROP TABLE sets; DROP TABLE members; DROP TABLE ports;"
                           "DELETE FROM rules; PRAGMA user_version = 1; VACUUM")
    database.close()
    journal = Path(f"{roost.state}-journal")
    journal.write_bytes(b"")
    roost.process = roost.host.start(BUILD / "roostd", "--config", roost.config, stderr=subprocess.DEVNULL)
    wait_for(lambda: journal.stat().st_size > 0 or roost.socket.exists(), 60)
    roost.kill()
    assert roost.start().ctl("route show") == routes
    roost.ctl("set add ban 10.0.0.1")


def lose_power(folder, synced, is_lucky=lambda: False):
    """Leaves what tests/shims/synced_disk.cc has kept, but for lucky files, which lose nothing."""
    names = (synced / "names").read_text().splitlines() if (synced / "names").exists() else []
    inodes = dict(line.split()[::-1] for line in names)
    for path in folder.iterdir():
        kept = synced / inodes.get(path.name, "none")
        if is_lucky():
            shutil.copy(path, kept)
        elif path.name in inodes:
            path.write_bytes(kept.read_bytes() if kept.exists() else b"")
        else:
            path.unlink()


def test_a_backup_outlasts_a_loss_of_power(lab):
    source, target = filled(lab), lab.alone(rest=SMALL)
    disk, synced = lab.folder / "disk", lab.folder / "synced"
    disk.mkdir()
    synced.mkdir()
    run(*preloading("synced_disk", SYNCED_DISK=synced), *source.command("backup", disk / "backup"))
    lose_power(disk, synced)
    target.ctl("restore", disk / "backup")
    assert contents(target) == contents(source)


@pytest.mark.parametrize("with_power", [True, False])
def test_fifty_crashes_leave_each_transaction_whole_or_absent(lab, with_power):
    disk, synced = lab.folder / "disk", lab.folder / "synced"
    synced.mkdir()
    wrapper = [] if with_power else preloading("synced_disk", SYNCED_DISK=synced)
    roost = lab.alone(rest=SMALL, daemon=f'state = "{disk}/state"', start=False).start(*wrapper)
    generator = random.Random(1)
    acknowledged = {"routes": 0, "rules": 0}

    def records(kind, number):
        """A version's records all bear its number, and versions differ in size."""
        for n in range(number and 200 + 37 * number % 800):
            yield ({"prefix": f"10.{n >> 8}.{n & 255}.0/24", "type": "blackhole", "metric": number}
                   if kind == "routes" else
                   {"priority": n, "dport": str(number % 65536), "action": "drop"})

    def write():
        try:
            for _ in range(10_000):
                kind = min(acknowledged, key=acknowledged.get)
                body = "\n".join(map(json.dumps, records(kind, acknowledged[kind] + 1)))
                assert roost.request("POST", f"/v1/{kind}/load?replace", body)[0] == 200
                acknowledged[kind] += 1
        except (OSError, http.client.HTTPException):
            pass

    for _ in range(50):
        writer = threading.Thread(target=write)
        writer.start()
        time.sleep(generator.uniform(0, 0.08))
        roost.kill()
        writer.join()
        if not with_power:
            lose_power(disk, synced, lambda: generator.random() < 0.3)
        roost.start(*wrapper)
        for kind, query in (("routes", "?tag=static"), ("rules", "")):
            found = [json.loads(line)
                     for line in roost.request("GET", f"/v1/{kind}{query}")[1].splitlines()]
            number = int(found[0]["metric" if kind == "routes" else "dport"]) if found else 0
            assert number - acknowledged[kind] in (0, 1)
            assert all(a.items() <= b.items() for a, b in zip(records(kind, number), found, strict=True))
            acknowledged[kind] = number
    assert acknowledged["routes"] > 10


def test_no_dropped_flow_slips_through_a_restart(lab):
    roost = lab.start(durable=True)
    roost.ctl("route load - --via 198.51.100.2", input=numbered_routes(200_000) + FAR4)
    roost.ctl("rule add 1 dport 9 drop")
    dropped, passed = Sink(lab.right, 9), Sink(lab.right, 10)
    with Stream(lab.left, "203.0.113.7", 9), Stream(lab.left, "203.0.113.7", 10):
        roost.kill()
        passed.collect()
        roost.start()
        wait_for(lambda: roost.drops("rule_drop") > 50)
    assert dropped.collect() == [] and passed.collect() and roost.drops("no_route") == 0


def test_a_full_disk_refuses_the_change_and_forwarding_goes_on(lab):
    disk = lab.folder / "disk"
    disk.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=512k", "none", disk)
    try:
        roost = lab.start(daemon=f'state = "{disk}/state"')
        roost.ctl(f"route add {FAR4} via 198.51.100.2")
        error = roost.refuses("route load - --blackhole --replace", input=numbered_routes(50_000))
        assert "disk is full" in error and "nothing was changed" in error
        assert lab.left.pings("203.0.113.7")
        roost.ctl("rule add 1 dport 9 drop")
        before = contents(roost)
        roost.kill()
        assert contents(roost.start()) == before and len(before[0]) == 7
    finally:
        run("umount", "--lazy", disk)


def newer(path):
    with sqlite3.connect(path) as database:
        database.execute("PRAGMA user_version = 4")


def rewrite(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


@pytest.mark.parametrize("harm, cause", [
    (newer, "newer Roost"),
    (rewrite(lambda data: b"not a database\n"), "not a Roost state file"),
    (rewrite(lambda data: data[:len(data) // 2]), "damaged"),
    (rewrite(lambda data: data[:8192] + bytes(4096) + data[12288:]), "damaged"),
    (rewrite(lambda data: data.replace(b"20-22", b"20-21")), "checksum")])
def test_a_damaged_or_newer_file_stops_the_start_and_is_left_alone(lab, harm, cause):
    roost = filled(lab, durable=True)
    roost.stop()
    harm(roost.state)
    before = roost.state.read_bytes()
    error = roost.fails_to_start()
    assert cause in error and str(roost.state) in error and roost.state.read_bytes() == before
    other = filled(lab)
    kept = contents(other)
    assert cause in other.refuses("restore", roost.state) and contents(other) == kept


def test_two_daemons_cannot_share_a_state_file(lab):
    first = lab.alone(durable=True)
    second = lab.alone(daemon=f'state = "{first.state}"', start=False)
    assert "another roostd is using" in second.fails_to_start()


def test_what_names_a_lost_port_is_kept_inactive(lab):
    roost = filled(lab, durable=True)
    before, config = contents(roost), roost.config.read_text()
    roost.stop()
    roost.config.write_text(config[:config.rindex("[[port]]")])
    roost.start()
    assert "default via 198.51.100.2 dev wan inactive" in roost.ctl("route show")
    assert [found["prefix"] for found in roost.json("route get 8.8.8.8 10.0.0.1")] == [
        None, "10.0.0.0/8"]
    assert [rule["active"] for rule in roost.json("rule show")] == [False, False]
    assert "inactive" in roost.ctl("neigh show")
    roost.stop()
    roost.config.write_text(config)
    assert contents(roost.start()) == before


def test_a_backup_restores_onto_a_running_daemon(lab):
    source, target = filled(lab), lab.alone(rest=SMALL, durable=True)
    for command in ("route add blackhole 10.7.0.0/16 tag y", "rule add 10 accept", "rule add 5 drop",
                    "flow add icmp 10.0.0.1 10.0.0.2 drop",
                    "neigh add 192.0.2.8 lladdr 02:00:00:00:00:08 dev lan"):
        target.ctl(command)
    source.ctl("backup", lab.folder / "backup")
    assert target.json("restore", lab.folder / "backup") == dict(
        routes=4, flows=2, rules=2, neighbours=1)
    assert contents(target) == contents(source)
    target.kill()
    assert contents(target.start()) == contents(source)


def test_nothing_is_written_over_the_live_state_file(lab):
    roost = lab.alone(durable=True, rest=SMALL)
    (lab.folder / "link").symlink_to(roost.state)
    for command in ("backup", "capture lan -w"):
        for path in (roost.state, lab.folder / "link"):
            assert "state file of a running roostd" in roost.refuses(command, path)
    roost.ctl("route add blackhole 10.0.0.0/8")
    roost.kill()
    assert "blackhole 10.0.0.0/8" in roost.start().ctl("route show")


def test_of_two_reloads_behind_a_waiting_change_the_later_wins(lab):
    roost = lab.alone(durable=True, rest=SMALL)
    first = roost.config.read_text()
    holder = sqlite3.connect(roost.state, isolation_level=None)
    holder.execute("BEGIN EXCLUSIVE")
    with subprocess.Popen(roost.command("route add blackhole 10.0.0.0/8")):
        for text in (first.replace("= 1000", "= 2000"), first):
            time.sleep(0.4)
            roost.config.write_text(text)
            roost.process.send_signal(signal.SIGHUP)
        time.sleep(0.4)
        holder.close()
    wait_for(lambda: roost.log().count("reloaded") == 2)
    assert roost.stats()["flows"]["ipv4"]["capacity"] == 1000


def test_rules_and_flows_of_the_api_outlast_a_restart_and_a_listing(lab):
    roost = lab.alone(durable=True, rest=SMALL)
    for number, match in enumerate(({"protocol": 1, "to": "2001:db8::/32"},
                                    {"protocol": "icmp", "to": "2001:db8::/32"},
                                    {"protocol": "gre", "dport": 80})):
        assert roost.request("POST", "/v1/rules", {"priority": number, "action": "drop"} | match)[0] == 200
    assert roost.request("PUT", "/v1/flows", {"protocol": 1, "source": "2001:db8::1",
                                              "destination": "2001:db8::2", "action": "drop"})[0] == 200
    before = roost.json("rule show"), roost.json("flow show")
    assert [entry["protocol"] for entry in sum(before, [])] == ["1", "icmpv6", "47", "1"]
    roost.kill()
    roost.start()
    roost.ctl("rule load --replace -", input=roost.ctl("rule show"))
    roost.ctl("flow load -", input=roost.ctl("flow show"))
    assert (roost.json("rule show"), roost.json("flow show")) == before


def any_route(generator, number):
    """In the API's form. Some are not valid."""
    pick = generator.choice
    hops = [{"via": pick([None, "192.0.2.9", "10.9.9.9", "2001:db8:2::9", "fe80::1", "::ffff:192.0.2.9"]),
             "dev": pick([None, "lan", "wan"]), "weight": pick([None, 1, 7, 65535]),
             "onlink": pick([None, None, True])} for _ in range(pick([0, 1, 1, 1, 2, 3]))]
    return {"prefix": pick(["0.0.0.0/0", "::/0", "10.0.0.0/8", "10.0.0.1", "2001:db8::1", "fe80::/64",
                            "ff00::/8", "224.0.0.0/4", "::ffff:10.0.0.0/104", "2001:db8::/33"]),
            "type": pick(["blackhole", "unreachable", "prohibit", None]) if not hops else None,
            "nexthops": hops, "metric": pick([number, 2 ** 32 - 1 - number]),
            "mtu": pick([None, None, 68, 1400, 65535]),
            "tag": pick([None, "static", "a.b", "dead", "via", "default", "7"])}


def test_routes_of_the_api_outlast_a_restart_and_a_listing(lab):
    roost, other = lab.alone(durable=True, rest=SMALL), lab.alone(rest=SMALL)
    generator = random.Random(2)
    answers = [roost.request("POST", "/v1/routes", any_route(generator, n))[0] for n in range(1500)]
    assert set(answers) == {200, 400} and answers.count(200) > 300
    before = roost.json("route show")
    roost.kill()
    other.ctl("route load -", input=roost.start().ctl("route show"))

    def in_order(routes):
        return sorted(routes, key=lambda route: (route["prefix"], route["metric"], route["tag"]))

    assert in_order(roost.json("route show")) == in_order(before)
    assert in_order(other.json("route show")) == in_order(before)


def test_what_has_lost_its_port_is_logged_and_counted_until_it_goes(lab):
    roost = lab.alone(durable=True, rest=SMALL)
    for command in ("rule add 1 iif wan drop", "rule add 2 iif lan drop",
                    "route add 10.0.0.0/8 via 198.51.100.2"):
        roost.ctl(command)

    def inactive():
        stats = roost.stats()
        return stats["rules"]["inactive"], stats["inactive_next_hops"]

    assert inactive() == (0, 0)
    roost.stop()
    roost.config.write_text(roost.config.read_text().replace('"wan"', '"other"').replace("null1", "null2"))
    roost.start()
    assert "the rule '1 iif wan drop' is inactive" in roost.log() and "iif lan" not in roost.log()
    assert "next hop 'via 198.51.100.2 dev wan' is inactive" in roost.log()
    assert inactive() == (1, 1)
    roost.ctl("rule del 1")
    roost.ctl("route del 10.0.0.0/8")
    assert inactive() == (0, 0)


@pytest.mark.parametrize("saved", [None, 5000])
def test_a_dry_restore_tells_of_a_resize(roost, saved):
    def capacity():
        return roost.stats()["flows"]["ipv4"]["capacity"]

    if saved:
        roost.ctl(f"flow resize {saved}")
    before, backup = capacity(), roost.folder / "backup"
    roost.ctl("backup", backup)
    assert "resize" not in roost.json("restore --dry-run", backup)
    roost.ctl("flow resize 7000")
    assert roost.json("restore --dry-run", backup)["resize"] == {"from": 7000, "to": before}
    assert f"flow capacity: from 7000 to {before}\n" in roost.ctl("restore --dry-run", backup)
    assert capacity() == 7000
    roost.ctl("restore", backup)
    assert capacity() == before
