"""An optax optimiser as a method."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import tree
from jaxcvx.core.arrays import is_traced
from jaxcvx.core.closure import Closure
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module, complaint, static
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts, cost_plus_set


@dataclasses.dataclass(frozen=True)
class _Code:
    """An optimiser as Python. Two with the same `key` compute the same, and share a compilation."""

    optimizer: Any = dataclasses.field(compare=False)
    key: tuple[Any, ...]

    def __repr__(self) -> str:
        """What a checkpoint knows the optimiser by: the text of its traced update."""
        return " ".join(str(getattr(part, "jaxpr", part)) for part in self.key)

    def init(self, x: Tree) -> Any:
        # Evaluated at once, injected hyperparameters become arguments and not part of the program.
        with jax.numpy_dtype_promotion("standard"), jax.ensure_compile_time_eval():
            return jax.tree.map(lambda u: _as_type(u, u), self.optimizer.init(x))

    def update(
        self, f: Callable[[Tree], Any], x: Tree, value: Any, gradient: Tree, memory: Any
    ) -> tuple[Tree, Any]:
        import optax  # here, so that only its users wait for it to load

        with jax.numpy_dtype_promotion("standard"):  # optax mixes its counts with floats
            moves, new = optax.with_extra_args_support(self.optimizer).update(
                gradient, memory, x, value=value, grad=gradient, value_fn=f
            )
            return jax.tree.map(_as_type, (optax.apply_updates(x, moves), new), (x, memory))


def _as_type(leaf: Any, like: Any) -> jax.Array:
    """Not weakly typed, as the carry of a loop needs it."""
    return jnp.asarray(leaf, jnp.asarray(like).dtype)


class OptaxState(Module):
    x: Tree
    value: jax.Array
    gradient: Tree
    evaluations: jax.Array
    memory: Any
    """The optimiser's own state."""


class Optax(Method):
    """x ← Π(x + the optimiser's update), for any optax optimiser.

    The optimiser sees a subgradient of the terms that are not sets, penalties included, and Π
    projects onto the sets. It is also given `value`, `grad` and `value_fn`, as L-BFGS and the line
    searches need them. `solve` returns the best point, because most optimisers do not descend.

    Its numbers can be swept. Those of an optimiser with a line search must then go through
    `optax.inject_hyperparams`. The default is `optax.lbfgs()`.

    >>> import optax
    >>> ridge = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.SquaredL2(0.5)
    >>> sol = cx.solve(ridge, cx.Optax(optax.adam(0.1)), tol=1e-10)
    >>> sol.x.round(3).tolist(), bool(sol.certified)
    ([1.5, 1.6], True)
    """

    _code: _Code | None = static()

    descends = False
    needs_convex = False

    def __init__(self, optimizer: Any = None) -> None:
        if optimizer is None:
            import optax

            optimizer = optax.lbfgs()
        if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
            got = f"the function {optimizer.__name__}; call it" if callable(optimizer) else None
            raise TypeError(
                complaint(
                    "optimizer must be an optax optimiser such as optax.adam(0.1), got "
                    f"{got or type(optimizer).__name__}."
                )
            )
        self._code = _Code(optimizer, (optimizer.init, optimizer.update))
        self._init: Closure | None = None
        self._update: Closure | None = None

    def at_rest(self, state: OptaxState, frozen: jax.Array) -> Any:
        # With no line search, an optimiser that stands still may be gathering gradients.
        return frozen & (self._update is None)

    def parts(self, problem: Function) -> Parts:
        return cost_plus_set(problem, self.name)

    def hoisted(self, x: Tree) -> Method:
        code: Any = self._code
        if self._init is not None:
            return self
        # Shapes alone, so that no mark of a `shard_map` enters the traced code.
        x = jax.tree.map(lambda u: jax.ShapeDtypeStruct(u.shape, u.dtype), x)
        init, searches = Closure.of(code.init, x), []

        def stand_in(u: Tree) -> jax.Array:
            searches.append(True)
            return tree.dot(u, u)

        arguments = x, tree.number(0, x), x, jax.eval_shape(init, x)
        update = Closure.of(lambda *args: code.update(stand_in, *args), *arguments)
        if not searches:
            return self.replace(_code=None, _init=init, _update=update)
        # A line search calls the objective from inside its loops, so it must stay Python.
        if is_traced(update):
            raise TypeError(
                "Optax: this optimiser has a line search and closes over a traced number. Build it "
                "with optax.inject_hyperparams, which keeps such numbers in its state."
            )
        constants = tuple(np.asarray(u).tobytes() for u in update.constants)
        code = _Code(code.optimizer, (update.program, constants))
        return self.replace(_code=code, _init=init)

    def init(self, problem: Function, x0: Tree) -> OptaxState:
        parts = self.parts(problem)
        x, init = parts.feasible(x0), self._init or self._code.init  # type: ignore[union-attr]
        value, gradient = parts.f.value_and_subgradient(x)
        return OptaxState(x, value, gradient, jnp.int32(1), init(x))

    def step(self, problem: Function, state: OptaxState) -> OptaxState:
        f, C, _ = self.parts(problem)
        arguments = state.x, state.value, state.gradient, state.memory
        if self._update is not None:
            x, memory = self._update(*arguments)
        else:
            x, memory = self._code.update(lambda u: f(u), *arguments)  # type: ignore[union-attr]
        x = C.project(x)
        value, gradient = f.value_and_subgradient(x)
        return OptaxState(x, value, gradient, state.evaluations + 1 + _trials(memory), memory)


def _trials(memory: Any) -> Any:
    """The evaluations that optax's line searches report of their last step."""
    return sum(
        leaf.astype(jnp.int32)
        for path, leaf in jax.tree.leaves_with_path(memory)
        if path and getattr(path[-1], "name", None) == "num_linesearch_steps"
    )
