"""The derivative of a solution, from the problem's optimality condition and not from the method.

One JVP rule gives both modes, because its linear solve has a transpose, and all orders, because it
is written in terms of the root that it differentiates.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import programs, sharding, tree
from jaxcvx.core.arrays import is_float, is_traced
from jaxcvx.core.carry import Solvable
from jaxcvx.core.closure import Closure
from jaxcvx.core.solution import Solution, Status
from jaxcvx.core.tree import Tree
from jaxcvx.differentiation.condition import Condition, Pair
from jaxcvx.differentiation.newton import Jacobian, least_softness
from jaxcvx.differentiation.refine import at_a_kink, refine
from jaxcvx.differentiation.tangents import (
    detached,
    jvp_of_perturbed,
    moving_with,
    warn_if,
)
from jaxcvx.duality.centring import centred, column_means, shift_intercept
from jaxcvx.functions.rules.sum import Sum

UNSOLVED = (
    "The derivative of a solution is NaN: its linear system has no solution or was not solved. The "
    "minimiser may not be unique, or the problem is too ill-conditioned for this dtype; add a small "
    "SquaredL2 or use float64."
)
INEXACT = (
    "The derivative of a solution is inexact: x could not be refined to meet the optimality "
    "condition. Solve with a smaller tol or more steps."
)
SHORT = (
    "The solve stopped short of the minimiser, and the derivative is that of the minimiser. To "
    'differentiate the steps that were taken, use differentiate="unroll".'
)
KINK = (
    "The solution lies where its active set changes, so it may have no derivative. The one "
    "returned belongs to one of the active sets that meet there."
)


def attach(call: Solvable, solution: Solution, warns: bool) -> Solution:
    """`solution`, which was computed from `detached` inputs, as a function of `call`.

    With `warns`, a doubtful derivative calls the host to say so.
    """
    return _attach(warns, call, solution) if is_traced((call, solution)) else solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(warns: bool, call: Solvable, solution: Solution) -> Solution:
    return solution


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(warns: bool, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    call, solution = primals
    solution = detached(solution)
    found = sharding.unchecked(lambda *u: _refined(*u, warns), detached(call.problem), solution)
    return jvp_of_perturbed(lambda c: _differentiable(c, solution, found), call, tangents[0])


class _Refined(NamedTuple):
    condition: Condition
    """Without its problem, whose data would be copied on the way out of a compiled program."""
    z: Pair
    value: jax.Array
    usable: jax.Array
    better: jax.Array
    means: jax.Array | None
    """`condition` and `z` belong to the problem with these taken off its columns."""


@functools.partial(programs.program, efforts=(1, 1), static_argnames="warns")
def _refined(problem: Sum, solution: Solution, warns: bool) -> _Refined:
    with jax.default_matmul_precision("highest"):
        means = column_means(problem)
        problem = centred(problem, means)
        solution = solution.replace(x=shift_intercept(solution.x, means, 1))
        usable = (solution.status <= Status.STALLED) & tree.all_finite(solution.x)
        x = tree.where(usable, solution.x, tree.zeros_like(solution.x))
        condition, y = _first_guess(problem, x, solution.dual)
        condition = condition.replace(warns=warns)
        z, settled = refine(condition, tree.flat(x), y, usable)
        z, better = (
            _with_warnings(condition, z, solution, usable, settled) if warns else z,
            solution.converged & settled,
        )
        value = problem.cost(condition.layout.restore(condition.point(z.v)))
    value = jnp.where(better, value, solution.value)
    return _Refined(condition.replace(problem=None), z, value, usable, better, means)


# The checkpoint saves only the arguments for the backward pass, and so no copy of the data.
@jax.jit
@functools.partial(jax.checkpoint, prevent_cse=False)
def _differentiable(call: Solvable, solution: Solution, found: _Refined) -> Solution:
    """The refined solution, with rules for its derivatives."""
    condition, z, value, usable, better, means = found
    with jax.default_matmul_precision("highest"):
        condition = condition.replace(problem=centred(call.problem, means))
        root = _root(condition, z, usable)
        point = shift_intercept(condition.layout.restore(condition.point(root.v)), means, -1)
        # The minimiser does not depend on the method or the start. This 0 carries the warnings.
        unused = sum(jnp.sum(u, dtype=value.dtype) for u in _floats((call.method, call.x0)))
        still = moving_with(
            jnp.zeros_like(z.v[0]), unused + jnp.zeros_like(z.v[0]), True
        ) * jnp.where(z.v[0] == z.v[0], 0, z.v[0])
        optimum = _optimum(condition, root) + still
        point = jax.tree.map(lambda u: u + still, point)

    def follow(old: Tree, new: Tree) -> Tree:
        return moving_with(tree.where(better, detached(new), old), new, usable)

    def undefined(values: Tree) -> Tree:
        return jax.tree.map(
            lambda u: moving_with(u, jnp.broadcast_to(optimum, u.shape), False), values
        )

    dual = undefined(solution.dual)
    if condition.multipliers:
        dual = follow(solution.dual, tuple(condition.images.restore(root.y)[: len(solution.dual)]))
    return solution.replace(
        x=follow(solution.x, point),
        value=moving_with(value, optimum, usable),
        lower_bound=moving_with(solution.lower_bound, optimum, usable),
        gap=jnp.where(
            better, jnp.maximum(solution.gap + (value - solution.value), 0), solution.gap
        ),
        dual=dual,
        history=undefined(solution.history),
    )


def _floats(values: Tree) -> list[jax.Array]:
    return list(filter(is_float, jax.tree.leaves(values)))


def _first_guess(problem: Sum, x: Tree, dual: Tree) -> tuple[Condition, jax.Array]:
    """The condition, and y from the method's multipliers where it gives one for each set."""
    given = isinstance(dual, tuple) and len(dual) == sum(t.is_set for t in problem.terms) > 0
    condition, flat = Condition.at(problem, x, given), tree.flat(x)
    images = condition.images.restore(condition.image(flat))
    guesses = [h.subgradient(u) for (_, h), u in zip(condition.form.couplings, images, strict=True)]
    if given:
        if jax.tree.map(jnp.shape, list(dual)) != jax.tree.map(jnp.shape, guesses[: len(dual)]):
            return _first_guess(problem, x, None)
        guesses[: len(dual)] = jax.tree.map(lambda u: jnp.where(jnp.isfinite(u), u, 0), dual)
    return condition, condition.joined(guesses, flat)


def _with_warnings(
    condition: Condition, z: Pair, solution: Solution, usable: jax.Array, settled: jax.Array
) -> Pair:
    x = condition.point(z.v)
    far = tree.max_abs(x - tree.flat(solution.x)) > tree.eps(x) ** 0.25 * tree.max_abs(x)
    z = warn_if(usable & ~settled, INEXACT, z)
    z = warn_if(usable & settled & far & ~solution.converged, SHORT, z)
    return warn_if(usable & settled & at_a_kink(condition, z), KINK, z)


@jax.custom_jvp
def _root(condition: Condition, z: Pair, usable: jax.Array) -> Pair:
    """z, as the function of the problem that keeps the condition true."""
    return z


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: Any, tangents: Any) -> tuple[Pair, Pair]:
    condition, _, usable = primals
    z, s = _root(*primals), least_softness(condition) * condition.rows
    frozen = detached((condition, z, s, z.y))

    # One vector, because a linear solve can only be transposed if all its target is a tangent.
    def pair(flat: jax.Array) -> Pair:
        return Pair(*jnp.split(flat, [len(condition.t)]))

    def sides(problem: Sum, flat: jax.Array) -> jax.Array:
        return jnp.concatenate(condition.replace(problem=problem).sides(pair(flat), s))

    def solve(apply: Any, target: jax.Array, transposed: bool) -> jax.Array:
        def run(apply: Any, frozen: Any, target: jax.Array, usable: jax.Array) -> Any:
            with jax.default_matmul_precision("highest"):
                return Jacobian(*frozen).solve(
                    lambda u: pair(apply(jnp.concatenate(u))), pair(target), transposed, usable
                )

        if sharding.varying_axes(target):  # a linearised function would check its argument's marks
            apply = Closure.of(apply, target)
        move, solved = sharding.unchecked(run, apply, frozen, target, usable)
        failed = usable & ~solved & tree.all_finite(target)
        flat = jnp.where(solved, jnp.concatenate(move), jnp.nan)
        return warn_if(failed, UNSOLVED, flat) if condition.warns else flat

    with jax.default_matmul_precision("highest"):
        flat, problem = jnp.concatenate(z), condition.problem
        _, push = jvp_of_perturbed(lambda p: sides(p, flat), problem, tangents[0].problem)
        apply = jax.linearize(lambda u: sides(problem, u), flat)[1]
    solvers = (functools.partial(solve, transposed=flag) for flag in (False, True))
    return z, pair(lax.custom_linear_solve(apply, -push, *solvers))


@jax.custom_jvp
def _optimum(condition: Condition, z: Pair) -> jax.Array:
    """Stands for the optimal value. Only its derivatives are used."""
    return jnp.zeros_like(z.v[0])  # inside `shard_map` it varies by device as z does


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
def _envelope_theorem(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    condition, z = primals
    _, change = jvp_of_perturbed(
        lambda p: condition.lagrangian(p, z), condition.problem, tangents[0].problem
    )
    return _optimum(condition, z), change
