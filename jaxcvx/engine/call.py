"""The arguments of one solve, checked and brought to one dtype."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, loop, tree
from jaxcvx.core.carry import MOST_STEPS, Carry, LoopLimits, first_carry
from jaxcvx.core.closure import Closure
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module, modules
from jaxcvx.core.solution import ConvergenceWarning, Solution, Status
from jaxcvx.core.stopping import choose_status
from jaxcvx.core.tree import Tree
from jaxcvx.duality.certificate import Certifier, Sides
from jaxcvx.engine.choice import check_fit, choose
from jaxcvx.functions.rules.sum import Sum, as_sum
from jaxcvx.linear.operator import is_sparse
from jaxcvx.methods.constrained.interior_point import InteriorPoint
from jaxcvx.methods.curvature.proximal_newton import ProximalNewton

DEFAULT_TOL = {4: 1e-4, 8: 1e-6}
"""By the bytes of the dtype."""
NAMED_LANES = 4
BRIEF_WORK, NEWTON_PASSES = 2**28, 32
"""Entries of the data times lanes and passes; and the passes that a Newton solve is worth."""
BRIEF_PROGRAM = 2**13
"""Entries of the data times lanes, where each step factors a matrix."""


class Call(Module):
    """A problem, a method and a start, with no Python code left in them."""

    problem: Sum
    method: Method
    x0: Tree
    named: bool
    """Whether the user chose the method."""
    bound: jax.Array | None = None
    """A lower bound on the optimum that is known from elsewhere."""

    @staticmethod
    def of(problem: Any, method: Any = None, x0: Any = None, fixed_steps: bool = False) -> Call:
        """`fixed_steps` says that the steps themselves are wanted: under `tol=0`, or unrolled."""
        problem = as_sum(problem)
        if method is not None and not isinstance(method, Method):
            raise TypeError(_not_a_method(method))
        x0 = x0.x if isinstance(x0, Solution) else x0
        declared = problem.dtype or arrays.point_dtype(x0)
        x = _start(problem, x0, declared or arrays.default_dtype())
        hoisted = problem.hoisted(x)
        if declared is None and (closed := _closed_over_dtype(hoisted)) not in (
            None,
            tree.dtype(x),
        ):
            x = _start(problem, x0, closed)
            hoisted = problem.hoisted(x)
        chosen = choose(hoisted, x, fixed_steps)[0] if method is None else method
        check_fit(hoisted, chosen)
        return arrays.cast(Call(hoisted, chosen.hoisted(x), x, method is not None), tree.dtype(x))

    def start(
        self, limits: LoopLimits, state: Any = None, certifier: Certifier | None = None
    ) -> Carry:
        """From x0; or from the `state` and `certifier` of a neighbouring problem."""
        with arrays.full_precision():
            certifier = certifier or Certifier.of(self.problem, self.x0, limits.tol)
            state = self.method.init(self.problem, self.x0) if state is None else state
            carry = first_carry(self.problem, self.method, state, certifier, limits)
            empty = Sides.of(self.problem).g.empty(self.x0) & carry.running
        status = choose_status((empty, Status.INFEASIBLE), otherwise=carry.record.status)
        at = carry.record.at
        if self.bound is not None:  # the loop's values leave out the constant
            bound = self.bound - (constant := self.problem.constant)
            rounding = tree.eps(bound) * jnp.where(constant == 0, 0, abs(bound))
            at = at._replace(lower_bound=bound - rounding)
        return carry.replace(record=carry.record.replace(at=at, status=status))

    def run(self, limits: LoopLimits) -> Solution:
        return loop.run(self.problem, self.method, limits, self.start(limits))

    def is_brief(self, limits: LoopLimits, lanes: int = 1) -> bool:
        """Whether so many lanes are known to take only milliseconds, even with unoptimised code.

        That holds for few steps on little data. Few are needed by `InteriorPoint`, and for least
        squares by `ProximalNewton`.
        """
        work = lanes * sum(np.size(leaf) for leaf in jax.tree.leaves(self.problem))
        if not limits.testing:
            return self.method.whole_gradients and work * (limits.length or 0) <= BRIEF_WORK
        if isinstance(self.method, InteriorPoint):
            return max(work, lanes * tree.size(self.x0) ** 2) <= BRIEF_PROGRAM
        if not isinstance(self.method, ProximalNewton):
            return False
        loss = self.method.parts(self.problem).loss
        return loss.quadratic and not is_sparse(loss.X) and work * NEWTON_PASSES <= BRIEF_WORK

    def limits(self, tol: Any, max_steps: Any, history: Any, metrics: Any = None) -> LoopLimits:
        """The options of `solve`, checked, with their defaults filled in."""
        dtype = tree.dtype(self.x0)
        tol = DEFAULT_TOL[dtype.itemsize] if tol is None else arrays.as_number(tol, "tol")
        testing = not is_zero(tol)
        stride = arrays.as_count(history, "history", least=0) or int(bool(metrics))
        if max_steps is None:
            max_steps = self.method.default_max_steps
        if not arrays.is_traced(max_steps) or stride or not testing:
            max_steps = min(arrays.as_count(max_steps, "max_steps", least=0), MOST_STEPS)
        limits = LoopLimits.of(arrays.cast(tol, dtype), max_steps, stride, testing)
        return limits.replace(metrics=_traced_metrics(metrics, self.x0))


def is_zero(tol: Any) -> bool:
    """Whether `tol` asks for a fixed number of steps."""
    return tol is not None and not arrays.is_traced(tol) and arrays.as_number(tol, "tol") == 0


def _traced_metrics(metrics: Any, x: Tree) -> Closure | None:
    if metrics is None:
        return None
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and callable(fn) for name, fn in metrics.items()
    ):
        raise TypeError('metrics must map names to functions of x, as {"norm": jnp.linalg.norm}.')
    if not metrics:
        return None
    return Closure.of(
        lambda x: {n: jax.tree.map(jnp.asarray, fn(x)) for n, fn in metrics.items()}, x
    )


def _not_a_method(method: Any) -> str:
    if isinstance(method, type) and issubclass(method, Method):
        return f"method is the class {method.__name__}; write {method.__name__}()."
    hint = (
        " Pass a start as x0=."
        if hasattr(method, "__len__") and not isinstance(method, str)
        else ""
    )
    return f"method must be a cx.Method such as cx.Nesterov(), got {type(method).__name__}.{hint}"


def _start(problem: Function, x0: Any, dtype: Any) -> Tree:
    with jax.ensure_compile_time_eval():
        x = problem.zeros(dtype) if x0 is None else arrays.as_point(x0, dtype, "x0")
    if x is None:
        raise ValueError(f"x0 is needed: nothing in {problem.name} fixes the shape of x.")
    if not tree.size(x):
        raise ValueError("x0 has no entries.")
    try:
        problem.check_point(x)
    except ValueError as error:
        raise error if x0 is None else ValueError(f"x0 does not fit: {error}") from None
    return x


def _closed_over_dtype(problem: Function) -> Any:
    closures = (node for node in modules(problem) if isinstance(node, Closure))
    return arrays.declared_dtype(*jax.tree.leaves(list(closures)))


def warn_unless_converged(solution: Solution, limits: LoopLimits) -> None:
    """The one warning of an eager call that had a tolerance and missed it."""
    if not limits.testing or arrays.is_traced((solution.status, solution.grid)):
        return
    status = np.asarray(solution.status)
    failed = status[status != Status.CONVERGED]
    if not failed.size:
        return
    commonest = Status(int(np.bincount(failed).argmax()))
    if status.ndim:
        what = f"{failed.size} of {status.size} lanes did not converge ({solution.tally()})"
        lanes = np.flatnonzero(status != Status.CONVERGED)
        points = (
            ", ".join(f"{name}={np.asarray(u)[lane]:.4g}" for name, u in solution.grid.items())
            for lane in lanes[:NAMED_LANES]
        )
        what += f", at {'; '.join(points)}" + "; …" * (len(lanes) > NAMED_LANES)
    else:
        gap, residual = jax.lax.stop_gradient((solution.gap, solution.residual))
        error = f"gap {gap:.2e}" if jnp.isfinite(gap) else f"residual {residual:.2e}"
        what = f"The solve stopped after {solution.steps} steps with {error}"
    warnings.warn(
        f"{what}. {commonest.name}: {commonest.message}.", ConvergenceWarning, stacklevel=4
    )
