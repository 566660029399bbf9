"""The appliance on ports that read and write files."""
import itertools
import os
import struct

from scapy.utils import RawPcapReader

from lab import host_mac, port_config, router_mac, wait_for


def write_pcap(path, frames, times=None):
    header = struct.pack("<IHHiIII", 0xa1b2c3d4, 2, 4, 0, 0, 65535, 1)
    path.write_bytes(header + b"".join(
        struct.pack("<IIII", at, 0, len(frame), len(frame)) + frame
        for frame, at in zip(map(bytes, frames), times or itertools.repeat(0))))


def through(lab, frames, commands=(), rest="", daemon="", starved=False):
    """The frames that leave each port, and the statistics.

    A starved control thread runs only while the worker rests.
    """
    if starved:
        daemon += "\ncontrol = {0}\nworkers = [{0}]".format(min(os.sched_getaffinity(0)))
    ports = ""
    for number, (port, arriving) in enumerate((("lan", frames), ("wan", []))):
        write_pcap(lab.folder / f"{port}.in", arriving)
        files = f"rx_pcap={lab.folder}/{port}.in,tx_pcap={lab.folder}/{port}.out"
        ports += port_config(port, f'device = "net_pcap{number},{files}"',
                             f'mac = "{router_mac(port)}"\nup = {str(port == "wan").lower()}')
    roost = lab.daemon(lab.host()).configure(ports + rest, daemon).start()
    for command in (f"neigh add 198.51.100.2 lladdr {host_mac('wan')} dev wan",
                    f"neigh add 2001:db8:2::2 lladdr {host_mac('wan')} dev wan",
                    "route add default via 198.51.100.2", "route add default via 2001:db8:2::2",
                    *commands):
        roost.ctl(command)
    if starved:
        os.sched_setscheduler(roost.process.pid, os.SCHED_IDLE, os.sched_param(0))
    roost.ctl("port set lan up")
    wait_for(lambda: roost.stats()["ports"]["lan"]["rx_packets"] == len(frames))
    wait_for(lambda: roost.stats()["connections"]["waiting_packets"] == 0 and roost.unaccounted() == 0)
    stats = roost.stats()
    roost.stop()
    left = [[frame for frame, _ in RawPcapReader(str(lab.folder / f"{port}.out"))]
            for port in ("lan", "wan")]
    return *left, stats


def forwarded(frames):
    return [frame[14:] for frame in frames if frame[:6].hex(":") == host_mac("wan")]
