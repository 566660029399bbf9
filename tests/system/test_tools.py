"""The demo, the benchmark, the planner and the package, used as the manual says."""
import html
import json
import os
import re
from pathlib import Path

import pytest

from lab import BUILD, TOP, numbered_routes, port_config, run, wait_for


def plan(line, *words):
    return json.loads(run(BUILD / "roost-plan", *line.split(), *words, "--json").stdout)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    # Stands for another user's log, which cannot be written.
    log = BUILD / "meson-logs/install-log.txt"
    log.unlink(missing_ok=True)
    log.symlink_to(root / "missing/log")
    run("dpkg-deb", "--extract", run(TOP / "tools/package").stdout.strip(), root)
    return root


@pytest.mark.xdist_group("package")
def test_the_demo_runs_from_the_package(installed, tmp_path):
    (tmp_path / "bin").mkdir()
    for program in (installed / "usr/sbin/roostd", installed / "usr/bin/roostctl"):
        (tmp_path / "bin" / program.name).symlink_to(program)
    (tmp_path / "routes").write_text(numbered_routes(1000))
    before = run("ip", "netns").stdout
    shown = run(TOP / "tools/demo", "routes", cwd=tmp_path,
                env=os.environ | {"ROOST_BIN": str(tmp_path / "bin")}).stdout
    assert "100% packet loss" in shown and " 0% packet loss" in shown and "flow_drop" in shown
    assert run("ip", "netns").stdout == before


@pytest.mark.xdist_group("package")
def test_systemd_accepts_the_unit(installed, tmp_path):
    unit = (installed / "lib/systemd/system/roostd.service").read_text()
    (tmp_path / "roostd.service").write_text(unit.replace("=/usr/", f"={installed}/usr/"))
    done = run("systemd-analyze", "verify", tmp_path / "roostd.service",
               env=os.environ | {"MANPATH": str(installed / "usr/share/man")})
    assert "roostd" not in done.stdout + done.stderr
    run(installed / "usr/sbin/roostd", "--check", "--config", installed / "etc/roost/roostd.toml")


@pytest.mark.parametrize("driver", ["af_packet", "af_xdp"])
def test_the_capabilities_of_the_unit_suffice(lab, driver):
    unit = (TOP / "packaging/roostd.service.in").read_text()
    granted = re.search("AmbientCapabilities=(.*)", unit)[1].lower().replace("cap_", "+").split()
    granted += ["+sys_admin"] * (driver == "af_xdp")  # The manual's drop-in.
    lab.wire_up()
    roost = lab.daemon(lab.router).configure(
        "".join(port_config(port, f'interface = "{port}"', f'driver = "{driver}"')
                for port in ("lan", "wan")), durable=True)
    lab.folder.chmod(0o755)
    roost.folder.chmod(0o777)
    roost.start("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "--no-new-privs",
                *(f"--{kind}=-all,{','.join(granted)}" for kind in ("inh-caps", "ambient-caps")),
                env=os.environ | {"RUNTIME_DIRECTORY": str(roost.folder)})
    wait_for(lambda: lab.left.pings("198.51.100.2"))


@pytest.mark.xdist_group("package")
@pytest.mark.parametrize("page, word", [("man8/roostd.8", "SIGHUP"), ("man1/roostctl.1", "onlink"),
                                        ("man5/roostd.toml.5", "EXAMPLE"), ("man1/roost-plan.1", "reproduce"),
                                        ("man1/roost-bench.1", "forward")])
def test_man_pages_render(installed, page, word):
    done = run("man", "--warnings", "-l", installed / f"usr/share/man/{page}.gz")
    assert word in done.stdout and "warning" not in done.stderr


def test_the_man_page_has_each_setting_under_its_table():
    source = (TOP / "daemon/base/config.cc").read_text()
    tables = {name: set(re.findall(r"\w+", keys))
              for name, keys in re.findall(r'file\.Tables?\(\s*"(\w+)",\s*\{([^}]*)\}', source)}
    page = (TOP / "packaging/roostd.toml.5").read_text()
    described = {name: set(re.findall(r"^\.TP\n\.BR? (\w+)", text, re.M))
                 for name, text in re.findall(r"^\.SH \[+(\w+)\]+\n(.*?)(?=^\.SH)", page, re.M | re.S)}
    for name in ("bond", "vlan"):  # They refer to a port's.
        tables[name] -= tables["port"]
    assert described == tables


@pytest.mark.xdist_group("package")
def test_bash_completes_verbs(installed):
    script = (f". {installed}/usr/share/bash-completion/completions/roostctl; COMP_CWORD=2; "
              f"COMP_WORDS=(roostctl route l); _roost {installed}/usr/bin/roostctl l; "
              'echo "${COMPREPLY[@]}"')
    assert run("bash", "-c", script).stdout == "load\n"


def test_the_benchmark_reports_a_case(lab):
    (row,) = json.loads(lab.host().run(BUILD / "roost-bench", "flow", "--case", "flow4/hit/1M",
                                       "--json").stdout)
    assert row["case"] == "flow4/hit/1M" and "rte_hash" in row["peer_name"]
    assert row["ratio"] == pytest.approx(row["roost"] / row["peer"], rel=0.02)


@pytest.mark.parametrize("case", ["filter4", "flows6", "pinned4", "established6", "open4"])
def test_the_pipeline_agrees_with_the_bare_loop(lab, case):
    """The benchmark itself compares each packet's next hop, and each rule's counters."""
    routes, rules = lab.folder / "routes", lab.folder / "rules"
    routes.write_text(numbered_routes(1000) + "2001:db8:f::/48\n")
    rules.write_text("1 proto udp to 11.0.0.0/16 dport 53 drop\n2 from 12.0.0.0/8 drop\n"
                     "3 to 2001:db8:f::/56 drop\n4 proto tcp to 2001:db8::/32 sport 1-9 drop\n")
    (row,) = json.loads(lab.host().run(BUILD / "roost-bench", "pipeline", routes, "--rules", rules,
                                       "--case", case, "--flows", "20000", "--json").stdout)
    assert (row["case"], row["peer_name"], row["rules"]) == (case, "bare loop", 2)
    assert row.get("flows", row.get("connections", row.get("pins"))) == 20_000


def test_a_case_of_the_pipeline_leaves_no_records_to_the_next(lab):
    routes = lab.folder / "routes"
    routes.write_text("11.0.0.0/16\n12.0.0.0/8\n")
    rows = json.loads(lab.host().run(BUILD / "roost-bench", "pipeline", routes, "--case", "pinned4",
                                     "--case", "established4/flood", "--flows", "20000",
                                     "--json").stdout)
    assert [row["case"] for row in rows] == ["pinned4", "established4/flood"]


def test_the_planned_size_is_what_the_daemon_uses(lab):
    routes, flows = lab.folder / "routes", lab.folder / "flows"
    routes.write_text(numbered_routes(400_000))
    flows.write_text("".join(f"udp 10.0.0.{n >> 16}:{n & 65535} 10.1.0.1:53 drop\n"
                             for n in range(500_000)))
    planned = plan("size --flows 500000 --ports 3 --routes", routes)
    roost = lab.start(rest=planned["config"])
    roost.ctl("route load --via 192.0.2.2", routes)
    roost.ctl("flow load", flows)

    def used():
        status = Path(f"/proc/{roost.process.pid}/status").read_text()
        return 1024 * sum(int(kb) for kb in re.findall(r"(?:VmRSS|HugetlbPages):\s+(\d+)", status))
    # What a load has staged is freed only after its answer.
    wait_for(lambda: planned["memory_bytes"] == pytest.approx(used(), rel=0.1))


def test_two_slots_reach_the_load_of_the_paper():
    filled = plan("fill --scheme bfs --slots 2 --buckets 65536 --load 0.8375")
    assert filled["refused"] == 0 and filled["max_load"] == 2
    assert filled["utilisation"] == pytest.approx(0.8375, abs=0.001)


def test_each_claim_agrees_or_is_settled():
    claims = plan("reproduce --quick")
    assert [claim.get("settled", "").split(".")[0] for claim in claims if not claim["agrees"]] == [
        "an asymptotic claim at a small size", "an error in the paper"]


def test_a_file_name_stays_text_in_the_page(tmp_path):
    keys = tmp_path / "<script>.txt"
    keys.write_text("".join(f"udp 10.0.0.1:{n} 10.1.0.1:53 drop\n" for n in range(3000)))
    run(BUILD / "roost-plan", "compare", "--keys", keys, "--html", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<script>.txt" in html.unescape(page) and "<script" not in page
    assert page.count("<svg") >= 3


@pytest.mark.parametrize("line, cause", [("fill --scheme bfs --load 1.5", "--load"),
                                         ("size --flows 900000000000", "memory")])
def test_an_impossible_plan_is_refused(line, cause):
    done = run(BUILD / "roost-plan", *line.split(), check=False)
    assert done.returncode != 0 and cause in done.stderr
