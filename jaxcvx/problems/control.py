"""Discrete-time optimal control (Bertsekas, Nonlinear Programming, §2.6)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxcvx.core import arrays, tree
from jaxcvx.core.closure import Closure
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.module import complaint, static

MOST_DAMPINGS = 24
"""Each is ten times the last, so these span every curvature that a float64 Hessian can hold."""


class OptimalControl(Function):
    """J(u) = Σₖ cost(sₖ, uₖ, k) + final_cost(s_N), where sₖ₊₁ = dynamics(sₖ, uₖ, k).

    The states s are vectors and start at `initial_state`. u has shape (horizon, controls). Add a `Box`
    to bound the controls. The gradient comes from the adjoint equation, and `Newton` gets its step from
    the Riccati recursion, so both take time linear in the horizon. Say `convex=True` for linear
    dynamics with convex costs.

    >>> cart = cx.problems.OptimalControl(
    ...     lambda s, u, k: s + u, lambda s, u, k: (s @ s + u @ u) / 2, [4.0], horizon=3, controls=1
    ... )
    >>> u = cx.solve(cart + cx.Box(-1, 1), cx.Newton()).x
    >>> cart.states(u).round(6).ravel().tolist()
    [4.0, 3.0, 2.0, 2.0]
    """

    shape: tuple[int, int] = static()
    dtype: Any = static()

    smooth = True

    def __init__(
        self,
        dynamics: Callable[..., Any],
        cost: Callable[..., Any],
        initial_state: Any,
        *,
        horizon: int,
        controls: int,
        final_cost: Callable[..., Any] | None = None,
        convex: bool = False,
    ) -> None:
        code = {"dynamics": dynamics, "cost": cost, "final_cost": final_cost or _nothing}
        for name, fn in code.items():
            if not callable(fn):
                raise TypeError(complaint(f"{name} must be callable, got {type(fn).__name__}."))
        self.fn = tuple(map(jax.tree_util.Partial, code.values()))
        self.initial_state = arrays.as_array(initial_state, "initial_state", shape=(None,))
        self.shape = arrays.as_count(horizon, "horizon"), arrays.as_count(controls, "controls")
        self.dtype = arrays.declared_dtype(initial_state)
        self.convex = arrays.as_flag(convex, "convex")

    def _dynamics(self, state: jax.Array, control: jax.Array, k: jax.Array) -> jax.Array:
        return _checked(self.fn[0](state, control, k), "dynamics", state.shape, state)

    def _cost(self, state: jax.Array, control: jax.Array, k: jax.Array) -> jax.Array:
        return _checked(self.fn[1](state, control, k), "cost", (), state)

    def _final_cost(self, state: jax.Array) -> jax.Array:
        return _checked(self.fn[2](state), "final_cost", (), state)

    def _hamiltonian(self, state: Any, control: Any, k: Any, costate: jax.Array) -> jax.Array:
        return self._cost(state, control, k) + costate @ self._dynamics(state, control, k)

    @property
    def _times(self) -> jax.Array:
        return jnp.arange(self.shape[0], dtype=jnp.int32)

    def hoisted(self, x: jax.Array) -> Function:
        if isinstance(self.fn[0], Closure):
            return self
        state = jax.ShapeDtypeStruct(self.initial_state.shape, x.dtype)
        stage = (
            state,
            jax.ShapeDtypeStruct(self.shape[1:], x.dtype),
            jax.ShapeDtypeStruct((), "int32"),
        )
        traced = Closure.of(self._dynamics, *stage), Closure.of(self._cost, *stage)
        return self.replace(fn=(*traced, Closure.of(self._final_cost, state)))

    def states(self, u: Any) -> jax.Array:
        """s₀ to s_N under the controls u, as rows."""
        u = arrays.as_point(u, arrays.point_dtype(u) or self.dtype, "u")
        self.check_point(u)
        first = self.initial_state.astype(u.dtype)
        _, later = lax.scan(
            lambda s, stage: (self._dynamics(s, *stage),) * 2, first, (u, self._times)
        )
        return jnp.concatenate([first[None], later])

    def _total(self, states: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.sum(jax.vmap(self._cost)(states[:-1], u, self._times)) + self._final_cost(
            states[-1]
        )

    def __call__(self, u: jax.Array) -> jax.Array:
        return self._total(self.states(u), u)

    def typical_value(self, u: jax.Array) -> jax.Array:
        """The costs within one step of the start. An unstable plant makes J(0) say nothing."""
        first, rest = self.initial_state.astype(u.dtype), jnp.zeros_like(u[0])

        def stage(k: jax.Array) -> Any:
            states = first, self._dynamics(first, rest, k)
            ends = sum(abs(self._final_cost(s)) for s in states) / self.shape[0]
            return sum((abs(self._cost(s, rest, k)) for s in states), ends)

        return jnp.sum(jax.vmap(stage)(self._times))

    def _adjoint(self, states: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The costates p₁ to p_N from pₖ = ∇ₛHₖ(sₖ, uₖ, pₖ₊₁), and the gradient ∇ᵤHₖ."""

        def back(costate: jax.Array, stage: Any) -> Any:
            earlier, slope = jax.grad(self._hamiltonian, (0, 1))(*stage, costate)
            return earlier, (costate, slope)

        last = jax.grad(self._final_cost)(states[-1])
        return lax.scan(back, last, (states[:-1], u, self._times), reverse=True)[1]

    def value_and_subgradient(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        states = self.states(u)
        return self._total(states, u), self._adjoint(states, u)[1]

    def newton_direction(self, u: jax.Array, free: jax.Array | None = None) -> jax.Array:
        """−(∇²J + λI)⁻¹·∇J over the `free` entries of u, and 0 on the others.

        It solves the linear-quadratic problem that the Hamiltonians' second derivatives make. λ is 0 if
        ∇²J is positive definite, and otherwise grows tenfold until the recursion goes through.
        """
        states, identity = self.states(u), jnp.eye(self.shape[1], dtype=u.dtype)
        costates, gradient = self._adjoint(states, u)
        stages = states[:-1], u, self._times
        A, B = jax.vmap(jax.jacfwd(self._dynamics, (0, 1)))(*stages)
        (Q, _), (M, R) = jax.vmap(jax.hessian(self._hamiltonian, (0, 1)))(*stages, costates)
        final = jax.hessian(self._final_cost)(states[-1])
        free = jnp.ones(self.shape, bool) if free is None else free.reshape(self.shape)

        def attempt(carry: Any) -> Any:
            _, damping, count, _ = carry

            def back(to_go: Any, stage: Any) -> Any:
                (K, v), (A, B, Q, M, R, g, free) = to_go, stage
                pivot = R + B.T @ K @ B + damping * identity
                pivot = jnp.where(free[:, None] & free, pivot, identity)
                right = jnp.where(free[:, None], jnp.c_[M + B.T @ K @ A, g + v @ B], 0)
                law = -cho_solve((jnp.linalg.cholesky(pivot), True), right)
                gained = right[:, :-1].T @ law
                K = Q + A.T @ K @ A + gained[:, :-1]
                return ((K + K.T) / 2, v @ A + gained[:, -1]), law

            to_go = final, jnp.zeros_like(states[0])
            _, laws = lax.scan(back, to_go, (A, B, Q, M, R, gradient, free), reverse=True)
            going = ~tree.all_finite(laws) & (count < MOST_DAMPINGS)
            more = jnp.maximum(10 * damping, least)
            return tree.where(carry[-1], (laws, more, count + 1, going), carry)

        least = 1e-6 * (tree.max_abs(R) + tree.max_abs(B) ** 2 * tree.max_abs((Q, final)))
        blank = jnp.zeros((*self.shape, states.shape[1] + 1), u.dtype)
        start = blank, tree.number(0, u), jnp.int32(0), jnp.asarray(True)
        laws = lax.while_loop(lambda carry: any_lane(carry[-1]), attempt, start)[0]

        def forth(change: jax.Array, stage: Any) -> Any:
            A, B, law = stage
            control = law[:, :-1] @ change + law[:, -1]
            return A @ change + B @ control, control

        return lax.scan(forth, jnp.zeros_like(states[0]), (A, B, laws))[1]


def _nothing(state: jax.Array) -> float:
    return 0.0


def _checked(result: Any, name: str, shape: tuple[int, ...], like: jax.Array) -> jax.Array:
    result = tree.number(result, like)
    if result.shape != shape:
        wanted = f"a state of shape {shape}" if shape else "one number"
        raise ValueError(f"OptimalControl: {name} must return {wanted}, got shape {result.shape}.")
    return result
