"""Only a verdict ends the search: `limit`, `via` and `continue` go on, and a match needs its field."""
import json
import random

import pytest

from file_ports import forwarded, through, write_pcap
from lab import LINKS, Sink, Wire, send_udp, wait_for
from packets import Direction, is_upkeep

both_families = pytest.mark.parametrize("six", [False, True])


def packets_of(roost):
    return {rule["priority"]: rule["packets"] for rule in roost.json("rule show")}


def arrived(wire):
    return [frame[14:] for frame in wire.collect(0.2) if not is_upkeep(frame)]


@both_families
@pytest.mark.parametrize("action", ["limit 1000pps", "via GW", "limit 1000pps via GW", "continue"])
def test_a_rule_with_no_verdict_opens_no_port(lab, six, action):
    roost = lab.start(daemon="workers = [1, 1]").know_the_hosts()
    way = Direction("lan", six)
    roost.do(f"rule add 10 iif lan {action.replace('GW', LINKS['alt'][six] + '2')}",
             "rule add 20 proto tcp dport 3306 drop")
    for host in (lab.right, lab.spare):
        host.fall_silent()
    out = Wire(lab.spare if "via" in action else lab.right)
    for _ in range(3):  # Whatever is learned meanwhile.
        Wire(lab.left).send(*(way.frame(way.tcp(1000, port, "S")) for port in (3306, 80)))
        assert [packet[-18:-16] for packet in arrived(out)] == [b"\0P"]
    assert packets_of(roost) == {10: 6, 20: 3} and roost.drops("rule_drop") == 3

    why = roost.json("explain tcp", *way.endpoints(1000, 3306), "iif", "lan")
    assert (why["drop"], why["rule"], [rule["priority"] for rule in why["passed"]]) == ("rule_drop", 20, [10])
    text = roost.ctl("explain tcp", *way.endpoints(1000, 80), "iif", "lan")
    assert "continue\nrule       no later one matches\n" in text
    assert f"forward out {'alt' if 'via' in action else 'wan'}" in text


@pytest.mark.parametrize("action", ["limit 5pps", "via 192.0.2.9 log", "limit 5pps notrack"])
def test_no_verdict_ahead_of_a_rule_that_drops_everything_is_refused(roost, action):
    error = roost.refuses("rule load -", input=f"5 dport 1 drop\n10 dport 22 {action}\n99 reject\n")
    assert ":2: rule 10 has no verdict" in error and "'accept' or 'continue'" in error
    roost.ctl("rule add 99 drop")
    assert "rule 99, which drops everything" in roost.refuses(f"rule add 10 {action}")
    assert roost.request("POST", "/v1/rules", {"priority": 1, "action": "limit", "rate": "5pps"})[0] == 400
    roost.do(f"rule add 100 {action}", "rule replace 99 iif wan drop", f"rule add 10 {action}",
             "rule replace 99 drop")
    for form in ("rule show", "--json rule show"):
        assert roost.json("rule load - --replace", input=roost.ctl(form))["unchanged"] == 3


def test_a_limit_that_drops_is_the_last_rule_and_the_first_via_wins(lab):
    way = Direction("lan", False)
    frames = [way.frame(way.udp(1000 + n, 9)) for n in range(100)]
    _, out, stats = through(lab, frames, [
        "neigh add 198.51.100.7 lladdr 02:00:00:00:00:07 dev wan", "set add all 192.0.2.0/24",
        "rule add 1 via 198.51.100.2 continue comment first", "rule add 2 via 198.51.100.7 continue",
        "rule add 3 from @all limit 1pps burst 40 continue", "rule add 4 limit 1pps burst 30 continue",
        "rule add 5 limit 1pps burst 20 via 198.51.100.7 accept"])
    assert len(forwarded(out)) == 20 and stats["drops"]["rule_limit"] == 80


@both_families
def test_each_of_many_rules_that_continue_counts_and_logs_its_packets(lab, six):
    """Against a plain walk of the list."""
    dice, way = random.Random(six), Direction("lan", six)
    roost = lab.start(daemon="workers = [1, 1]").know_the_hosts()
    roost.ctl(f"set add here {way.source}")
    rules = [(n, *sorted(dice.sample(range(1, 200), 2)), dice.choice(["", "", "from @here"]),
              dice.choice(["continue"] * 30 + ["accept", "drop"])) for n in range(1, 121)]
    roost.ctl("rule load -", input="".join(f"{n} {source} dport {low}-{high} {verdict}\n"
                                           for n, low, high, source, verdict in rules))
    roost.ctl("rule add 0 dport 7 continue log")
    wanted = {0: 2} | {rule[0]: 0 for rule in rules}
    lab.right.fall_silent()
    for port in [*range(1, 200)] * 2:
        for n, low, high, _, verdict in rules:
            wanted[n] += low <= port <= high
            if low <= port <= high and verdict != "continue":
                break
    for _ in range(2):
        Wire(lab.left).send(*(way.frame(way.udp(5, port)) for port in range(1, 200)))
    assert sum(wanted.values()) > 5 * 400
    wait_for(lambda: packets_of(roost) == wanted)
    wait_for(lambda: roost.log().count("rule 0: continue udp") == 2)


@both_families
def test_notrack_holds_from_a_rule_that_continues(lab, six):
    roost = lab.start().know_the_hosts()
    roost.do("rule add 1 dport 53 continue notrack", "rule add 2 state new accept", "rule add 3 drop")
    sinks = [Sink(lab.right, port) for port in (53, 54)]
    for port in (53, 54):
        send_udp(lab.left, f"{LINKS['wan'][six]}2", port, [1000])
    assert [sink.expect(1) for sink in sinks] == [[1000], [1000]]
    assert [one["destination"][-3:] for one in roost.json("conn show")] == [":54"]


@both_families
@pytest.mark.parametrize("match", ["icmp-type 8,128", "icmp-code 1", "tcp-flags syn/syn"])
def test_not_needs_the_field_and_unless_does_not(roost, tmp_path, six, match):
    way = Direction("lan", six)
    packets = [way.udp(1, 2), way.echo(1, reply=True), way.tcp(1, 2, "A"),
               list(way.fragments(way.tcp(1, 2, "S", bytes(600)), 7))[1]]
    write_pcap(tmp_path / "some.pcap", map(way.frame, packets))

    def accepted(negation):
        roost.ctl("rule load - --replace", input=f"10 {negation} {match} accept\n20 drop\n")
        return [one["action"] == "accept" for one in roost.json("classify", tmp_path / "some.pcap")]
    assert accepted("not") == [False, "icmp" in match, "tcp" in match, False]
    assert accepted("unless") == [True] * 4


def test_a_match_that_nothing_can_have_is_refused(roost):
    assert "goes only with proto tcp" in roost.refuses("rule add 1 proto udp not tcp-flags syn/syn drop")
    assert "takes no gateway" in roost.refuses("rule add 1 via 192.0.2.9 drop")


def test_the_longest_rule_loads_and_its_listings_load_again(roost):
    hosts = ",".join(f"2001:db8:1111:2222:3333:4444:5555:{0x1000 + n:x}" for n in range(1024))
    rule = f"from {hosts} not from {hosts} to {hosts} not to {hosts} drop"
    assert roost.json("rule load -", input=f"1 dport 1 drop\n2 {rule}\n")["added"] == 2
    status, _ = roost.request("POST", "/v1/rules",
                              {"priority": 3, "from": hosts, "to": hosts, "action": "drop"})
    assert status == 200
    for form in ("rule show", "--json rule show"):
        assert roost.json("rule load - --replace", input=roost.ctl(form))["unchanged"] == 3
    pretty = json.dumps([{"priority": 1, "action": "drop"}, {"priority": 2, "action": "stop"}], indent=1)
    assert ":6: action: 'stop' is not an action" in roost.refuses("rule load -", input=pretty)

    roost.ctl("flow add udp 10.0.0.1:1 10.0.0.2:2 via 192.0.2.9")
    assert roost.json("flow load -", input=roost.ctl("--json flow show"))["unchanged"] == 1


def test_a_via_whose_gateway_is_unusable_is_shown_to_drop(lab):
    roost = lab.start().know_the_hosts()
    roost.ctl("rule add 1 via 198.18.0.2 accept")
    assert "drops" not in roost.ctl("rule show")
    roost.config.write_text(roost.config.read_text().replace("198.18.0.1/24", "198.18.9.1/24"))
    roost.ctl("reload")
    listing = roost.ctl("rule show")
    assert "drops what it steers" in listing and "inactive" not in listing
    assert "drops what it steers" in roost.log()
    send_udp(lab.left, "198.51.100.2", 9, [1000])
    wait_for(lambda: roost.drops("link_down") == 1)
    assert roost.json("rule load - --replace", input=listing)["unchanged"] == 1
