"""What a race costs beyond its methods, and the time of a worst case against PEPit's."""

from __future__ import annotations

from collections.abc import Iterator

import jax
import numpy as np

import jaxcvx as cx
from benchmarks.data import DATA
from benchmarks.harness import Row, best_of, timed

RACE_STEPS, WORST_STEPS = 100, 30


def race() -> Iterator[Row]:
    if not (path := DATA / "libsvm" / "a9a.gz").exists():
        return
    problem = cx.Logistic(*cx.io.read_libsvm(path)) + cx.SquaredL2(1e-4)
    methods = {
        "subgradient": cx.Subgradient(),
        "gradient": cx.ProximalGradient(),
        "heavy ball": cx.HeavyBall(),
        "Nesterov": cx.Nesterov(restart=False),
        "OGM": cx.OGM(),
        "IAG": cx.IAG(),
        "SAGA": cx.SAGA(),
    }

    def run():
        return cx.compare(problem, methods, max_steps=RACE_STEPS)

    first = timed(run)[0]
    whole, result = min((timed(run) for _ in range(3)), key=lambda pair: pair[0])
    inside = sum(course.seconds[-1] for course in result.values())
    yield Row(
        f"`compare` outside its seven methods; a9a, {RACE_STEPS} steps each",
        whole - inside,
        "inside them",
        inside,
        target=1.0,
        note=f"{1 - inside / whole:.0%} outside; the first call, which compiles, takes {first:.3g} s",
    )


def worst_case() -> Iterator[Row]:
    from PEPit.examples.composite_convex_minimization import wc_accelerated_proximal_gradient
    from PEPit.examples.unconstrained_convex_minimization import wc_accelerated_gradient_convex

    for composite, peer in (
        (False, wc_accelerated_gradient_convex),
        (True, wc_accelerated_proximal_gradient),
    ):

        @jax.jit
        def bound(step_size, composite=composite):
            method = cx.Nesterov(step_size, restart=False)
            return cx.worst_case(method, WORST_STEPS, composite=composite).bound

        first, ours = timed(lambda bound=bound: bound(1.0))
        seconds, (theirs, _) = timed(
            lambda peer=peer: peer(0, 1, WORST_STEPS, solver="CLARABEL", verbose=-1)
        )
        yield Row(
            f"worst case of {WORST_STEPS} Nesterov steps, {'composite' if composite else 'smooth'}",
            best_of(lambda bound=bound: bound(1.0)),
            "PEPit with Clarabel",
            seconds,
            note=f"first call {first:.3g} s; the bounds differ by {np.abs(ours / theirs - 1):.0e}",
        )


def run() -> Iterator[Row]:
    yield from race()
    yield from worst_case()
