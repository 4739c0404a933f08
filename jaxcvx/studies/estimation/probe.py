"""Run a method on symbolic gradients, by interpreting the jaxpr of its `init` and `step`.

The probe functions do not compute anything: they leave an `oracle` primitive in the jaxpr. The
interpreter answers each such call with a vector that it is given, and records where it was asked. It
also tracks whether each value is a coefficient, a linear combination of those vectors, or neither.
"""

from __future__ import annotations

import itertools
import linecache
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar

LINEAR = frozenset(
    "add add_any broadcast_in_dim concatenate convert_element_type copy cumsum div dot_general "  # noqa: SIM905
    "dynamic_slice dynamic_update_slice gather mul neg pad reduce_sum reshape rev scatter "
    "scatter-add select_n slice split squeeze stack stop_gradient sub tile transpose unstack".split()
)
"""These primitives keep a linear combination linear. Products and quotients are checked further."""
CALLS = frozenset(
    {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2"}
)
"""These primitives only call the one jaxpr that they hold."""
NONLINEAR = "a nonlinear function of the iterates or gradients"

oracle = Primitive("oracle")
oracle.def_abstract_eval(lambda x, step, query, term: step if query == "value" else x)


def _no_derivative(*_: Any, **__: Any) -> None:
    raise TypeError(
        "worst_case needs a first-order method, and this one differentiates a gradient."
    )


def _one_by_one(operands: Any, axes: Any, **params: Any) -> tuple[jax.Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    count = next(u.shape[axis] for u, axis in pairs if axis is not None)
    calls = ([u if a is None else jnp.moveaxis(u, a, 0)[i] for u, a in pairs] for i in range(count))
    return jnp.stack([oracle.bind(*call, **params) for call in calls]), 0


ad.primitive_jvps[oracle] = _no_derivative
batching.primitive_batchers[oracle] = _one_by_one


class Probe(Function):
    """An unknown convex function. `term` is "f" for the first term, and "g" for the second."""

    convex = True
    term = "f"

    def __init__(self, **constants: Any) -> None:
        vars(self).update(constants)

    def __call__(self, x: jax.Array) -> jax.Array:
        value = jax.custom_jvp(lambda u: self._ask("value", u))
        value.defjvp(lambda u, du: (self._ask("value", *u), self._ask("gradient", *u) @ du[0]))
        return value(x)

    def subgradient(self, x: jax.Array) -> jax.Array:
        return self._ask("gradient", x)

    def _ask(self, query: str, x: jax.Array, step_size: Scalar = 0.0) -> jax.Array:
        return oracle.bind(x, tree.number(step_size, x).reshape(()), query=query, term=self.term)

    @property
    def name(self) -> str:
        return f"{self.term} of worst_case"


class ProximableProbe(Probe):
    """An unknown convex function that has a prox."""

    def prox(self, x: jax.Array, step_size: Scalar) -> jax.Array:
        return self._ask("prox", x, step_size)


class _Value(NamedTuple):
    """A value in the jaxpr. It is a coefficient unless it is `linear` or has a `reason`.

    A `reason` says why the value depends on the data, and `array` is then None. `guards` holds pairs
    of a traced flag and a reason, which applies if the flag turns out to be true.
    """

    array: Any
    linear: bool = False
    reason: str | None = None
    guards: tuple[tuple[jax.Array, str], ...] = ()


def count_calls(jaxpr: Any) -> int:
    """Count the gradients and proxes in a jaxpr, including those that the result does not use."""
    return sum(
        equation.params["query"] != "value"
        if equation.primitive is oracle
        else equation.params.get("length", 1)
        * sum(map(count_calls, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


class Interpreter:
    """Evaluates a jaxpr, and lets `answer(query, term, x, step_size)` stand in for the oracle."""

    def __init__(self, answer: Callable[[str, str, jax.Array, jax.Array], jax.Array]) -> None:
        self.answer = answer

    def result(self, closed: Any, x0: jax.Array) -> _Value:
        """Evaluate a function from x0 to one vector."""
        return self._run(closed, [_Value(x0, linear=True)])[0]

    def _run(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        values = dict(zip(jaxpr.constvars, map(_Value, constants), strict=True))
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(var: Any) -> _Value:
            return _Value(var.val) if isinstance(var, Literal) else values[var]

        for equation in jaxpr.eqns:
            outputs = self._apply(equation, [read(var) for var in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=False))
        return [read(var) for var in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[_Value]) -> Any:
        primitive, params, name = equation.primitive, equation.params, equation.primitive.name
        if name in CALLS:
            inner = next(params[key] for key in ("jaxpr", "call_jaxpr") if key in params)
            outputs = self._run(inner, inputs)
            return [_located(value, equation) for value in outputs]
        if name == "scan":
            return self._scan(equation, inputs)
        if name in ("select_n", "cond") and not inputs[0].reason:
            if name == "select_n":
                return [_select(inputs[0], inputs[1:])]
            branches = [self._run(branch, inputs[1:]) for branch in params["branches"]]
            return [_select(inputs[0], cases) for cases in zip(*branches, strict=True)]

        reason = next((value.reason for value in inputs if value.reason), None)
        if not reason and (cause := _cause(equation, [value.linear for value in inputs])):
            reason = _located(_Value(None, reason=cause), equation).reason
        if reason:
            return itertools.repeat(_Value(None, reason=reason))
        operands = [value.array for value in inputs]
        if primitive is oracle:
            answer = self.answer(params["query"], params["term"], *operands)
            return [_derived(answer, inputs)._replace(linear=True)]
        outputs = primitive.bind(*operands, **params)
        return [_derived(u, inputs) for u in (outputs if primitive.multiple_results else [outputs])]

    def _scan(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        def unstacked(outer: Any, inner: Any) -> int:
            return sum(var.aval.ndim == aval.ndim for var, aval in zip(outer, inner, strict=True))

        # The ranks tell constants, carry and slices apart in every version of JAX.
        jaxpr, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
        split = unstacked(equation.invars, jaxpr.in_avals)
        first = split - unstacked(equation.outvars, jaxpr.out_avals)
        carry, stacked = inputs[first:split], {}
        for i in reversed(range(length)) if reverse else range(length):
            sliced = [u if u.reason else u._replace(array=u.array[i]) for u in inputs[split:]]
            outputs = self._run(jaxpr, [*inputs[:first], *carry, *sliced])
            carry, stacked[i] = outputs[: len(carry)], outputs[len(carry) :]
        for column in zip(*(stacked[i] for i in range(length)), strict=True):
            dependent = next((u for u in column if u.reason), None)
            carry.append(dependent or _derived(jnp.stack([u.array for u in column]), column))
        return carry


def _derived(array: Any, inputs: Sequence[_Value]) -> _Value:
    guards = {id(guard): guard for value in inputs for guard in value.guards}
    return _Value(array, any(value.linear for value in inputs), None, tuple(guards.values()))


def _select(which: _Value, cases: Sequence[_Value]) -> _Value:
    """Choose among cases. One that depends on the data does no harm unless it is chosen."""
    if not arrays.is_traced(which.array) and not jnp.ndim(which.array):
        chosen = cases[int(which.array)]
        return chosen._replace(guards=chosen.guards + which.guards)
    if not (usable := [case for case in cases if not case.reason]):
        return cases[0]
    index = jnp.asarray(which.array, jnp.int32)
    guards = tuple((jnp.any(index == i), u.reason) for i, u in enumerate(cases) if u.reason)
    array = jax.lax.select_n(index, *((usable[0] if u.reason else u).array for u in cases))
    return _derived(array, [which._replace(guards=which.guards + guards), *usable])


def _cause(equation: Any, linear: list[bool]) -> str | None:
    """Say why an operation on coefficients and linear combinations gives neither, if it does."""
    name, params = equation.primitive.name, equation.params
    if equation.primitive is oracle:
        if params["query"] == "value":
            return "the value of the function"
        if params["query"] == "gradient" and params["term"] == "g":
            return "a subgradient of g, which may be arbitrarily large"
        return NONLINEAR if linear[1] else None
    if name == "while" and any(linear):
        return "a while loop over the iterates or gradients"
    if name in ("mul", "dot_general") and all(linear):
        return "a product of iterates or gradients"
    rounds = name == "convert_element_type" and not arrays.is_float(equation.outvars[0].aval)
    if any(linear) and (name not in LINEAR or rounds or (name == "div" and linear[1])):
        return NONLINEAR
    return None


def _located(value: _Value, equation: Any) -> _Value:
    """Add to a reason the line of the method or the step rule in which it arose."""
    traceback = equation.source_info.traceback
    if not value.reason or "\n" in value.reason or traceback is None:
        return value
    package = Path(__file__).parents[2]
    skipped = (
        Path(jax.__file__).parent,
        package / "core",
        package / "functions",
        package / "studies",
    )
    for frame in traceback.frames:
        if frame.function_name.startswith("trace_to_jaxpr"):
            break  # JAX caches traces, so the frames further out may belong to another call
        if not frame.file_name.startswith(tuple(f"{folder}/" for folder in skipped)):
            line = linecache.getline(frame.file_name, frame.line_num).strip()
            place = f"{Path(frame.file_name).name}:{frame.line_num}"
            return value._replace(reason=f"{value.reason}, at {place}:\n    {line}")
    return value
