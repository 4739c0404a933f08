"""From a sum of functions to the standard form, and from its multipliers back to the terms."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.centring import shift_intercept
from jaxcvx.duality.conic.blocks import Blocks
from jaxcvx.duality.conic.operators import Congruence, Identity, RowScaled, diagonal_matrix
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.rows import Interval, Layout, Opaque, RowRun
from jaxcvx.functions.rules.sum import sum_of
from jaxcvx.linear import Operator

Reader = Callable[[jax.Array, jax.Array], Tree]
"""Picks a term's multiplier out of those of the rows and of the variables."""


class Argument(NamedTuple):
    """What a function is applied to: the pytree with this layout and the entries `matrix`·v."""

    matrix: Blocks
    layout: Layout

    @property
    def size(self) -> int:
        return self.layout.size


class Lowering:
    """Collects the parts of a `ConicProgram`. It lives only while a method is traced.

    With `proxes`, a function that has a prox may stay as it is; without, all must be conic.
    """

    def __init__(self, x: Tree, proxes: bool, means: jax.Array | None = None) -> None:
        self.layout, self.dtype, self.proxes = Layout.of(x), tree.dtype(x), proxes
        self.width, self.means = self.layout.size, means
        self.point = tree.flat(shift_intercept(x, means, 1))
        self.x = Argument(Blocks.at(Identity(self.width)), self.layout)
        self.offset, self.modulus = tree.number(0, x), None
        self.g: Opaque | None = None
        self.smooth: list[Function] = []
        self.readers: list[Reader] = []
        self.slopes: list[Callable[[jax.Array], jax.Array]] = []
        """For each loss whose rows are rows of A: how to get their slopes from y."""
        self._vectors: dict[str, list[tuple[int, jax.Array]]] = {}
        self._curvature: list[Blocks] = []
        self._matrices: list[Blocks] = []
        self._runs: list[RowRun] = []

    def full(self, value: Any, shape: Any) -> jax.Array:
        """`value`, broadcast to a shape and flattened."""
        return jnp.broadcast_to(jnp.asarray(value, self.dtype), shape).ravel()

    def variables(self, count: int) -> int:
        """Add auxiliary variables, and say where they start."""
        self.width += count
        return self.width - count

    def rows(self, matrix: Blocks, *runs: RowRun) -> Callable[..., jax.Array]:
        """Add rows. The result picks their multipliers."""
        start = sum(part.shape[0] for part in self._matrices)
        self._matrices.append(matrix)
        self._runs += [run for run in runs if run.size]
        return lambda y, w=None: y[start : start + matrix.shape[0]]

    def at_most(self, matrix: Blocks, upper: Any) -> Callable[..., jax.Array]:
        """Add matrix·v ≤ upper."""
        lower, upper = (self.full(bound, matrix.shape[0]) for bound in (-jnp.inf, upper))
        return self.rows(matrix, Interval(lower, upper, equalities=False))

    def equal(self, matrix: Blocks, value: Any) -> Callable[..., jax.Array]:
        """Add matrix·v = value."""
        value = self.full(value, matrix.shape[0])
        return self.rows(matrix, Interval(value, value))

    def linear(self, matrix: Blocks, c: jax.Array) -> None:
        """Add ⟨c, matrix·v⟩."""
        self._vectors.setdefault("q", []).append((0, matrix.rmatvec(c)))

    def quadratic(self, matrix: Blocks, inner: Any, factor: Scalar = None) -> None:
        """Add ½uᵀ·inner·u with u = matrix·v. `inner` is a diagonal, or an operator times `factor`."""
        if isinstance(inner, Operator) and factor is not None:
            inner = RowScaled(factor, inner)
        if (start := matrix.start) is None:
            inner = inner if isinstance(inner, Operator) else diagonal_matrix(inner)
            self._curvature.append(Blocks.at(Congruence(matrix, inner)))
        elif isinstance(inner, Operator):
            self._curvature.append(Blocks.at(inner, start, start))
        else:
            self._vectors.setdefault("ridge", []).append((start, inner))

    def absolute(self, matrix: Blocks, weights: jax.Array) -> None:
        """Add Σ weightsᵢ·|uᵢ| with u = matrix·v."""
        if matrix.start is not None and self.g is None:
            self._vectors.setdefault("l1", []).append((matrix.start, weights))
        else:
            zero = jnp.zeros_like(weights)
            self.rows(matrix, Interval(zero, zero, weights, weights, equalities=False))

    def between(self, matrix: Blocks, lower: jax.Array, upper: jax.Array) -> Reader:
        """Add lower ≤ matrix·v ≤ upper. The first such bounds on x itself need no rows."""
        if (start := matrix.start) is None or self.g is not None or "lower" in self._vectors:
            return self.rows(matrix, Interval(lower, upper))
        self._vectors.update(lower=[(start, lower)], upper=[(start, upper)])
        return lambda y, w: w[start : start + len(lower)]

    def program(self) -> ConicProgram:
        def total(name: str, fill: float = 0) -> jax.Array | None:
            parts = [
                jnp.pad(part, (start, self.width - start - len(part)), constant_values=fill)
                for start, part in self._vectors.get(name, [])
            ]
            return tree.total(parts) if parts else None

        runs: list[RowRun] = []
        for linear, group in itertools.groupby(self._runs, lambda run: isinstance(run, Interval)):
            alike = list(group)
            runs += [Interval.join(alike)] if linear else alike  # type: ignore[arg-type]
        q, square = total("q"), Blocks((), (), (self.width, self.width))
        return ConicProgram(
            q=self.full(0, self.width) if q is None else q,
            offset=self.offset,
            P=sum(self._curvature, square) if self._curvature else None,
            ridge=total("ridge"),
            modulus=self.modulus if self.width == self.layout.size else None,
            f=sum_of(self.smooth) if self.smooth else None,
            lower=total("lower", -jnp.inf),
            upper=total("upper", jnp.inf),
            l1=total("l1"),
            g=self.g,
            A=Blocks.stack(self._matrices, self.width),
            runs=tuple(runs),
            means=self.means,
            layout=self.layout,
        )

    def duals(self, y: jax.Array, w: jax.Array) -> tuple[Tree, ...]:
        """One multiplier for each set in the sum. `w` holds those of the variables' constraint."""
        return tuple(read(y, w) for read in self.readers)

    def multipliers(self, duals: Any) -> tuple[jax.Array, jax.Array]:
        """The y and w that `duals` came from, with 0 in the rows of terms that are not sets."""
        y = self.full(0, sum(part.shape[0] for part in self._matrices))
        wanted, back = jax.vjp(self.duals, y, self.full(0, self.width))
        shapes = [jax.tree.map(jnp.shape, entry) for entry in wanted]
        if [jax.tree.map(jnp.shape, entry) for entry in duals] != shapes:
            raise ValueError(f"dual needs one entry for each constraint term, of shapes {shapes}.")
        return back(tuple(duals))
