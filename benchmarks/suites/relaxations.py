"""`cx.problems`: oracle calls and time to a given accuracy, against the best-tuned `Subgradient`."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.optimize import linear_sum_assignment, linprog

import jaxcvx as cx
from benchmarks.data import DATA
from benchmarks.harness import Row, best_of
from jaxcvx.steps.rule import StepRule

P, steps = cx.problems, cx.steps
FACTORS = 10, 1, 100, 0.1, 1000
"""Each rule's parameter is tried at these multiples of what Polyak's first step would be,
and the best rule again at a third and at three times its own."""


class Run(NamedTuple):
    calls: float
    """Infinite if the target was not reached."""
    best: float


@jax.jit
def _until(problem: Any, method: Any, x0: Any, target: Any, most: Any) -> Any:
    def reached(state: Any) -> jax.Array:
        if not hasattr(problem, "lanczos_steps"):
            return state.value <= target
        # Lanczos underestimates, so only a proved value counts.
        return lax.cond(state.value <= target, lambda: problem(state.x) <= target, lambda: False)

    def step(carry: Any) -> Any:
        state = method.step(problem, carry[0])
        calls = getattr(state, "evaluations", carry[1] + 1)
        return state, calls, jnp.fmin(carry[2], state.value), reached(state)

    first = method.init(problem, x0)
    start = first, jnp.int32(1), first.value, jnp.asarray(False)
    return lax.while_loop(lambda c: ~c[3] & (c[1] < most), step, start)[1:]


def until(problem: Any, method: Any, target: float, most: float) -> Run:
    """Step from the origin until the objective is at most `target`, for at most `most` calls."""
    calls, best, done = _until(problem, method, problem.zeros(float), target, int(most))
    return Run(int(calls) if done else math.inf, float(best))


class Power(StepRule):
    """α = scale/((offset + k)^decay·‖g‖^normalised): the four classic rules, in one program."""

    scale: float
    offset: float
    decay: float
    normalised: float

    def size(self, at: Any) -> jax.Array:
        age = (self.offset + at.k.astype(float)) ** self.decay
        return self.scale / (age * jnp.linalg.norm(at.gradient) ** self.normalised)


class Peer(NamedTuple):
    run: Run
    name: str
    method: Any
    note: str


def tuned(problem: Any, optimum: float, target: float, most: int, factors: Any) -> Peer:
    """The step rule with the fewest calls, or else the closest. Polyak's is told the optimum."""
    first = _first_state(problem, problem.zeros(float))
    excess, norm = float(first.value) - optimum, float(np.linalg.norm(first.gradient))
    length = excess / norm
    rules = {
        "TargetLevel": lambda factor: steps.TargetLevel(factor * excess / 10),
        "SquareSummable": lambda factor: Power(factor * length / norm * 10, 10.0, 1.0, 0.0),
        "DiminishingLength": lambda factor: Power(factor * length / 10, 0.0, 0.5, 1.0),
        "Diminishing": lambda factor: Power(factor * length / norm / 10, 0.0, 0.5, 0.0),
        "ConstantLength": lambda factor: Power(factor * length / 100, 0.0, 0.0, 1.0),
    }
    grid = [("Polyak", 1.0), *((rule, factor) for factor in factors for rule in rules)]
    rules["Polyak"] = lambda _: steps.Polyak(optimum)
    runs: dict[tuple[str, float], Run] = {}

    def attempt(rule: str, factor: float) -> None:
        fewest = min([most, *(run.calls for run in runs.values())])
        runs[rule, factor] = until(problem, cx.Subgradient(rules[rule](factor)), target, fewest)

    for rule, factor in grid:
        attempt(rule, factor)
    rule, factor = min(grid[1:], key=runs.__getitem__)
    attempt(rule, factor / 3)
    attempt(rule, factor * 3)
    rule, factor = best = min(runs, key=runs.__getitem__)

    deflected = until(problem, cx.Subgradient(steps.Polyak(optimum), direction="cfm"), target, most)
    error = (runs[best].best - optimum) / abs(optimum)
    note = "" if runs[best].calls < math.inf else f"the peer is stopped at {error:.0e}; "
    calls = deflected.calls if deflected.calls < math.inf else f"over {most}"
    method, note = cx.Subgradient(rules[rule](factor)), f"{note}Polyak with CFM: {calls} calls"
    return Peer(runs[best], f"Subgradient({rule})", method, note)


_first_state = jax.jit(lambda problem, x: cx.Subgradient().init(problem, x))


def race(
    name: str,
    problem: Any,
    method: Any,
    optimum: float,
    accuracy: float,
    *,
    most: int = 3000,
    factors: Any = FACTORS,
    ratio: float | None = None,
    dual: Any = None,
) -> Iterator[Row]:
    """Rows for calls and for time. `Subgradient` works on `dual` where it cannot use the problem."""
    target = optimum + accuracy * abs(optimum)
    ours = until(problem, method, target, most)
    seconds = best_of(lambda: until(problem, method, target, most))
    if dual is not None:
        problem, optimum, target = dual, -optimum, -optimum + accuracy * abs(optimum)
    peer = tuned(problem, optimum, target, most, factors)
    theirs = best_of(lambda: until(problem, peer.method, target, most))
    workload = f"{name} to {accuracy:.0e}, {method.name}"
    yield Row(workload, ours.calls, peer.name, min(peer.run.calls, most), ratio, "calls", peer.note)
    yield Row(workload, seconds if ours.calls < math.inf else math.inf, peer.name, theirs)


def public(*names: str) -> Iterator[tuple[Any, dict[str, float]]]:
    if DATA.is_dir():
        for entry in json.loads((DATA / "manifest.json").read_text()):
            if entry["file"].startswith(names):
                yield DATA / entry["file"], entry["reference"]


def held_karp() -> Iterator[Row]:
    for path, known in public("tsplib/kroA100"):
        problem = P.held_karp(cx.io.read_tsplib(path))
        yield from race(f"Held–Karp {path.stem}", problem, cx.Bundle(), -known["held_karp"], 1e-5)


def linear_ordering() -> Iterator[Row]:
    for path, known in public("lolib"):
        problem, name = P.linear_ordering(cx.io.read_lolib(path)), f"ordering {path.name}"
        options = {"factors": [300, 1000, 50, 30, 1], "ratio": 4}  # most of the slope is blocked
        yield from race(name, problem, cx.Bundle(), known["lp_bound"], 1e-4, **options)


def generalised_assignment() -> Iterator[Row]:
    for path, known in public("gap/e10200"):
        problem = P.generalised_assignment(*cx.io.read_gap(path))
        name = f"generalised assignment {path.name}"
        yield from race(name, problem, cx.Bundle(), -known["lp_bound"], 1e-5)


def max_cut() -> Iterator[Row]:
    for path, known in public("gset/G14"):
        problem, method = P.max_cut(cx.io.read_gset(path)), cx.SpectralBundle()
        options = {"most": 200, "factors": [1]}
        yield from race(
            f"max-cut {path.name}", problem, method, known["sdp_bound"], 1e-3, **options
        )


def _in_link_times(problem: Any) -> Any:
    """The negated dual of Beckmann's problem, in the delay of each link."""
    curve, routings = problem.terms

    def oracle(delay: jax.Array) -> tuple[jax.Array, jax.Array]:
        times = curve.free_flow_time + delay
        routed = jnp.sum(routings.lmo(jnp.broadcast_to(times, routings.shape)), axis=0)
        flow = curve.capacity * (delay / (curve.free_flow_time * curve.b)) ** (1 / curve.power)
        return flow @ (delay * curve.power / (curve.power + 1)) - routed @ times, flow - routed

    return cx.Oracle(oracle) + cx.Box(np.zeros(routings.shape[1]), None)


def traffic() -> Iterator[Row]:
    for path, known in public("tntp/SiouxFalls_net"):
        problem = P.traffic_equilibrium(*cx.io.read_tntp(path))
        dual, optimum = _in_link_times(problem), known["beckmann"]
        method = cx.SimplicialDecomposition()
        yield from race("traffic Sioux Falls", problem, method, optimum, 1e-6, dual=dual)


def network_flow() -> Iterator[Row]:
    rng, nodes = np.random.default_rng(0), np.arange(50)[:, None]
    tails = rng.integers(0, 50, 400)
    heads, cost = (tails + rng.integers(1, 50, 400)) % 50, rng.uniform(1, 10, 400)
    incidence = 1.0 * (tails == nodes) - (heads == nodes)
    supply = incidence @ rng.uniform(0, 2, 400)
    least = linprog(cost, A_eq=incidence, b_eq=supply, bounds=(0, 2)).fun
    problem = P.network_flow_dual(tails, heads, supply, cost, 0, 2)
    yield from race("flow on 400 arcs", problem, cx.Bundle(), -least, 1e-5)


def symmetry() -> Iterator[Row]:
    A = np.random.default_rng(0).normal(size=(60, 20))
    problem = P.polytope_symmetry(A, np.ones(60))
    widths = np.array([1 - linprog(a, A, np.ones(60), bounds=(None, None)).fun for a in A])
    rows = np.hstack([A, -widths[:, None]])
    least = linprog([0] * 20 + [1], rows, np.ones(60), bounds=(None, None)).fun
    yield from race("symmetry 60×20", problem, cx.Bundle(), least, 1e-5)


def matrix_game() -> Iterator[Row]:
    payoffs = np.random.default_rng(0).uniform(size=(100, 50))
    rows = np.hstack([payoffs, -np.ones((100, 1))])
    value = linprog([0] * 50 + [1], rows, np.zeros(100), [[1] * 50 + [0]], [1]).fun
    yield from race("game 100×50", P.matrix_game(payoffs), cx.Bundle(), value, 1e-4)


def assignment() -> Iterator[Row]:
    costs = np.random.default_rng(0).integers(0, 10_000, (300, 300)).astype(float)
    problem, optimum = P.assignment(costs), -costs[linear_sum_assignment(costs)].sum()
    sol = cx.solve(problem, P.Auction())
    assert costs[np.arange(300), sol.dual].sum() == -optimum
    ours, name = best_of(lambda: cx.solve(problem, P.Auction())), "assignment 300×300, Auction"
    target = optimum + 1e-4 * abs(optimum)
    peer = tuned(problem, optimum, target, 2000, FACTORS[:3])
    note = f"rounds of bids to the optimum, against calls to 1e-04; {peer.note}"
    yield Row(name, int(sol.steps), peer.name, min(peer.run.calls, 2000), None, "calls", note)
    yield Row(name, ours, peer.name, best_of(lambda: until(problem, peer.method, target, 2000)))
    yield Row(name, ours, "SciPy", best_of(lambda: linear_sum_assignment(costs)))


def run() -> Iterator[Row]:
    bounds = held_karp, linear_ordering, generalised_assignment, max_cut
    for part in (*bounds, traffic, network_flow, symmetry, matrix_game, assignment):
        yield from part()
        jax.clear_caches()
