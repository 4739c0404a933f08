"""Users' Python functions as pytrees: the arrays that they close over become leaves."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, primitives

from jaxcvx.core.arrays import KeepsDtypes, full_precision, is_float
from jaxcvx.core.module import static
from jaxcvx.core.sharding import varying_axes
from jaxcvx.core.tree import Tree

_DERIVATIVE_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
"""Parameters that are new objects at every trace. What they compute is compared instead."""


class _Fingerprint:
    """Builds a key that is equal for two jaxprs only if they compute the same."""

    def __init__(self) -> None:
        self.saw_rules = False

    def of_jaxpr(self, jaxpr: Jaxpr) -> Hashable:
        names: dict[Any, int] = {}

        def name(var: Any) -> Hashable:
            if isinstance(var, Literal):
                return var.aval, self.of_value(np.asarray(var.val))
            return var.aval, names.setdefault(var, len(names))

        inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
        equations = tuple(
            (
                equation.primitive,
                tuple(map(name, (*equation.invars, *equation.outvars))),
                tuple(self.of_parameter(*item) for item in equation.params.items()),
            )
            for equation in jaxpr.eqns
        )
        return len(jaxpr.constvars), inputs, equations, tuple(map(name, jaxpr.outvars))

    def of_parameter(self, key: str, value: Any) -> Hashable:
        if key in _DERIVATIVE_RULES:
            self.saw_rules = True
            return key
        return key, self.of_value(value)

    def of_value(self, value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr) and value.consts:
            return self.of_jaxpr(value.jaxpr), tuple(map(self.of_value, value.consts))
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return self.of_jaxpr(getattr(value, "jaxpr", value))  # type: ignore[arg-type]
        if isinstance(value, tuple | list):
            return tuple(map(self.of_value, value))
        if isinstance(value, jax.Array | jax.core.Tracer):
            return id(value)  # immutable, and kept alive by the jaxpr beside the key
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()
        try:
            hash(value)
        except TypeError:
            return object()
        return value


class Program:
    """A jaxpr that compares by what it computes, so that equal code shares one compilation."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        fingerprint = _Fingerprint()
        self.key = fingerprint.of_jaxpr(jaxpr)
        if fingerprint.saw_rules:
            self._pullback = self._trace_pullback()
            self.key = self.key, fingerprint.of_value(self._pullback)
        self._hash = hash(self.key)

    def _trace_pullback(self) -> Any:
        def pullback(inputs: list[Any]) -> Any:
            outputs, back = jax.vjp(lambda u: list(filter(is_float, self.run(u))), inputs)
            return list(filter(is_float, back(outputs)[0]))

        avals: list[Any] = [var.aval for var in (*self.jaxpr.constvars, *self.jaxpr.invars)]
        try:
            return jax.make_jaxpr(pullback)(
                [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
            )
        except (TypeError, ValueError, NotImplementedError):
            return object()  # not differentiable in reverse: equal to nothing, so never stale

    def run(self, inputs: list[Any]) -> list[Any]:
        """Evaluate on the constants followed by the arguments."""
        count = len(self.jaxpr.constvars)
        jaxpr = self.jaxpr
        if any(e.primitive.name == "pvary" for e in jaxpr.eqns) and not varying_axes(inputs):
            # It was traced in a `shard_map` with its checks on, and now runs with them off.
            plain = (
                e.replace(primitive=primitives.copy_p, params={})
                if e.primitive.name == "pvary"
                else e
                for e in jaxpr.eqns
            )
            jaxpr = jaxpr.replace(eqns=list(plain))
        return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key


class Closure(KeepsDtypes):
    """A function traced at fixed shapes. Its constants are leaves, so they enter as arguments."""

    constants: list[Any]
    program: Program = static()
    result: Any = static()

    @staticmethod
    def of(fn: Callable[..., Tree], *examples: Tree) -> Closure:
        # A new lambda each time: JAX would otherwise reuse a trace that saw older closed-over values.
        with full_precision():
            closed, result = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
        with jax.ensure_compile_time_eval():
            constants = [c if isinstance(c, jax.Array) else jnp.asarray(c) for c in closed.consts]
        return Closure(constants, Program(closed.jaxpr), jax.tree.structure(result))

    def __call__(self, *args: Tree) -> Tree:
        return self.result.unflatten(self.program.run([*self.constants, *jax.tree.leaves(args)]))

    def dependencies(self) -> list[frozenset[int]]:
        """For each leaf of the result, the argument leaves on which it may depend."""
        jaxpr = self.program.jaxpr
        sources = {var: frozenset([i]) for i, var in enumerate(jaxpr.invars)}

        def behind(variables: Any) -> frozenset[int]:
            known = (sources.get(var, ()) for var in variables if not isinstance(var, Literal))
            return frozenset().union(*known)

        for equation in jaxpr.eqns:
            sources.update(dict.fromkeys(equation.outvars, behind(equation.invars)))
        return [behind([var]) for var in jaxpr.outvars]

    def __repr__(self) -> str:
        return "<traced function>"
