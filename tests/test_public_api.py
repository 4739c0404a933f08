"""The public names and signatures, which programs rely on.

After an addition, `python -m tests.test_public_api` writes the list again. No line may be lost, and a
signature may only gain optional arguments.
"""

import dataclasses
import inspect
from pathlib import Path

import jaxcvx as cx
from jaxcvx.core.solution import History

PINNED = Path(__file__).with_name("public_api.txt")
OPERATIONS = {
    cx.Function: "__call__ subgradient value_and_subgradient prox conjugate project lmo",
    cx.Method: "init step",
}


def signature(thing):
    try:
        found = inspect.signature(thing.__init__ if isinstance(thing, type) else thing)
    except (TypeError, ValueError):
        return ""
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name != "self"]))


def lines():
    for module in cx, cx.steps, cx.io, cx.problems, cx.plot, cx.sklearn, cx.cvxpy:
        for name in sorted(module.__all__):
            thing = getattr(module, name)
            plain = isinstance(thing, type) and issubclass(thing, BaseException | int)
            yield f"{module.__name__}.{name}{'' if plain else signature(thing)}"
    for kind, names in OPERATIONS.items():
        yield from (f"{kind.__name__}.{n}{signature(getattr(kind, n))}" for n in names.split())
    for kind in cx.Solution, History:
        yield from (f"{kind.__name__}.{field.name}" for field in dataclasses.fields(kind))
    yield from (f"Status.{status.name} = {status.value}" for status in cx.Status)


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert list(lines()) == PINNED.read_text("utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in lines()), "utf-8")
