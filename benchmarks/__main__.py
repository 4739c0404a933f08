"""`python -m benchmarks [SUITE[:PART] ...]`: run suites and print one Markdown table."""

from __future__ import annotations

import argparse
import importlib
import importlib.metadata
import json
import os
import pkgutil
import platform
import sys
from dataclasses import asdict
from pathlib import Path

import jax

from benchmarks import suites
from benchmarks.harness import Row

PACKAGES = "jaxcvx", "jax", "numpy", "scipy", "scikit-learn", "celer", "skglm", "jaxopt", "optax"


def machine() -> str:
    """The hardware and the versions, for the head of the table."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((s.split(": ")[1] for s in lines if s.startswith("model name")), platform.machine())
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    return f"{cpu}, {os.cpu_count()} cores, device {jax.devices()[0].device_kind}; {versions}"


def line(row: Row) -> str:
    target = "" if row.target is None else f"{row.target:.3g}×" + " MISSED" * row.missed
    ours, theirs = (f"{cost:.3g} {row.unit}" for cost in (row.ours, row.theirs))
    cells = row.workload, ours, row.peer, theirs, f"{row.ratio:.3g}×", target, row.note
    return f"| {' | '.join(cells)} |"


def main() -> int:
    known = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--json", type=Path, help="also write the rows to this file")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine(), end="\n\n")
    print("| workload | jaxcvx | peer | its cost | ratio | target | notes |\n" + "|---" * 7 + "|")
    rows = []
    for name in options.names or known:
        suite, _, part = name.partition(":")
        if suite not in known:
            parser.error(f"there is no suite {suite}")
        for row in getattr(importlib.import_module(f"{suites.__name__}.{suite}"), part or "run")():
            rows.append(row)
            print(line(row), flush=True)
        jax.clear_caches()
    if options.json:
        options.json.write_text(json.dumps([asdict(row) for row in rows], indent=1))
    return int(any(row.missed for row in rows))


if __name__ == "__main__":
    sys.exit(main())
