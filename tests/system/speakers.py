"""Real BIRD and real FRR, with the configs that are shipped."""
import json
import re
import shutil
import subprocess

from lab import TOP, wait_for

CONFIGS = TOP / "config/routing"
TABLES = {"bird": 100, "frr": 254}


def recipe(name, bfd="shipped"):
    text = (CONFIGS / name).read_text()
    if bfd == "none":
        return re.sub(r"^ *(bfd graceful;|neighbor \S+ bfd .*)\n", "", text, flags=re.M)
    return text.replace("multiplier 14", "multiplier 3") if bfd == "quick" else text


class Bird:
    def __init__(self, lab, host, text):
        self.host, config = host, lab.folder / f"{host.name}.conf"
        self.socket, self.log = config.with_suffix(".ctl"), config.with_suffix(".log")
        config.write_text(f'log "{self.log}" all;\ndebug protocols {{ states, events }};\n{text}')
        self.process = host.start("bird", "-f", "-c", config, "-s", self.socket)
        wait_for(self.socket.exists, 120)

    def ask(self, line):
        return self.host.run("birdc", "-s", self.socket, line, timeout=120).stdout

    def is_settled(self):
        """Both sessions are up, and neither holds routes from before a restart."""
        shown = self.ask("show protocols all")
        return len(re.findall(r"BGP state: +Established", shown)) == 2 and "restart active" not in shown

    def sessions_opened(self):
        return self.log.read_text().count("BGP session established")


def start_upstream(lab, more="", bfd="shipped"):
    lab.right.ip("route del default", "route del ::/0")
    return Bird(lab, lab.right, recipe("upstream-bird.conf", bfd) + more)


class Frr:
    def __init__(self, lab, host, text):
        self.host, folder = host, lab.folder / "frr"
        self.vtysh = ("vtysh", "--vty_socket", folder)
        folder.mkdir()
        lab.folder.chmod(0o755)
        shutil.chown(folder, "frr", "frr")
        (folder / "frr.conf").write_text(text)
        for name in ("zebra", "bgpd", "bfdd"):
            host.start(f"/usr/lib/frr/{name}", "-f", "/dev/null", "-P", "0", "-i", folder / f"{name}.pid",
                       "-z", folder / "zserv", "--vty_socket", folder,
                       *(["--bfdctl", folder / "bfd"] if name == "bfdd" else []))
            wait_for((folder / f"{name}.vty").exists)
        host.run(*self.vtysh, "-f", folder / "frr.conf")

    def json(self, line):
        return json.loads(self.host.run(*self.vtysh, "-c", f"{line} json").stdout)

    def is_settled(self):
        """Once BGP is up, FRR replaces each BFD session by one with a local address.

        The peer sees that as a failure, and the BGP session restarts. And FRR takes the Final bit of
        the packet that ends a BFD handshake for the C bit, which forbids a graceful restart, until
        the next packet has come.
        """
        return (all("local" in peer and peer.get("uptime", 0) >= 2 for peer in self.json("show bfd peers"))
                and all(peer["bgpState"] == "Established" and peer["gracefulRestartInfo"]["endOfRibRecv"]
                        for peer in self.json("show bgp neighbors").values()))


def start_speaker(lab, speaker, bfd="shipped"):
    return {"bird": Bird, "frr": Frr}[speaker](lab, lab.router, recipe(f"roost-{speaker}.conf", bfd))


class Withdrawals:
    """The routes that leave a host's tables from now on."""

    def __init__(self, lab, host):
        self.path = lab.folder / f"{host.name}.monitor"
        with open(self.path, "w") as log:
            host.start("ip", "-rcvbuf", 1 << 27, "monitor", "route", stdout=log, stderr=subprocess.STDOUT)

    def seen(self):
        return re.findall(r"^Deleted (\S+) .* proto (?:bird|bgp)", self.path.read_text(), re.M)
