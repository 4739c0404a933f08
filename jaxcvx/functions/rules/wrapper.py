"""A function that is another one seen through a small change."""

from __future__ import annotations

from typing import Any

from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree


def inherited(name: str) -> Any:
    """A declaration that is the same as that of the wrapped function."""
    return property(lambda self: getattr(self.function, name))


class Wrapper(Function):
    """Has the declarations and the operations of `function`, unless a subclass says otherwise."""

    function: Function

    convex = inherited("convex")
    nonconvex = inherited("nonconvex")
    smooth = inherited("smooth")
    smoothness = inherited("smoothness")
    lipschitz = inherited("lipschitz")
    floor = inherited("floor")
    quadratic = inherited("quadratic")
    linear = inherited("linear")
    is_set = inherited("is_set")
    intercept = inherited("intercept")
    shape = inherited("shape")
    dtype = inherited("dtype")
    name = inherited("name")

    def supports(self, operation: str) -> bool:
        return super().supports(operation) and self.function.supports(operation)

    def zeros(self, dtype: Any) -> Tree | None:
        return self.function.zeros(dtype)

    def empty(self) -> Any:
        return self.function.empty()

    def inner_point(self, x: Tree) -> Tree:
        """What the wrapped function is given, at least in shape."""
        return x

    def check_point(self, x: Tree) -> None:
        self.function.check_point(self.inner_point(x))

    def hoisted(self, x: Tree) -> Function:
        return self.replace(function=self.function.hoisted(self.inner_point(x)))
