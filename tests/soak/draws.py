"""A draw: a problem with a known optimum, its units, a start and the limits of the solve."""

import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxcvx as cx
from tests.soak import terms
from tests.soak.parts import Cost, Part, Units, power

STRENGTHS = 8.0, 2.0, 1.0, 0.25
"""The factors of the term in a sweep. The optimum is known for the factor 1."""


class Program(NamedTuple):
    """What fixes the compiled code. All draws of a program share one compilation."""

    method: Callable | None
    cost: Callable
    term: Callable
    dtype: str
    intercept: bool = False
    sweep: bool = False
    size: int = 6
    most_steps: int = 1000
    """Fewer where a step is expensive."""
    raw: bool = False
    """Columns with units of 1e-3 to 1e5, large means, and some all but equal."""

    @property
    def name(self):
        method = getattr(self.method, "__name__", "unnamed")
        words = [method, self.cost.__name__, self.term.__name__, self.dtype]
        flags = {
            "intercept": self.intercept,
            "sweep": self.sweep,
            "wide": self.size > 6,
            "raw": self.raw,
        }
        return "-".join(words + [word for word, on in flags.items() if on])


class Draw(NamedTuple):
    """Points are flat: the coefficients, and then any intercept."""

    program: Program
    units: Units
    cost: Cost
    term: Part
    minimiser: np.ndarray
    lengths: np.ndarray
    """The unit of each entry of a point."""
    slope: np.ndarray
    """The size of each entry of the gradients of the cost and the term."""
    empty: bool
    x0: np.ndarray
    tol: float
    max_steps: int

    def value(self, x):
        """The objective, and the size of the numbers that it is summed from."""
        x = np.asarray(x, np.longdouble)
        return np.add(self.cost.part.value(x), self.term.value(x[: self.program.size]))

    def excess(self, x):
        return self.term.excess(np.asarray(x, np.longdouble)[: self.program.size])


def _units(rng, program):
    """Each scale is 1 in half of the draws, and otherwise from 1e-8 to 1e8."""
    digits = 4 if program.dtype == "float64" else 2
    while True:
        objective, data, rows, length = power(rng, -8, 8, 4) ** rng.integers(0, 2, 4)
        # The objective and its curvature must be numbers of the dtype, with room for the spreads.
        sizes = np.outer([objective, data**2, objective * data**2], [1, length**-2])
        if abs(np.log10(sizes)).max() < 0.7 * np.log10(np.finfo(program.dtype).max):
            break
    if program.raw:
        length = power(rng, -5, 3, program.size)
        return Units(program.dtype, objective, 1.0, rows, length, power(rng, 0, digits + 1), True)
    spread = 0 if program.term in terms.ROUND else rng.choice([0, digits / 2])
    spread *= 2 if program.term in terms.ROWS else 1
    length *= power(rng, -spread, spread, program.size)
    return Units(program.dtype, objective, data, rows, length, power(rng, 0, digits))


def draw(program, seed, number):
    """It depends on these three alone, so one draw can be made again without the others."""
    rng = np.random.default_rng([seed, zlib.crc32(program.name.encode()), number])
    units = _units(rng, program)
    term = program.term(rng, units)
    cost = program.cost(rng, units, term, **{"intercept": True} if program.intercept else {})
    minimiser, lengths, normal = term.u * units.length, units.length, term.normal / units.length
    if program.intercept:
        minimiser, normal = np.append(minimiser, cost.intercept), np.append(normal, 0)
        lengths = np.append(lengths, np.median(units.length * cost.slope[:-1]) / cost.slope[-1])
    away = rng.normal(size=len(lengths)) * lengths
    starts = 0 * away, away, 1e3 * away, minimiser + 1e-2 * away, minimiser
    x0 = starts[rng.choice(5, p=[0.5, 0.15, 0.15, 0.1, 0.1])]
    tol = rng.choice(
        [1e-3, 1e-6, 1e-6, 1e-10] if program.dtype == "float64" else [1e-3, 1e-4, 1e-5]
    )
    most = program.most_steps
    steps = most if rng.random() < 0.6 else int(most ** rng.random()) - 1
    if program.method is None and rng.random() < 0.5:
        steps = most
    slope, part = cost.slope + cost.worth * abs(normal), term.part(cost.worth)
    minimiser, x0 = units.rounded(minimiser, x0)
    return Draw(program, units, cost, part, minimiser, lengths, slope, term.empty, x0, tol, steps)


def _call(program, cost, term, x0, tol, max_steps):
    method, limits = program.method and program.method(), {"tol": tol, "max_steps": max_steps}
    if not program.sweep:
        problem = cost if term is None else term if cost is None else cost + term
        return cx.solve(problem, method, x0, **limits)
    grid = {"t": np.asarray(STRENGTHS, program.dtype)}
    return cx.sweep(lambda t: (cost + t * term, method, x0), grid, **limits)[STRENGTHS.index(1.0)]


_traced_call = jax.jit(_call, static_argnums=0)


def solve(draw, traced=False):
    """The library's answer in NumPy arrays, from a call as a user makes it: eager, or under `jit`."""
    program, functions = draw.program, (draw.cost.part.function, draw.term.function)
    x0 = (draw.x0[:-1], draw.x0[-1]) if program.intercept else draw.x0
    with warnings.catch_warnings(action="ignore", category=cx.ConvergenceWarning):
        call = _traced_call if traced else _call
        sol = jax.device_get(call(program, *functions, x0, draw.tol, draw.max_steps))
    return sol.replace(x=np.append(*sol.x) if program.intercept else sol.x)
