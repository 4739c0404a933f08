"""A method as an optax optimiser.

A method asks its problem for gradients, whereas optax hands them over. So each update runs the
method's own `step` on a stand-in problem that answers with the gradient it was handed.
"""

from __future__ import annotations

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import arrays, tree
from jaxcvx.core.closure import Closure
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.tree import Tree
from jaxcvx.methods import METHODS
from jaxcvx.methods.gradient.base import GradientMethod
from jaxcvx.methods.polyhedral.frank_wolfe import FrankWolfe
from jaxcvx.methods.subgradient.subgradient import Subgradient

_OF_THE_POINT = "value", "smooth_value", "gradient", "error"
"""The fields in which a state keeps what it knows of the function at its x."""


class _Handed(Function):
    """Has the same value and gradient everywhere, and notes where it is asked for the gradient."""

    value: jax.Array
    gradient: Tree
    note: Callable[[Tree], None]

    smooth = True
    intercept = None

    def __call__(self, x: Tree) -> jax.Array:
        return self.value

    def subgradient(self, x: Tree) -> Tree:
        self.note(x)
        return self.gradient


class MethodState(NamedTuple):
    """`inner` is the method's own state, and `asked` the point at which it next needs a gradient."""

    started: jax.Array
    inner: Any
    asked: Tree


def to_optax(method: Method, penalty: Function | None = None) -> Any:
    """An `optax.GradientTransformation` that takes the method's steps on the gradients it is given.

    It works with `ProximalGradient`, `HeavyBall`, `Nesterov`, `Subgradient`, `MirrorDescent`,
    `FrankWolfe("classic")` and your own methods that take one gradient a step. The step size cannot
    be a line search. A rule that reads the objective, such as `Polyak`, needs `update(..., value=)`.

    Nesterov's method takes its gradients ahead of its iterate, so the parameters are that point
    ahead. The iterate, which the prox has acted on, is `state.inner.x`.

    Args:
        method: with its step size.
        penalty: penalties and sets, which the method uses as it would in `solve`. Leave them out of
            the loss whose gradient you pass.

    >>> import optax
    >>> optimizer = cx.to_optax(cx.ProximalGradient(0.5), cx.L1(1.0))
    >>> params = jnp.array([2.0, 0.25])
    >>> updates, state = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(params), params)
    >>> optax.apply_updates(params, updates).tolist()
    [1.0, 0.0]
    """
    import optax

    if not isinstance(method, Method):
        raise TypeError(f"to_optax: method must be a cx.Method, got {type(method).__name__}.")
    if not isinstance(penalty, Function | None):
        raise TypeError(f"to_optax: penalty must be a cx.Function, got {type(penalty).__name__}.")
    fixed_steps = isinstance(method, FrankWolfe) and not method.descends
    if isinstance(method, METHODS) and not (
        fixed_steps or isinstance(method, GradientMethod | Subgradient)
    ):
        raise _needs_more(method)
    bridge = _Bridge(method, penalty)
    return optax.GradientTransformationExtraArgs(bridge.init, bridge.update)


@functools.cache
def _tell_flax(kind: Any) -> None:
    """Flax's serialiser knows no pytree classes but those registered with it."""
    if importlib.util.find_spec("flax") is None:
        return

    def by_path(state: Any) -> dict[str, Any]:
        return {jax.tree_util.keystr(path): u for path, u in jax.tree.leaves_with_path(state)}

    def restored(like: Any, saved: dict[str, Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(like), [saved[path] for path in by_path(like)])

    serialization = importlib.import_module("flax.serialization")
    serialization.register_serialization_state(kind, by_path, restored, override=True)


def _needs_more(method: Method) -> TypeError:
    return TypeError(
        f"to_optax: {method.name} needs more than one gradient a step. ProximalGradient, HeavyBall, "
        'Nesterov, Subgradient, MirrorDescent and FrankWolfe("classic") do not.'
    )


class _Bridge:
    def __init__(self, method: Method, penalty: Function | None) -> None:
        self.method, self.penalty = method, penalty
        self._needs_value: bool | None = None

    def _problem(self, value: Any, gradient: Tree, asked: list[Tree] | None = None) -> Function:
        handed = _Handed(
            tree.number(value, gradient), gradient, ([] if asked is None else asked).append
        )
        return handed if self.penalty is None else handed + self.penalty

    def _next_point(self, inner: Any) -> Tree:
        """A method that keeps no gradient asks for one within its step, before it moves."""
        if hasattr(inner, "gradient"):
            return inner.x
        asked: list[Tree] = []
        self.method.step(self._problem(0, tree.zeros_like(inner.x), asked), inner)
        if len(asked) != 1:
            raise _needs_more(self.method)
        return asked[0]

    def init(self, params: Tree) -> MethodState:
        if not jax.tree.leaves(params):  # as under a mask that selects nothing
            return MethodState(jnp.asarray(False), None, None)
        x = arrays.as_point(params, name="params")
        inner = self.method.init(self._problem(0, tree.zeros_like(x)), x)
        if getattr(inner, "accepted", None) is not None:
            raise TypeError(
                f"to_optax: {self.method.name} would search for its step size, which takes more "
                f"than gradients. Give it a number or a schedule, as in {self.method.name}(0.1)."
            )
        _tell_flax(inner.__class__)
        return MethodState(jnp.asarray(False), inner, self._next_point(inner))

    def _advance(self, value: Any, gradient: Tree, x: Tree, state: MethodState) -> MethodState:
        problem, inner = self._problem(value, gradient), state.inner
        fresh = self.method.init(problem, x)
        # The rest of a chain may have put the parameters elsewhere than was asked.
        changes = {"x": tree.add(x, tree.sub(inner.x, state.asked))}
        if hasattr(inner, "gradient"):
            changes |= {
                name: getattr(fresh, name) for name in _OF_THE_POINT if hasattr(inner, name)
            }
        inner = (inner._replace if hasattr(inner, "_replace") else inner.replace)(**changes)
        inner = self.method.step(problem, tree.where(state.started, inner, fresh))
        return MethodState(jnp.asarray(True), inner, self._next_point(inner))

    def update(
        self, updates: Tree, state: MethodState, params: Tree = None, *, value: Any = None, **_: Any
    ) -> tuple[Tree, MethodState]:
        if state.inner is None:
            return updates, state
        if params is None:
            raise ValueError(
                "to_optax: a prox needs the parameters; call update(grads, state, params)."
            )
        x = arrays.as_point(params, tree.dtype(state.asked), "params")
        gradient = arrays.as_point(updates, tree.dtype(x), "updates")
        if value is None and self._reads_value(gradient, x, state):
            raise ValueError(
                f"to_optax: the step rule of this {self.method.name} reads the objective; call "
                "update(grads, state, params, value=loss)."
            )
        state = self._advance(0 if value is None else value, gradient, x, state)
        moves = jax.tree.leaves(tree.sub(state.asked, x))
        leaves = jax.tree.leaves(params)
        typed = [move.astype(jnp.asarray(u).dtype) for move, u in zip(moves, leaves, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(params), typed), state

    def _reads_value(self, gradient: Tree, x: Tree, state: MethodState) -> bool:
        if self._needs_value is None:
            move = Closure.of(
                lambda v: self._advance(v, gradient, x, state).asked, tree.number(0, x)
            )
            self._needs_value = any(move.dependencies())
        return self._needs_value
