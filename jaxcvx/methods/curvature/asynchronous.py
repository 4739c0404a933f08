"""A deterministic model of gradient and coordinate iterations on processors that talk with delays."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice, as_count, as_number
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module, static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import Parts, SplitError, smooth_plus_prox
from jaxcvx.linear.krylov import largest_eigenvalue
from jaxcvx.methods.curvature.descent import unit_scale
from jaxcvx.methods.curvature.hessian import hessian_diagonal, hessian_times, positive
from jaxcvx.steps.fixed import as_rule
from jaxcvx.steps.rule import Iterate, StepRule


class AsynchronousState(Module):
    """Row i of `views` is what processor i knows of x. `ages[i, j]` is the age of its block j."""

    x: Tree
    views: jax.Array
    ages: jax.Array
    scaling: jax.Array
    safe_step: jax.Array
    step_size: jax.Array
    memory: Any
    k: jax.Array
    evaluations: jax.Array


class Asynchronous(Method):
    """xᵢ ← prox(xᵢ − α·Dᵢ·∂ᵢf(what processor i knows of x)), for all processors at once.

    The entries of x are cut into `processors` runs. A processor knows its own run as it is, and hears
    of each other one only when its copy would grow older than `delay` + `growth`·k steps. With
    `growth=0` the delays are bounded (partial asynchronism), and `delay=0` is the synchronous method.
    With `growth` between 0 and 1 they are unbounded (total asynchronism). Both numbers can be swept.
    The model is deterministic, and `step_size` cannot be a line search.

    `update="gradient"` has D = I. `update="coordinate"` has the inverse of the Hessian's diagonal at
    x0, so that α = 1 minimises a quadratic exactly along each entry.

    The default α = 1/(L·(1 + delay·√processors)) converges under bounded delays; L is declared by f or
    measured at x0. Under unbounded ones the iteration must contract in a weighted maximum norm, as it
    does on a diagonally dominant quadratic. On a nonconvex function, `converged` means a stationary
    point.

    >>> f = cx.Quadratic([[2, 1], [1, 3]], [-3, -4])
    >>> race = cx.sweep(lambda b: (f, cx.Asynchronous(delay=b)), {"b": [0, 5]})
    >>> bool(race.converged.all()), bool(race.steps[0] < race.steps[1])
    (True, True)

    Bertsekas, Nonlinear Programming, §2.5.
    """

    processors: int = static()

    needs_convex = False
    descends = False
    whole_gradients = True
    patience = 100

    def __init__(
        self,
        step_size: Any = None,
        delay: Scalar = 1,
        *,
        growth: Scalar = 0.0,
        update: str = "gradient",
        processors: int = 8,
    ) -> None:
        self.step_size = None if step_size is None else as_rule(step_size, StepRule())
        self.delay = as_number(delay, "delay")
        self.growth = as_number(growth, "growth", below=1)
        self.update = as_choice(update, "update", ("gradient", "coordinate"))
        self.processors = as_count(processors, "processors")

    def parts(self, problem: Function) -> Parts:
        parts = smooth_plus_prox(problem, self.name)
        if not parts.g.separable:
            raise SplitError(
                f"{self.name} cannot use the term {parts.g.name}: it is not separable."
            )
        return parts

    def init(self, problem: Function, x0: Tree) -> AsynchronousState:
        f, g, constant = parts = self.parts(problem)
        x, one = parts.feasible(x0), jnp.int32(1)
        flat, (value, gradient) = tree.flat(x), f.value_and_subgradient(x)
        count, scaling, smoothness = (
            min(self.processors, flat.size),
            jnp.ones_like(flat),
            f.smoothness,
        )
        if self.update == "coordinate":
            scaling, smoothness = 1 / positive(hessian_diagonal(f, x)), None
        if smoothness is None:
            apply, root = hessian_times(f, x), jnp.sqrt(scaling)
            smoothness = largest_eigenvalue(lambda v: root * apply(root * v), flat)
        safe = tree.ratio(1, tree.number(smoothness, x), unit_scale(flat, tree.flat(gradient)))

        memory = None
        if self.step_size is not None:
            memory = self.step_size.init(f, Iterate(one, x, value + g.cost(x), gradient, constant))
            if self.step_size.upcoming(memory) is not None:
                raise TypeError(
                    f"{self.name}: step_size cannot be a search; no processor sees f(x)."
                )
        return AsynchronousState(
            x=x,
            views=jnp.tile(flat, (count, 1)),
            ages=jnp.zeros((count, count), flat.dtype),
            scaling=scaling,
            safe_step=safe / (1 + self.delay * count**0.5),
            step_size=tree.number(0, x),
            memory=memory,
            k=one,
            evaluations=one,
        )

    def step(self, problem: Function, state: AsynchronousState) -> AsynchronousState:
        f, g, constant = self.parts(problem)
        (x, unravel), count = tree.ravel(state.x), len(state.views)
        owner = jnp.minimum(jnp.arange(x.size) // (x.size // count), count - 1)

        gradients = jax.vmap(lambda view: tree.flat(f.subgradient(unravel(view))))(state.views)
        gradient = gradients[owner, jnp.arange(x.size)]
        alpha, memory = state.safe_step, state.memory
        if self.step_size is not None:
            at = Iterate(
                state.k, state.x, f(state.x) + g.cost(state.x), unravel(gradient), constant
            )
            alpha, memory = self.step_size.propose(memory, at)
        steps = alpha * state.scaling
        new = g.prox(unravel(x - steps * gradient), unravel(steps))

        bound = self.delay + self.growth * tree.number(state.k, x)
        # The first messages leave at different times, so the processors never fall into step.
        pairs = jnp.arange(count * count, dtype=x.dtype).reshape(count, count)
        early = tree.number(state.k, x) == 1 + (pairs + pairs.T // count) % (
            jnp.floor(self.delay) + 1
        )
        heard = (state.ages + 1 > bound) | early | jnp.eye(count, dtype=bool)
        return state.replace(
            x=new,
            views=jnp.where(heard[:, owner], tree.flat(new), state.views),
            ages=jnp.where(heard, 0, state.ages + 1),
            step_size=alpha,
            memory=memory,
            k=state.k + 1,
            evaluations=state.evaluations + count,
        )
