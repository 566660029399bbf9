"""A change is taken or clearly refused, and what was acknowledged starts again under the same cap."""
import contextlib
import ipaddress
import itertools
import json
import os
import random
import sqlite3
from pathlib import Path

import pytest

from lab import numbered_routes, preloading, run, shared_number, wait_for

MB = 1 << 20
SHORT = "memory is short"


def host_routes(count, seed=0, within="2001:db8::/32"):
    generator, network = random.Random(seed), ipaddress.ip_network(within)
    return "".join(f"{network[generator.randrange(network.num_addresses)]}/128\n"
                   for _ in range(count))


def rule_lines(count, start):
    return "".join(f"{n} from 10.{n >> 16}.{n >> 8 & 255}.{n & 255} dport {n % 999} drop\n"
                   for n in range(start, start + count))


def counts(roost):
    stats = roost.stats()
    return [stats["routes"][family]["count"] for family in ("ipv4", "ipv6")] + [
        stats["flows"]["ipv4"]["count"], stats["flows"]["ipv4"]["capacity"],
        sum(one["count"] for one in stats["sets"].values()), stats["rules"]["count"]]


def fill(roost, command, piece):
    """Loads piece(0), piece(1)... up to the first refusal, which must change nothing."""
    for number in range(400):
        before = counts(roost)
        done = run(*roost.command(command), input=piece(number), check=False)
        if done.returncode != 0:
            assert done.returncode == 1 and SHORT in done.stderr, done.stderr
            assert counts(roost) == before
            return number
    pytest.fail("memory never ran out")


PIECES = {
    "ipv4": ("route load - --blackhole", lambda n: numbered_routes(100_000, n * 100_000)),
    "hosts": ("route load - --blackhole", lambda n: host_routes(30_000, n, "2000::/3")),
    "sets": ("set load big -", lambda n: host_routes(30_000, n, "2000::/3")),
    "rules": ("rule load -", lambda n: rule_lines(10_000, n * 10_000))}


@pytest.mark.parametrize("kind, more", [("ipv4", 30), ("ipv4", 130), ("hosts", 150), ("rules", 100),
                                        ("sets", 80)])
def test_what_was_acknowledged_starts_again_under_the_same_cap(lab, kind, more):
    roost = lab.alone(durable=True)
    same_cap = roost.cap_memory(more * MB)
    assert fill(roost, *PIECES[kind]) >= (2 if more > 30 else 0)
    # Smaller pieces take what is left.
    fill(roost, "route load - --blackhole", lambda n: host_routes(3000, 1000 + n))
    before = counts(roost)
    assert roost.stats()["memory"]["refusals"] == 2 and SHORT in roost.log()
    roost.kill()
    assert counts(roost.start(preexec_fn=same_cap)) == before
    roost.ctl("route flush --tag static")
    roost.ctl("rule load /dev/null --replace --allow-empty")
    assert counts(roost)[:2] == [2, 2] and counts(roost)[-1] == 0
    roost.ctl("route add blackhole 10.0.0.0/8")


def test_next_hops_that_are_long_gone_do_not_hinder_a_start(lab):
    roost = lab.alone(durable=True)
    same_cap = roost.cap_memory(60 * MB)
    paths = " ".join(f"nexthop via 2001:db8:1::ffff:ffff:ffff:{n + 0x1000:x}" for n in range(60))
    for turn in range(20):
        roost.ctl("route load - --replace", input="".join(
            f"10.0.0.0/8 metric {n} mtu {1000 + 300 * turn + n} {paths}\n" for n in range(300)))
    assert roost.state.stat().st_size < 10 * MB
    roost.kill()
    assert counts(roost.start(preexec_fn=same_cap))[0] == 302


def test_long_rules_are_counted_listed_and_started_again_under_the_cap(lab):
    roost = lab.alone(durable=True)
    same_cap = roost.cap_memory(60 * MB)
    hosts = host_routes(1000).replace("/128", "").split()
    fill(roost, "rule load -", lambda piece: "".join(
        f"{50 * piece + n} from {','.join(hosts)} drop\n" for n in range(50)))
    rules = roost.stats()["rules"]
    assert 20 * MB < rules["bytes"] < 60 * MB
    roost.kill()
    assert len(roost.start(preexec_fn=same_cap).ctl("rule show").splitlines()) == rules["count"]
    roost.do("rule flush", "rule add 1 limit 1pps per-source accept")
    with_sources = roost.stats()["rules"]["bytes"]
    roost.ctl("rule del 1")
    assert 2 * MB <= with_sources - roost.stats()["rules"]["bytes"] < 3 * MB


def test_removals_are_taken_and_bans_expire_with_no_memory_to_spare(lab):
    roost = lab.alone(durable=True, movable_clock=True, rest="[flows]\ncapacity = 2_000_000")
    roost.ctl("route load - --blackhole --tag a", input=host_routes(150_000))
    roost.ctl("route add blackhole 2001:db8::/32")
    roost.ctl("set load big -", input="11.0.0.0/8\n" + "".join(
        f"11.{n >> 13}.{n >> 5 & 255}.{n % 32 * 8}\n" for n in range(1_000_000)))
    roost.ctl("set load big - --timeout 1h", input=numbered_routes(10_000, 70_000))
    roost.ctl("rule load -", input="1 from @big drop\n2 oif wan drop\n" + rule_lines(100_000, 10))
    roost.ctl("flow load -", input="udp 10.0.0.1:1 10.0.0.2:2 drop\nudp [::1]:1 [::2]:2 drop\n")
    roost.cap_memory(0)
    assert SHORT in roost.refuses("flow resize 20000000")
    roost.do("rule del 2", "flow flush", "set del big 11.0.0.0/8", "route flush --tag a", "rule del 1")
    roost.advance(3601)
    wait_for(lambda: counts(roost) == [2, 3, 0, 2_000_000, 1_000_000, 100_000])
    assert roost.json("explain udp 11.0.0.8:1 198.51.100.2:2")["rule"] is None


def test_a_rule_is_deleted_in_place_if_no_index_can_be_built(lab):
    roost = lab.alone(rest="[flows]\ncapacity = 100")
    roost.ctl("set add s 10.9.0.1")
    roost.ctl("rule load -",
              input="1 from @s drop\n2 from @s reject\n3 oif wan drop\n" + rule_lines(200_000, 10))
    roost.cap_memory(-90 * MB)
    for deleted, deciding in ((1, 2), (2, 3), (3, None)):
        roost.ctl("rule del", deleted)
        assert roost.json("explain udp 10.9.0.1:1 198.51.100.2:2")["rule"] == deciding
    roost.ctl("set destroy s")
    assert roost.json("explain udp 10.9.0.1:1 198.51.100.2:2")["result"] == "forward"


def test_scattered_host_routes_are_small(lab):
    roost = lab.alone(durable=True)
    same_cap = roost.cap_memory(250 * MB)
    before = roost.stats()["memory"]["resident_bytes"]
    roost.ctl("route load - --blackhole", input=host_routes(300_000))
    wait_for(lambda: roost.stats()["memory"]["resident_bytes"] - before < 350 * 300_000)
    roost.kill()
    assert counts(roost.start(preexec_fn=same_cap))[1] == 300_002


def test_a_refused_load_gives_its_memory_back(roost):
    roost.cap_memory(100 * MB)
    for _ in range(2):
        assert SHORT in roost.refuses("route load - --blackhole", input=numbered_routes(4_000_000))
    assert roost.json("route load - --blackhole", input=numbered_routes(300_000))["added"] == 300_000


def test_a_resize_near_the_cap_is_taken_or_refused(lab):
    roost = lab.alone(durable=True)
    same_cap = roost.cap_memory(200 * MB)
    taken = None
    for capacity in range(3_500_000, 1_000_000, -100_000):
        done = run(*roost.command("flow resize", capacity), check=False)
        assert done.returncode == 0 or SHORT in done.stderr
        taken = capacity
        if done.returncode == 0:
            break
    assert counts(roost)[3] == taken < 3_500_000
    roost.kill()
    assert counts(roost.start(preexec_fn=same_cap))[3] == taken


def test_backups_that_nobody_reads_harm_no_one(lab):
    roost = lab.alone()
    roost.ctl("route load - --blackhole", input=numbered_routes(400_000))
    roost.cap_memory(100 * MB)
    with contextlib.ExitStack() as clients:
        def stall():
            return clients.enter_context(roost.connect(b"GET /v1/backup HTTP/1.1\r\n\r\n")).recv(12)

        assert {stall() for _ in range(40)} == {b"HTTP/1.1 200"}
        roost.ctl("backup", lab.folder / "backup")
        answers = set()
        for prefix in numbered_routes(20).split():
            roost.ctl("route del", prefix)
            answers.add(stall())
        assert answers == {b"HTTP/1.1 200", b"HTTP/1.1 413"}
    wait_for(lambda: run(*roost.command("backup", lab.folder / "later"), check=False).returncode == 0)


@pytest.fixture
def cgroup():
    """A memory cgroup below this process's own: its folder, and its files for limit and usage."""
    groups = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    parent, files = ((Path("/sys/fs/cgroup/memory" + groups["memory"]),
                      ("memory.limit_in_bytes", "memory.usage_in_bytes")) if "memory" in groups else
                     (Path("/sys/fs/cgroup" + groups[""]), ("memory.max", "memory.current")))
    folder = parent / f"roost-test-{os.getpid()}"
    try:
        folder.mkdir()
    except OSError as error:
        pytest.skip(f"cannot make a cgroup: {error}")
    try:
        if not (folder / files[0]).exists():
            pytest.skip("the memory controller is not delegated")
        yield folder, folder / files[0], folder / files[1]
    finally:
        wait_for(lambda: not (folder / "cgroup.procs").read_text())
        folder.rmdir()


@pytest.mark.parametrize("kind", PIECES)
def test_a_cgroups_limit_refuses_and_does_not_kill(cgroup, lab, kind):
    folder, limit, usage = cgroup
    # `ip netns exec` hides the cgroups, so this goes back to the tests' own mounts. Reserved huge
    # pages are not charged to a memory cgroup, so tables that got them would not meet its limit.
    wrapper = ("nsenter", f"--mount=/proc/{os.getpid()}/ns/mnt", *preloading("scarce_memory"))

    def join():
        (folder / "cgroup.procs").write_text("0")

    roost = lab.alone(durable=True, start=False, rest="[flows]\ncapacity = 300_000")
    roost.start(*wrapper, preexec_fn=join)
    limit.write_text(str(int(usage.read_text()) + 230 * MB))
    assert fill(roost, *PIECES[kind]) >= 2
    assert SHORT in roost.refuses("flow resize 5000000")
    # The flow tables were paid for when they were made.
    run(*roost.command("flow load -"), check=False, input="".join(
        f"udp 10.0.0.1:{n >> 8} 10.0.0.2:{n & 255} drop\n" for n in range(250_000)))
    before = counts(roost)
    roost.kill()
    assert counts(roost.start(*wrapper, preexec_fn=join)) == before


def lines(*records):
    return "\n".join(map(json.dumps, records))


def route(prefix, gateway, **rest):
    return {"prefix": prefix, "nexthops": [{"via": gateway}]} | rest


def flow(port, **rest):
    return {"protocol": "udp", "source": "10.0.0.1", "source_port": port, "destination": "10.0.0.2",
            "destination_port": 9, "action": "drop"} | rest


VIA = {"action": "via", "via": "192.0.2.77"}
REQUESTS = {
    "route add": ("POST", "/v1/routes", route("2001:db8:7::1/128", "2001:db8:2::7", tag="new")),
    "route del": ("DELETE", "/v1/routes", {"prefix": "10.1.0.0/16"}),
    "route load": ("POST", "/v1/routes/load?replace", lines(
        route("10.2.0.0/25", "192.0.2.7"), route("2001:db8:8::1/128", "2001:db8:2::8"))),
    "flow add": ("PUT", "/v1/flows", flow(2, **VIA)),
    "flow load": ("POST", "/v1/flows/load", lines(flow(1, **VIA), flow(3))),
    "flow resize": ("POST", "/v1/flows/resize", {"capacity": 200_000}),
    "rule add": ("POST", "/v1/rules", {"priority": 2, "dport": "7"} | VIA),
    "first state rule": ("POST", "/v1/rules", {"priority": 2, "state": "new", "action": "drop"}),
    "set load": ("POST", "/v1/sets/load?name=s&replace&timeout=1h", lines("10.0.0.0/8", "::1")),
    "rule load": ("POST", "/v1/rules/load?replace", lines(
        {"priority": 3, "dport": "7", "verdict": "accept"} | VIA, {"priority": 4, "action": "drop"})),
    "neigh add": ("PUT", "/v1/neighbours", {"address": "192.0.2.6", "lladdr": "02:00:00:00:00:06"}),
    "restore": None}


@pytest.mark.parametrize("name", REQUESTS)
def test_memory_runs_out_at_each_allocation_of_a_transaction_in_turn(lab, name):
    control = lab.folder / "countdown"
    countdown = shared_number(control, -1)
    roost = lab.alone(durable=True, start=False, rest="[flows]\ncapacity = 100")
    roost.start(*preloading("scarce_memory", SCARCE_MEMORY=control))
    roost.ctl("route add blackhole 10.9.0.0/16")
    request = REQUESTS[name] or ("POST", "/v1/restore", roost.request("GET", "/v1/backup")[1])
    for command in ("route del 10.9.0.0/16", "route add 10.1.0.0/16 via 192.0.2.9",
                    "rule add 1 dport 9 via 192.0.2.8", "flow add udp 10.0.0.1:1 10.0.0.2:9 reject"):
        roost.ctl(command)
    backup = roost.request("GET", "/v1/backup")[1]
    addresses = lines("10.1.0.1", "10.2.0.1", "2001:db8:7::1", "2001:db8:8::1")

    def held():
        stats = roost.stats()
        with contextlib.closing(sqlite3.connect(roost.state)) as state:
            stored = [state.execute(f"SELECT * FROM {table}").fetchall()
                      for table in ("routes", "flows", "rules", "neighbours")]
        return ([sorted(roost.request("GET", f"/v1/{kind}")[1].splitlines())
                 for kind in ("routes", "flows", "rules", "sets")], stored,
                roost.request("POST", "/v1/routes/lookup", addresses), stats["next_hop_groups"],
                stats["neighbours"]["pinned"], stats["flows"]["ipv4"]["capacity"])

    def undo():
        assert roost.request("POST", "/v1/restore", backup)[0] == 200
        assert roost.request("POST", "/v1/flows/resize", {"capacity": 100})[0] == 200

    before = held()
    assert roost.request(*request)[0] == 200
    after = held()
    assert after != before
    undo()
    refusals = 0
    for allocations in itertools.count():
        countdown[0] = allocations
        status, answer = roost.request(*request)
        ran_out, countdown[0] = countdown[0] == 0, -1
        assert status == 200 or (status == 413 and SHORT.encode() in answer), (allocations, answer)
        assert held() == (after if status == 200 else before), allocations
        refusals += status != 200
        if status == 200:
            undo()
        if not ran_out:
            break
    # The reserve serves a change that only removes.
    assert allocations > 50 and (refusals == 0 if name == "route del" else refusals > 20), refusals
