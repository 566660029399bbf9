"""Traffic through a running appliance: crafted packets, and real TCP."""
import socket
import threading

from lab import Wire, family_of, wait_for
from packets import is_upkeep


class Frames:
    """Crafted packets between two hosts that answer none."""

    def __init__(self, lab):
        self.roost = lab.roost
        self.wires = {"lan": Wire(lab.left), "wan": Wire(lab.right)}
        for host in (lab.left, lab.right):
            host.fall_silent()

    def send(self, way, *packets):
        self.wires[way.port].send(*map(way.frame, packets))

    def arrived(self, way, quiet=0.1):
        return [frame[14:] for frame in self.wires[way.other].collect(quiet) if not is_upkeep(frame)]

    def passes(self, way, *packets):
        self.send(way, *packets)
        return len(self.arrived(way))

    def shake_hands(self, out, port):
        for way, packet in ((out, out.tcp(port, 80, "S")), (out.back(), out.back().tcp(80, port, "SA")),
                            (out, out.tcp(port, 80, "A"))):
            self.send(way, packet)
            wait_for(lambda: self.arrived(way, 0.002))


def listener(host, address, port):
    server = host.socket(family_of(address), socket.SOCK_STREAM)
    server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    server.bind((address, port))
    server.listen(200)
    server.settimeout(10)
    return server


def connect(host, address, port, patience=10):
    client = host.socket(family_of(address), socket.SOCK_STREAM)
    client.settimeout(patience)
    client.connect((address, port))
    return client


def carry(sender, receiver, size):
    thread = threading.Thread(target=sender.sendall, args=(bytes(size),))
    thread.start()
    receiver.settimeout(10)
    while size > 0:
        size -= len(receiver.recv(1 << 20))
    thread.join()
