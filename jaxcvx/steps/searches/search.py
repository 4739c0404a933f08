"""What the line searches share: a bracket around the acceptable steps, narrowed one trial at a time."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar
from jaxcvx.steps.backtracking import first_step
from jaxcvx.steps.rule import Iterate, StepRule, Trial
from jaxcvx.steps.searches.line import Line, Rounding

MOST_TRIALS = 20
"""After this many trials a search settles for any step that decreases the objective enough."""


class End(NamedTuple):
    """One end of the bracket: a step size, and the change and the slope of the objective there."""

    step_size: jax.Array
    change: jax.Array
    slope: jax.Array


class Bracket(NamedTuple):
    """A search under way. `short` starts at 0 and `long` at infinity."""

    step_size: jax.Array
    short: End
    long: End
    trials: jax.Array
    rounding: Rounding
    earlier: jax.Array
    """How far the last few values lay above the present one, for a nonmonotone test."""


class LineSearch(StepRule):
    """A subclass says when a trial is too short or too long, and where to try next.

    The first trial is `initial`. By default it is 1 along a method's own direction, and along the
    gradient the inverse of the curvature that the last step met. A trial whose value or gradient is
    NaN or infinite is too long, so every search steps back into the domain.
    """

    window = 1

    def __init__(self, initial: Scalar | None, decrease: Scalar, below: float = 1) -> None:
        self.initial = None if initial is None else as_number(initial, "initial", positive=True)
        self.decrease = as_number(decrease, "decrease", positive=True, below=below)

    def misses(self, line: Line) -> tuple[Any, Any]:
        """For a step that decreases the objective enough: is it too short, is it too long?"""
        return False, False

    def inside(self, short: End, long: End, trials: jax.Array) -> jax.Array:
        """The next trial, as a share of the way from `short` to `long`."""
        raise NotImplementedError

    def beyond(self, line: Line, trials: jax.Array) -> jax.Array:
        """The next trial, as a multiple of one that was too short, while none has been too long."""
        return jnp.clip(secant(line, 4), 1.5, 100)

    def restart(self, trial: Trial, line: Line) -> jax.Array:
        """The first trial of the next search."""
        if self.initial is not None:
            return tree.number(self.initial, line)
        if trial.fall is not None:
            return tree.number(1, line)
        return trial.step_size * secant(line, jnp.where(line.fall > 0, 2, 1))

    def init(self, f: Function, at: Iterate) -> Bracket:
        first = self.initial
        if first is None:
            first = first_step(f, at) if at.direction is None else 1
        earlier = jnp.zeros(self.window - 1, tree.dtype(at.x))
        return _opened(tree.number(first, at.x), Rounding.of(at.value), earlier)

    def upcoming(self, memory: Bracket) -> jax.Array:
        return memory.step_size

    def propose(self, memory: Bracket, at: Iterate) -> tuple[jax.Array, Bracket]:
        return memory.step_size, memory

    def review(self, memory: Bracket, trial: Trial) -> tuple[jax.Array, Bracket]:
        line, rounding = Line.of(trial, memory.rounding)
        t, trials = memory.step_size, memory.trials + 1
        allowance = jnp.max(memory.earlier, initial=0)
        whole = line.along_arc(trial)
        enough = whole._replace(change=whole.change - allowance).decreases(self.decrease)
        too_short, too_long = self.misses(line)
        choosy = (trials < MOST_TRIALS) & (line.fall > 0) & (line.change > -jnp.inf)
        too_long = ~enough | (choosy & too_long)
        too_short = ~too_long & choosy & too_short & ~jnp.asarray(trial.cut)

        here = End(t, line.change, line.end_slope / t)
        at_zero = memory.short.step_size == 0
        short = memory.short._replace(slope=jnp.where(at_zero, -line.fall / t, memory.short.slope))
        short, long = tree.where(too_short, here, short), tree.where(too_long, here, memory.long)
        # An end that noisy values rejected is no end; nor is one that has stopped being short enough.
        blamed = rounding.cancels & ~memory.rounding.cancels & too_short
        long = long._replace(step_size=jnp.where(blamed, jnp.inf, long.step_size))
        width = long.step_size - short.step_size
        # While the bracket is open its inside is not used, and a finite end keeps NaN out of it.
        closed = long._replace(step_size=jnp.where(width < jnp.inf, long.step_size, 2 * t))
        following = jnp.where(
            width < jnp.inf,
            short.step_size + width * self.inside(short, closed, trials),
            t * self.beyond(line, trials),
        )
        settling = too_long & (trials >= MOST_TRIALS - 1) & (short.step_size > 0)
        following = jnp.where(settling, short.step_size, following)
        short = tree.where(settling, tree.zeros_like(short), short)

        accepted = ~(too_short | too_long)
        earlier = (jnp.append(0 * t, memory.earlier) - whole.change)[:-1]
        fresh = _opened(self.restart(trial, line), rounding, earlier)
        going = Bracket(following, short, long, trials, rounding, memory.earlier)
        memory = tree.where(accepted, fresh, going)
        limits = jnp.finfo(t.dtype)
        size = jnp.clip(jax.lax.stop_gradient(memory.step_size), limits.tiny, limits.max**0.9)
        return accepted, memory._replace(step_size=size)


def _opened(step_size: jax.Array, rounding: Rounding, earlier: jax.Array) -> Bracket:
    zero = jnp.zeros_like(step_size)
    short, long = End(zero, zero, zero), End(zero + jnp.inf, zero, zero)
    return Bracket(step_size, short, long, jnp.int32(0), rounding, earlier)


def secant(line: Line, otherwise: Any) -> jax.Array:
    """The multiple of the move at which a parabola with the line's two slopes is least."""
    usable = (line.bend > 0) & (line.fall > 0)
    return jnp.where(usable, tree.ratio(line.fall, line.bend), tree.number(otherwise, line))


def least_of_cubic(short: End, long: End) -> jax.Array:
    """Where the cubic through both ends is least, as a share of the bracket; not finite if nowhere.

    Where the objective climbs steeply the cubic lies too far out, so the parabola pulls it back
    (Moré and Thuente, Line Search Algorithms with Guaranteed Sufficient Decrease, 1994).
    """
    width, rise = long.step_size - short.step_size, long.change - short.change
    a, b = short.slope * width, long.slope * width
    size = jnp.maximum(abs(a) + abs(b), abs(rise))
    a, b, rise = (tree.ratio(u, size) for u in (a, b, rise))
    theta = a + b - 3 * rise
    root = tree.safe_sqrt(theta**2 - a * b)
    cubic = tree.ratio(root - a + theta, 2 * root - a + b, jnp.inf)
    cubic = jnp.where(theta**2 < a * b, jnp.inf, cubic)
    parabola = tree.ratio(a, 2 * (a - rise), jnp.inf)
    return jnp.where((rise > 0) & (parabola < cubic), (cubic + parabola) / 2, cubic)


def interpolate(short: End, long: End, trials: jax.Array) -> jax.Array:
    """`least_of_cubic`, kept off the ends of the bracket."""
    share = least_of_cubic(short, long)
    share = jnp.where(jnp.isfinite(share), share, 0.25)
    # Until some step is short enough, the trials shrink ever faster.
    most = 0.9 * 0.5 ** tree.number(trials - 1, share)
    return jnp.where(
        short.step_size > 0, jnp.clip(share, 0.1, 0.9), jnp.clip(share, 1e-3 * most, most)
    )
