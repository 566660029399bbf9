"""Past a stated limit the refusal is clear, needs little memory, and changes nothing."""
import json
import resource
import subprocess

import pytest

from lab import numbered_routes, run, wait_for


def with_little_memory():
    resource.setrlimit(resource.RLIMIT_AS, (300 << 20,) * 2)


def test_clients_are_limited_and_their_places_return(roost):
    crowd = [roost.connect() for _ in range(256)]
    assert "256 clients" in roost.refuses("stats")
    for client in crowd:
        client.close()
    wait_for(lambda: run(*roost.command("stats"), check=False).returncode == 0)


@pytest.mark.parametrize("command, first", [("route load --blackhole", b"10.0.0.0/8\n"),
                                            ("rule load", b"1 drop\n")])
@pytest.mark.parametrize("filler, cause", [(b"\n", "more than 1000 times its size"),
                                           (b"1", ":2: the line is longer")])
def test_a_decompression_bomb_is_refused(roost, tmp_path, command, first, filler, cause):
    def packed(data):
        return subprocess.run(["zstd"], input=data, capture_output=True, check=True).stdout

    bomb = tmp_path / "bomb.zst"
    bomb.write_bytes(packed(first) + packed(filler * (1 << 24)) * 2000)  # 31 GiB
    assert cause in roost.refuses(command, bomb, preexec_fn=with_little_memory)
    stats = roost.stats()
    assert (stats["routes"]["ipv4"]["count"], stats["rules"]["count"]) == (2, 0)


def test_a_rule_too_many_is_refused(roost):
    roost.cap_memory(1 << 30)
    rules = "".join(f"{n} drop\n" for n in range(1, 1_000_002))
    error = roost.refuses("rule load -", input=rules, preexec_fn=with_little_memory)
    assert "at most 1,000,000 rules" in error
    assert roost.stats()["rules"]["count"] == 0


def test_tags_are_limited_and_their_places_return(roost):
    def load(tags):
        return roost.request("POST", "/v1/routes/load", "".join(
            json.dumps({"prefix": "10.0.0.0/8", "type": "blackhole", "tag": f"t{n}"}) + "\n"
            for n in tags))

    status, answer = load(range(1025))
    assert status == 413 and b"at most 1024 tags" in answer
    assert roost.stats()["routes"]["ipv4"]["count"] == 2
    assert load(range(2000, 3000))[0] == 200


@pytest.mark.parametrize("kind", ["tags", "next hops"])
def test_what_is_replaced_does_not_count_against_a_limit(lab, kind):
    def lot(first):
        if kind == "tags":
            return "".join(f"blackhole 10.{first}.0.0/16 tag t{first}-{n}\n" for n in range(600))
        return "".join(f"{prefix} via 192.0.2.{first} mtu {1300 + n}\n"
                       for n, prefix in enumerate(numbered_routes(17_000, 1000 * first).split()))
    roost, other = lab.alone(durable=True), lab.alone()
    other.ctl("route load -", input=lot(3))
    other.ctl("backup", lab.folder / "backup")
    roost.ctl("route load -", input=lot(2))
    assert "at most" in roost.refuses("route load -", input=lot(30))
    roost.ctl("restore", lab.folder / "backup")
    if kind == "next hops":
        for daemon in (roost, other):
            daemon.ctl("route load - --replace", input=lot(4))
            daemon.ctl("route add 10.0.0.0/8 via 192.0.2.99")
    addresses = "".join(f'"{prefix[:-4]}1"\n' for prefix in numbered_routes(22_000).split()) + '"10.3.0.1"'
    for _ in range(2):
        assert roost.ctl("route show") == other.ctl("route show")
        answers = [daemon.request("POST", "/v1/routes/lookup", addresses) for daemon in (roost, other)]
        assert answers[0] == answers[1] and answers[0][0] == 200
        roost.kill()
        roost.start()
