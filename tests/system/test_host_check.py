"""What `roostd --check` says of a machine. test_cards.py has it look at real cards."""
import json
import re
import shlex
from pathlib import Path

import pytest

from lab import BUILD, port_config, run

DRIVERS = next(Path("/usr/lib/x86_64-linux-gnu/dpdk").glob("pmds-*"))


def check(lab, host, config, mounts=""):
    (lab.folder / "roostd.toml").write_text(config)
    done = host.run("unshare", "--mount", "sh", "-ec",
                    f"{mounts}\n{BUILD}/roostd --config {lab.folder}/roostd.toml --check")
    assert "is valid" in done.stdout
    return done.stderr


def card_ports(count):
    return "".join(f'[[port]]\nname = "p{n}"\ndevice = "0000:{n + 1:02x}:00.0"\n' for n in range(count))


def pretend(lab, cards):
    """Gives the command that shows these cards, each a dictionary of its files and links."""
    devices = lab.folder / f"pci{len(list(lab.folder.iterdir()))}"
    for number, files in enumerate(cards):
        for name, content in ({"class": "0x020000"} | files).items():
            path = devices / f"devices/0000:{number + 1:02x}:00.0" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.symlink_to(content) if isinstance(content, Path) else path.write_text(content)
    return f"mount -t tmpfs none /sys/bus; mkdir /sys/bus/pci; mount --bind {devices} /sys/bus/pci"


def test_the_remedies_for_a_kernel_interface_leave_nothing_to_say(lab):
    lab.wire_up(linux=True)
    lab.router.ip("address add 192.0.2.1/24 dev lan", "link set wan down")
    config = (port_config("lan", 'interface = "lan"') + port_config("wan", 'interface = "wan"', "mtu = 1600")
              + port_config("alt", 'interface = "alt"\ndriver = "af_xdp"')
              + '[[vlan]]\nname = "v"\nport = "alt"\nid = 7\n')
    said = check(lab, lab.router, config)
    for fault in ("port lan: the kernel also holds the address 192.0.2.1",
                  "port wan: wan is down", "port wan: 'mtu' is 1600", "port alt: alt takes VLAN tags off"):
        assert fault in said
    for _ in range(2):  # An interface that comes up gets an address.
        for remedy in re.findall("it with: (.*)", check(lab, lab.router, config)):
            lab.router.run(*shlex.split(remedy))
    assert not re.findall("port .*", check(lab, lab.router, config))


@pytest.mark.parametrize("config, fault", [
    ('[[port]]\nname = "a"\ninterface = "eth9"', "port a: there is no interface 'eth9'"),
    ('[[port]]\nname = "a"\ndevice = "0000:fe:1f.7"', "port a: there is no network card at 0000:fe:1f.7"),
    ('[daemon]\ncontrol = 0\nworkers = [0, 0]\n[[port]]\nname = "a"\ndevice = "net_null0"',
     "3 threads share CPU 0")])
def test_a_fault_of_the_machine_is_only_a_warning(lab, config, fault):
    assert f"warning: {fault}" in check(lab, lab.host(), config)


def test_each_card_is_given_the_package_that_drives_it(lab):
    """By the lists in the drivers themselves."""
    cards = []
    for driver in ("e1000", "igc", "ixgbe", "i40e", "iavf", "ice", "ena", "gve", "virtio", "vmxnet3", "mlx4",
                   "mlx5", "bnxt", "bnx2x", "qede", "enic", "sfc"):
        library = DRIVERS / f"librte_net_{driver}.so.{DRIVERS.name.removeprefix('pmds-')}"
        package = run("dpkg", "-S", library).stdout.split(":")[0]
        for listed in re.findall(rb"PMD_INFO_STRING= (\{.*?\})\0", library.read_bytes()):
            cards += [(vendor, device, package) for vendor, device, *_ in json.loads(listed)["pci_ids"]]
    # Two of Intel's numbers are in the lists of two drivers.
    cards = [card for card in cards if sum(other[:2] == card[:2] and other != card for other in cards) == 0]
    assert len(cards) > 300
    host = lab.host()
    for first in range(0, len(cards), 32):
        some = cards[first:first + 32]
        # The program itself needs the buses.
        mounts = (pretend(lab, [{"vendor": hex(vendor), "device": hex(device)} for vendor, device, _ in some])
                  + f"; cp -a {DRIVERS}/librte_bus_* {lab.folder}; mount --bind {lab.folder} {DRIVERS}")
        said = check(lab, host, card_ports(len(some)), mounts)
        named = {port: package
                 for ports, package in re.findall(r"ports? (.*?): .*apt install (librte\S+)", said)
                 for port in ports.split(", ")}
        assert named == {f"p{n}": card[2] for n, card in enumerate(some)}


def test_mlx5_stays_with_linux_and_vfio_takes_a_group_whole(lab):
    mellanox = {"vendor": "0x15b3", "device": "0x1017"}
    said = check(lab, lab.host(), card_ports(3), pretend(lab, [
        mellanox | {"driver": Path("mlx5_core")}, mellanox | {"driver": Path("vfio-pci")},
        {"vendor": "0x8086", "device": "0x1572", "driver": Path("vfio-pci"), "iommu_group": Path("901"),
         "901/devices/0000:03:00.1/driver": Path("i40e"),
         "901/devices/0000:00:01.0/driver": Path("pcieport")}]))
    assert "port p0" not in said and "--bind=mlx5_core 0000:02:00.0" in said
    assert "port p2: its IOMMU group also holds 0000:03:00.1, which" in said
    assert "port p2: cannot open /dev/vfio/901" in said


def test_ena_is_kept_from_uio_pci_generic_and_ice_wants_its_firmware(lab):
    mounts = pretend(lab, [{"vendor": "0x1d0f", "device": "0xec20", "driver": Path("uio_pci_generic")},
                           {"vendor": "0x8086", "device": "0x1592"}])
    said = check(lab, lab.host(), card_ports(2),
                 mounts + "; [ ! -d /lib/firmware ] || mount -t tmpfs none /lib/firmware")
    assert re.search("port p0: this card does not work .*--bind=igb_uio", said)
    assert "port p1: ice needs the firmware" in said
