"""Real BIRD and real FRR, with the configs that are shipped."""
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

    def sessions_opened(self):
        return self.log.read_text().count("BGP session established")


def start_upstream(lab, more="", bfd="shipped"):
    lab.right.ip("route del default", "route del ::/0")
    return Bird(lab, lab.right, recipe("upstream-bird.conf", bfd) + more)


def start_frr(lab, text):
    folder = lab.folder / "frr"
    folder.mkdir()
    lab.folder.chmod(0o755)
    shutil.chown(folder, "frr", "frr")
    (folder / "frr.conf").write_text(text)
    for name in ("zebra", "bgpd", "bfdd"):
        lab.router.start(f"/usr/lib/frr/{name}", "-f", "/dev/null", "-P", "0", "-i", folder / f"{name}.pid",
                         "-z", folder / "zserv", "--vty_socket", folder,
                         *(["--bfdctl", folder / "bfd"] if name == "bfdd" else []))
        wait_for((folder / f"{name}.vty").exists)
    lab.router.run("vtysh", "--vty_socket", folder, "-f", folder / "frr.conf")


def start_speaker(lab, speaker, bfd="shipped"):
    text = recipe(f"roost-{speaker}.conf", bfd)
    return Bird(lab, lab.router, text) if speaker == "bird" else start_frr(lab, text)


class Withdrawals:
    """The routes that leave a host's tables from now on."""

    def __init__(self, lab, host):
        self.path = lab.folder / f"{host.name}.monitor"
        with open(self.path, "w") as log:
            host.start("ip", "-rcvbuf", 1 << 27, "monitor", "route", stdout=log, stderr=subprocess.STDOUT)

    def seen(self):
        return re.findall(r"^Deleted (\S+) .* proto (?:bird|bgp)", self.path.read_text(), re.M)
