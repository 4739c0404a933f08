"""How many programs a call compiles, how many are kept, and that the host stays in charge."""

import gc
import subprocess
import sys
import weakref

import numpy as np
import pytest

import jaxcvx as cx
from jaxcvx.core import backend, programs
from tests.catalogue import normal
from tests.engine.test_path import brackets, enet_optima


def lasso(rows, columns):
    X, y = normal(0, rows, columns), normal(1, rows)
    return X, y, cx.LeastSquares(X, y)


def test_similar_shapes_share_their_programs(compilations):
    for k, (rows, columns, lanes) in enumerate([(70, 9, 5), (99, 13, 7)]):
        (X, y, loss), lams = lasso(rows, columns), np.geomspace(0.2, 0.01, lanes)
        compilations.clear()
        sols = cx.sweep(lambda t, loss=loss: loss + cx.L1(t), {"t": lams})
        one = cx.solve(loss + cx.L1(0.01))
        # A new shape still costs a few one-operation programs, such as that of the zero start.
        assert len(compilations) <= (4 if k else 14)
        assert sols.x.shape == (lanes, columns) and one.x.shape == (columns,)
        brackets(sols, optima := enet_optima(X, y, lams))
        brackets(one, optima[-1])


def test_a_named_method_is_two_programs_and_says_that_it_compiles(compilations, capsys):
    cx.solve(lasso(31, 3)[2] + cx.L1(0.1), cx.Nesterov())
    for told in True, False:
        compilations.clear()
        cx.solve(lasso(32, 3)[2] + cx.L1(0.1), cx.Nesterov(), progress=True)
        assert ("Compiling" in capsys.readouterr().err) == told and len(compilations) == 2 * told


def test_only_the_programs_used_last_are_kept():
    double = programs.program(lambda x: 2 * x)
    double(np.ones(1))
    first = weakref.ref(double._outermost(((np.ones(1),), {})))
    for size in range(programs.MOST_PROGRAMS):
        assert first() is not None
        double._outermost(((np.ones(size + 2),), {}))
    gc.collect()
    assert first() is None


@pytest.mark.slow
def test_a_second_process_compiles_no_gradient(tmp_path):
    code = f"""if True:
        import warnings, jax, jaxcvx as cx
        cx.cache_compilation({str(tmp_path)!r})
        warnings.simplefilter("ignore", cx.DerivativeWarning)
        events = []
        jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
        loss = cx.LeastSquares([[1, 0], [0, 2]], [3, 4])
        slope = jax.jit(jax.grad(lambda t: cx.solve(loss + cx.L1(t)).x.sum()))(0.5)
        misses = events.count("compile_requests_use_cache") - events.count("cache_hits")
        print(round(float(slope), 3), misses)
    """
    first, second = (
        subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(2)
    )
    assert first[0] == second[0] == b"-2.5" and int(first[1]) > 0 == int(second[1])


@pytest.mark.parametrize("lanes", [0, 2])
def test_ctrl_c_ends_a_run_of_fixed_length(lanes, monkeypatch):
    problem, method = lasso(50, 5)[2], cx.HeavyBall(0.1, 0.5)

    def run(steps):
        options = {"tol": 0, "max_steps": steps}
        if not lanes:
            return cx.solve(problem, method, **options)
        return cx.sweep(lambda t: (problem, cx.HeavyBall(t, 0.5)), {"t": [0.1, 0.2]}, **options)

    def interrupt(pace, blocks):
        raise KeyboardInterrupt  # Python raises it between two programs, as here

    monkeypatch.setattr("jaxcvx.engine.progress.Pace.after", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(10**9)  # hours, were it one program


def test_only_brief_work_is_compiled_without_optimisation(monkeypatch):
    efforts, options = [], backend.compiler_options
    monkeypatch.setattr(backend, "compiler_options", lambda *u: efforts.append(u[0]) or options(*u))
    X, y, loss = lasso(33, 7)
    for problem, method, limits, brief in [
        (loss + cx.L1(0.1) + cx.Box(-9, 9), None, {}, True),
        (cx.Logistic(X, y > 0) + cx.L1(0.1), None, {}, False),
        (loss, cx.HeavyBall(0.1, 0.5), {"tol": 0, "max_steps": 10}, True),
        (loss, cx.HeavyBall(0.1, 0.5), {}, False),
    ]:
        efforts.clear()
        cx.solve(problem, method, **limits)
        assert max(efforts) == (0 if brief else 1)
