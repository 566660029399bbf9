"""The config, the socket, signals and the command line."""
import os
import signal
import socket
import stat
import subprocess
import time
from pathlib import Path

import pytest

from lab import BUILD, TOP, numbered_routes, run, wait_for

PORT = '[[port]]\nname = "a"\ndevice = "net_null0"\n'


def test_the_shipped_config_is_valid_with_every_setting_uncommented(tmp_path):
    shipped = TOP / "config/roostd.toml"
    run(BUILD / "roostd", "--config", shipped, "--check")
    lines = [line[2:] if line.startswith("# [") or " = " in line[:30] and line[0] == "#" else line
             for line in shipped.read_text().replace("workers = [1]", "workers = [0]").splitlines()]
    (tmp_path / "all.toml").write_text("\n".join(lines))
    run(BUILD / "roostd", "--config", tmp_path / "all.toml", "--check")


@pytest.mark.parametrize("text, error", [
    ("[flows]\ncapasity = 5\n" + PORT, ":2: unknown key 'capasity'; did you mean 'capacity'?"),
    ("[deamon]\n" + PORT, ":1: unknown key 'deamon'; did you mean 'daemon'?"),
    ("", "at least one [[port]]"),
    ("[port]\nname = 'a'\n", ":1: write [[port]]"),
    (PORT + "mtu = \n", ":4:"),
    (PORT + 'mtu = "big"\n', ":4: 'mtu' must be a whole number"),
    (PORT + 'addresses = ["10.0.0.256/24"]\n', ":4: addresses: '10.0.0.256' is not"),
    (PORT + 'addresses = ["10.0.0.0/24"]\n', "network or broadcast address"),
    (PORT + 'mtu = 576\naddresses = ["2001:db8::1/64"]\n', "IPv6 needs an MTU"),
    (PORT + 'interface = "eth0"\n', "either 'interface' or 'device'"),
    (PORT + PORT.replace("null0", "null1"), ":5: name: the name 'a' is used twice"),
    (PORT.replace('"a"', '"a\\"\\n\\u001b"'), "the name 'a\"\\x0a\\x1b' must be"),
    (PORT + '[[vlan]]\nname = "v"\nport = "b"\nid = 7\n', ":6: port: no [[port]] is named 'b'"),
    ("[daemon]\nworkers = [4000]\n" + PORT, ":2: 'workers' must be"),
    ("[daemon]\nmetrics = 9717\n" + PORT, ":2: 'metrics' must be text"),
    ('[flows]\nplacement = "best"\n' + PORT, '"bfs", "random-walk"')])
def test_a_wrong_config_names_the_line_and_the_cause(tmp_path, text, error):
    (tmp_path / "c.toml").write_text(text)
    done = run(BUILD / "roostd", "--config", tmp_path / "c.toml", "--check", check=False)
    assert done.returncode == 1 and "c.toml" in done.stderr and error in done.stderr


@pytest.mark.parametrize("source, error", [
    ('interface = "eth9"', "port a: there is no interface 'eth9'"),
    ('interface = "lo"', "not an Ethernet interface"),
    ('device = "net_nothing0"', "port a: DPDK cannot open 'net_nothing0'")])
def test_a_port_that_cannot_be_opened_stops_the_start(lab, source, error):
    roost = lab.daemon(lab.host()).configure(f'[[port]]\nname = "a"\n{source}\n')
    assert error in roost.fails_to_start()
    assert [path.name for path in roost.folder.iterdir()] == ["roostd.toml"]


def test_the_socket_is_private_and_single_and_survives_a_crash(roost):
    assert stat.S_IMODE(roost.socket.stat().st_mode) == 0o660
    assert "nothing is stored" in roost.log()
    assert "already running" in roost.fails_to_start()
    roost.kill()
    assert "cannot reach" in roost.refuses("stats", status=3) and roost.socket.exists()
    roost.process = roost.host.start(BUILD / "roostd", "--config", roost.config)
    wait_for(lambda: run(*roost.command("stats"), check=False).returncode == 0)
    roost.stop()
    assert not roost.socket.exists()
    roost.socket.write_text("precious")
    assert "not a socket" in roost.fails_to_start() and roost.socket.read_text() == "precious"


def test_exit_statuses_and_help(roost):
    for line in ("", "route", "rout show", "route add", "route add 10.0.0.0/8 vai 192.0.2.9",
                 "route flush", "stats now", "route load", "flow add tcp 10.0.0.1:1", "stats --x"):
        assert "roostctl" in roost.refuses(line, status=2)
    assert "did you mean 'route'" in roost.refuses("rout show", status=2)
    assert "host bits" in roost.refuses("route add 10.0.0.1/8 via 192.0.2.9")
    assert "No such file" in roost.refuses("route load /nowhere --blackhole")
    assert "nexthop via" in roost.ctl("route add --help")
    by_environment = run(BUILD / "roostctl", "port", "show", "--json",
                         env=os.environ | {"ROOST_SOCKET": str(roost.socket)})
    assert '"name":"wan"' in by_environment.stdout
    assert "--replace" in run(BUILD / "roostctl", "--complete", "route", "load").stdout.split()


def test_odd_names_are_refused_and_stay_text(roost):
    for tag in ('a"b', "a\nb", "\x1b[2J", "a b", "é"):
        for error in (roost.refuses("route load - --blackhole --tag", tag, input="10.0.0.0/8"),
                      roost.refuses("route flush --tag", tag),
                      roost.refuses("route load -", input=f"10.0.0.0/8 dev x{tag}".replace("\n", ""))):
            assert error[:-1].isprintable()
    assert list(roost.stats()["routes"]["ipv4"]["tags"]) == ["connected"]


def test_sighup_applies_what_it_can_and_keeps_the_old_config_on_an_error(lab):
    roost = lab.alone(rest="[flows]\ncapacity = 100")
    good = roost.config.read_text()

    def reload(text, expected):
        roost.config.write_text(text)
        roost.process.send_signal(signal.SIGHUP)
        wait_for(lambda: expected in roost.log())
        return roost.stats()["flows"]["ipv4"]["capacity"]

    assert reload(good.replace("= 100", "= 200\nbogus = 1"), "keeping the old config") == 100
    assert reload(good.replace("= 100", "= 300") + "up = false\n", "reloaded") == 300
    assert "'up' of port wan needs a restart" in roost.log()


def test_sigterm_during_a_load_is_a_clean_exit(lab):
    table = lab.folder / "table"
    table.write_text(numbered_routes(600_000))
    for delay in (0.05, 0.3, 0.6):
        roost = lab.alone(durable=True)
        load = subprocess.Popen(roost.command(f"route load {table} --via 192.0.2.9"))
        time.sleep(delay)
        roost.stop()
        assert load.wait(30) in (0, 3)
        assert roost.start().stats()["routes"]["ipv4"]["count"] in (2, 600_002)


@pytest.mark.deadline
def test_an_idle_worker_sleeps_unless_told_to_poll(lab):
    def sleeps(roost):
        time.sleep(0.3)
        for status in Path(f"/proc/{roost.process.pid}/task").glob("*/status"):
            fields = dict(line.split(":") for line in status.read_text().splitlines()
                          if line.count(":") == 1)
            if fields["Name"].strip() == "worker-0":
                return int(fields["voluntary_ctxt_switches"])

    assert sleeps(lab.alone()) > 30
    assert sleeps(lab.alone(daemon="idle_sleep_us = 0")) < 10


def test_systemd_hears_of_readiness_and_of_a_stuck_worker(lab):
    # A worker that reads from this pipe waits in the driver until something is written.
    pipe = lab.folder / "pipe"
    os.mkfifo(pipe)
    writer = os.open(pipe, os.O_RDWR)
    os.write(writer, bytes.fromhex("d4c3b2a1020004000000000000000000ffff000001000000"))
    roost = lab.daemon(lab.host()).configure(
        f'[[port]]\nname = "a"\ndevice = "net_pcap0,rx_pcap={pipe},tx_pcap=/dev/null"\nup = false')
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(lab.folder / "notify"))
        manager.settimeout(20)
        roost.start(env=os.environ | {"NOTIFY_SOCKET": str(lab.folder / "notify"),
                                      "WATCHDOG_USEC": "2000000"})
        assert [manager.recv(64), manager.recv(64)] == [b"READY=1", b"WATCHDOG=1"]
        roost.ctl("port set a up")
        wait_for(lambda: roost.request("GET", "/healthz")[0] == 503)
        manager.settimeout(1.2)
        with pytest.raises(TimeoutError):
            for _ in range(20):
                manager.recv(64)
    # A change is not acknowledged while a worker may not have seen it. Reads go on.
    change = subprocess.Popen(roost.command("rule add 1 drop"))
    wait_for(lambda: roost.stats()["rules"]["count"] == 1)
    assert change.poll() is None
    os.close(writer)
    assert change.wait(20) == 0
    wait_for(lambda: roost.request("GET", "/healthz")[0] == 200)
