"""Branch and bound on Lagrangian bounds, with the open nodes bounded in batches."""

from __future__ import annotations

import heapq
import itertools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module, is_valid
from jaxcvx.core.solution import ConvergenceWarning, Solution, Status
from jaxcvx.core.tree import Tree
from jaxcvx.engine.call import DEFAULT_TOL, Call
from jaxcvx.engine.solve import solve
from jaxcvx.methods.polyhedral.bundle import Bundle

NODE_CAPACITY = 24
"""The default bundle keeps this many cuts. A node starts near its solution, so few are quicker."""
ROOT_EFFORT = 10
"""The root starts cold, and gets this many times the steps of another node."""


class Branch(NamedTuple):
    """What a node yields once it has been bounded.

    - `children`: nodes stacked along a first axis of fixed length, and `open`: which of them count.
      Between them they hold every solution of the node that is cheaper than `cost`.
    - `point`, `cost`: any solution of the whole problem; an infinite cost for none.
    """

    children: Tree
    open: jax.Array
    point: Tree
    cost: jax.Array


class SearchTree(Module):
    """A discrete minimisation for `branch_and_bound`. Subclass it, with the data as fields.

    A node is a pytree of arrays with fixed shapes. `relax` and `branch` run under `jit` and `vmap`.
    """

    def root(self) -> Tree:
        """The node that holds every solution."""
        raise NotImplementedError(f"{type(self).__name__} must define root().")

    def relax(self, node: Tree) -> Function:
        """A negated dual: minus its value, anywhere, is at most the cost of the node's solutions."""
        raise NotImplementedError(f"{type(self).__name__} must define relax(node).")

    def branch(self, node: Tree, multipliers: Tree) -> Branch:
        """Split the node, given the best multipliers that were found for it."""
        raise NotImplementedError(f"{type(self).__name__} must define branch(node, multipliers).")

    def granularity(self) -> float:
        """A number of which every solution's cost is a multiple, or 0. It lets bounds round up."""
        return 0.0


class _Bounded(NamedTuple):
    bound: jax.Array
    multipliers: Tree
    evaluations: jax.Array
    valid: jax.Array
    branch: Branch


@jax.jit
def _bound_nodes(
    search: SearchTree, method: Method, nodes: Tree, starts: Tree, steps: jax.Array
) -> _Bounded:
    def bound(node: Tree, start: Tree) -> _Bounded:
        dual = search.relax(node)
        sol = solve(dual, method, start, max_steps=steps)
        size = arrays.cast(dual, tree.dtype(sol.x)).evaluate(sol.x).minorant.size
        proved = -sol.value - 8 * tree.eps(sol.x) * size
        proved = jnp.where((sol.violation > 0) | jnp.isnan(proved), -jnp.inf, proved)
        return _Bounded(proved, sol.x, sol.evaluations, is_valid(dual), search.branch(node, sol.x))

    return jax.vmap(bound)(nodes, starts)


def branch_and_bound(
    search: SearchTree,
    method: Method | None = None,
    x0: Any = None,
    *,
    tol: Any = None,
    max_nodes: int = 100_000,
    node_steps: int = 30,
    batch_size: int = 8,
) -> Solution:
    """Find the cheapest solution in a `SearchTree`, and prove it. It cannot be traced.

    The `batch_size` open nodes with the least bounds are bounded in one `vmap`, each by `node_steps`
    steps of `method` (a small `Bundle`) from its parent's multipliers, and the root from `x0`. The
    search ends when the relative gap is within `tol`, which by default is 0 if the costs have a
    granularity and that of `solve` otherwise.

    In the `Solution`, `x` and `value` are the best solution and its cost, `lower_bound` holds also
    when `max_nodes` cuts the search short, `steps` counts nodes, `evaluations` oracle calls, and
    `dual` is the root's multipliers. If no solution exists the status is `INFEASIBLE`.

    Bertsekas, Nonlinear Programming, §6.5.2.
    """
    if not isinstance(search, SearchTree):
        raise TypeError(f"search must be a cx.problems.SearchTree, got {type(search).__name__}.")
    if arrays.is_traced((search, method, x0, tol)):
        raise TypeError(
            "branch_and_bound keeps its open nodes on the host, so it cannot be traced."
        )
    max_nodes, node_steps = map(
        arrays.as_count, (max_nodes, node_steps), ("max_nodes", "node_steps")
    )
    batch_size = arrays.as_count(batch_size, "batch_size")
    method = Bundle(capacity=NODE_CAPACITY) if method is None else method
    root, unit = search.root(), float(search.granularity())
    start = Call.of(search.relax(root), method, x0).x0
    dtype = tree.dtype(start)
    default_tol = 0.0 if unit else DEFAULT_TOL[dtype.itemsize]
    frontier = _Frontier(default_tol if tol is None else arrays.as_number(tol, "tol"), unit)
    frontier.add(-np.inf, (root, start))

    nodes, evaluations, first = 0, 0, None
    while nodes < max_nodes and (batch := frontier.take(min(batch_size, max_nodes - nodes))):
        # Every batch has one size, so that one program serves the whole search.
        lanes = [entry for _, entry in batch] + [batch[0][1]] * (batch_size - len(batch))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *lanes)
        steps = np.int32(node_steps * (1 if nodes else ROOT_EFFORT))
        results = jax.device_get(_bound_nodes(search, method, *stacked, steps))
        if not results.valid.all():
            raise ValueError(f"{type(search).__name__}.relax built a problem from invalid numbers.")
        for k, (inherited, _) in enumerate(batch):
            found = _item(results, k)
            first = first or found
            frontier.expand(max(inherited, float(found.bound)), found)
            nodes, evaluations = nodes + 1, evaluations + int(found.evaluations)
    assert first is not None
    return frontier.solution(first, nodes, evaluations, dtype)


def _item(stack: Tree, k: int) -> Any:
    # A copy, or each open node would keep its whole batch alive.
    return jax.tree.map(lambda leaf: np.array(leaf[k]), stack)


class _Frontier:
    """The open nodes by their bounds, the best solution, and the least bound of what was pruned."""

    def __init__(self, tol: float, unit: float) -> None:
        self.tol, self.unit = tol, unit
        self.heap: list[tuple[float, int, Any]] = []
        self.order = itertools.count()
        self.point: Tree = None
        self.cost = self.pruned = np.inf

    def _rounded(self, bound: float) -> float:
        return float(np.ceil(bound / self.unit) * self.unit) if self.unit else bound

    def _closes(self, bound: float) -> bool:
        bound = self._rounded(bound)
        slack = self.tol * abs(self.cost) if self.cost < np.inf else 0
        if closes := bound >= self.cost - slack:
            self.pruned = min(self.pruned, bound)
        return closes

    def add(self, bound: float, entry: Any) -> None:
        # Among equal bounds the newest goes first, which dives towards a solution.
        heapq.heappush(self.heap, (bound, -next(self.order), entry))

    def take(self, count: int) -> list[tuple[float, Any]]:
        batch: list[tuple[float, Any]] = []
        while self.heap and len(batch) < count:
            bound, _, entry = heapq.heappop(self.heap)
            if not self._closes(bound):
                batch.append((bound, entry))
        return batch

    def expand(self, bound: float, found: _Bounded) -> None:
        children, live, point, cost = found.branch
        if cost < self.cost:
            self.point, self.cost = point, float(cost)
        if live.any() and not self._closes(bound):
            for k in np.flatnonzero(live).tolist():
                self.add(bound, (_item(children, k), found.multipliers))

    def solution(self, root: _Bounded, nodes: int, evaluations: int, dtype: Any) -> Solution:
        left = [self._rounded(bound) for bound, _ in self.take(1)]
        bound = min(self.cost, self.pruned, *left)
        finished = Status.CONVERGED if self.cost < np.inf else Status.INFEASIBLE
        status = Status.MAX_STEPS if left else finished
        if status != Status.CONVERGED:
            cause = f"the optimum lies in [{bound:.10g}, {self.cost:.10g}]; raise max_nodes"
            cause = cause if left else status.message
            message = f"The search stopped after {nodes} nodes. {status.name}: {cause}."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        gap = self.cost - bound if self.cost < np.inf else np.inf
        numbers = {"value": self.cost, "lower_bound": bound, "gap": gap, "residual": np.inf}
        numbers["violation"] = 0 if self.cost < np.inf else np.inf
        counts = {"steps": nodes, "evaluations": min(evaluations, 2**31 - 1), "status": int(status)}
        fields: dict[str, Any] = {name: jnp.asarray(u, dtype) for name, u in numbers.items()}
        fields |= {name: jnp.asarray(count, jnp.int32) for name, count in counts.items()}
        return Solution(
            x=jax.tree.map(jnp.asarray, root.branch.point if self.point is None else self.point),
            **fields,
            converged=jnp.asarray(status == Status.CONVERGED),
            certified=jnp.asarray(status == Status.CONVERGED),
            dual=jax.tree.map(jnp.asarray, root.multipliers),
        )
