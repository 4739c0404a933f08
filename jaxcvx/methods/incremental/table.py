"""The table of remembered gradients behind IAG, SAG and SAGA."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Tree, Vector
from jaxcvx.methods.incremental.base import Draw, IncrementalMethod, IncrementalState

RENEWAL = 8
"""The table's mean is summed afresh after this many passes, so that rounding cannot add up."""


class GradientTable(NamedTuple):
    """The last slope seen of each term, the mean of their gradients, and the next batch's slopes."""

    slopes: Tree
    mean: Vector
    upcoming: Tree
    written: jax.Array
    """The entries written during this pass, as a share of all."""

    def refreshed(self, draw: Draw, x: Vector) -> tuple[GradientTable, Vector]:
        """The table with the batch's gradients at x in it, and how much that changes its mean."""
        fresh = draw.slopes(x)
        change = draw.share(tree.sub(fresh, self.upcoming))
        slopes = jax.tree.map(
            lambda old, new: old.at[draw.rows].set(new, mode="drop", unique_indices=True),
            self.slopes,
            fresh,
        )
        # Reading after the write, for the next batch, lets XLA update the table in place. A read
        # before it would make XLA copy the whole table for every batch.
        upcoming = _read(slopes, draw.following)
        written = self.written + tree.number(jnp.sum(draw.real), x) / draw.parts.terms.n_terms
        return GradientTable(slopes, self.mean + change, upcoming, written), change


def _read(slopes: Tree, index: jax.Array) -> Tree:
    return jax.tree.map(lambda u: u.at[index].get(mode="fill", fill_value=0), slopes)


def _mean(terms: Function, slopes: Tree) -> Tree:
    return tree.scale(1 / terms.n_terms, terms.batch(None).gradient(slopes))


class TableMethod(IncrementalMethod):
    """The table starts with the gradients at x0. For a loss it holds one number for each row."""

    def __init__(self, step_size: Any, batch_size: int | None, order: str, seed: Any) -> None:
        super().__init__(step_size, batch_size, order, seed)

    def first_table(self, terms: Function, x: Tree) -> Any:
        slopes = terms.batch(None).slopes(x)
        return slopes, _mean(terms, slopes)

    def begin(self, terms: Function, state: IncrementalState, first: jax.Array) -> GradientTable:
        slopes, kept = state.table
        due = any_lane(state.k % RENEWAL == 0)
        mean = lax.cond(due, lambda: _mean(terms, slopes), lambda: kept)
        return GradientTable(slopes, Vector(mean), _read(slopes, first), tree.number(0, mean))

    def end(self, carry: GradientTable) -> Any:
        return carry.slopes, carry.mean.tree
