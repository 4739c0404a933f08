"""Loopless Katyusha: the accelerated variance-reduced gradient method."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Scalar, Tree, Vector
from jaxcvx.methods.gradient.base import modulus
from jaxcvx.methods.incremental.base import Draw, IncrementalMethod, IncrementalState
from jaxcvx.steps.backtracking import as_constants


class Snapshot(NamedTuple):
    """The point w, the gradient of the finite sum there, and how many of these have been taken."""

    w: Vector
    gradient: Vector
    taken: jax.Array

    def renewed(self, terms: Function, x: Vector, due: jax.Array) -> Snapshot:
        """The snapshot at x if one is `due`. Lanes with one seed share the coin, and so the pass."""

        def renew() -> Snapshot:
            fresh = Snapshot(x, Vector(terms.subgradient(x.tree)), self.taken + 1)
            return tree.where(due, fresh, self)

        return lax.cond(any_lane(due), renew, lambda: self)


class Katyusha(IncrementalMethod):
    """For each batch B: y = θ·z + w/2 + (1/2 − θ)·x, then x ← prox(y − α·s), z ← prox(z − α·s/θ).

    s = mean over B of (∇fᵢ(y) − ∇fᵢ(w)) + ∇f(w) is the estimate of `SVRG`. After each of the m random
    batches of a pass, the snapshot w moves to x with probability 1/m. With α = 1/3L and
    θ = min(√(2mμ/3L), 1/2), the expected error is ε after O((m + √(mL/μ))·log 1/ε) updates, where
    `SAGA` needs O((m + L/μ)·log 1/ε). The part of μ that lies in f also pulls z towards y.

    `smoothness` is the L of a batch, and `strong_convexity` the μ of the whole problem; by default
    they are read from the terms. With μ = 0, θ is 2/(k + 3) in pass k. The step for x is that of
    Allen-Zhu's proximal method, which keeps x as sparse as the prox makes it.

    >>> ridge = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.SquaredL2(0.5)
    >>> cx.solve(ridge, cx.Katyusha(), tol=1e-10).x.round(3).tolist()
    [1.5, 1.6]

    Kovalev, Horváth and Richtárik, Don't Jump Through Hoops and Remove Those Loops (2020); Allen-Zhu,
    Katyusha (2017).
    """

    def __init__(
        self,
        *,
        smoothness: Scalar | None = None,
        strong_convexity: Scalar | None = None,
        batch_size: int | None = None,
        seed: Any = 0,
    ) -> None:
        smoothness, self.strong_convexity = as_constants(smoothness, strong_convexity)
        step_size = None if smoothness is None else 1 / (3 * smoothness)
        super().__init__(step_size, batch_size, "random", seed)

    def default_step(self, k: jax.Array, batches: int) -> Scalar:
        return 1 / 3

    def first_table(self, terms: Function, x: Tree) -> Any:
        return Vector(x), Snapshot(Vector(x), Vector(terms.subgradient(x)), jnp.int32(1))

    def step(self, problem: Function, state: IncrementalState) -> IncrementalState:
        terms, _, (f, g, _) = self.parts(problem)
        mu = modulus(f) + modulus(g) if self.strong_convexity is None else self.strong_convexity
        mu_f, fading = jnp.maximum(mu - modulus(g), 0), 2 / (tree.number(state.k, state.x) + 3)
        count = -(-terms.n_terms // self._size(terms))
        coins = jax.random.randint(jax.random.fold_in(self._key(state), 2), count, 0, count) == 0

        def update(x: Vector, carry: Any, draw: Draw) -> tuple[Vector, Any]:
            (z, snapshot), alpha = carry, draw.step_size
            theta = jnp.minimum(tree.safe_sqrt(2 * count * mu * alpha), 1 / 2)
            theta = jnp.where(mu > 0, theta, fading)
            eta = alpha / (theta + alpha * mu_f)

            y = theta * z + 1 / 2 * snapshot.w + (1 / 2 - theta) * x
            s = draw.difference(y, snapshot.w) + snapshot.gradient + draw.rest(y)
            z = draw.prox(z - eta * (s + mu_f * (z - y)), eta)
            snapshot = snapshot.renewed(terms, x, coins[draw.number])
            return draw.prox(y - alpha * s, alpha), (z, snapshot)

        new = self._pass(problem, state, update)
        return new.replace(evaluations=state.k + new.table[1].taken)
