"""Draws docs/ratios.svg from the tables in docs/performance.md."""
import math
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
ROW, EVEN, DOUBLING = 18, 330, 130  # In pixels: a row's height, where 1× lies, and 1× to 2×.


def text(x: float, y: int, anchor: str, words: str) -> str:
    return f'<text x="{x:.0f}" y="{y}" text-anchor="{anchor}">{words}</text>'


def bar(y: int, case: str, ratio: float) -> str:
    end = EVEN + DOUBLING * math.log2(ratio)
    return (text(160, y + 11, "end", case)
            + f'<rect x="{min(end, EVEN):.0f}" y="{y}" width="{abs(end - EVEN):.0f}" height="13" '
            + f'fill="{"#0072b2" if ratio >= 1 else "#d55e00"}"/>'
            + text(max(end, EVEN) + 5, y + 11, "start", f"{ratio:.2f}×"))


def main() -> None:
    page = (DOCS / "performance.md").read_text()
    rows = re.findall(r"^\| `(\S+)` \| [\d.]+ \| [\d.]+ \| ([\d.]+) \|", page, re.MULTILINE)
    height = ROW * len(rows) + 40
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="680" height="{height}" '
             'font-family="sans-serif" font-size="12"><rect width="100%" height="100%" fill="white"/>',
             text(EVEN - 8, 18, "end", "slower than the peer"), text(EVEN + 8, 18, "start", "faster"),
             *(bar(30 + ROW * i, case, float(ratio)) for i, (case, ratio) in enumerate(rows)),
             f'<path d="M{EVEN} 6V{height - 6}" stroke="#444"/></svg>\n']
    (DOCS / "ratios.svg").write_text("\n".join(parts))


if __name__ == "__main__":
    main()
