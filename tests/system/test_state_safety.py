"""The state file is there by default, says what the daemon said, and stays small."""
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from lab import TOP, numbered_routes, preloading, run, wait_for

# Release f2b54dd stored these in tests/state/v2-rules.db, and the two sets below.
STORED_RULES = {
    "10 iif lan limit 1000pps": "10 iif lan limit 1000pps accept",
    '20 dport 22 limit 5mbit burst 9000 per-source notrack log comment "not via limit"':
        '20 dport 22 limit 5mbit burst 9000 per-source accept notrack log comment "not via limit"',
    "30 not iif lan not fragment via 10.9.9.9 dev wan onlink log":
        "30 not iif lan not fragment via 10.9.9.9 dev wan onlink accept log",
    "40 not icmp-type 8 drop": "40 unless icmp-type 8 drop",
    "50 not dport 1 not tcp-flags syn/syn accept": "50 not dport 1 unless tcp-flags syn/syn accept",
    "60 from ::ffff:10.0.0.1/128 to 2001:db8::1/128 drop": None,
    "99 drop": None}


@pytest.mark.parametrize("restores", [False, True])
def test_stored_rules_do_what_they_did_and_the_log_names_each_that_is_reworded(lab, restores):
    roost = lab.alone(durable=True, start=False)
    if restores:
        roost.start().ctl("restore", TOP / "tests/state/v2-rules.db")
    else:
        shutil.copy(TOP / "tests/state/v2-rules.db", roost.state)
        roost.start()
    for reworded in filter(None, STORED_RULES.values()):
        wait_for(lambda: f"a stored rule is now '{reworded}'" in roost.log())
    for _ in range(2):
        assert [line.split("  #")[0] for line in roost.ctl("rule show").splitlines()] == [
            new or old for old, new in STORED_RULES.items()]
        assert roost.json("explain udp 198.51.100.2:1 192.0.2.2:2 iif wan fragment")["rule"] == 40
        assert roost.ctl("set show ban") == "10.0.0.0/8\n192.0.2.2/32\n::ffff:0.0.0.0/96\n"
        assert roost.ctl("set show 1.2.3.4") == "10.0.0.1/32\n"
        roost.kill()
        assert "reworded" not in roost.start().log() and "a stored rule" not in roost.log()
    roost.ctl("set destroy 1.2.3.4")


@pytest.mark.parametrize("under_systemd", [False, True])
def test_state_is_stored_unless_that_is_turned_off(lab, under_systemd):
    roost = lab.alone()
    roost.stop()
    assert "nothing is stored" in roost.log() and not list(roost.folder.glob("*.db"))
    roost.config.write_text(roost.config.read_text().replace("state = false", ""))
    wrapper = ["env", f"STATE_DIRECTORY={lab.folder}/var:{lab.folder}/other"] if under_systemd else []
    roost.start(*wrapper).ctl("rule add 1 drop")
    roost.kill()
    assert roost.start(*wrapper).stats()["rules"]["count"] == 1
    assert list(lab.folder.rglob("*.db")) == [
        lab.folder / "var/state.db" if under_systemd else roost.folder / "roostd.db"]


@pytest.mark.parametrize("replaced", [False, True])
def test_a_journal_is_applied_only_to_its_own_file(lab, replaced):
    roost = lab.alone(durable=True)
    roost.ctl("route load - --blackhole", input=numbered_routes(3000))
    roost.ctl("backup", lab.folder / "backup")
    roost.ctl("route load - --blackhole", input=numbered_routes(20_000, 3000))
    (lab.folder / "routes").write_text(numbered_routes(600_000))
    size = roost.state.stat().st_size
    load = subprocess.Popen(roost.command("route load --via 192.0.2.9", lab.folder / "routes"),
                            stderr=subprocess.DEVNULL)
    while roost.state.stat().st_size == size:  # Then its first pages have left the cache.
        assert load.poll() is None
    os.kill(roost.process.pid, signal.SIGKILL)
    roost.kill()
    assert load.wait(30) == 3 and Path(f"{roost.state}-journal").stat().st_size > 0
    if replaced:
        run("install", "-m", "640", lab.folder / "backup", roost.state)
    assert roost.start().stats()["routes"]["ipv4"]["count"] == 2 + (3000 if replaced else 23_000)
    assert ("has replaced another" in roost.log()) == replaced


@pytest.mark.parametrize("failures", [1, 100])
def test_a_failed_sync_leaves_a_change_whole_or_absent_as_the_answer_says(lab, failures):
    control = lab.folder / "syncs"
    roost = lab.alone(durable=True, start=False)
    wrapper = preloading("synced_disk", FAILING_SYNCS=control)
    answers = []
    while not answers or control.read_text() != f"0 {failures}":
        control.write_text("0 0")
        roost.start(*wrapper)
        before = roost.stats()["rules"]["count"]
        assert before == sum(answers)
        control.write_text(f"{len(answers)} {failures}")
        answers.append(run(*roost.command(f"rule add {len(answers)} drop"), check=False).returncode == 0)
        assert roost.stats()["rules"]["count"] == before + answers[-1]
        roost.kill()
    assert answers[0] is False and answers[-2:] == [True, True]


def test_next_hops_that_are_no_longer_used_leave_the_file(lab):
    roost = lab.alone(durable=True)
    sizes = []
    for turn in range(40):
        roost.ctl("route load - --replace", input="".join(
            f"10.0.{n}.0/24 nexthop via 192.0.2.8 weight {n + 1} nexthop via 192.0.2.9 weight {turn + 1}\n"
            for n in range(200)))
        sizes.append(roost.state.stat().st_size)
    assert sizes[-1] < 1.5 * sizes[1]
    routes = roost.ctl("route show")
    roost.kill()
    assert roost.start().ctl("route show") == routes
