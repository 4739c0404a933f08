"""Convex network flow: a monotropic program, and its dual in the prices of the nodes."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint, require
from jaxcvx.functions.penalties.entrywise import SquaredL2
from jaxcvx.functions.polynomial import Linear
from jaxcvx.functions.sets.affine import Affine
from jaxcvx.functions.sets.box import Box
from jaxcvx.problems.relaxation import Relaxation, Relaxed


def as_arcs(tails: Any, heads: Any, nodes: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Both ends of each arc, checked."""
    if arrays.is_traced((tails, heads)):
        raise TypeError(complaint("tails and heads shape the program, so they cannot be traced."))
    ends = {"tails": arrays.numeric(tails, "tails"), "heads": arrays.numeric(heads, "heads")}
    for name, end in ends.items():
        if end.ndim != 1 or not end.size or end.shape != ends["tails"].shape:
            raise ValueError(
                complaint(f"{name} needs one node for each arc, got shape {end.shape}.")
            )
        if not ((end >= 0) & (end < (nodes or 2**31)) & (end == np.floor(end))).all():
            last = "" if nodes is None else f" to {nodes - 1}"
            raise ValueError(complaint(f"{name} must hold nodes, numbered from 0{last}."))
    return ends["tails"].astype(np.int32), ends["heads"].astype(np.int32)


def per_arc(value: Any, name: str, arcs: int, **options: Any) -> jax.Array:
    """One number for each arc, from that or from one for all."""
    array = arrays.as_array(value, name, **options)
    if array.shape not in ((), (arcs,)):
        raise ValueError(complaint(f"{name} has shape {array.shape}, but there are {arcs} arcs."))
    with jax.ensure_compile_time_eval():
        return jnp.broadcast_to(array, (arcs,))


class NodePrices(Relaxation):
    """Conservation is priced, so each arc minimises its own cost between its bounds."""

    def __init__(
        self,
        tails: Any,
        heads: Any,
        supply: Any,
        cost: Any,
        lower: Any,
        upper: Any,
        curvature: Any,
        finite: bool = False,
    ) -> None:
        self.dtype = arrays.declared_dtype(cost) or arrays.declared_dtype(supply)
        self.supply = arrays.as_array(supply, "supply", shape=(None,))
        self.tails, self.heads = map(arrays.on_device, as_arcs(tails, heads, len(self.supply)))
        arcs = len(self.tails)
        self.unit_cost, self.curvature = (
            per_arc(cost, "cost", arcs),
            per_arc(curvature, "curvature", arcs),
        )
        self.lower = per_arc(lower, "lower", arcs, finite=False)
        self.upper = per_arc(upper, "upper", arcs, finite=False)
        require(lambda q: q >= 0, self.curvature, message="curvature must be non-negative.")
        require(lambda a, b: a <= b, self.lower, self.upper, message="lower exceeds upper.")
        require(
            lambda s: abs(s.sum()) <= 64 * tree.eps(self.supply) * abs(s).sum(),
            self.supply,
            message="supply must add up to 0; a demand is a negative supply.",
        )
        if finite:
            require(
                lambda q, a, b: (q > 0) | ((a > -np.inf) & (b < np.inf)),
                *(self.curvature, self.lower, self.upper),
                message="an arc with no curvature needs a finite lower and upper, or the dual is "
                "infinite; the total supply bounds every flow when no cycle has a negative cost.",
            )
        self.smooth = not arrays.is_traced(self.curvature) and bool(np.min(self.curvature) > 0)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.supply.shape

    def minimise(self, x: jax.Array) -> Relaxed:
        tension = x[self.heads] - x[self.tails] - self.unit_cost
        extreme = jnp.where(tension == 0, 0, jnp.copysign(jnp.inf, tension))
        flow = jnp.clip(tree.ratio(tension, self.curvature, extreme), self.lower, self.upper)
        residual = (-self.supply).at[self.tails].add(flow).at[self.heads].add(-flow)
        return Relaxed.of(x, flow, (self.unit_cost + self.curvature / 2 * flow) * flow, residual)


def network_flow(
    tails: Any,
    heads: Any,
    supply: Any,
    cost: Any,
    lower: Any = 0.0,
    upper: Any = np.inf,
    *,
    curvature: Any = None,
) -> Function:
    """The cheapest flow x, one entry for each arc, that carries `supply` between the bounds.

    At each node, the flow out less the flow in equals its supply. `cost` is a price for each unit
    on each arc, or any convex `Function` of x. `curvature` adds curvature/2·x² on each arc. The sum
    is a cost, a `Box` and an `Affine` set, which suits `PolyhedralApproximation` and the methods for
    constraints.

    >>> flow = cx.problems.network_flow([0, 0], [1, 1], [3, -3], [1, 2], upper=2)
    >>> float(flow([2, 1])), float(flow([3, 0]))
    (4.0, inf)

    Bertsekas, Nonlinear Programming, §§3.8 and 6.4.3.
    """
    given = isinstance(cost, Function)
    arcs = NodePrices(
        tails,
        heads,
        supply,
        0 if given else cost,
        lower,
        upper,
        0 if curvature is None else curvature,
    )
    count = len(arcs.tails)
    dtype = (cost.dtype if given else None) or arcs.dtype or arrays.default_dtype()
    ends = np.concatenate([arcs.tails, arcs.heads]), np.tile(np.arange(count), 2)
    signs = np.repeat(np.array([1, -1], dtype), count)
    incidence = scipy.sparse.csr_array((signs, ends), shape=(len(arcs.supply), count))
    total = cost if given else Linear(arrays.on_device(arcs.unit_cost, dtype))
    total = total if curvature is None else total + SquaredL2(arcs.curvature)
    problem = total + Box(arcs.lower, arcs.upper) + Affine(incidence, arcs.supply)
    return problem.with_checks_of(arcs)


def network_flow_dual(
    tails: Any,
    heads: Any,
    supply: Any,
    cost: Any,
    lower: Any = 0.0,
    upper: Any = np.inf,
    *,
    curvature: Any = 0.0,
) -> Function:
    """The negated dual of `network_flow` with linear or quadratic costs: one price for each node.

    With a positive curvature on every arc it is smooth, any gradient method performs dual ascent,
    and `f.relaxed(x).point` is the flow. An arc without curvature needs finite bounds.

    >>> f = cx.problems.network_flow_dual([0, 0], [1, 1], [3, -3], [1, 2], curvature=1)
    >>> f.relaxed(cx.solve(f, cx.LBFGS()).x).point.round(3).tolist()
    [2.0, 1.0]

    Bertsekas, Nonlinear Programming, §7.2.2.
    """
    return NodePrices(tails, heads, supply, cost, lower, upper, curvature, finite=True)
