"""A function that is another one seen through a small change."""

from __future__ import annotations

from typing import Any

from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint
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
    polyhedral = inherited("polyhedral")

    def supports(self, operation: str) -> bool:
        return super().supports(operation) and self.function.supports(operation)

    def zeros(self, dtype: Any) -> Tree | None:
        return self.function.zeros(dtype)

    def empty(self, x: Tree = None) -> Any:
        return self.function.empty(None if x is None else self.inner_point(x))

    def inner_point(self, x: Tree) -> Tree:
        """What the wrapped function is given, at least in shape."""
        return x

    def check_point(self, x: Tree) -> None:
        self.function.check_point(self.inner_point(x))

    def hoisted(self, x: Tree) -> Function:
        return self.replace(function=self.function.hoisted(self.inner_point(x)))


class Derived(Function):
    """A new convex function, made from the operation `needs` of a convex `function` of the same x."""

    convex = True
    needs = ""
    intercept = inherited("intercept")
    shape = inherited("shape")
    dtype = inherited("dtype")

    def __init__(self, function: Function) -> None:
        if not isinstance(function, Function):
            raise TypeError(complaint(f"needs a cx.Function, got {type(function).__name__}."))
        if not function.supports(self.needs):
            raise TypeError(complaint(f"{function.name} has no cheap {self.needs}."))
        if not function.convex:
            raise TypeError(complaint(f"{function.name} is not declared convex."))
        self.function = function

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({self.function.name})"

    def zeros(self, dtype: Any) -> Tree | None:
        return self.function.zeros(dtype)

    def check_point(self, x: Tree) -> None:
        self.function.check_point(x)

    def hoisted(self, x: Tree) -> Function:
        return self.replace(function=self.function.hoisted(x))
