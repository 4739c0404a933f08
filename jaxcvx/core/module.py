"""The immutable pytree that every function, method and state is made from."""

from __future__ import annotations

import contextvars
import dataclasses
import difflib
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import sharding

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_under_construction: contextvars.ContextVar[Any] = contextvars.ContextVar("module", default=None)


def static(**options: Any) -> Any:
    """Declare a field that changes the program's shape, and so is no leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def _is_static(value: Any) -> bool:
    plain_callable = callable(value) and jax.tree_util.all_leaves([value])
    return isinstance(value, str | bool | np.dtype) or plain_callable


_OUR_NAMES = {
    "sample_weight": "weights",
    "fit_intercept": "intercept",
    "max_iter": "max_steps",
    "maxiter": "max_steps",
    "learning_rate": "step_size",
    "stepsize": "step_size",
    "lr": "step_size",
    "alpha": "weight",
    "random_state": "seed",
    "cv": "folds",
    "scoring": "score",
}
"""For the keywords that users know from other libraries."""


def check_keywords(name: str, fn: Callable[..., Any], given: Iterable[str]) -> None:
    """Raise for a keyword that `fn` does not take, and say what it is called here."""
    known = inspect.signature(fn).parameters
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in known.values()):
        return
    for word in (word for word in given if word not in known):
        ours = _OUR_NAMES.get(word, word)
        close = [ours] if ours in known else difflib.get_close_matches(word, known, 1)
        hint = f"; write {close[0]}=" if close else ""
        if not close and ours in ("max_steps", "tol"):
            hint = f"; give {ours}= to solve or sweep"
        raise TypeError(f"{name} has no argument {word}={hint}.") from None


def names_its_keywords(fn: F) -> F:
    """`fn`, with the errors of `check_keywords`."""

    @functools.wraps(fn)
    def checked(*args: Any, **kwargs: Any) -> Any:
        try:
            return fn(*args, **kwargs)
        except TypeError:
            check_keywords(fn.__name__, fn, kwargs)
            raise

    return cast(F, checked)


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field, static))
class _ModuleType(type):
    def __call__(cls: type[T], *args: Any, **kwargs: Any) -> T:
        self: Any = object.__new__(cls)
        token = _under_construction.set(self)
        try:
            self.__init__(*args, **kwargs)
        except TypeError:
            check_keywords(cls.__name__, cls.__init__, kwargs)
            raise
        finally:
            _under_construction.reset(token)
        items = vars(self)
        fixed = tuple(k for k, v in items.items() if k in self._static_fields or _is_static(v))
        leaves = tuple(k for k in items if k not in fixed and not k.startswith("_host_"))
        items["_layout"] = leaves, fixed
        return self


class Module(metaclass=_ModuleType):
    """A frozen dataclass that is a pytree.

    Attributes are leaves, except fields declared with `static()` and strings, booleans and plain
    callables. A subclass either lists annotated fields or writes its own `__init__`. Unflattening
    skips `__init__`, so checks run once, on the user's values. It also drops attributes whose
    names begin with `_host_`, which no program sees.
    """

    _static_fields: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        declared = {
            name
            for name, value in vars(cls).items()
            if isinstance(value, dataclasses.Field) and value.metadata.get("static")
        }
        cls._static_fields = frozenset(declared).union(
            *(getattr(base, "_static_fields", ()) for base in cls.__bases__)
        )
        if cls.__annotations__:
            dataclasses.dataclass(cls, init="__init__" not in vars(cls), repr=False, eq=False)
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def _flatten(self) -> tuple[list[Any], Any]:
        items = vars(self)
        layout = items["_layout"]
        return [items[k] for k in layout[0]], (layout, tuple(items[k] for k in layout[1]))

    def _flatten_with_keys(self) -> tuple[list[Any], Any]:
        children, aux = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, aux[0][0]), children, strict=True)), aux

    @classmethod
    def _unflatten(cls, aux: Any, children: Any) -> Self:
        layout, fixed = aux
        self = object.__new__(cls)
        vars(self).update(zip(layout[0], children, strict=True), _layout=layout)
        vars(self).update(zip(layout[1], fixed, strict=True))
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if "_layout" in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable; use .replace({name}=...).")
        object.__setattr__(self, name, value)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. The constructor's checks are not repeated."""
        if unknown := changes.keys() - vars(self).keys():
            raise TypeError(f"{type(self).__name__} has no field {', '.join(sorted(unknown))}.")
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy

    def with_checks_of(self, other: Module) -> Self:
        """A copy that is invalid in the lanes in which a check of `other` failed."""
        if "_valid" not in vars(other):
            return self
        copy = self.replace()
        items, passed = vars(copy), vars(other)["_valid"]
        if "_valid" not in items:
            items["_layout"] = (*items["_layout"][0], "_valid"), items["_layout"][1]
        items["_valid"] = jnp.minimum(items.get("_valid", passed), passed)
        return copy

    def __repr__(self) -> str:
        fields = (
            f"{name}={_brief(value)}"
            for name, value in vars(self).items()
            if not name.startswith("_") and value is not None
        )
        return f"{type(self).__name__}({', '.join(fields)})"


def _brief(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        small = value.size <= 4 and not isinstance(value, jax.core.Tracer)
        return str(value.tolist()) if small else f"{value.dtype}{list(value.shape)}"
    return repr(value)


def require(holds: Callable[..., Any], *values: Any, message: str) -> None:
    """Check the values given to a constructor: raise now, or under a trace mark the lane invalid.

    `holds` gets NumPy arrays when every value is concrete, but tracers and sharded arrays as they
    are, so write it with operators and array methods. It must be false on NaN.
    """
    self = _under_construction.get()
    if any(isinstance(value, jax.core.Tracer) for value in values):
        if self is None:  # an option such as `tol`, which has no module to mark
            return
        # A float, so that the module stays something that `jax.grad` accepts.
        passed = jnp.all(holds(*values)).astype(jnp.float32)
        vars(self)["_valid"] = jnp.minimum(vars(self).get("_valid", passed), passed)
        return
    values = tuple(map(sharding.inspectable, values))
    with np.errstate(all="ignore"), sharding.now(*values):
        if not np.all(holds(*values)):
            raise ValueError(complaint(message))


def complaint(message: str) -> str:
    """`message`, led by the name of the module whose constructor is running."""
    self = _under_construction.get()
    return message if self is None else f"{type(self).__name__}: {message}"


def modules(tree: Any) -> Iterator[Module]:
    """Every module in a pytree, outermost first."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module)):
        if isinstance(node, Module):
            yield node
            yield from modules(node._flatten()[0])


def map_modules(change: Callable[[Any], Any], tree: Any, kind: type) -> Any:
    """Apply `change` to the outermost nodes of type `kind`; other subtrees are shared."""

    def matches(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda node: change(node) if matches(node) else node, tree, is_leaf=matches)


def is_valid(tree: Any) -> jax.Array:
    """Whether every check that `require` had to put off until run time passed."""
    flags = [vars(node)["_valid"] > 0 for node in modules(tree) if "_valid" in vars(node)]
    return jnp.all(jnp.stack(flags)) if flags else jnp.asarray(True)
