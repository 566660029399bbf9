"""The HTTP API, against its description and against clients that misbehave."""
import json
import re
import subprocess

import jsonschema
import pytest
import yaml

from lab import TOP, numbered_routes, run

DESCRIPTION = yaml.safe_load((TOP / "docs/openapi.yaml").read_text())
OPERATIONS = [(method.upper(), path, operation) for path, methods in DESCRIPTION["paths"].items()
              for method, operation in methods.items()]


def validate(value, schema):
    jsonschema.validate(value, {"allOf": [schema], "components": DESCRIPTION["components"]})


def test_the_description_has_exactly_the_daemons_routes(roost):
    served = json.loads(roost.request("GET", "/v1")[1])
    assert ({(route["method"], route["path"], *route["parameters"]) for route in served}
            == {(method, path, *(p["name"] for p in operation.get("parameters", [])))
                for method, path, operation in OPERATIONS})


@pytest.mark.parametrize("method, path, operation", OPERATIONS,
                         ids=[f"{method} {path}" for method, path, _ in OPERATIONS])
def test_each_example_is_answered_as_described(lab, method, path, operation):
    roost = lab.alone(rest="[flows]\ncapacity = 1000\n[neighbours]\nretry_ms = 50")
    for command in ("route add 10.0.0.0/8 via 192.0.2.9", "rule add 10 proto tcp dport 22 reject",
                    "flow add tcp 192.0.2.7:40000 10.0.0.1:443 drop",
                    "neigh add 192.0.2.8 lladdr 02:00:00:00:00:08 dev lan"):
        roost.ctl(command)
    body = None
    for kind, content in operation.get("requestBody", {}).get("content", {}).items():
        if kind == "application/octet-stream":
            body = roost.request("GET", "/v1/backup")[1]
            continue
        validate(content["example"], content["schema"])
        body = "\n".join(map(json.dumps, content["example"] if "nd" in kind else [content["example"]]))
    if path == "/v1/capture":  # There is then an ARP request to capture.
        roost.ctl("route add 10.5.0.0/16 via 192.0.2.10")
    roost.ctl("set add banned 10.0.0.0/8")
    if path == "/v1/connections":
        roost.ctl("rule add 5 state invalid drop")
        roost.ctl("ping 192.0.2.8 -c 1 -W 0.01", check=False)
    query = "&".join(f"{p['name']}={p['example']}" for p in operation.get("parameters", [])
                     if "example" in p)
    status, answer = roost.request(method, f"{path}?{query}", body)
    assert status == 200, answer
    described = operation["responses"]["200"]
    if "$ref" in described:
        described = DESCRIPTION["components"]["responses"][described["$ref"].split("/")[-1]]
    (kind, content), = described["content"].items()
    assert answer
    if kind == "application/json":
        validate(json.loads(answer), content["schema"])
    elif kind == "application/x-ndjson":
        validate([json.loads(line) for line in answer.splitlines()], content["schema"])


@pytest.mark.parametrize("method, path, body, status, cause", [
    ("GET", "/v2", None, 404, "GET /v1 lists"),
    ("POST", "/v1/stats", "", 405, "takes GET"),
    ("GET", "/v1/routes?tga=x", None, 400, "unknown parameter 'tga'"),
    ("GET", "/v1/routes?tag=%zz", None, 400, "bad escape"),
    ("POST", "/v1/routes", "{", 400, "not JSON"),
    ("POST", "/v1/routes", b'"\xff"', 400, "not JSON"),
    ("POST", "/v1/routes", "[]", 400, "expected a JSON object"),
    ("POST", "/v1/routes", {"prefix": "10.0.0.0/8", "metrik": 1}, 400, "did you mean 'metric'"),
    ("POST", "/v1/routes", {"prefix": "10.0.0.0/8", "metric": -1}, 400, "metric: expected a whole"),
    ("POST", "/v1/routes", "[" * 10_000, 413, "nests deeper than 16"),
    ("POST", "/v1/routes", " " * 5_000_000, 413, "larger than 65,536"),
    ("POST", "/v1/routes/load", "\n" + "1" * 5_000_000, 413, "line 2: it is longer"),
    ("POST", "/v1/routes/load", '{"prefix":"10.0.0.0/8","type":"blackhole"}\n7', 400, "line 2:"),
    ("POST", "/v1/routes/load?replace", "", 400, "allow_empty"),
    ("PUT", "/v1/flows", {"protocol": "tcp", "source": "::1", "destination": "10.0.0.1",
                          "action": "drop"}, 400, "not of one family"),
    ("POST", "/v1/flows/resize", {"capacity": 10**9}, 413, "more memory than there is"),
    ("POST", "/v1/restore", "SQLite", 400, "not a Roost state file")], ids=range(17))
def test_a_wrong_request_is_explained_and_changes_nothing(roost, method, path, body, status, cause):
    if "resize" in path:
        roost.cap_memory(1 << 30)
    answer = roost.request(method, path, body)
    assert answer[0] == status and cause in json.loads(answer[1])["error"]
    assert roost.stats()["routes"]["ipv4"]["count"] == 2


def test_curl_is_a_client(roost):
    lines = "".join(json.dumps({"type": "blackhole", "prefix": prefix}) + "\n"
                    for prefix in numbered_routes(40_000).split())
    curl = ["curl", "-sS", "--unix-socket", roost.socket]
    loaded = run(*curl, "--data-binary", "@-", "http://localhost/v1/routes/load", input=lines)
    assert json.loads(loaded.stdout)["added"] == 40_000
    listed = run(*curl, "--http1.0", "http://localhost/v1/routes?tag=static").stdout
    assert len(listed.splitlines()) == 40_000
    assert run(*curl, "http://localhost/healthz", "http://localhost/healthz").stdout.count("true") == 2


def test_clients_that_stall_or_vanish_hold_nobody_up(roost):
    roost.ctl("route load - --blackhole", input=numbered_routes(100_000))
    half = (b"POST /v1/routes/load?replace HTTP/1.1\r\nContent-Length: 999\r\n\r\n"
            b'{"prefix":"10.0.0.0/8","type":"blackhole"}\n')
    stalled = [roost.connect(request) for request in (
        b"GET /v1/routes HTTP/1.1\r\n\r\n", b"GET /v1/backup HTTP/1.1\r\n\r\n", half, b"GET /v1/s")]
    assert stalled[0].recv(100) and stalled[1].recv(100)
    roost.ctl("route add blackhole 10.1.0.0/16")
    for client in stalled:
        client.close()
    assert b"400" in roost.connect(b"\x00\xff nonsense\r\n\r\n").recv(100)
    assert len(roost.json("route show --tag static")) == 100_001


def test_arp_and_stats_are_answered_in_the_midst_of_a_load(lab):
    roost = lab.start(durable=True)
    (lab.folder / "table").write_text(numbered_routes(1_000_000))
    load = subprocess.Popen(roost.command(f"route load {lab.folder}/table --via 198.51.100.2"))
    counts = []
    while load.poll() is None:
        lab.left.ip("neigh flush dev eth0")
        assert lab.left.pings("192.0.2.1")
        counts.append(roost.stats()["routes"]["ipv4"]["count"])
    assert load.returncode == 0 and counts.count(3) >= 5 and set(counts) <= {3, 1_000_003}


def test_the_description_has_every_match_of_the_help(roost):
    words = re.findall(r"\[([a-z-]+)[] ]", roost.ctl("rule add --help"))
    fields = {"protocol" if word == "proto" else word.replace("-", "_") for word in words}
    assert {"iif", "fragment"} <= fields <= set(
        DESCRIPTION["components"]["schemas"]["Rule"]["properties"])


@pytest.mark.parametrize("path, status", [("/healthz", 200), ("/metrics?t=1", 200),
                                          ("/v1/stats", 405)])
def test_head_is_answered_without_a_body(roost, path, status):
    with roost.connect(f"HEAD {path} HTTP/1.1\r\nConnection: close\r\n\r\n".encode()) as client:
        answer = client.makefile("rb").read()
    assert answer.startswith(f"HTTP/1.1 {status} ".encode())
    assert answer.index(b"\r\n\r\n") == len(answer) - 4
    assert roost.request("GET", path)[0] == 200
