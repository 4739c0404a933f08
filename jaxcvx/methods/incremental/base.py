"""One pass over a finite sum. A method's `step` only says what it does with each batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.capabilities import Batch
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module, complaint, static
from jaxcvx.core.tree import Scalar, Tree, Vector
from jaxcvx.duality.split import FiniteParts, finite_sum_plus_prox
from jaxcvx.functions.losses.local_rows import on_local_rows
from jaxcvx.linear.krylov import largest_eigenvalue
from jaxcvx.linear.operator import along_rows
from jaxcvx.methods.incremental import batches
from jaxcvx.steps.fixed import as_rule
from jaxcvx.steps.rule import Iterate, StepRule

SAMPLE = 1024
"""The curvature of the whole sum is estimated from this many terms."""


class Draw(NamedTuple):
    """One batch of a pass, with the step size that it is to take."""

    parts: FiniteParts
    terms: Batch
    rows: jax.Array
    """The indices of its terms. An index beyond the last term is padding."""
    following: jax.Array
    """The indices of the next batch."""
    number: jax.Array
    """The place of the batch in the pass, counted from 0."""
    batches: int
    """The number of batches in the pass."""
    step_size: jax.Array

    @property
    def real(self) -> jax.Array:
        """Which of the rows are not padding."""
        return self.rows < self.parts.terms.n_terms

    def slopes(self, x: Vector, step_size: Scalar | None = None) -> Tree:
        """What `Batch.slopes` gives, and 0 for the padding."""
        slopes = self.terms.slopes(x.tree, step_size)
        return jax.tree.map(lambda u: jnp.where(along_rows(self.real, u), u, 0), slopes)

    def share(self, slopes: Tree) -> Vector:
        """What `slopes` contribute to the gradient of the mean of all the terms."""
        return 1 / self.parts.terms.n_terms * Vector(self.terms.gradient(slopes))

    def difference(self, x: Vector, other: Vector) -> Vector:
        """The mean over the batch of ∇fᵢ(x) − ∇fᵢ(other)."""
        return self.batches * self.share(tree.sub(self.slopes(x), self.slopes(other)))

    def rest(self, x: Vector) -> Vector:
        """The gradient of the terms that are neither in the finite sum nor in the prox."""
        return Vector(self.parts.rest.subgradient(x.tree))

    def prox(self, x: Vector, step_size: Scalar) -> Vector:
        return Vector(self.parts.whole.g.prox(x.tree, step_size))


Update = Callable[[Vector, Any, Draw], tuple[Vector, Any]]
"""An update maps (x, carry, batch) to the next (x, carry)."""


class IncrementalState(Module):
    x: Tree
    step_size: jax.Array
    k: jax.Array
    memory: Any
    table: Any
    ceiling: jax.Array | None
    """If the default step rests on an estimate of 𝓛, a pass that ends far above this is undone."""
    evaluations: jax.Array
    """The number of passes over the data."""


class FromSmoothness(StepRule):
    """A method's default step. Its memory is 1/𝓛, for the smoothness 𝓛 of a batch."""


class IncrementalMethod(Method):
    """`batch_size` defaults to 64, or less for under 4,096 terms; lanes with one `seed` share rows."""

    batch_size: int | None = static()

    check_every = 1
    default_max_steps = 1000
    patience = 20
    needs_smooth = True
    passes_per_step = 1
    per_update = False

    def __init__(self, step_size: Any, batch_size: int | None, order: str, seed: Any) -> None:
        self.step_size = as_rule(step_size, FromSmoothness())
        self.batch_size = None if batch_size is None else arrays.as_count(batch_size, "batch_size")
        self.order = arrays.as_choice(order, "order", batches.ORDERS)
        self.seed = arrays.as_seed(seed)

    def _count_updates(self, per_update: bool) -> None:
        """Check and store the option `per_update`."""
        self.per_update = arrays.as_flag(per_update, "per_update")
        if self.per_update and isinstance(self.step_size, FromSmoothness):
            raise ValueError(complaint("per_update=True needs a step_size, such as a schedule."))

    def default_step(self, k: jax.Array, batches: int) -> Scalar:
        """The default step of pass k, in units of 1/𝓛."""
        raise NotImplementedError

    def first_table(self, terms: Function, x: Tree) -> Any:
        """What the method remembers between passes."""
        return ()

    def begin(self, terms: Function, state: IncrementalState, first: jax.Array) -> Any:
        """What is carried through a pass whose first batch is `first`."""
        return state.table

    def end(self, carry: Any) -> Any:
        """The table to keep after the pass."""
        return carry

    def parts(self, problem: Function) -> FiniteParts:
        parts = finite_sum_plus_prox(problem, self.name, smooth=self.needs_smooth)
        return parts._replace(terms=on_local_rows(parts.terms))

    def _size(self, terms: Function) -> int:
        return min(self.batch_size or batches.default_size(terms.n_terms), terms.n_terms)

    def _averaged(self, terms: Function) -> int:
        """The batch size that the default step assumes when it averages the terms' curvature."""
        return self._size(terms)

    def _rule(self, parts: FiniteParts) -> StepRule:
        return self.step_size

    def _iterate(self, parts: FiniteParts, k: jax.Array, x: Tree) -> Iterate:
        # Most rules read only k, and the compiler then drops this pass over the data.
        f, g, constant = parts.whole
        value, gradient = f.value_and_subgradient(x)
        return Iterate(k, x, value + g.cost(x), gradient, constant)

    def init(self, problem: Function, x0: Tree) -> IncrementalState:
        parts = self.parts(problem)
        x, rule, ceiling = parts.whole.feasible(x0), self._rule(parts), None
        at = self._iterate(parts, jnp.int32(1), x)
        if isinstance(rule, FromSmoothness):
            smoothness, known = _batch_smoothness(parts, x, self._averaged(parts.terms))
            memory = tree.ratio(1, lax.stop_gradient(tree.number(smoothness, x)), 1)
            ceiling = None if known else at.value
        else:
            memory = rule.init(parts.whole.f, at)
            if rule.upcoming(memory) is not None:
                raise TypeError(f"{self.name} sees one batch at a time, so it has no line search.")
        return IncrementalState(
            x=x,
            step_size=tree.number(0, x),
            k=at.k,
            memory=memory,
            table=self.first_table(parts.terms, x),
            ceiling=ceiling,
            evaluations=at.k - 1,
        )

    def _propose(self, parts: FiniteParts, state: IncrementalState, count: int) -> Any:
        rule = self._rule(parts)
        if isinstance(rule, FromSmoothness):
            factor = self.default_step(tree.number(state.k, state.x), count)
            return factor * state.memory, state.memory
        return rule.propose(state.memory, self._iterate(parts, state.k, state.x))

    def _key(self, state: IncrementalState) -> jax.Array:
        """The source of the randomness of this pass."""
        return jax.random.fold_in(arrays.as_key(self.seed), state.k)

    def _pass(self, problem: Function, state: IncrementalState, update: Update) -> IncrementalState:
        """The state after `update` has been applied to each batch in turn."""
        parts = self.parts(problem)
        terms = parts.terms
        order = batches.draw(self._key(state), terms.n_terms, self._size(terms), self.order)
        count, alpha, memory = len(order), state.step_size, state.memory
        if not self.per_update:
            alpha, memory = self._propose(parts, state, count)

        def visit(carried: Any, batch: Any) -> Any:
            (x, carry, size, memory), (rows, following, number) = carried, batch
            if self.per_update:
                at = self._iterate(parts, (state.k - 1) * count + number + 1, x.tree)
                size, memory = self.step_size.propose(memory, at)
            drawn = terms.batch(jnp.minimum(rows, terms.n_terms - 1))
            draw = Draw(parts, drawn, rows, following, number, count, size)
            return (*update(x, carry, draw), size, memory), None

        first = Vector(state.x), self.begin(terms, state, order[0]), alpha, memory
        listed = order, jnp.roll(order, -1, axis=0), jnp.arange(count, dtype=jnp.int32)
        (x, carry, alpha, memory), _ = lax.scan(visit, first, listed)
        passes = state.evaluations + self.passes_per_step
        new = state.replace(
            x=x.tree,
            step_size=tree.number(alpha, state.x),
            k=state.k + 1,
            memory=memory,
            table=self.end(carry),
            evaluations=passes,
        )
        if state.ceiling is None:
            return new
        value = self._iterate(parts, new.k, new.x).value
        undone = state.replace(k=new.k, memory=memory / 2, evaluations=passes)
        return tree.where(value <= state.ceiling + abs(state.ceiling) / 2, new, undone)


def _batch_smoothness(parts: FiniteParts, x: Tree, size: int) -> tuple[Scalar, bool]:
    """𝓛 = min(L + L_max/size, L_max), and whether it rests on declared constants.

    Gazagnadou, Gower and Salmon, Optimal Mini-Batch and Step Sizes for SAGA (2019).
    """
    terms, rest, _ = parts
    count = min(terms.n_terms, SAMPLE)
    index = jnp.asarray(np.arange(count) * terms.n_terms // count, jnp.int32)
    sample = terms.batch(index)

    def curvature(f: Any, steps: int = 12) -> jax.Array:
        return largest_eigenvalue(jax.linearize(jax.grad(f), x)[1], x, steps)

    worst, others = terms.term_smoothness(), rest.smoothness
    known = worst is not None and others is not None
    if worst is None:
        few = index[:: -(-count // 128), None]
        worst = jnp.max(jax.vmap(lambda i: curvature(terms.batch(i).__call__, 4))(few))
    if others is None:
        others = curvature(rest.__call__)
    if size > 1:
        whole = sample.smoothness
        whole = curvature(sample.__call__) if whole is None else whole
        worst = jnp.minimum(worst, worst / size + whole)
    return worst + others, known
