"""The same problem with the means taken off the columns of its loss, and into the intercept.

A column that is nearly constant is nearly parallel to the intercept, which no scaling repairs.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core.module import map_modules
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.rules.sum import Sum
from jaxcvx.linear.shifted import ShiftedColumns


def _loss(problem: Sum) -> Any:
    users = [term for term in problem.terms if term.on_coefficients() is None]
    return ((len(users) == 1 and users[0].as_loss()) or (1, None))[1]


def column_means(problem: Sum, copied: bool = False) -> jax.Array | None:
    """Those to take off, if only the loss sees the intercept. With `copied`, only for a dense X."""
    loss = _loss(problem)
    if loss is None or not (loss.intercept and loss.X.resident):
        return None
    if (squares := loss.X.squared_norms(0)) is None:
        return None
    means = loss.X.rmatvec(jnp.full(loss.n_terms, 1 / loss.n_terms, squares.dtype))
    # A mean that is due to an outlier would only make the other entries large.
    means = jax.lax.stop_gradient(jnp.where(2 * means**2 >= squares / loss.n_terms, means, 0))
    return None if copied and loss.X.centred(means) is None else means


def centred(problem: Sum, means: jax.Array | None) -> Sum:
    """The problem as a function of `shift_intercept(x, means, 1)`."""
    if means is None:
        return problem

    def shifted(loss: Loss) -> Loss:
        return loss.replace(X=loss.X.centred(means) or ShiftedColumns(loss.X, means))

    terms = (t if t.on_coefficients() else map_modules(shifted, t, Loss) for t in problem.terms)
    return problem.replace(terms=tuple(terms))


def shift_intercept(x: Any, means: jax.Array | None, sign: int) -> Any:
    """The point that predicts the same when sign·means is taken off the columns."""
    return x if means is None else (x[0], x[1] + sign * jnp.tensordot(means, x[0], 1))
