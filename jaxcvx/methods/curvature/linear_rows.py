"""The linear constraints of a problem, as one dense system."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic import errors
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.functions.sets.constraint import Constraint
from jaxcvx.methods.curvature.cell import flattened, is_entrywise

MOST_REPAIRS = 200
"""Newton steps in the search for a feasible point. A few dozen are usual."""
ON_FACE = 64
"""A point is on a face if its slack is at most this many eps of the numbers in the row."""


def is_linear(term: Function) -> bool:
    """Whether the term is a set that is given by linear equations or inequalities."""
    term = term.unmapped()[0]
    return term.affine if isinstance(term, Constraint) else term.is_set and is_entrywise(term)


def strict_violation(problem: Function, x: Tree) -> jax.Array:
    """The relative violation, for a method that soon meets linear rows to rounding.

    Far from the origin, rows that contradict each other hold within a loose `tol` of their terms.
    """
    relative = as_sum(problem).violation(x)[1]
    return errors.strict(relative, relative, errors.strict_level(x))


def _residuals(term: Any, x: Tree) -> tuple[jax.Array, bool]:
    """What must be at most 0, and whether it must be exactly 0."""
    term, image = term.unmapped()
    x = image(x)
    if isinstance(term, Constraint):
        return term.residuals(x), term.equality
    box, u = flattened(term, x), tree.flat(x)
    return jnp.concatenate([box.lower - u, u - box.upper]), False


class LinearRows(NamedTuple):
    """Ax ≤ b, with equality in the `equal` rows, for a flat x. Rows were divided by their `norms`."""

    A: jax.Array
    b: jax.Array
    equal: jax.Array
    norms: jax.Array

    @staticmethod
    def of(terms: Sequence[Function], x: Tree) -> LinearRows:
        flat, unravel = tree.ravel(x)

        def stacked(u: jax.Array) -> tuple[jax.Array, Any]:
            found = [_residuals(term, unravel(u)) for term in terms]
            values = jnp.concatenate([u[:0], *(r for r, _ in found)])
            equal = [jnp.full(r.shape, is_equal) for r, is_equal in found]
            return values, (values, jnp.concatenate([jnp.zeros(0, bool), *equal]))

        A, (offset, equal) = jax.jacfwd(stacked, has_aux=True)(jnp.zeros_like(flat))
        norms = jnp.linalg.norm(A, axis=1)
        norms = jnp.where(norms > 0, norms, 1)
        return LinearRows(A / norms[:, None], -offset / norms, equal, norms)

    def slack(self, x: jax.Array) -> jax.Array:
        return self.b - self.A @ x

    def rounding(self, size: jax.Array) -> jax.Array:
        """The slack that counts as none, at points whose entries are up to `size`."""
        return ON_FACE * tree.eps(size) * (jnp.where(abs(self.b) < jnp.inf, abs(self.b), 0) + size)

    def excess(self, x: jax.Array) -> jax.Array:
        slack = self.slack(x)
        return jnp.where(self.equal | (slack < 0), -slack, 0)

    def inverse(self, chosen: jax.Array) -> jax.Array:
        """The pseudo-inverse of the chosen rows, which may depend on each other."""
        return jnp.linalg.pinv(jnp.where(chosen[:, None], self.A, 0))

    def feasible(self, x: jax.Array) -> jax.Array:
        """A point near x that least violates the rows.

        Newton's method on the squared excess, which is piecewise quadratic, ends in finitely many
        steps (Han, Least-Squares Solution of Linear Inequalities, 1980).
        """

        def step(carry: Any) -> Any:
            x, count, _ = carry
            excess = self.excess(x)
            d = -self.inverse(self.equal | (excess > 0)) @ excess

            def halve(_: Any, ends: Any) -> Any:
                t = (ends[0] + ends[1]) / 2
                rising = jnp.vdot(self.excess(x + t * d), self.A @ d) > 0
                return jnp.where(rising, ends[0], t), jnp.where(rising, t, ends[1])

            t = lax.fori_loop(0, 40, halve, (tree.number(0, x), tree.number(1, x)))[1]
            going = (tree.max_abs(d) > tree.eps(x) * tree.max_abs(x)) & (count < MOST_REPAIRS)
            return tree.where(carry[-1], (x + t * d, count + 1, going), carry)

        start = x, jnp.int32(0), tree.max_abs(self.excess(x)) > 0
        return lax.while_loop(lambda carry: any_lane(carry[-1]), step, start)[0]
