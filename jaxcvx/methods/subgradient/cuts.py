"""Running means of the cuts that a method has seen, and the lower bounds that they prove."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.evaluation import Minorant
from jaxcvx.core.module import Module
from jaxcvx.core.solution import Status
from jaxcvx.core.stopping import choose_status
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.certificate import ROUNDING, fenchel_bound
from jaxcvx.functions.oracle import linearise
from jaxcvx.methods.subgradient.constraints import Constrained, cuts_are_exact


class Mean(Module):
    """A weighted mean of pytrees. While the weight is 0, it is the first of them."""

    value: Tree
    weight: jax.Array

    @staticmethod
    def of(first: Tree) -> Mean:
        return Mean(first, tree.number(0, first))

    def joined(self, value: Tree, weight: jax.Array) -> Mean:
        total = self.weight + weight
        return Mean(
            tree.move(self.value, tree.ratio(weight, total), tree.sub(value, self.value)), total
        )


class FeasibleCut(NamedTuple):
    """share·f(u) ≥ offset + ⟨slope, u⟩ at every feasible u. A constraint's cut has share 0."""

    slope: Tree
    offset: jax.Array
    size: jax.Array
    share: jax.Array

    @staticmethod
    def at(x: Tree, value: jax.Array, gradient: Tree, share: Scalar = 1) -> FeasibleCut:
        size = abs(value) + tree.abs_dot(gradient, x)
        return FeasibleCut(gradient, value - tree.dot(gradient, x), size, tree.number(share, x))

    def minorant(self) -> Minorant:
        return Minorant(self.slope, lambda s: jnp.where(s == 1, self.offset, -jnp.inf), self.size)


class Proof(Module):
    """What bounds the optimum: means of cuts, over a compact set or a ball around the start.

    The weights k·αₖ let the poor early cuts fade. With a radius, the mean with weights αₖ is kept
    too: its bound is never below the lₖ of Boyd and Park, §3.4.
    """

    means: tuple[Mean, ...]
    start: Tree

    @staticmethod
    def of(parts: Constrained, cut: FeasibleCut, x: Tree, radius: Scalar | None) -> Proof:
        count = 2 if radius is not None else int(parts.C.bounded and parts.C.supports("conjugate"))
        usable = all(term.convex and cuts_are_exact(term) for term in parts.constraints)
        means = (Mean.of(cut),) * (count if usable and parts.f.convex else 0)
        return Proof(means, None if radius is None else x)

    def joined(self, cut: FeasibleCut, alpha: jax.Array, k: jax.Array) -> Proof:
        weights = alpha * tree.number(k, alpha), alpha
        means = tuple(m.joined(cut, w) for m, w in zip(self.means, weights, strict=False))
        return self.replace(means=means)

    def lower_bound(
        self, parts: Constrained, x: Tree, radius: Scalar | None, k: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The best bound, and the status `INFEASIBLE` where the constraints' cuts prove that."""
        f, C, constraints, _ = parts
        compact = C.bounded and C.supports("conjugate")
        bounds, empty = [tree.number(0 if f.is_zero else -jnp.inf, x)], jnp.asarray(False)
        if constraints and compact:
            # The problem's own certificate declines under constraints, but dropping them is sound.
            value, gradient, error = linearise(f, x)
            bounds.append(
                fenchel_bound(FeasibleCut.at(x, value - error, gradient).minorant(), C, x, None)
            )
        for mean in self.means:
            # Every update of the mean rounds, and those errors add up like a random walk.
            cut = mean.value._replace(size=mean.value.size * jnp.sqrt(tree.number(k + 1, x)))
            least = []
            if compact:
                least.append(fenchel_bound(cut.minorant(), C, x, None))
                empty |= (cut.share == 0) & (least[0] > 0)
            if radius is not None:
                slope = jnp.maximum(tree.norm(cut.slope), jnp.finfo(tree.dtype(x)).tiny ** 0.5)
                least += [self._in_ball(cut, C, radius, t) for t in (radius / slope, mean.weight)]
            bounds += [tree.ratio(bound, cut.share, -jnp.inf) for bound in least]
        return functools.reduce(jnp.fmax, bounds), choose_status((empty, Status.INFEASIBLE))

    def _in_ball(self, cut: FeasibleCut, C: Tree, radius: Scalar, t: jax.Array) -> jax.Array:
        """The least of the cut plus (‖u − start‖² − radius²)/2t over C: a bound, for any t > 0."""
        u = C.project(tree.move(self.start, -t, cut.slope))
        way = tree.sub(u, self.start)
        spent, allowed = (tree.ratio(square, 2 * t) for square in (tree.dot(way, way), radius**2))
        size = cut.size + tree.abs_dot(cut.slope, u) + spent + allowed
        bound = cut.offset + tree.dot(cut.slope, u) + spent - allowed
        return jnp.where(t > 0, bound - ROUNDING * tree.eps(u) * size, -jnp.inf)
