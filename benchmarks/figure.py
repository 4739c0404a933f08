"""`python -m benchmarks.figure ROWS.json FIGURE`: the ratios that `--json` wrote, as bars."""

from __future__ import annotations

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import Row


def main(source: str, target: str) -> None:
    rows = [Row(**row) for row in json.loads(Path(source).read_text())][::-1]
    figure = Figure(figsize=(9, 1 + 0.33 * len(rows)), layout="constrained")
    axes = figure.subplots()
    colours = ["tab:blue" if row.ratio >= 1 else "tab:orange" for row in rows]
    axes.barh(
        [row.workload for row in rows], [row.ratio - 1 for row in rows], left=1, color=colours
    )
    for place, row in enumerate(rows):
        label = f" {row.ratio:.2g}× {row.peer}"
        axes.text(max(row.ratio, 1), place, label, va="center", fontsize=9)
    ratios = [row.ratio for row in rows]
    axes.set(xscale="log", xlim=(min(*ratios, 1) / 1.5, 16 * max(ratios)))
    axes.set_xlabel("the fastest peer's time over that of jaxcvx")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.axvline(1, color="black", linewidth=1)
    figure.savefig(target, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
