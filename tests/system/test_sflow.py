"""sFlow, as tshark and nfdump's collector read it."""
import os
import random
import select
import time

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from file_ports import write_pcap
from lab import BUILD, TOP, Sink, Wire, port_config, router_mac, run, send_udp, wait_for
from packets import Direction

WAY = Direction("lan", False)


def sflow(rate, collector="127.0.0.1:6343", counters=0):
    return f'[sflow]\ncollector = "{collector}"\nrate = {rate}\ncounters_seconds = {counters}\n'


class Collector:
    def __init__(self, lab, host):
        self.path, self.socket = lab.folder / "sflow.pcap", Sink(host, 6343).socket

    def fields(self, *names):
        """The values of each, in what has come since the last call."""
        datagrams = []
        while select.select([self.socket], [], [], 0.3)[0]:
            datagrams.append(self.socket.recv(65536))
        assert max(map(len, datagrams), default=0) <= 1280 - 48
        head = Ether(src=router_mac("lan"), dst=router_mac("wan")) / IP(src="127.0.0.1", dst="127.0.0.1")
        write_pcap(self.path, [head / UDP(sport=6343, dport=6343) / datagram for datagram in datagrams])
        rows = run("tshark", "-r", self.path, "-o", "sflow.enable_dissection:false", "-T", "fields",
                   "-e", "_ws.malformed", *(word for name in names for word in ("-e", name))).stdout
        columns = list(zip(*(row.split("\t") for row in rows.splitlines()))) or [()] * (len(names) + 1)
        assert not any(columns[0])
        return [[value for cell in column for value in cell.split(",") if value] for column in columns[1:]]


def from_file(lab, frames, rest):
    """The frames come at once, with `port set lan up`."""
    write_pcap(lab.folder / "in", frames)
    roost = lab.daemon(lab.host()).configure(port_config(
        "lan", f'device = "net_pcap0,rx_pcap={lab.folder}/in"', f'mac = "{router_mac("lan")}"\nup = false'),
        rest=rest).start()
    roost.ctl("rule add 1 drop")
    return roost


def release(roost, count):
    roost.ctl("port set lan up")
    wait_for(lambda: roost.drops("rule_drop") == count)


@pytest.mark.parametrize("collector", ["127.0.0.1:6343", "[::1]:6343"])
def test_samples_are_padded_and_taken_before_the_rules(lab, collector):
    sizes = (61, 62, 63, 64, 1514)
    frames = [WAY.frame(WAY.udp(1, 9, random.Random(size).randbytes(size - 42))) for size in sizes]
    roost = from_file(lab, frames, sflow(1, collector))
    reader = Collector(lab, roost.host)
    release(roost, len(frames))
    lengths, headers, rates, numbers, ports, agents = reader.fields(
        "sflow_245.header.frame_length", "sflow_245.header", "sflow.flow_sample.sampling_rate",
        "sflow.flow_sample.sequence_number", "sflow.flow_sample.input_interface", "sflow_245.agent")
    assert lengths == [str(size + 4) for size in sizes] and numbers == list("12345")
    assert headers == [(frame[:128] + bytes(-len(frame[:128]) % 4)).hex() for frame in frames]
    assert set(rates) == set(ports) == {"1"} and set(agents) == {"192.0.2.1"}

    roost.config.write_text(roost.config.read_text().replace("counters_seconds = 0", "counters_seconds = 60"))
    assert roost.json("reload")["changed"] == ["[sflow]"]
    assert reader.fields("sflow_245.ifindex", "sflow_245.ifinpkt", "sflow_245.ifinoct",
                         "sflow_245.ifoper_status"
                         ) == [["1"], ["5"], [str(sum(sizes) + 20)], ["1"]]


def test_a_real_collectors_totals_are_within_a_tenth(lab):
    ways = [Direction("lan", False, "10.0.0.1"), Direction("lan", True, "2001:db8:9::1")]
    frames = [way.frame(way.udp(1, 9, bytes(size))) for way, size in zip(ways, (58, 138))]
    roost = from_file(lab, [frames[0], frames[1], frames[0]] * 50_000, sflow(25))
    folder = lab.folder / "flows"
    folder.mkdir()
    collector = roost.host.start("sfcapd", "-4", "-b", "127.0.0.1", "-p", "6343", "-B", 1 << 23, "-w", folder)
    wait_for(lambda: ":6343" in roost.host.run("ss", "-lun").stdout)
    release(roost, 150_000)
    wait_for(lambda: roost.stats()["sflow"]["samples"] > 5000)
    before = -1
    while before != (before := roost.stats()["sflow"]["samples"]):
        time.sleep(0.3)
    collector.terminate()
    collector.wait(30)
    rows = run("nfdump", "-R", folder, "-qN6", "-A", "srcip", "-o", "fmt:%sa %pkt %byt").stdout.splitlines()
    totals = {source: [int(packets), int(size)] for source, packets, size in map(str.split, rows)}
    assert totals == {"10.0.0.1": pytest.approx([100_000, 100_000 * 104], rel=0.1),
                      "2001:db8:9::1": pytest.approx([50_000, 50_000 * 204], rel=0.1)}


def test_lost_samples_are_reported_in_the_stream(lab):
    roost = from_file(lab, [WAY.frame(WAY.udp(1, 9))] * 100_000, sflow(1))
    reader = Collector(lab, roost.host)
    release(roost, 100_000)
    lost, pools = reader.fields("sflow.flow_sample.dropped_packets", "sflow.flow_sample.sample_pool")
    assert int(lost[-1]) > 0 and len(lost) + int(lost[-1]) == int(pools[-1]) == 100_000
    assert roost.stats()["sflow"]["lost_samples"] == int(lost[-1])


def test_a_reload_starts_and_stops_it_and_an_absent_collector_is_harmless(lab):
    roost = lab.start(daemon="workers = [0, 1]").know_the_hosts()
    plain, sink, wire = roost.config.read_text(), Sink(lab.right, 9), Wire(lab.left)

    def send_with(section, reader=None):
        roost.config.write_text(plain + section)
        roost.ctl("reload")
        if reader:  # A frame from just before the reload keeps the rate of its time.
            reader.fields()
        wire.send(*(WAY.frame(WAY.udp(port, 9)) for port in range(1, 401)))
        assert len(sink.collect()) == 400

    for collector in ("127.0.0.1:6343", "203.0.113.7:6343"):
        send_with(sflow(1, collector))
    assert roost.log().count("sFlow cannot reach") == 1
    reader = Collector(lab, lab.router)
    send_with(sflow(4), reader)
    rates, = reader.fields("sflow.flow_sample.sampling_rate")
    assert set(rates) == {"4"} and 50 < len(rates) < 160
    send_with("", reader)
    assert reader.fields("sflow.flow_sample.sampling_rate") == [[]]
    for section, message in ((sflow(0), "from 1 to"), (sflow(1, "::1"), "has no port"),
                             ("[sflow]", "missing")):
        roost.config.write_text(plain + section)
        assert message in roost.refuses("reload")


def test_the_detectors_script_bans_for_a_time(lab):
    roost = lab.start()
    roost.do("set add flooding", "rule add 4 from @flooding drop")
    sink = Sink(lab.right, 9)

    def notify(action):
        run(TOP / "packaging/fastnetmon-notify", "192.0.2.2", "outgoing", "90000", action,
            input="report" * 99_999,
            env={"PATH": f"{BUILD}:{os.environ['PATH']}", "ROOST_SOCKET": str(roost.socket)})
        send_udp(lab.left, "198.51.100.2", 9, [1])
        return sink.collect()

    assert notify("attack_details") == [1]
    assert notify("ban") == [] and 3500 < roost.json("set show flooding")[0]["expires"] <= 3600
    assert notify("unban") == [1]
