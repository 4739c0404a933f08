"""Views of a finite sum whose rows are sharded, in which every row stays on its device."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import sharding, tree
from jaxcvx.core.capabilities import Batch
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module, map_modules, modules, static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.autodiff import FiniteSum
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.rules.wrapper import Wrapper
from jaxcvx.linear import Dense
from jaxcvx.linear.sharded import RowSharded

_HOLDERS: Any = Loss, FiniteSum


def device_count(f: Function) -> int:
    """Into how many equal runs the rows of a finite sum are sharded; 1 if they are not."""
    holders: list[Any] = [node for node in modules(f) if isinstance(node, _HOLDERS)]
    if len(holders) != 1:
        return 1
    data = holders[0].X if isinstance(holders[0], Loss) else holders[0].args
    if isinstance(data, RowSharded):
        return len(data.counts)
    # Only data that has nothing but a leading axis of rows can be cut up along it.
    by_rows = all(jnp.shape(u)[:1] == (holders[0].n_terms,) for u in jax.tree.leaves(data))
    count = sharding.device_count(data)
    return count if by_rows and not holders[0].n_terms % count else 1


def _in_blocks(data: Any, count: int) -> Any:
    return jax.tree.map(lambda u: u.reshape(count, -1, *u.shape[1:]), data)


def stacked(loss: Loss, count: int) -> Loss:
    """For `vmap`: `count` runs of rows on a leading axis. The loss is the mean of theirs.

    For sharded rows `count` must be the `device_count`.
    """
    rows = loss.n_terms
    if device_count(loss) == 1 and (rows % count or not isinstance(loss.X, Dense)):
        place = jnp.arange(-(-rows // count) * count, dtype=jnp.int32)
        index = jnp.minimum(place, rows - 1)
        weights = (place < rows).astype(loss.y.dtype) * (len(place) / rows)
        loss = loss.on_some_rows(index)
        loss = loss.replace(weights=weights * (1 if loss.weights is None else loss.weights))
    data = loss.row_data | {"X": loss.X.blocks if isinstance(loss.X, RowSharded) else loss.X}
    rest = loss.replace(**dict.fromkeys(data))
    rest = jax.tree.map(lambda u: jnp.broadcast_to(u, (count, *jnp.shape(u))), rest)
    return rest.replace(**_in_blocks(data, count))


def device_axes(loss: Loss) -> tuple[str, ...]:
    """The axes of the mesh along which the runs of `stacked` lie; none if it is not sharded."""
    if device_count(loss) == 1:
        return ()
    if isinstance(loss.X, RowSharded):
        return tuple(jax.tree.leaves(loss.X.axis))
    return sharding.traced_mesh(loss.X).auto_axes


def on_local_rows(f: Function) -> Function:
    """The same finite sum, in a form whose batches move no rows between devices."""
    count = device_count(f)
    return f if count == 1 else LocalRows(f, count)


class LocalRows(Wrapper):
    """Term j is the mean of row j of every device, so a batch's gradient is one all-reduce."""

    devices: int = static()

    @property
    def n_terms(self) -> int:
        return self.function.n_terms // self.devices

    def __call__(self, x: Tree) -> jax.Array:
        return self.function(x)

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        return self.function.value_and_subgradient(x)

    def term_smoothness(self) -> jax.Array | None:
        return self.function.term_smoothness()

    def batch(self, index: jax.Array | None) -> Batch:
        def pick(data: Any) -> Any:
            if isinstance(data, RowSharded):
                return data.local_rows(index)  # type: ignore[arg-type]
            blocks = _in_blocks(data, self.devices)
            return jax.tree.map(lambda u: u[:, index].reshape(-1, *u.shape[2:]), blocks)

        def drawn(holder: Any) -> Function:
            names = ("X", *holder.row_data) if isinstance(holder, Loss) else ("args",)
            return holder.replace(**{name: pick(getattr(holder, name)) for name in names})

        rows = self.function if index is None else map_modules(drawn, self.function, _HOLDERS)
        return _Across(rows.batch(None), self.devices)


class _Across(Module):
    """Rows that lie device by device, seen with the terms first and the devices second."""

    rows: Batch
    devices: int = static()

    def __call__(self, x: Tree) -> jax.Array:
        return self.rows(x)

    @property
    def smoothness(self) -> Any:
        return self.rows.smoothness

    def slopes(self, x: Tree, step_size: Scalar | None = None) -> Tree:
        blocks = _in_blocks(self.rows.slopes(x, step_size), self.devices)
        return jax.tree.map(lambda u: u.swapaxes(0, 1), blocks)

    def gradient(self, slopes: Tree) -> Tree:
        rows = jax.tree.map(lambda u: u.swapaxes(0, 1).reshape(-1, *u.shape[2:]), slopes)
        return tree.scale(1 / self.devices, self.rows.gradient(rows))
