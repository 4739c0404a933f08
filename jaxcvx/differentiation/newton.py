"""Linear systems in the Jacobian of the optimality condition.

Write D and I − P for the Jacobians of the two proxes, H for the Hessian of the Lagrangian, J = c′
and K = H + JᵀPJ/s. Eliminating y and the entries that g holds fixed leaves

    S = (D − D²)/t + DKD,

which is symmetric, and semidefinite at a minimum. Conjugate gradients solve with it. The
elimination of y is that of the method of multipliers: exact as s → 0, and iterated otherwise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Scalar
from jaxcvx.differentiation.condition import Condition, Pair
from jaxcvx.linear.krylov import conjugate_gradients

Map = Callable[[jax.Array], jax.Array]

MOST_FACTORED = 2000
"""Up to this many variables, a K with couplings in it, which is ill-conditioned, is factored."""
MOST_ROUNDS = 60


def least_softness(condition: Condition) -> float:
    """The smallest s over `rows`. It balances the rounding of K against the rounds of iteration."""
    least = tree.eps(condition.t) ** (1 / 3)
    return least if len(condition.t) <= MOST_FACTORED else max(least, 1e-3)


class Jacobian:
    """The Jacobian at (v, y), where the prox of h is taken at c(x) + s·`centre`."""

    def __init__(self, condition: Condition, z: Pair, s: jax.Array, centre: jax.Array) -> None:
        self.condition, self.s, self.t = condition, s, condition.t
        self.free = condition.form.g.is_zero
        self.x, self.D = jax.linearize(condition.point, z.v)
        self.H = jax.linearize(lambda x: condition.force(x, z.y), self.x)[1]
        image, self.J = jax.linearize(condition.image, self.x)
        self._pull_back = jax.vjp(condition.image, self.x)[1]
        self._kept = jax.linearize(lambda w: condition.nearest(w, s), image + s * centre)[1]
        # Where the minimiser is not unique, this little damping picks the shortest move.
        self.damping = tree.eps(s) ** (2 / 3) / self.t
        self._precondition: Map = lambda r: self.t * r
        if s.size and len(self.t) <= MOST_FACTORED:
            self._precondition = self._factored()

    def Jt(self, y: jax.Array) -> jax.Array:
        return self._pull_back(y)[0]

    def P(self, w: jax.Array) -> jax.Array:
        return w - self._kept(w)

    def K(self, u: jax.Array) -> jax.Array:
        return self.H(u) + self.Jt(self.P(self.J(u)) / self.s) if self.s.size else self.H(u)

    def _factored(self) -> Map:
        matrix = lax.map(self.K, jnp.diag(jnp.ones_like(self.t)), batch_size=min(len(self.t), 64))
        shift = self.damping + 32 * tree.eps(matrix) * abs(jnp.diag(matrix))
        factor = jnp.linalg.cholesky(matrix + jnp.diag(shift))
        definite = tree.all_finite(factor)
        return lambda r: jnp.where(
            definite, jax.scipy.linalg.cho_solve((factor, True), r), self.t * r
        )

    def _reduced(self, r: jax.Array, tol: Scalar) -> jax.Array:
        """D·S⁻¹·D·r."""

        def S(u: jax.Array) -> jax.Array:
            moved = self.D(u)
            return self.D((u - moved) / self.t + self.K(moved)) + self.damping * u

        target = self.D(r)
        size = tree.max_abs(target * jnp.sqrt(self.t))
        steps = min(20 * len(r) + 100, 10_000)
        u, _ = conjugate_gradients(
            S, tree.ratio(target, size), max_steps=steps, tol=tol, precondition=self._precondition
        )
        return size * self.D(u)

    def approximate(self, sides: Pair, tol: Scalar) -> Pair:
        """One round of solving with the Jacobian."""
        r = sides.v + self.Jt(sides.y / self.s)
        dx = self._reduced(r, tol)
        dv = dx if self.free else dx + self.t * (r - self.K(dx))
        return Pair(dv, (self.P(self.J(dx)) - sides.y) / self.s)

    def approximate_transposed(self, sides: Pair, tol: Scalar) -> Pair:
        """The transpose of `approximate`."""
        held = jnp.zeros_like(sides.v) if self.free else self.t * sides.v
        r = sides.v + self.Jt(self.P(sides.y) / self.s)
        u = held + self._reduced(r if self.free else r - self.K(held), tol)
        return Pair(u, (self.J(u) - sides.y) / self.s)

    def solve(
        self, apply: Callable[[Pair], Pair], target: Pair, transposed: bool, wanted: jax.Array
    ) -> tuple[Pair, jax.Array]:
        """Solve apply(z) = target in the `wanted` lanes; also say whether the residual is small."""
        approximate = self.approximate_transposed if transposed else self.approximate
        eps = tree.eps(target)
        goal = max(1e-9, 8 * eps)

        def length(sides: Pair) -> jax.Array:
            return jnp.hypot(*self.condition.lengths(sides))

        size = length(target)
        target = jax.tree.map(lambda u: tree.ratio(u, size), target)

        def improve(carry: Any) -> Any:
            z, residual, error, going, count = carry
            tol = jnp.where(going, jnp.minimum(goal / (2 * error), 0.01), 1)
            z_new = tree.add(z, approximate(residual, tol))
            left = tree.sub(target, apply(z_new))
            new = length(left)
            better = going & ((new < error) | (count == 0))
            going &= (new > goal) & ((new < 0.95 * error) | (count == 0))
            return *tree.where(better, (z_new, left, new), carry[:3]), going, count + 1

        start = tree.zeros_like(target), target, tree.number(1, size), wanted & (size > 0), 0
        z, _, error, *_ = lax.while_loop(
            lambda carry: any_lane(carry[3]) & (carry[4] < MOST_ROUNDS), improve, start
        )
        return tree.scale(size, z), (error <= eps ** (1 / 3)) | (size == 0)
