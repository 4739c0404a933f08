"""The parts of a solve or a sweep by which a checkpoint is recognised."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import sharding
from jaxcvx.core.carry import LoopLimits
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family
from jaxcvx.storage.identity import CODE, KIND, VALUES, Identity, checksum, digest, mix, of_parts


def of_solve(call: Call, limits: LoopLimits) -> Identity:
    return of_parts({KIND: "solve", **_parts(call, limits)})


def of_sweep(family: Family, limits: LoopLimits) -> Identity:
    first, grid = family.first, family.grid
    shared = first.with_own(["varies"] * len(first.own()))
    parts = {"grid": (grid.names, grid.values), **_parts(shared, limits), CODE: family.program}
    found = of_parts({KIND: "sweep", **parts})
    paths = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(family.template))
    own = (path for path, varies in zip(paths, first.varying, strict=True) if varies)
    sums = sharding.to_host(_lane_checksums(family))
    return found | {VALUES: {path: digest([u]) for path, u in zip(own, sums, strict=True)}}


def _parts(call: Call, limits: LoopLimits) -> dict[str, Any]:
    steps = int(limits.max_steps)
    return {
        "problem": call.problem,
        "method": call.method if call.named else None,
        "x0": call.x0,
        "tol": float(limits.tol),
        "max_steps": None if steps == call.method.default_max_steps else steps,
        "history": limits.stride if limits.metrics is None else (limits.stride, limits.metrics),
    }


@jax.jit
def _lane_checksums(family: Family) -> list[jax.Array]:
    """Of each leaf that varies, over all lanes, which are built one at a time."""

    def of_lane(lane: jax.Array) -> list[jax.Array]:
        own = family.lanes(lane[None]).own()
        return [mix(checksum(u) + lane.astype(jnp.uint32)) for u in own]

    sums = jax.lax.map(of_lane, jnp.arange(family.grid.size, dtype=jnp.int32))
    return [u.sum(0, dtype=jnp.uint32) for u in sums]
