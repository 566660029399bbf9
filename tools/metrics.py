"""Writes the manual's page of metrics from their help texts.

    curl -s --unix-socket /run/roost/roost.sock http://localhost/metrics | python3 tools/metrics.py
"""
import re
import sys
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs/metrics.md"
HEAD = """# Metrics

`tools/metrics.py` writes this page from the help texts. A name that ends in `_total` is a counter.
[Watching](watching.md#metrics) says how to scrape them.

| Metric | Meaning |
|---|---|
"""


def page(metrics: str) -> str:
    described = re.findall(r"^# HELP (\S+) (.*)\n# TYPE \S+ (\S+)", metrics, re.M)
    return HEAD + "".join(f"| `{name}` | {meaning}{' A histogram.' * (kind == 'histogram')} |\n"
                          for name, meaning, kind in described)


if __name__ == "__main__":
    PAGE.write_text(page(sys.stdin.read()))
