"""What the figures draw, and how a `Solution` shows itself."""

import io

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.studies.comparison import Comparison, Course

STEPS, LAMS = np.array([0.25, 0.5, 4.0]), np.geomspace(1, 0.01, 5)


@pytest.fixture(scope="module")
def sols():
    """x = (3 − 2λ, 2 − λ/2), and the longest step diverges."""
    loss = cx.LeastSquares([[1, 0], [0, 2]], [3, 4])
    with pytest.warns(cx.ConvergenceWarning):
        return cx.sweep(
            lambda step, lam: (loss + cx.L1(lam), cx.ProximalGradient(step)),
            {"step": STEPS, "lam": LAMS},
            tol=1e-12,
            max_steps=400,
            history=5,
            score=lambda x, step, lam: (x[0] - 2.8) ** 2 + step,
        )


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), dpi=20)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_path_shows_the_coefficients_and_names_as_text(sols, ax):
    cx.plot.path(sols[0], names=["_a", r"$\cost$"], ax=ax)
    assert_allclose(ax.lines[1].get_xydata(), np.c_[LAMS, 3 - 2 * LAMS][::-1], atol=1e-4)
    assert (ax.get_xlabel(), ax.get_xscale()) == ("lam", "log")
    assert legend(ax) == [r"\$\cost\$", "_a"]  # the second is the nearer to its final size


def test_a_validation_curve_averages_the_other_axes_and_marks_the_best(sols, ax):
    cx.plot.validation(sols[:2], over="lam", ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), ((0.2 - 2 * LAMS) ** 2 + 0.375)[::-1], atol=1e-4)
    assert "best: lam = 0.1" in legend(ax)


def test_a_heat_map_masks_and_marks_the_diverged_lanes(sols, ax):
    cx.plot.heatmap(sols, "steps", ax=ax)
    cells = ax.collections[0].get_array()
    assert cells.mask.tolist() == [[False, False, True]] * 5 and legend(ax) == ["diverged"]
    assert_allclose(cells[:, 0], sols.steps[0, ::-1])
    assert ax.patches[0].get_path().contains_point((4.0, 0.1))


def test_histories_are_drawn_at_their_own_steps(sols, ax):
    cx.plot.convergence(sols[:, 0], ax=ax)
    assert ax.lines[0].get_xdata()[:3].tolist() == [0, 5, 10] and ax.get_ylabel() == "gap"
    assert_allclose(ax.lines[0].get_ydata()[:3], sols.history.gap[0, 0, :3])
    assert legend(ax) == ["step = 0.25", "step = 0.5", "step = 4"] and ax.get_ylim()[1] < 1e5


def test_a_comparison_is_drawn_with_its_bounds(ax):
    k = np.arange(1.0, 6)
    course = Course(k**-2, k - 1, 2 * k, k / 10, 3 / k, None, None, None)
    cx.plot.convergence(Comparison({"a": course}, 0, 1e-9), against="evaluations", ax=ax)
    assert_allclose(
        [line.get_xydata() for line in ax.lines], [np.c_[2 * k, e] for e in (k**-2, 3 / k)]
    )
    assert ax.lines[1].get_linestyle() == "--"


def test_seeds_make_a_band_and_passes_are_labelled_apart(ax):
    k = np.arange(1.0, 6)
    errors = np.outer([1, 2, 8], 1 / k)
    plain = Course(k**-2, k - 1, k, k / 10, None, None, None, None)
    seeded = Course(errors, k - 1, k, 10**k, None, None, None, None, incremental=True)
    race = Comparison({"a": plain, "b": seeded}, 0, 1e-9)
    cx.plot.convergence(race, ax=ax)
    assert legend(ax) == ["a", "b (passes)"] and "passes" in ax.get_xlabel()
    assert_allclose(ax.lines[1].get_ydata(), 2 / k)
    (band,) = ax.collections
    assert set(band.get_paths()[0].vertices[:, 1]) == {*errors[0], *errors[2]}
    ax.clear()
    cx.plot.convergence(race, against="seconds", loglog=True, ax=ax)
    assert (ax.get_xscale(), ax.get_xlabel(), legend(ax)) == ("log", "seconds", ["a", "b"])
    assert_allclose(ax.lines[1].get_xdata(), 10**k)


def test_each_of_many_methods_has_a_colour_of_its_own(ax):
    k = np.arange(1.0, 4)
    courses = {f"m{i}": Course(i + k, k, k, k, None, None, None, None) for i in range(12)}
    cx.plot.convergence(Comparison(courses, 0, 1e-9), ax=ax)
    assert len({line.get_color() for line in ax.lines}) == len(legend(ax)) == 12


def test_the_seeds_of_a_sweep_share_the_curve_of_their_setting(sols, ax):
    metrics = {"twice": 2 * sols.history.value}
    seeded = sols.replace(
        grid=type(sols.grid)(step=sols.grid["step"], seed=sols.grid["lam"]),
        history=sols.history.replace(metrics=metrics),
    )
    cx.plot.convergence(seeded[:2], metric="twice", ax=ax)
    assert legend(ax) == ["step = 0.25", "step = 0.5"] and len(ax.collections) == 2
    assert_allclose(ax.lines[1].get_ydata()[:3], np.median(metrics["twice"][1, :, :3], axis=0))
    with pytest.raises(ValueError, match=r"one of those recorded, \['twice'\]"):
        cx.plot.convergence(seeded, metric="other")


def test_a_sweep_of_the_wrong_kind_is_refused(sols):
    with pytest.raises(ValueError, match=r"one axis, got the shape \(3, 5\); index it"):
        cx.plot.path(sols)
    with pytest.raises(ValueError, match="history=True"):
        cx.plot.convergence(sols.replace(history=None))
    with pytest.raises(ValueError, match="score="):
        cx.plot.validation(sols.replace(score=None))


def test_a_sweep_gives_a_data_frame_with_its_grid_values(sols):
    frame = sols.to_frame()
    assert list(frame.columns[:3]) == ["step", "lam", "status"]
    assert_allclose(frame[["step", "lam"]], [(step, lam) for step in STEPS for lam in LAMS])
    assert_allclose(frame.score, jnp.ravel(sols.score))
    assert (frame.status == "DIVERGED").sum() == 5


def test_a_solution_prints_as_a_summary_and_shows_a_short_table(sols):
    assert repr(sols).startswith("Solution of 3 x 5 lanes: 10 CONVERGED, 5 DIVERGED; 10 certified")
    assert repr(sols[0, 0]).startswith("Solution(CONVERGED, certified, value=3.75, gap=")
    page = sols.replace(grid={"<i>": sols.grid["lam"]})._repr_html_()
    assert page.count("<tr>") == 14 and "&lt;i&gt;" in page
