"""The package under systemd in a guest, from its installation to its removal."""
import re
import shutil
from pathlib import Path

import pytest

from guest import PATIENCE, booted
from lab import FAR4, TOP, run, wait_for

SYSTEM = {
    "etc/passwd": "root:x:0:0::/root:/bin/sh\n",
    "etc/group": "root:x:0:\n",
    "etc/machine-id": "0123456789abcdef0123456789abcdef\n",
    "etc/os-release": Path("/usr/lib/os-release"),
    "etc/systemd/system/default.target": "[Unit]\nWants=agent.service\nAllowIsolate=yes\n",
    "etc/systemd/system/agent.service": "[Service]\nExecStart=/agent\n",
    "var/lib/dpkg/status": "",
}

# The guest's libraries are the host's, and dpkg does not know of them.
INSTALL = "dpkg --install --force-depends --force-confold /shared/roost.deb"


@pytest.fixture(scope="module")
def package():
    return run(TOP / "tools/package", timeout=600).stdout.strip()


class Service:
    def __init__(self, guest, package, **settings):
        self.guest, self.left = guest, guest.cards["virtio-net", "lan"].host
        shutil.copy(package, guest.shared / "roost.deb")
        # The first is udev's work, and the second is in the images of containers.
        guest.sh(f"chmod 666 /dev/net/tun; rm -f /usr/sbin/policy-rc.d; {INSTALL}")
        assert self.property("ActiveState") == "inactive"
        (guest.shared / "roostd.toml").write_text(
            guest.config("virtio-net", 'state = "/var/lib/roost/state.db"', **settings))
        guest.sh("cp /shared/roostd.toml /etc/roost")

    def property(self, name):
        return self.guest.sh(f"systemctl show --value -p {name} roostd").strip()

    def log(self):
        return self.guest.sh("journalctl --sync; journalctl -u roostd -o cat")

    def start(self):
        self.guest.sh("systemctl reset-failed; systemctl enable roostd\n"
                      "systemctl restart roostd || { journalctl -u roostd -o cat; false; }")

    def check_reaches(self, *addresses):
        wait_for(lambda: all(self.left.pings(address, wait=1) for address in addresses), PATIENCE)


def systemd_guest(**machine):
    return booted(models=["virtio-net"], ports=["lan", "wan"], files=SYSTEM,
                  program="/usr/lib/systemd/systemd", **machine)


def test_the_life_of_the_package(package):
    with systemd_guest() as guest:
        service = Service(guest, package, each_port='host = "PORT0"')
        guest.bind(guest.cards.values())
        service.start()
        first = service.property("MainPID")
        status = guest.sh(f"ps -o user= -p {first}; cat /proc/{first}/status")
        assert status.startswith("roost\n") and "Seccomp:\t2" in status
        assert "CapEff:\t0000000000007000" in status  # NET_ADMIN, NET_RAW and IPC_LOCK.
        guest.sh(f"roostctl route add {FAR4} via 198.51.100.2")
        service.check_reaches("203.0.113.7", "2001:db8:2::2")
        guest.sh("ping -c1 -W20 192.0.2.2 && ping -c1 -W20 2001:db8:2::2")  # Linux, through the TAPs.
        exposure = guest.sh("systemd-analyze security --no-pager roostd | tail -1")
        assert float(re.search(r"\d\.\d", exposure)[0]) < 3.5, exposure

        guest.sh("printf '[flows]\\ncapacity = 5000\\n' >>/etc/roost/roostd.toml; systemctl reload roostd")
        wait_for(lambda: '"capacity": 5000,' in guest.sh("roostctl --json stats"), PATIENCE)
        assert service.property("MainPID") == first
        assert not re.findall("(?:warning|error): (?!.*huge pages).*", service.log())

        guest.sh(f"kill -STOP {first}")
        wait_for(lambda: service.property("NRestarts") == "1" and service.property("SubState") == "running",
                 2 * PATIENCE)
        assert "Watchdog timeout" in service.log()
        service.check_reaches("203.0.113.7")

        second = service.property("MainPID")
        guest.sh(INSTALL)
        assert service.property("SubState") == "running" and service.property("MainPID") != second
        service.check_reaches("203.0.113.7")

        guest.sh(f"systemctl stop roostd; {INSTALL}")
        assert service.property("ActiveState") == "inactive"

        service.start()
        guest.sh("dpkg --remove roost; test -s /var/lib/roost/state.db")
        guest.sh("pgrep roostd", status=1)
        guest.sh("ls /sys/class/net | grep -E 'lan0|roost'", status=1)
        assert not service.left.pings("203.0.113.7", wait=1)


def test_the_errors_name_the_drop_ins_that_help(package):
    with systemd_guest(iommu=False) as guest:
        service = Service(guest, package,
                          rest='[[port]]\nname = "xdp"\ninterface = "veth0"\ndriver = "af_xdp"\n')
        guest.bind(guest.cards.values(), "uio_pci_generic")
        guest.sh("sysctl vm.nr_hugepages=200")
        guest.sh("ip link add veth0 up type veth peer veth1; ip link set veth1 up")
        assert "which the service lacks" in guest.sh("roostd --check")
        guest.sh("systemctl start roostd", status=1)
        remedies = set(re.findall("error: .* mend it with: (.*)", service.log()))
        assert len(remedies) == 2
        guest.sh("systemctl stop roostd\n" + "\n".join(remedies))
        assert "CAP_" not in guest.sh("roostd --check")
        service.start()
        service.check_reaches("198.51.100.2", "2001:db8:2::2")
        assert "xdp: up" in guest.sh("roostctl port show")
