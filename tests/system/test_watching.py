"""Metrics, alerts, the dashboard, top and capture."""
import json
import re
import runpy
import shlex
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest

from lab import TOP, Stream, run, wait_for

LISTENER = 'metrics = "127.0.0.1:9717"'
BOND = '[[port]]\nname = "a"\ndevice = "net_null9,no-rx=1"\n[[bond]]\nname = "up"\nmembers = ["a"]'


def fetch(host, url, *flags):
    return host.run("curl", "-s", "--noproxy", "*", *flags, url, check=False).stdout


def test_promtool_accepts_the_metrics_and_the_alerts(lab):
    roost = lab.alone(rest="[kernel]\ntable = 100\n[neighbours]\nretry_ms = 50\n" + BOND)
    roost.ctl("route add 10.0.0.0/8 via 192.0.2.9 tag a.b:c")
    roost.ctl("route add 10.9.0.1 via 192.0.2.9 balance two-choice")
    roost.ctl("set add banned 10.0.0.1")
    roost.ctl("rule add 1 drop comment", 'a "b" \\n {c} é')
    wait_for(lambda: roost.stats()["neighbours"]["silent_gateways"])
    metrics = roost.request("GET", "/metrics")[1].decode()
    run("promtool", "check", "metrics", input=metrics)
    assert 'roost_tag_routes{family="ipv4",tag="a.b:c"} 1' in metrics
    sampled = set(re.findall(r"^roost_\w+", metrics, re.M))
    assert set(re.findall(r"TYPE (\w+) (?:gauge|counter)", metrics)) <= sampled
    assert set(re.findall(r"roost_\w+", (TOP / "config/alerts.yml").read_text())) <= sampled
    assert r'_bytes_total{priority="1",comment="a \"b\" \\n {c} é"} 0' in metrics
    page = runpy.run_path(TOP / "tools/metrics.py")["page"](metrics)
    assert page == (TOP / "docs/metrics.md").read_text(), "run tools/metrics.py"
    run("promtool", "test", "rules", Path(__file__).with_name("alerts_test.yml"))


def test_the_tcp_listener_serves_only_metrics_and_health(lab):
    roost = lab.alone(daemon=LISTENER)
    assert "true" in fetch(roost.host, "http://127.0.0.1:9717/healthz")
    for path, flags in (("/v1/stats", []), ("/v1/backup", []),
                        ("/v1/rules", ["-d", '{"priority": 1, "action": "drop"}'])):
        assert "there is no" in fetch(roost.host, f"http://127.0.0.1:9717{path}", *flags)
    assert roost.json("rule show") == []


def test_the_first_thousand_commented_rules_have_metrics_that_outlast_a_change(lab):
    roost = lab.start()
    roost.ctl("rule load -", input="1 proto icmp accept comment first\n2 proto tcp drop\n" + "".join(
        f"{n} proto udp dport {n} drop comment c{n}\n" for n in range(3, 1200)))
    assert lab.left.pings("198.51.100.2", "-s100")
    for change in ("rule del 5", "rule add 1500 ttl 3 drop"):
        roost.ctl(change)
        metrics = roost.request("GET", "/metrics")[1].decode()
        assert 'roost_rule_matched_packets_total{priority="1",comment="first"} 2\n' in metrics
        assert 'roost_rule_matched_bytes_total{priority="1",comment="first"} 256\n' in metrics
        assert re.findall(r'matched_packets_total.priority="(\d+)', metrics) == [
            str(n) for n in range(1, 1003) if n not in (2, 5)]


def test_each_query_of_the_dashboard_has_an_answer_from_prometheus(lab):
    roost = lab.start(daemon=LISTENER, rest="[neighbours]\nretry_ms = 50")
    roost.do("set add banned 10.0.0.1", "route add 10.0.0.0/8 via 192.0.2.9",
             "route add 198.51.100.2 balance two-choice nexthop via 198.51.100.2 nexthop via 198.18.0.2",
             "rule add 1 state new,established accept comment all")
    (lab.folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [{
        "job_name": "roost", "scrape_interval": "200ms",
        "static_configs": [{"targets": ["127.0.0.1:9717"]}]}]}))
    lab.router.start("prometheus", f"--config.file={lab.folder}/prometheus.yml", "--log.level=error",
                     f"--storage.tsdb.path={lab.folder}/data", "--web.listen-address=127.0.0.1:9090")

    def ask(query):
        query = query.replace("$instance", "127.0.0.1:9717").replace("$__rate_interval", "5s")
        answer = fetch(lab.router, "http://127.0.0.1:9090/api/v1/query", "--data-urlencode", f"query={query}")
        return json.loads(answer)["data"]["result"] if answer.startswith("{") else []

    panels = json.loads((TOP / "config/grafana.json").read_text())["panels"]
    with Stream(lab.left, "203.0.113.7", 9, most=200_000), Stream(lab.left, "198.51.100.2", 9, most=200_000):
        wait_for(lambda: ask('rate(roost_drops_total{reason="no_route"}[5s]) > 0'), 60)
        for panel in panels:
            for target in panel["targets"]:
                series = ask(target["expr"])
                assert series and all(float(one["value"][1]) >= 0 for one in series), target
                assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= set(series[0]["metric"])


def test_top_draws_rates_in_a_terminal_and_quits(lab):
    roost = lab.start()
    tmux = ["tmux", "-u", "-S", lab.folder / "tmux"]
    with Stream(lab.left, "203.0.113.7", 9):
        run(*tmux, "new-session", "-d", "-x80", "-y24", shlex.join(roost.command("top -i 0.2")))
        try:
            wait_for(lambda: re.search(r"lan +rx +[1-9].*█[\s\S]*no_route +[1-9][\s\S]*"
                                       r"TALKERS by source\n.* 192.0.2.2",
                                       run(*tmux, "capture-pane", "-p").stdout))
        finally:
            run(*tmux, "send-keys", "q")
    wait_for(lambda: run(*tmux, "has-session", check=False).returncode != 0)


def test_capture_writes_what_tcpdump_reads(lab):
    roost = lab.start()
    assert "syntax error" in roost.refuses("capture lan -w /dev/null port and")
    free = roost.stats()["memory"]["free_buffers"]
    captures = [subprocess.Popen(roost.command(f"capture {words} -w {lab.folder}/{name}"),
                                 stderr=subprocess.PIPE)
                for name, words in (("counted", "wan -c 3 icmp"), ("open", "lan icmp6"))]
    for capture in captures:
        assert b"capturing" in capture.stderr.readline()
    lab.left.run("ping", "-c3", "-i0.05", "2001:db8:2::2")
    lab.left.run("ping", "-c3", "-i0.05", "198.51.100.2")
    assert captures[0].wait(10) == 0
    captures[1].send_signal(signal.SIGINT)
    assert captures[1].wait(10) == 0
    counted, endless = (run("tcpdump", "-nr", lab.folder / name).stdout for name in ("counted", "open"))
    assert re.findall(r"echo (\w+)", counted) == ["request", "reply", "request"]
    assert endless.count("ICMP6, echo") == 6 and "ICMP echo" not in endless
    wait_for(lambda: roost.stats()["memory"]["free_buffers"] == free)


@pytest.mark.deadline
def test_a_name_in_a_capture_filter_holds_nothing_else_up(lab):
    roost = lab.alone(start=False)
    (lab.folder / "resolv.conf").write_text("nameserver 127.0.0.1\noptions timeout:4 attempts:1\n")
    with roost.host.socket(socket.AF_INET, socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 53))
        silent.settimeout(10)
        roost.start("sh", "-c", f'mount --bind {lab.folder}/resolv.conf /etc/resolv.conf && exec "$@"',
                    "sh")
        with subprocess.Popen(roost.command("capture lan -w /dev/null host nowhere.test"),
                              stderr=subprocess.PIPE, text=True) as capture:
            assert b"nowhere" in silent.recv(512)
            asked = time.monotonic()
            roost.stats()
            assert time.monotonic() - asked < 1
            assert "unknown host" in capture.stderr.read()
