import ctypes
import os
import socket
import tempfile
from pathlib import Path

import pytest

from lab import CLONE_NEWNET, Lab, run

CLONE_NEWNS = 0x20000


def pytest_sessionstart():
    if os.geteuid() != 0 or {name for _, name in socket.if_nameindex()} - {"lo", "sit0", "tunl0"}:
        pytest.exit("run these through tools/test, which gives them namespaces of their own", 2)
    # Of the processes that run tests side by side, each has a loopback and a /run to itself.
    assert ctypes.CDLL(None).unshare(CLONE_NEWNET | CLONE_NEWNS) == 0
    run("ip", "link", "set", "lo", "up")
    # What the tests keep under /run, their namespaces included, vanishes with them.
    run("mount", "-t", "tmpfs", "none", "/run")


def pytest_collection_modifyitems(items):
    """A group runs in one process, so one that began late would end long after all else."""
    items.sort(key=lambda item: item.get_closest_marker("xdist_group") is None)


@pytest.fixture
def lab():
    # A socket's path must be short.
    with tempfile.TemporaryDirectory(prefix="roost-") as folder:
        made = Lab(Path(folder))
        yield made
        made.close()


@pytest.fixture
def roost(lab):
    return lab.alone()
