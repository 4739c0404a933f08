"""The hunt for false certificates. `make soak` sets SOAK_DRAWS, and may set SOAK_SEED."""

import os
import re

import jax
import numpy as np
import pytest

import jaxcvx as cx
from jaxcvx.methods import METHODS
from tests.soak import draws
from tests.soak.programs import PROGRAMS, QUICK
from tests.soak.verdict import falsehoods

SEED = int(os.environ.get("SOAK_SEED", 0))
HUNTED = PROGRAMS if "SOAK_DRAWS" in os.environ else QUICK
DRAWS = int(os.environ.get("SOAK_DRAWS", 40 * len(QUICK)))
PROGRAMS_KEPT = 12
"""Each compiled program holds memory maps, and a process may have only so many."""


@pytest.fixture(scope="module")
def finished():
    return []


def lies(draw, sol):
    with np.errstate(all="ignore"):  # a point that blew up is judged too
        return list(falsehoods(draw, sol))


def ending(draw, sol):
    with np.errstate(all="ignore"):
        best = draw.value(draw.minimiser)[0]
        right = draw.value(sol.x)[0] - best <= draw.tol * abs(best)
    if sol.status == cx.Status.NON_FINITE:
        return "from a start that overflows"
    return "converged" if sol.converged else "right" if right else "short"


@pytest.mark.parametrize("program", HUNTED, ids=lambda program: program.name)
def test_no_answer_is_false(program, finished, record_property):
    found = []
    for number in range(len(range(HUNTED.index(program), DRAWS, len(HUNTED)))):
        draw = draws.draw(program, SEED, number)
        sol = draws.solve(draw)
        found += [f"draw {number}: {lie}" for lie in lies(draw, sol)]
        if program.method is None:
            traced = draws.solve(draw, traced=True)
            found += [f"draw {number} under jit: {lie}" for lie in lies(draw, traced)]
            pair = " or ".join(
                cx.Status(k).name for k in sorted({int(traced.status), int(sol.status)})
            )
            record_property("eagerly and under jit", pair if " " in pair else "the same")
            if not (draw.empty or draw.cost.endless) and draw.max_steps == program.most_steps:
                record_property(f"by default in {program.dtype}", ending(draw, sol))
        record_property(
            "draw", cx.Status(int(sol.status)).name + " by the gap" * int(sol.certified)
        )
    finished.append(program)
    if len(finished) % PROGRAMS_KEPT == 0:
        jax.clear_caches()
    assert not found, f"seed {SEED}\n" + "\n".join(found)


def test_every_method_takes_part():
    assert {*METHODS, cx.Optax, None} <= {program.method for program in PROGRAMS}


def test_each_kind_of_false_answer_is_noticed():
    drawn = (draws.draw(QUICK[0], 0, number) for number in range(100))
    draw = next(d for d in drawn if not d.x0.any() and d.units.data == 1 and d.slope.all())
    draw = draw._replace(tol=1e-6, max_steps=1000)
    sol, start = draws.solve(draw), draws.solve(draw._replace(max_steps=0))
    assert sol.certified and not lies(draw, sol) and not lies(draw, start)
    forged = {
        "exceeds the optimum": sol.replace(lower_bound=sol.value * (1 + 1e-6)),
        "value .* not that of x": sol.replace(x=start.x, status=start.status),
        "violation .* not that of x": sol.replace(violation=1e-3),
        "by the gap": start.replace(status=sol.status, certified=True),
        "by the residual": start.replace(status=sol.status),
        "INFEASIBLE": sol.replace(status=cx.Status.INFEASIBLE),
        "UNBOUNDED": sol.replace(status=cx.Status.UNBOUNDED),
    }
    for pattern, answer in forged.items():
        assert re.search(pattern, " ".join(lies(draw, answer)))
