"""A grid, and the solves that `build` makes of it."""

from __future__ import annotations

import collections
import functools
import inspect
import itertools
import math
import re
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, programs, sharding
from jaxcvx.core.closure import Closure
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import Lanes
from jaxcvx.core.module import Module, map_modules, static
from jaxcvx.core.tree import Tree
from jaxcvx.engine.call import Call


class Grid(Module):
    """Named axes. Lanes are numbered through their Cartesian product, the last axis fastest."""

    values: tuple[Tree, ...]
    names: tuple[str, ...] = static()
    shape: tuple[int, ...] = static()

    @staticmethod
    def of(grid: Any) -> Grid:
        if not isinstance(grid, Mapping):
            raise TypeError(f"grid must be a dict from names to values, got {type(grid).__name__}.")
        if not grid:
            raise ValueError("grid is empty; give it at least one name with its values.")
        axes = [_axis(name, values) for name, values in grid.items()]
        return Grid(tuple(values for values, _ in axes), tuple(grid), tuple(n for _, n in axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def point(self, lane: Any) -> tuple[Tree, ...]:
        """The value on each axis."""
        strides = [math.prod(self.shape[i + 1 :]) for i in range(len(self.shape))]
        return tuple(
            jax.tree.map(lambda u, i=lane // stride % length: u[i], values)
            for values, stride, length in zip(self.values, strides, self.shape, strict=True)
        )

    def coordinates(self) -> Mapping[str, Any]:
        """Each lane's value on each axis, or its position there if the values are not numbers."""
        positions = np.indices(self.shape, np.int32).reshape(len(self.shape), -1)
        # Unlike a dict, this keeps its order as a pytree.
        found = collections.OrderedDict[str, Any]()
        for name, values, index in zip(self.names, self.values, positions, strict=True):
            if getattr(values, "ndim", 0) == 1 and jnp.issubdtype(values.dtype, jnp.number):
                index = (values if arrays.is_traced(values) else sharding.to_host(values))[index]
            found[name] = index
        return found

    def check_arguments(self, fn: Callable[..., Any], role: str, *leading: str) -> None:
        """Raise unless `fn` takes the `leading` arguments and then the grid's names."""
        try:
            signature = inspect.signature(fn)
        except ValueError:  # a built-in that does not tell
            return
        try:
            signature.bind(*leading, **dict.fromkeys(self.names))
        except TypeError as error:
            raise TypeError(
                f"{role} must take the grid's names, as in lambda "
                f"{', '.join((*leading, *self.names))}: ..., but it takes {signature}: {error}."
            ) from None

    def trace(self, fn: Callable[..., Tree], role: str, *examples: Tree) -> Closure:
        """`fn(*examples, **point)` as a function of the examples and of `self.point(lane)`."""

        def example(values: jax.Array) -> Any:
            # Inside `shard_map` a traced value also says whether it varies by device.
            like = jax.ShapeDtypeStruct(values.shape[1:], values.dtype)
            return values[0] if sharding.varying_axes(values) else like

        point = jax.tree.map(example, self.values)
        try:
            return Closure.of(
                lambda *args: fn(*args[:-1], **dict(zip(self.names, args[-1], strict=True))),
                *examples,
                point,
            )
        except (TypeError, ValueError) as error:
            errors = jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError
            frames = traceback.walk_tb(error.__traceback__)
            tables = any("pandas" in frame.f_code.co_filename for frame, _ in frames)
            if not (
                isinstance(error, errors)
                or tables
                or re.search("pandas|Series|DataFrame", str(error))
            ):
                raise
            raise TypeError(
                f"{role} is traced once for the whole grid, so it cannot branch on a grid value or "
                "give it to NumPy or pandas. Use jax.numpy, and write jnp.asarray(table) for a data "
                "frame or a series; or loop in Python over that value."
            ) from error


def _axis(name: Any, values: Any) -> tuple[Tree, int]:
    label = f"grid[{name!r}]"
    if not isinstance(name, str):
        raise TypeError(f"The names in grid must be strings, got {name!r}.")

    def convert(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.Array):
            # A lane picks its value by an index, whichever device holds that.
            return sharding.automatic(leaf)
        try:
            return arrays.on_device(arrays.numeric(leaf, label))
        except TypeError as error:
            remedy = "Only numbers can be swept; loop in Python over anything else."
            raise TypeError(f"{error} {remedy}") from None

    if isinstance(values, tuple) and all(np.isscalar(item) for item in values):
        values = list(values)
    values = jax.tree.map(convert, values, is_leaf=lambda node: not isinstance(node, tuple | dict))
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(values)}
    if () in lengths:
        raise ValueError(f"{label} needs a leading axis; put a single value in a list.")
    if len(lengths) > 1:
        raise ValueError(
            f"The arrays in {label} differ in length: {sorted(n for (n,) in lengths)}."
        )
    if lengths <= {(0,)}:
        raise ValueError(f"{label} is empty.")
    return values, lengths.pop()[0]


class Family(Module):
    """Every `Call` of a sweep. What does not depend on the grid is computed and stored once.

    `template` has the shared leaves, and stand-ins for the leaves that `program` computes for a
    lane. `axes` has, for each leaf, the grid axes on which it depends.
    """

    grid: Grid
    program: Closure
    template: Call
    axes: tuple[frozenset[int], ...] = static()
    outputs: tuple[bool, ...] = static()
    """Which results of `program` depend on the grid."""
    bounds: jax.Array | None = None
    """Each lane's `Call.bound`."""

    @staticmethod
    def of(
        build: Callable[..., Any],
        grid: Grid,
        method: Any = None,
        x0: Any = None,
        fixed_steps: bool = False,
    ) -> Family:
        if isinstance(build, Function) or not callable(build):
            raise TypeError(
                f"build must be a function of the grid's names, got {type(build).__name__}; "
                f"write lambda {', '.join(grid.names)}: problem."
            )
        grid.check_arguments(build, "build")
        seen: list[Any] = []

        def traced_leaves(**point: Tree) -> list[Any]:
            built = build(**point)
            built = built if isinstance(built, tuple) else (built,)
            if not 1 <= len(built) <= 3:
                raise TypeError("build must return problem, (problem, method) or those and x0.")
            problem, *options = [*built, None, None][:3]
            for k, (name, given) in enumerate({"method": method, "x0": x0}.items()):
                if given is not None and options[k] is not None:
                    raise TypeError(f"sweep has {name}=, and build returns one too; drop either.")
                options[k] = options[k] if given is None else given
            leaves, structure = jax.tree.flatten(
                Call.of(problem, options[0], options[1], fixed_steps)
            )
            traced = [i for i, leaf in enumerate(leaves) if arrays.is_traced(leaf)]
            seen[:] = structure, traced, [None if arrays.is_traced(u) else u for u in leaves]
            return [leaves[i] for i in traced]

        program = grid.trace(traced_leaves, "build")
        structure, traced, leaves = seen
        axis_of = [axis for axis, v in enumerate(grid.values) for _ in jax.tree.leaves(v)]
        axes = [frozenset[int]()] * len(leaves)
        for i, sources in zip(traced, program.dependencies(), strict=True):
            axes[i] = frozenset(axis_of[source] for source in sources)
        varying = tuple(bool(axes[i]) for i in traced)
        for i, leaf in zip(traced, _first_lane(grid, program), strict=True):
            leaves[i] = leaf
        return Family(grid, program, structure.unflatten(leaves), tuple(axes), varying)

    @property
    def first(self) -> Lanes:
        """Which leaves vary, with the first lane's values standing in for them."""
        return Lanes(self.template, tuple(map(bool, self.axes)))

    def axes_of(self, part: Tree) -> frozenset[int]:
        """The grid axes on which a part of `template` depends."""
        wanted = set(map(id, jax.tree.leaves(part)))
        pairs = zip(jax.tree.leaves(self.template), self.axes, strict=True)
        return frozenset().union(*(axes for leaf, axes in pairs if id(leaf) in wanted))

    def at(self, point: tuple[Tree, ...]) -> Call:
        """The call at one value of each axis."""
        return self.first.with_own(list(itertools.compress(self.program(point), self.outputs)))

    def rewritten(self, change: Callable[[Any], Any], kind: type) -> Family:
        """With `change` applied to the nodes of type `kind`, which all lanes must share."""
        template = map_modules(change, self.template, kind)
        varying = iter(axes for axes in self.axes if axes)
        own = set(map(id, self.first.own()))
        axes = (next(varying) if id(u) in own else frozenset() for u in jax.tree.leaves(template))
        return self.replace(template=template, axes=tuple(axes))

    def with_bounds(self, bounds: jax.Array) -> Family:
        """For `lanes`, whose calls then have one more leaf at their end."""
        axes = (*self.axes, frozenset(range(len(self.grid.shape))))
        return self.replace(
            template=self.template.replace(bound=bounds[0]), axes=axes, bounds=bounds
        )

    def lanes(self, index: Any) -> Lanes:
        """The calls of the lanes with these numbers."""
        own = _evaluate(self.grid, self.program, index, self.outputs)
        own = own if self.bounds is None else [*own, self.bounds[index]]
        return self.first.replace(tree=self.first.with_own(own))


@programs.program
def _first_lane(grid: Grid, program: Closure) -> list[Any]:
    return program(grid.point(0))


@functools.partial(programs.program, static_argnames="keep")
def _evaluate(grid: Grid, program: Closure, index: jax.Array, keep: tuple[bool, ...]) -> list[Any]:
    return jax.vmap(lambda lane: list(itertools.compress(program(grid.point(lane)), keep)))(index)


@functools.partial(programs.program, static_argnames="chunk")
def scores(grid: Grid, score: Closure, x: Tree, chunk: int) -> Tree:
    """`score` for every lane, `chunk` lanes at a time."""
    lanes = x, jnp.arange(grid.size, dtype=jnp.int32)
    return jax.lax.map(lambda lane: score(lane[0], grid.point(lane[1])), lanes, batch_size=chunk)
