"""The network never waits for the operator, the disk or the log."""
import contextlib
import fcntl
import json
import os
import sqlite3
import subprocess
import time

import pytest

from lab import BUILD, FAR4, FAR6, numbered_routes, wait_for

# Ten times what is promised.
DEADLINE = 1
FAR = ("203.0.113.7", "2001:db8:f::7")


def ports_for(roost, *addresses):
    answer = roost.request("POST", "/v1/routes/lookup", "\n".join(map(json.dumps, addresses)))[1]
    return {hop["dev"] for line in answer.splitlines() for hop in json.loads(line)["nexthops"]}


@pytest.fixture
def router(lab):
    roost = lab.start('host = "PORT0"', rest="[kernel]\ntable = 100", durable=True)
    for route in (f"{FAR4} via 198.51.100.2", f"{FAR4} via 198.18.0.2 metric 9",
                  f"{FAR6} via 2001:db8:2::2", "::/0 via 2001:db8:3::2"):
        roost.ctl(f"route add {route}")
    return roost


def check_prompt_changes(lab, roost):
    for link, port in (("down", "alt"), ("up", "wan")):
        for change, address, wanted in (
                (lambda: lab.router.ip(f"link set wan {link}"), FAR, port),
                (lambda: lab.router.ip(f"route replace 10.9.0.0/16 dev {port}0 table 100"),
                 ["10.9.0.1"], port)):
            change()
            start = time.monotonic()
            wait_for(lambda: ports_for(roost, *address) == {wanted}, DEADLINE)
            assert time.monotonic() - start < DEADLINE


@pytest.mark.deadline
def test_changes_that_wait_for_the_state_file_hold_up_no_route(lab, router):
    with contextlib.closing(sqlite3.connect(router.state, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM routes").fetchall()
        load = subprocess.Popen(router.command("route load - --via 198.51.100.2"), text=True,
                                stdin=subprocess.PIPE)
        load.stdin.write(numbered_routes(1000))
        load.stdin.close()
        time.sleep(0.3)
        add = subprocess.Popen(router.command("route add blackhole 10.7.0.0/24"))
        check_prompt_changes(lab, router)
        lab.router.ip("link set wan down")
        wait_for(lambda: all(lab.left.pings(address, wait=0.3) for address in FAR), 2 * DEADLINE)
        assert load.poll() is None and add.poll() is None and not ports_for(router, "11.0.0.1")
    assert load.wait() == add.wait() == 0
    # What changed meanwhile is in the table that the load has published.
    assert ports_for(router, *FAR) == {"alt"} and not ports_for(router, "11.0.0.1")
    lab.router.ip("link set wan up")
    wait_for(lambda: ports_for(router, *FAR, "11.0.0.1") == {"wan"})
    assert ports_for(router, "11.0.0.1") == {"wan"}


@pytest.mark.deadline
def test_a_long_load_holds_up_no_route(lab, router):
    routes = lab.folder / "routes"
    routes.write_text(numbered_routes(3_000_000))
    with subprocess.Popen(router.command("route load --via 192.0.2.2", routes)) as load:
        while load.poll() is None:
            check_prompt_changes(lab, router)
    assert load.returncode == 0
    assert ports_for(router, *FAR, "10.9.0.1") == {"wan"} and ports_for(router, "11.0.0.1") == {"lan"}


def test_a_log_that_nobody_reads_holds_up_nothing(lab):
    roost = lab.alone(start=False)
    unread, log = os.pipe()
    fcntl.fcntl(log, fcntl.F_SETPIPE_SZ, 4096)
    roost.process = roost.host.start(BUILD / "roostd", "--config", roost.config, stderr=log)
    os.close(log)
    wait_for(roost.socket.exists)
    for number in range(4300):
        assert roost.request("PUT", "/v1/ports", {"name": "wan", "enabled": number % 2 == 1})[0] == 200
    with open(unread) as lines:
        assert any("lines were lost" in line for line in lines)
