"""The table of remembered gradients behind IAG, SAG and SAGA."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree
from jaxcvx.methods.incremental.base import Draw, IncrementalMethod, IncrementalState


class Table(NamedTuple):
    """The last slope seen of each term, the mean of their gradients, and the next batch's slopes."""

    slopes: Tree
    mean: Tree
    upcoming: Tree


def _read(slopes: Tree, index: jax.Array) -> Tree:
    return jax.tree.map(lambda u: u.at[index].get(mode="fill", fill_value=0), slopes)


class TableMethod(IncrementalMethod):
    """The table starts with the gradients at x0. For a loss it holds one number for each row."""

    def direction(self, mean: Tree, change: Tree, batches: int) -> Tree:
        """From the table's mean before a batch, and what the batch changes in it."""
        raise NotImplementedError

    def first_table(self, terms: Function, x: Tree) -> Any:
        return terms.batch(None).slopes(x)

    def begin(self, terms: Function, state: IncrementalState, first: jax.Array) -> Table:
        # The mean is summed afresh for each pass, or its rounding errors would add up for ever.
        mean = tree.scale(1 / terms.n_terms, terms.batch(None).gradient(state.table))
        return Table(state.table, mean, _read(state.table, first))

    def estimate(self, x: Tree, carry: Table, draw: Draw, alpha: jax.Array) -> tuple[Tree, Table]:
        fresh = draw.slopes(x)
        change = draw.share(tree.sub(fresh, carry.upcoming))
        slopes = jax.tree.map(
            lambda old, new: old.at[draw.index].set(new, mode="drop", unique_indices=True),
            carry.slopes,
            fresh,
        )
        # Reading after the write, for the next batch, lets XLA update the table in place. A read
        # before it would make XLA copy the whole table for every batch.
        table = Table(slopes, tree.add(carry.mean, change), _read(slopes, draw.following))
        return self.direction(carry.mean, change, draw.batches), table

    def end(self, carry: Table) -> Any:
        return carry.slopes
