"""The rules of the source tree that docs/architecture.md states."""
import re

from lab import TOP

DAEMON = ["base", "ports", "dataplane", "worker", "store", "tables", "host", "watch", "control", "api"]


def includes(folder):
    return {(path.name, name) for path in (TOP / folder).rglob("*") if path.is_file()
            for name in re.findall(r'^#include ["<](.*)[">]', path.read_text(), re.M)}


def test_the_daemons_includes_run_one_way():
    assert {path.name for path in (TOP / "daemon").iterdir() if path.is_dir()} == set(DAEMON)
    for place, folder in enumerate(DAEMON):
        later = tuple(f"daemon/{name}/" for name in DAEMON[place + 1:]) + ("tools/",)
        assert not [pair for pair in includes(f"daemon/{folder}") if pair[1].startswith(later)]


def test_the_library_knows_neither_dpdk_nor_the_programs():
    found = includes("lib")
    assert len(found) > 100
    assert not [pair for pair in found if pair[1].startswith(("rte_", "daemon/", "tools/"))]
