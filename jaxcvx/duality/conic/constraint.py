"""The constraint of a conic program."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_count
from jaxcvx.core.module import complaint, static
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic.rows import Interval, RowRun, SecondOrder, Semidefinite
from jaxcvx.functions.affine_map import OfAffineMap
from jaxcvx.functions.sets.set import Set, row_sizes


class ConeConstraint(OfAffineMap, Set):
    """b − Ax lies in a product of cones, in the order and the layout that SCS uses.

    First come `zero` rows that vanish and `nonnegative` rows; then one second-order cone for each
    length in `second_order`; then one semidefinite cone for each order in `semidefinite`. A matrix
    is stored as its lower triangle by columns, with the entries off the diagonal times √2.

    >>> disc = cx.ConeConstraint([[0, 0], [-1, 0], [0, -1]], [5, 0, 0], second_order=[3])
    >>> cx.solve(cx.Linear([-3.0, -4.0]) + disc).x.round(3).tolist()
    [3.0, 4.0]
    """

    zero: int = static()
    nonnegative: int = static()
    second_order: tuple[int, ...] = static()
    semidefinite: tuple[int, ...] = static()

    def __init__(
        self,
        A: Any,
        b: Any,
        *,
        zero: int = 0,
        nonnegative: int = 0,
        second_order: Sequence[int] = (),
        semidefinite: Sequence[int] = (),
    ) -> None:
        super().__init__(A, b)
        self.zero = as_count(zero, "zero", least=0)
        self.nonnegative = as_count(nonnegative, "nonnegative", least=0)
        self.second_order = _sizes(second_order, "second_order")
        self.semidefinite = _sizes(semidefinite, "semidefinite")
        rows = self.zero + self.nonnegative + sum(self.second_order) + sum(self._triangles)
        if rows != len(self.b):
            raise ValueError(complaint(f"the cones take {rows} rows, but A has {len(self.b)}."))

    @property
    def _triangles(self) -> list[int]:
        return [order * (order + 1) // 2 for order in self.semidefinite]

    def runs(self) -> list[RowRun]:
        """The cones as functions of Ax. Equal neighbours form one run."""
        start, runs = self.zero + self.nonnegative, list[RowRun]()
        if start:
            upper = self.b[:start]
            lower = jnp.where(jnp.arange(start) < self.zero, upper, -jnp.inf)
            runs.append(Interval(lower, upper, equalities=self.zero > 0))
        for kind, sizes in (SecondOrder, self.second_order), (Semidefinite, self._triangles):
            for size, equal in itertools.groupby(sizes):
                end = start + size * len(list(equal))
                runs.append(kind(self.b[start:end].reshape(-1, size)))
                start = end
        return runs

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        image, terms, start = self.A.matvec(x), row_sizes(self.A, x), 0
        excesses, shares = [image[:0]], [image[:0]]
        for run in self.runs():
            z, size = (u[start : start + run.size] for u in (image, terms))
            misfit, start = run.misfit(z, jnp.zeros_like(z), z), start + run.size
            excesses.append(misfit.excess)
            shares.append(tree.ratio(misfit.excess, run.pool(size) + misfit.side))
        return tree.max_abs(excesses), tree.max_abs(shares)


def _sizes(sizes: Any, name: str) -> tuple[int, ...]:
    if not hasattr(sizes, "__iter__") or isinstance(sizes, str):
        raise TypeError(complaint(f"{name} must list the size of each cone, got {sizes!r}."))
    return tuple(as_count(size, f"each size in {name}") for size in sizes)
