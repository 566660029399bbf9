"""Sets: their commands, their expiry, their storage, and the programs that feed them."""
import contextlib
import gzip
import http.server
import os
import re
import shutil
import sqlite3
import threading
import time

import pytest

from lab import BUILD, DATA, TOP, Sink, Stream, needs_data, numbered_routes, run, wait_for
from packets import Direction
from traffic import Frames


def entries(roost, name):
    return {entry["prefix"]: entry["expires"] for entry in roost.json(f"set show {name}")}


def tally(answer):
    return [answer[kind] for kind in ("added", "changed", "removed", "unchanged")]


def test_a_set_is_filled_tested_listed_and_destroyed(roost):
    roost.ctl("set add bad 10.0.0.0/8 10.1.0.0/16 2001:db8::1")
    roost.ctl("set add bad 10.1.0.1 timeout 1h30m")
    assert entries(roost, "bad") == {"10.0.0.0/8": None, "10.1.0.0/16": None, "2001:db8::1/128": None,
                                     "10.1.0.1/32": pytest.approx(5400, abs=10)}
    found = roost.json("set test bad 10.1.0.2 11.0.0.0 2001:db8::1 10.1.0.1 ::")
    assert [one["prefix"] for one in found] == ["10.1.0.0/16", None, "2001:db8::1/128", "10.1.0.1/32", None]
    assert tally(roost.json("set load copy -", input=roost.ctl("set show bad"))) == [4, 0, 0, 0]
    assert tally(roost.json("set del bad 10.0.0.0/8 10.9.9.9")) == [0, 0, 1, 0]
    assert roost.ctl("set test bad 10.2.0.0") == "10.2.0.0: not in the set\n"

    roost.ctl("rule add 7 to @bad drop")
    assert "first delete rule 7" in roost.refuses("set destroy bad")
    assert [(one["name"], one["count"], one["rules"]) for one in roost.json("set show")] == [
        ("bad", 3, [7]), ("copy", 4, [])]
    assert 'roost_set_entries{set="bad"} 3' in roost.request("GET", "/metrics")[1].decode()
    assert roost.json("explain udp 192.0.2.2:1 10.1.2.3:1")["rule"] == 7
    roost.ctl("set flush bad")
    assert roost.json("explain udp 192.0.2.2:1 10.1.2.3:1")["rule"] is None
    roost.ctl("rule flush")
    roost.ctl("set destroy copy")
    roost.ctl("set add copy")
    assert entries(roost, "copy") == {} and roost.json("rule show") == []


@pytest.mark.parametrize("command, status, cause", [
    ("rule add 1 from @baned drop", 1, "did you mean 'banned'"),
    ("rule add 1 from @banned,10.0.0.1 drop", 1, "rule of its own"),
    ("set show other", 1, "there is no set 'other'"),
    ("set del other 10.0.0.1", 1, "there is no set"),
    ("set add 10.0.0.1", 2, "name comes first"),
    ("set add a/b", 1, "letters, digits"),
    ("set add new 10.0.0.1 10.0.0.300", 1, "10.0.0.300"),
    ("set add new 10.0.0.1 timeout soon", 1, "is not a duration"),
    ("set add new timeout 5", 2, "no prefix"),
    ("set del banned", 2, "set flush"),
    ("set load banned", 2, "its files"),
    ("set load new /nowhere", 1, "/nowhere"),
    ("set load banned /dev/null --replace", 1, "--allow-empty")])
def test_what_is_refused_changes_nothing(roost, command, status, cause):
    roost.ctl("set add banned 10.9.9.9")
    assert cause in roost.refuses(command, status=status)
    assert [(one["name"], one["count"]) for one in roost.json("set show")] == [("banned", 1)]


def test_a_replacement_reports_the_true_difference(roost):
    roost.ctl("set load list -", input=numbered_routes(6000) + "::1\n")
    roost.ctl("set add list 11.0.9.0/24 timeout 1d")
    newer = numbered_routes(7000, start=5) * 2
    assert "- 11.0.4.0/24" in roost.ctl("set load list - --replace --dry-run", input=newer)
    assert tally(roost.json("set load list - --replace", input=newer)) == [1005, 1, 6, 5994]
    assert tally(roost.json("set load list - --replace", input=newer)) == [0, 0, 0, 7000]
    assert "stdin:2" in roost.refuses("set load list - --replace", input="10.0.0.0/8\n10.0.0.1/33\n")
    roost.ctl("set load other - --dry-run", input="A 10.0.0.0/8\nA 10.1.0.0/16\nW 10.0.0.0/8\n")
    assert [(one["name"], one["count"]) for one in roost.json("set show")] == [("list", 7000)]


@needs_data
def test_a_set_reads_what_routes_read(roost):
    compared = 0
    for path in sorted([*(DATA / "lists").iterdir(), *(DATA / "faults").iterdir()]):
        routes = run(*roost.command("route load --blackhole --tag t --replace", path), check=False)
        if routes.returncode == 0:
            roost.ctl("set load s --replace --force", path)
            assert set(entries(roost, "s")) == {route["prefix"] for route in roost.json("route show --tag t")}
            compared += 1
    assert compared > 10


def test_each_entry_expires_by_itself_even_while_the_state_file_is_locked(lab):
    roost = lab.alone(durable=True, movable_clock=True)
    roost.ctl("set add ban 10.0.0.0/20 10.9.0.1 10.9.0.2 ::1 timeout 100")
    roost.ctl("set add ban 10.0.0.7 10.9.0.1 timeout 30d")
    roost.ctl("set add ban 10.9.0.2 timeout -1")
    roost.ctl("set add ban 10.9.0.3 timeout 0")
    roost.advance(90)
    with contextlib.closing(sqlite3.connect(roost.state, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        waiting = roost.host.start(*roost.command("route add blackhole 10.0.0.0/8"))
        time.sleep(0.5)  # The change begins to wait, and the daemon looks for what is due.
        assert roost.stats()["expired_set_entries"] == 0
        roost.advance(10)
        wait_for(lambda: roost.stats()["expired_set_entries"] == 2, 4.5)
        assert waiting.poll() is None
    month = pytest.approx(30 * 86_400 - 100, abs=20)
    assert entries(roost, "ban") == {"10.0.0.7/32": month, "10.9.0.1/32": month, "10.9.0.2/32": None,
                                     "10.9.0.3/32": None}
    assert [one["prefix"] for one in roost.json("set test ban 10.0.0.7 10.0.0.8")] == ["10.0.0.7/32", None]
    roost.ctl("set del ban 10.0.0.0/20")

    # The clock runs on while the daemon is down, and what has expired leaves the file.
    roost.ctl("set add ban 10.8.0.1 timeout 100")
    roost.kill()
    roost.advance(100)
    assert len(entries(roost.start(), "ban")) == 4
    roost.ctl("set add ban 10.8.0.2")
    with contextlib.closing(sqlite3.connect(roost.state)) as state:
        assert state.execute("SELECT count(*) FROM members").fetchone() == (5,)


@pytest.mark.parametrize("six", [False, True])
@pytest.mark.parametrize("rules", ["10 proto udp accept", "10 state established accept\n20 iif lan accept"])
def test_a_change_bites_on_the_next_packet_and_outdates_nothing(lab, six, rules):
    roost = lab.start(daemon="workers = [1, 1]", movable_clock=True).know_the_hosts()
    frames, out = Frames(lab), Direction("lan", six)
    back = out.back()
    roost.ctl("set add ban")
    roost.ctl("rule load -", input=f"1 sport 7 accept\n5 from @ban drop\n{rules}\n")
    assert frames.passes(out, out.udp(1, 2)) == 1 and frames.passes(back, *[back.udp(2, 1)] * 3) == 3

    def cached():
        stats = roost.stats()
        flows = stats["flows"]["ipv6" if six else "ipv4"]
        return flows["learned"], flows["ever_learned"], stats["connections"]["count"]
    wait_for(lambda: cached() in ((2, 2, 0), (0, 0, 1)))
    before = cached()
    for command, passing in ((f"add ban {back.source}", 0), (f"del ban {back.source}", 1),
                             (f"add ban {back.source} timeout 20", 0)):
        roost.ctl(f"set {command}")
        assert frames.passes(back, back.udp(2, 1)) == passing and cached() == before
    assert frames.passes(back, back.udp(7, 1)) == 1
    roost.advance(20)
    wait_for(lambda: frames.passes(back, back.udp(2, 1)) == 1, 10)


def test_an_address_in_both_lists_never_passes_a_replacement(lab):
    roost = lab.start().know_the_hosts()
    roost.ctl("set add list 192.0.2.2")
    roost.ctl("rule add 1 from @list drop")
    sink = Sink(lab.right, 9)
    with Stream(lab.left, "198.51.100.2", 9):
        for turn in range(8):
            covering = ["192.0.2.0/24", "192.0.2.2"][turn % 2]
            roost.ctl("set load list - --replace", input=numbered_routes(20_000, turn * 7000) + covering)
    assert sink.collect() == [] and roost.drops("rule_drop") > 20


def test_there_are_at_most_256_sets(roost):
    assert {roost.request("POST", f"/v1/sets/load?name=s{n}", '"10.0.0.1"')[0] for n in range(256)} == {200}
    assert "at most 256 sets" in roost.refuses("set add one-more")
    roost.ctl("rule load -", input="".join(f"{n} from @s{n} dport {n} drop\n" for n in range(256)))
    assert [roost.json(f"explain udp 10.0.0.1:1 192.0.2.2:{n}")["rule"] for n in (0, 255, 256)] == [
        0, 255, None]
    assert sum(one["bytes"] for one in roost.stats()["sets"].values()) < 4 << 20
    many = "".join(f"{n} from @t{n} drop\n" for n in range(100_000))
    assert "stdin:257: the rules name more sets" in roost.refuses("rule load - --replace", input=many)


STORED = ["set add empty", "set add ban 10.0.0.0/8 2001:db8::/32", "set add ban 10.1.0.1 timeout 36500d",
          "rule add 1 iif lan,wan from @ban not dport 22,80 limit 5mbit burst 9000 per-source accept "
          "comment a#b",
          "rule add 2 state established,related not to @empty accept notrack"]


def stored(roost):
    return (roost.ctl("rule show"), roost.json("set show"),
            {prefix: left is None for prefix, left in entries(roost, "ban").items()})


def version_of(path):
    return int.from_bytes(path.read_bytes()[60:64], "big")


def test_sets_are_stored_and_in_backups_and_a_file_of_format_2_opens_whole(lab):
    """tests/state/v2.db was made by the same commands, when `limit` needed no `accept`."""
    roost, other = lab.alone(durable=True), lab.alone(durable=True, start=False)
    assert version_of(roost.state) == 3
    for command in STORED:
        roost.ctl(command)
    wanted, backup = stored(roost), lab.folder / "backup"
    roost.ctl("backup", backup)
    roost.kill()
    assert stored(roost.start()) == wanted and version_of(roost.state) == version_of(backup) == 3
    shutil.copy(TOP / "tests/state/v2.db", other.state)
    assert stored(other.start()) == wanted

    for command in ("rule flush", "set destroy empty", "set add ban 10.2.0.0/16", "set add extra ::/0",
                    "rule add 1 from @extra drop"):
        roost.ctl(command)
    assert "entries: 0 added, 0 changed, 2 removed, 3 unchanged" in roost.ctl("restore --dry-run", backup)
    assert "2 sets with 3 entries" in roost.ctl("restore", backup)
    assert stored(roost) == wanted
    roost.kill()
    assert stored(roost.start()) == wanted
    roost.ctl("restore", TOP / "tests/state/v1.db")
    assert roost.json("set show") == []


def test_a_file_of_format_1_takes_sets(lab):
    roost = lab.alone(durable=True, start=False)
    shutil.copy(TOP / "tests/state/v1.db", roost.state)
    routes = roost.start().ctl("route show")
    assert version_of(roost.state) == 3
    roost.ctl("set add ban 10.0.0.1")
    roost.kill()
    assert roost.start().ctl("route show") == routes and list(entries(roost, "ban")) == ["10.0.0.1/32"]


def environment(roost):
    return os.environ | {"PATH": f"{BUILD}:{os.environ['PATH']}", "ROOST_SOCKET": str(roost.socket)}


def test_fail2ban_bans_and_unbans(lab):
    roost, folder = lab.alone(), lab.folder
    (folder / "action.d").mkdir()
    (folder / "filter.d").mkdir()
    shutil.copy(TOP / "packaging/fail2ban-roost.conf", folder / "action.d/roost.conf")
    (folder / "filter.d/door.conf").write_text("[Definition]\nfailregex = knock from <ADDR>\n")
    (folder / "fail2ban.conf").write_text(
        f"[Definition]\nsocket = {folder}/f2b\npidfile = {folder}/pid\ndbfile = None\n"
        f"logtarget = {folder}/f2b.log\nloglevel = INFO\nsyslogsocket = auto\nallowipv6 = yes\n")
    log = folder / "door.log"
    log.touch()
    (folder / "jail.conf").write_text(
        f"[door]\nenabled = true\nfilter = door\nlogpath = {log}\nbackend = polling\nmaxretry = 2\n"
        f'ignoreself = false\nbantime = 10m\naction = roost[name=door, socket="{roost.socket}"]\n')
    server = roost.host.start("fail2ban-server", "-c", folder, "-f", "start", env=environment(roost))

    def client(*words):
        return run("fail2ban-client", "-c", folder, *words, check=False)
    wait_for(lambda: client("status", "door").returncode == 0)
    log.write_text("".join(time.strftime(f"%F %T knock from {address}\n")
                           for address in ["203.0.113.7", "2001:db8:f::7"] * 2 + ["203.0.113.8"]))
    wait_for(lambda: [one["count"] for one in roost.json("set show")] == [2])
    assert entries(roost, "f2b-door") == dict.fromkeys(["203.0.113.7/32", "2001:db8:f::7/128"],
                                                       pytest.approx(590, abs=10))
    client("set", "door", "unbanip", "203.0.113.7")
    wait_for(lambda: list(entries(roost, "f2b-door")) == ["2001:db8:f::7/128"])
    client("stop")
    server.wait(20)
    assert entries(roost, "f2b-door") == {} and "ERROR" not in (folder / "f2b.log").read_text()


def test_the_manuals_block_list_refreshes_and_outlasts_a_bad_source(lab):
    roost = lab.alone()
    answer = [200, b""]

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(answer[0])
            self.send_header("Content-Length", len(answer[1]) + (answer[0] == 203))
            self.end_headers()
            self.wfile.write(answer[1])
    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    own = lab.folder / "own list"
    own.write_text("2001:db8:bad::/48\n")

    # The recipe's own commands, and the unit's, with these sources.
    recipe = re.findall(r"```sh\n(.*?)```", (TOP / "docs/sets.md").read_text(), re.S)[1]
    for line in re.findall(r"^roostctl (.*)", recipe, re.M):
        roost.ctl(line)
    name = re.search(r"roost-set@(\w+).timer", recipe)[1]
    assert f"/etc/roost/sets/{name}.conf" in recipe
    unit = re.search(r"ExecStart=(.*)", (TOP / "packaging/roost-set@.service.in").read_text())[1]
    words = {"@datadir@/refresh-set": [TOP / "packaging/refresh-set"], "%i": [name], "--": ["--"],
             "$OPTIONS": ["--timeout", "7d"],
             "$SOURCES": [f"http://127.0.0.1:{server.server_port}/?filter[type]=ip", own]}

    def refresh(status, body):
        answer[:] = status, body
        command = [word for part in unit.split() for word in words[part]]
        done = run(*command, env=environment(roost) | {"no_proxy": "*"}, check=False)
        return done.returncode == 0, set(entries(roost, name)) - {"2001:db8:bad::/48"}
    assert refresh(200, b"203.0.113.0/24 ; SBL1\n") == (True, {"203.0.113.0/24"})
    assert roost.json("explain udp 203.0.113.9:1 192.0.2.2:1")["drop"] == "rule_drop"
    for bad in ((503, b"10.0.0.0/8\n"), (200, b""), (200, b"<html>Sorry</html>\n"), (203, b"10.0.0.0/8\n")):
        assert refresh(*bad) == (False, {"203.0.113.0/24"})
    assert refresh(200, gzip.compress(b"10.0.0.0/8\n")) == (True, {"10.0.0.0/8"})
    server.shutdown()
