"""`jaxcvx solve`: solve the program or the instance in one file.

`--json` prints `status` (lower case), `objective` and `bound` (in the file's sense, with its
constant), `meaning`, `certified`, `residual`, `violation`, `method`, `steps` and `seconds`. A number
that does not exist is `null`. `--output` writes a line for each variable and row: its kind, name and
value, and the rate at which the file's objective changes with the bound that binds.

With no `--tol`, `InteriorPoint` aims for 1e-8, and settles for 1e-6 if that is out of reach.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import math
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcvx.cli import instances
from jaxcvx.cli.instances import Instance
from jaxcvx.cli.output import check_outputs, say, write_csv
from jaxcvx.core.method import Method
from jaxcvx.core.solution import Solution, Status
from jaxcvx.engine.accurate import program_method, solve_accurately
from jaxcvx.engine.solve import solve
from jaxcvx.io.mps import Model, read_model
from jaxcvx.io.sdpa import read_sdpa
from jaxcvx.io.text import FileError, read_text

FORMATS = "mps", "sdpa", *instances.FORMATS
SMALL = 2**18
"""With at most this many entries in A, optimising the compiled code costs more than it saves."""
_SUFFIXES = {".mps": "mps", ".qps": "mps", ".dat-s": "sdpa", ".sdpa": "sdpa"}
_MPS = re.compile(r"^[ \t]*ROWS[ \t]*$", re.IGNORECASE | re.MULTILINE)
_ANSWERS = Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED
_STYLES = dict.fromkeys(["objective", "bound"], ".10g") | {"seconds": ".1f"}
_STYLES |= dict.fromkeys(["residual", "violation"], ".1e")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = __doc__.partition("\n\n")[2]
    add = parser.add_argument
    add("file", metavar="FILE", help="an MPS, QPS or SDPA file, or see --format")
    add("--format", choices=FORMATS, type=str.lower, help="if the file's name does not tell")
    add("--relax", action="store_true", help="treat integer variables as continuous")
    add("--output", "-o", metavar="CSV", help="write the solution, with its names")


def run(options: argparse.Namespace) -> int:
    """Return 0 for an optimum or a proof that there is none, and 1 if the solve stopped short."""
    check_outputs({"--output": options.output}, options.file)
    instance, model, is_program = _load(options)
    method, started = options.method or instance.method, time.perf_counter()
    solver: Any = solve_accurately if is_program else solve
    small = model is not None and math.prod(model.A.shape) <= SMALL and options.method is None
    with _unoptimised() if small else contextlib.nullcontext():
        solution = solver(
            instance.problem,
            method,
            tol=options.tol or instance.tol,
            max_steps=options.max_steps or instance.max_steps,
            progress=sys.stderr.isatty(),
            checkpoint=options.checkpoint,
        )
    solution = instance.restate(jax.device_get(solution))
    facts = _facts(instance, method, solution) | {"seconds": time.perf_counter() - started}
    status = Status(int(solution.status))
    print(json.dumps(facts, allow_nan=False) if options.json else _text(facts, status))
    if options.output and facts["objective"] is not None:
        write_csv(options.output, ["kind", "name", "value", "dual"], _entries(solution, model))
    elif options.output:
        say(f"warning: there is no solution to write: {status.message}")
    return 0 if status in _ANSWERS else 1


@contextlib.contextmanager
def _unoptimised() -> Iterator[None]:
    name = "jax_disable_most_optimizations"
    before = jax.config.read(name)
    jax.config.update(name, True)
    try:
        yield
    finally:
        jax.config.update(name, before)


class _Loaded(NamedTuple):
    instance: Instance
    model: Model | None
    is_program: bool


def _load(options: argparse.Namespace) -> _Loaded:
    path, reading = options.file, {"encoding": options.encoding, "limits": options.limits}
    form, model = options.format or _recognise(path, reading), None
    if form == "mps":
        model = read_model(path, relax=options.relax, **reading)
        problem = model.problem()
    elif form == "sdpa":
        problem = read_sdpa(path, **reading)
    else:
        return _Loaded(instances.load(path, form, **reading), None, False)
    sign, sense = (-1, "maximum") if model and model.maximise else (1, "minimum")
    if model is not None and problem.nonconvex and (options.method or Method()).needs_convex:
        shape = "concave" if model.maximise else "convex"
        raise FileError(
            path, None, f"the objective is not {shape}; --method SQP finds a local {sense}"
        )
    what = f"{sense} of the objective" + " (continuous relaxation)" * options.relax
    instance = Instance(problem, program_method(problem), lambda value: sign * value + 0.0, what)
    return _Loaded(instance, model, True)


def _recognise(path: str, reading: dict[str, Any]) -> str:
    for suffix in Path(path).suffixes[::-1][:2]:
        if suffix.lower() in _SUFFIXES:
            return _SUFFIXES[suffix.lower()]
    if _MPS.search(read_text(path, **reading)[: instances.HEAD]):
        return "mps"
    if (form := instances.recognise(path, **reading)) is None:
        raise FileError(path, None, f"its format is not clear; pass --format {'|'.join(FORMATS)}")
    return form


def _facts(instance: Instance, method: Method, solution: Solution) -> dict[str, Any]:
    def finite(value: Any) -> float | None:
        return float(value) if math.isfinite(value) else None

    status = Status(int(solution.status))
    solved = status not in (Status.INFEASIBLE, Status.UNBOUNDED) and math.isfinite(solution.value)
    bounded = solved and math.isfinite(solution.lower_bound)
    return {
        "status": status.name.lower(),
        "objective": finite(instance.objective(float(solution.value))) if solved else None,
        "meaning": instance.description,
        "bound": finite(instance.objective(float(solution.lower_bound))) if bounded else None,
        "certified": bool(solution.certified),
        "residual": finite(solution.residual) if solved else None,
        "violation": finite(solution.violation) if solved else None,
        "method": method.name,
        "steps": int(solution.steps),
    }


def _text(facts: dict[str, Any], status: Status) -> str:
    shown = facts | {"status": f"{facts['status']}: {status.message}"}
    shown |= {"certified": "yes" if facts["certified"] else "no"}
    lines = (f"{k:<10} {v:{_STYLES.get(k, '')}}" for k, v in shown.items() if v is not None)
    return "\n".join(lines)


def _entries(solution: Solution, model: Model | None) -> Iterator[tuple[Any, ...]]:
    """A dual is the rate at which the file's objective changes with the bound that binds."""
    x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(solution.x)])
    if model is None:
        yield from (("variable", f"x{k}", value, None) for k, value in enumerate(x.tolist(), 1))
        return
    sign = 1 if model.maximise else -1
    parts = ("variable", model.columns, x), ("row", model.rows, model.A @ x)
    duals: Any = (None, None)
    if isinstance(solution.dual, tuple) and len(solution.dual) == 2:
        duals = solution.dual[::-1]
    for (kind, names, values), dual in zip(parts, duals, strict=True):
        rates = [None] * len(names) if dual is None else (sign * dual + 0.0).tolist()
        for name, value, rate in zip(names, values.tolist(), rates, strict=True):
            yield kind, name, value, rate
