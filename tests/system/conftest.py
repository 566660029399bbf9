import os
import socket
import tempfile
from pathlib import Path

import pytest

from lab import Lab, run


def pytest_sessionstart():
    if os.geteuid() != 0 or {name for _, name in socket.if_nameindex()} - {"lo", "sit0", "tunl0"}:
        pytest.exit("run these through tools/test, which gives them namespaces of their own", 2)
    run("ip", "link", "set", "lo", "up")
    # What the tests keep under /run, their namespaces included, vanishes with them.
    run("mount", "-t", "tmpfs", "none", "/run")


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
