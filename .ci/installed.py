"""Run by `.ci/install`, with the sources' folder as its argument, where no extra is installed."""

import importlib.metadata
import re
import sys
from pathlib import Path

import jax

import jaxcvx as cx

source, installed = Path(sys.argv[1]), Path(cx.__file__).parent
assert installed.is_relative_to(sys.prefix), installed
for file in filter(Path.is_file, (source / "jaxcvx").rglob("*")):
    assert (installed / file.relative_to(source / "jaxcvx")).exists(), f"{file} is not installed"

example = re.search(r"```python\n(.*?)```", (source / "README.md").read_text("utf-8"), re.DOTALL)
assert example, "README.md has no example"
exec(example[1], {})

problem = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.L1(0.5)
cx.save("solution.npz", cx.solve(problem, cx.Nesterov(), history=True))
solution = cx.load("solution.npz")
assert solution.certified

EXTRAS = {
    "checkpoint": lambda: cx.solve(problem, checkpoint="run"),
    "cvxpy": lambda: importlib.import_module("jaxcvx.cvxpy").Solver(),
    "pandas": solution.to_frame,
    "plot": lambda: importlib.import_module("jaxcvx.plot").convergence(solution),
    "sklearn": lambda: importlib.import_module("jaxcvx.sklearn").Lasso(),
}
offered = importlib.metadata.metadata("jaxcvx").get_all("Provides-Extra")
for extra, use in EXTRAS.items():
    assert extra in offered, f"there is no extra {extra}"
    try:
        use()
    except ImportError as error:
        assert f"jaxcvx[{extra}]" in str(error), error
    else:
        raise AssertionError(f"{extra} ran without its package")
print(f"works with jax {jax.__version__}")
