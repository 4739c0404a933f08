"""The estimators, against scikit-learn's own and against its checks."""

import inspect
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.linear_model as theirs
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxcvx.sklearn as ours
from jaxcvx.engine.padding import ROWS, padded_size
from tests.catalogue import normal

X = normal(0, 90, 8) + np.arange(8)
y = X @ [2, 0, 0, -1, 0, 0.5, 0, 0] + normal(1, 90)
WEIGHTS = np.arange(90) % 4 * 0.7
TWO, THREE = np.where(y > -1, "b", "a"), np.digitize(y, [-2, 1])
EXACT = {"tol": 1e-12, "max_iter": 100_000}
slow = pytest.mark.slow


def assert_alike(mine, peer, *names, atol=1e-4):
    for name in ("coef_", "intercept_", *names):
        got, wanted = getattr(mine, name), getattr(peer, name)
        if isinstance(wanted, dict):
            assert list(got) == list(wanted)
            got, wanted = list(got.values()), list(wanted.values())
        assert np.shape(got) == np.shape(wanted), name
        assert_allclose(got, wanted, atol=atol, err_msg=name)


@pytest.mark.parametrize("name", ours.__all__)
def test_the_parameters_are_those_of_scikit_learn(name):
    mine, peer = (inspect.signature(getattr(module, name)).parameters for module in (ours, theirs))
    stable = {key: p.default for key, p in peer.items() if p.default not in ("warn", "deprecated")}
    assert stable == {key: mine[key].default for key in stable}


def test_a_lasso_matches_with_weights_frames_sparse_input_and_several_targets():
    peer = theirs.Lasso(0.1, **EXACT).fit(X, y, WEIGHTS)
    for data in pd.DataFrame(X, columns=list("abcdefgh")), scipy.sparse.coo_array(X):
        mine = ours.Lasso(0.1).fit(data, y, WEIGHTS)
        assert_alike(mine, peer)
        assert_allclose(pickle.loads(pickle.dumps(mine)).predict(data), peer.predict(X), atol=1e-4)
    assert ((mine.coef_ == 0) == (peer.coef_ == 0)).all() and 0 <= mine.dual_gap_ < 1e-7
    targets = np.c_[y, 1e3 - y]
    assert_alike(ours.Lasso(0.1).fit(X, targets), theirs.Lasso(0.1, **EXACT).fit(X, targets))


def test_a_search_compiles_once_and_leaves_32_bit_mode_on(compilations):
    ours.Lasso(0.1).fit(X, y)
    compilations.clear()
    with jax.enable_x64(False):
        mine, peer = (
            GridSearchCV(make_pipeline(StandardScaler(), model), {"lasso__alpha": [1, 0.05]}, cv=4)
            .fit(X[:, :7], y)
            .best_estimator_[-1]
            for model in (ours.Lasso(), theirs.Lasso(**EXACT))
        )
        assert not jax.config.jax_enable_x64
    assert not compilations
    assert_alike(mine, peer, "alpha")


def test_logistic_regression_matches_with_class_weights():
    options = {"C": 0.5, "class_weight": "balanced"}
    mine = ours.LogisticRegression(**options).fit(X, TWO, WEIGHTS)
    peer = theirs.LogisticRegression(solver="newton-cg", **options, **EXACT).fit(X, TWO, WEIGHTS)
    assert_alike(mine, peer, atol=2e-3)
    assert_allclose(mine.predict_proba(X), peer.predict_proba(X), atol=1e-4)


@slow
@pytest.mark.parametrize(
    ("name", "target", "options"),
    [
        ("ElasticNet", y, {"alpha": 0.1, "positive": True, "fit_intercept": False}),
        ("LogisticRegression", THREE, {"class_weight": {0: 2}, "solver": "newton-cg"}),
        ("LogisticRegression", THREE, {"C": np.inf, "solver": "newton-cg"}),
        ("LogisticRegression", TWO, {"l1_ratio": 1, "C": 0.2, "solver": "saga"}),
    ],
)
def test_the_other_objectives_match(name, target, options):
    data = X - X.mean(axis=0) + 0.5
    mine = getattr(ours, name)(**options, tol=1e-6).fit(data, target)
    assert_alike(mine, getattr(theirs, name)(**options, **EXACT).fit(data, target))


@slow
def test_large_sparse_data_matches():
    data = scipy.sparse.random_array((400, 900), density=0.02, rng=0, format="csc")
    target = data[:, :10].sum(axis=1) + 0.01 * normal(2, 400) + 5
    assert_alike(ours.Lasso(1e-3).fit(data, target), theirs.Lasso(1e-3, **EXACT).fit(data, target))


@slow
def test_the_lasso_search_matches():
    groups = np.arange(90) // 7
    mine = ours.LassoCV(cv=GroupKFold(5), tol=1e-10).fit(X, y, WEIGHTS, groups=groups)
    peer = theirs.LassoCV(cv=list(GroupKFold(5).split(X, y, groups)), **EXACT).fit(X, y, WEIGHTS)
    assert_alike(mine, peer, "alpha_", "alphas_", "mse_path_")


@slow
@pytest.mark.parametrize("target", [TWO, THREE], ids=["binary", "multinomial"])
@pytest.mark.parametrize(("legacy", "refit"), [(True, True), (False, False)])
def test_the_logistic_search_matches(target, legacy, refit):
    options = {"Cs": np.logspace(-2, 1, 10), "l1_ratios": (0,), "scoring": "neg_log_loss"}
    options |= {"refit": refit, "use_legacy_attributes": legacy, "solver": "newton-cg"}
    data = X - X.mean(axis=0)
    mine = ours.LogisticRegressionCV(**options, tol=1e-12).fit(data, target)
    peer = theirs.LogisticRegressionCV(**options, tol=1e-9).fit(data, target)
    assert_alike(mine, peer, "C_", "l1_ratio_", "Cs_", "scores_", "coefs_paths_")
    assert mine.n_iter_.shape == peer.n_iter_.shape


@slow
@pytest.mark.parametrize("name", ours.__all__)
def test_scikit_learns_checks_pass(name):
    # No check is exempted. The searches get short grids, because the checks fit a hundred times.
    # One check has three rows in a class.
    logistic = {"Cs": [0.1, 1.0, 10.0], "cv": 3}
    short = {"LassoCV": {"alphas": 3}, "LogisticRegressionCV": logistic}
    model = getattr(ours, name)(**short.get(name, {}))
    results = check_estimator(model, on_skip=None, on_fail=None)
    failed = [f"{r['check_name']}: {r['exception']}" for r in results if r["status"] == "failed"]
    assert len(results) > 50
    assert not failed, "\n".join(failed)


@slow
def test_too_few_iterations_warn_in_the_manner_of_scikit_learn():
    data = X[:, :1] + 1e-4 * X
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert ours.Lasso(1e-8, max_iter=1).fit(data, y).n_iter_ == 1


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ours.Lasso(-1), "alpha"),
        (ours.ElasticNet(l1_ratio=np.nan), "l1_ratio"),
        (ours.LassoCV(alphas=[]), "alphas"),
        (ours.LogisticRegression(C=0), "C == 0"),
        (ours.LogisticRegression("l3"), "penalty"),
        (ours.LogisticRegressionCV(l1_ratios=[2]), r"l1_ratios\[0\]"),
    ],
)
def test_a_bad_parameter_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, THREE)


def test_padding_adds_at_most_a_quarter_and_leaves_few_sizes():
    counts = np.arange(1024, 8193)
    sizes = np.array([padded_size(int(count), ROWS) for count in counts])
    assert np.all((counts <= sizes) & (sizes <= 1.25 * counts)) and len(set(sizes)) == 13
