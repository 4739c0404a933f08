"""`cross_validate`, against scikit-learn's grid search over a pipeline."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model, metrics, model_selection, pipeline, preprocessing

import jaxcvx as cx
from jaxcvx.linear import convert
from jaxcvx.selection.folds import Folds

FRAME, Y = datasets.load_diabetes(return_X_y=True, as_frame=True, scaled=False)
X = FRAME.to_numpy()
STRENGTHS = np.geomspace(30, 0.03, 7)


def searched(model, grid, X, y, centred=True, **options):
    steps = [("scale", preprocessing.StandardScaler(with_mean=centred)), ("fit", model)]
    grid = {f"fit__{name}": values for name, values in grid.items()}
    search = model_selection.GridSearchCV(pipeline.Pipeline(steps), grid, **options).fit(X, y)
    scores = [search.cv_results_[f"split{k}_test_score"] for k in range(search.n_splits_)]
    return search, -np.transpose(scores)


@pytest.fixture(scope="module")
def lasso():
    loss = cx.LeastSquares(FRAME, Y, intercept=True)
    return cx.cross_validate(loss, cx.L1(), STRENGTHS, standardize=True, tol=1e-11)


def test_a_standardised_lasso_on_raw_data_is_the_grid_search(lasso):
    peer = linear_model.Lasso(tol=1e-12, max_iter=10**5)
    search, scores = searched(peer, {"alpha": STRENGTHS}, X, Y, scoring="neg_mean_squared_error")
    assert_allclose(2 * lasso.scores, scores, rtol=1e-6)
    assert lasso.strength == search.best_params_["fit__alpha"] and lasso.solution.certified
    assert_allclose(lasso.predict(FRAME[FRAME.columns[::-1]]), search.predict(X), rtol=1e-5)


def test_the_result_reads_as_a_table_a_line_and_two_plots(lasso):
    table = lasso.to_frame()
    (row,) = table[table["chosen"]].to_dict("records")
    assert row["strength"] == lasso.strength and row["bmi"] == lasso.solution.x[0][2]
    assert f"strength={float(lasso.strength):.4g}" in repr(lasso) and "5 folds" in repr(lasso)
    figure = pytest.importorskip("matplotlib.figure").Figure()
    left, right = figure.subplots(1, 2)
    names = [text.get_text() for text in cx.plot.path(lasso, ax=left).get_legend().get_texts()]
    assert set(names[:3]) == {"bmi", "s5", "bp"}  # the first to enter, in whatever units
    curve = cx.plot.validation(lasso, ax=right).lines[0].get_ydata()
    assert_allclose(curve[::-1], lasso.scores.mean(axis=1))


def test_sparse_classes_with_a_score_on_the_host_stay_sparse(monkeypatch):
    monkeypatch.setattr(convert, "DENSE_LIMIT", 0)
    pixels, digits = datasets.load_digits(return_X_y=True)
    pixels, labels = scipy.sparse.csr_array(pixels[:600]), (digits[:600] > 4).astype(int)
    strengths = np.array([1, 0.1, 0.01])
    fit = cx.cross_validate(
        cx.Logistic(pixels, labels),
        cx.SquaredL2(),
        strengths,
        folds=3,
        score=lambda z, y: -metrics.roc_auc_score(y, z),
        standardize=True,
        tol=1e-12,
    )
    peer = linear_model.LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-10)
    grid = {"C": 1 / (400 * strengths)}
    scores = searched(peer, grid, pixels, labels, False, scoring="roc_auc", cv=3)[1]
    assert_allclose(fit.scores, scores, atol=1e-6)


def test_a_mix_and_the_one_standard_error_rule_under_jit():
    mixes, splitter = np.array([0.5, 1.0]), model_selection.TimeSeriesSplit(3)
    folds = list(splitter.split(X))

    @jax.jit
    def choose(X, y):
        return cx.cross_validate(
            cx.LeastSquares(X, y, intercept=True),
            lambda mix: cx.L1(mix) + cx.SquaredL2(1 - mix),
            STRENGTHS,
            grid={"mix": mixes},
            folds=folds,
            score=lambda z, y: abs(z - y),
            rule="1se",
            standardize=True,
            tol=1e-12,
        )

    fit, peer = choose(X, Y.to_numpy()), linear_model.ElasticNet(tol=1e-12, max_iter=10**5)
    grid = {"alpha": STRENGTHS, "l1_ratio": mixes}
    scores = searched(peer, grid, X, Y, scoring="neg_mean_absolute_error", cv=splitter)[1]
    assert_allclose(fit.scores, scores := scores.reshape(7, 2, 3), rtol=1e-5)
    i, j = np.unravel_index(scores.mean(axis=2).argmin(), (7, 2))
    near = scores[:, j].mean(axis=1) <= scores[i, j].mean() + scores[i, j].std(ddof=1) / 3**0.5
    assert (fit.strength, fit.solution.grid["mix"]) == (STRENGTHS[near].max(), mixes[j])
    ax = cx.plot.validation(fit, ax=pytest.importorskip("matplotlib.figure").Figure().subplots())
    assert_allclose([line.get_ydata()[::-1] for line in ax.lines[:2]], fit.scores.mean(axis=2).T)


@pytest.mark.parametrize("penalty", [cx.L1(), cx.SquaredL2()], ids=["lasso", "ridge"])
def test_the_automatic_grid_spans_the_best_strength_in_float32(penalty):
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    loss = cx.Logistic(np.float32(features), labels, intercept=True)
    fit = cx.cross_validate(loss, penalty, 12, standardize=True)
    means = fit.scores.mean(axis=1)
    assert fit.lanes.converged.all() and means[0] > 0.6 > 0.11 > means.min() and means.argmin() < 11
    assert np.mean((fit.predict(np.float32(features)) > 0) == (labels > 0)) > 0.97


def test_counted_folds_are_those_of_scikit_learn():
    labels = np.random.default_rng(0).choice([7, 3, 5], 53, p=[0.5, 0.3, 0.2])
    for loss, splitter in (
        (cx.Softmax(X[:53], labels), model_selection.StratifiedKFold(4)),
        (cx.Huber(X[:53], labels), model_selection.KFold(4)),
    ):
        assert np.array_equal(Folds.of(4, loss), Folds.of(splitter, loss))
    traced = jax.jit(lambda y: Folds.of(4, cx.Logistic(X[:53], y)).test)(jnp.asarray(labels > 4))
    assert np.array_equal(traced, Folds.of(4, cx.Logistic(X[:53], labels > 4)).test)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": np.ones((2, 3))}, "masks of the training rows"),
        ({"folds": np.ones((2, 442))}, "rows to train on and to hold out"),
        ({"rule": "max"}, "rule must be one of"),
        ({"grid": {"mix": [1.0]}}, "lambda mix: a penalty"),
        ({"groups": np.ones(442)}, "is for a splitter"),
        ({"cv": 3}, "write folds="),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cx.cross_validate(cx.LeastSquares(X, Y), cx.L1(), [1.0], **options)
