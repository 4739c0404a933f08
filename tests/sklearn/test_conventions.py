"""Scorers, splitters, metadata routing and default parameters, against scikit-learn's estimators."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import linear_model, metrics, model_selection, pipeline, preprocessing

from jaxcvx import sklearn as ours
from tests.catalogue import normal

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
X = normal(0, 60, 4)
Y = X[:, 0] + normal(1, 60)
GROUPS, WEIGHTS = np.arange(60) % 6, 1.0 + np.arange(60) % 3
SEARCH = {"Cs": [0.1, 1.0], "cv": 3, "tol": 1e-9, "use_legacy_attributes": False}


def both(name, **parameters):
    return (getattr(module, name)(**parameters) for module in (ours, linear_model))


@pytest.mark.parametrize("labels", [(1, 2), ("no", "yes")])
@pytest.mark.parametrize("scoring", ["f1", "precision", "neg_brier_score"])
def test_a_scorer_knows_the_positive_class(labels, scoring):
    y = np.array(labels)[(Y > 0.2).astype(int)]
    mine, theirs = (m.fit(X, y) for m in both("LogisticRegressionCV", scoring=scoring, **SEARCH))
    assert_allclose(mine.scores_, theirs.scores_, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The least populated class")
def test_a_fold_may_lack_a_class():
    y, models = (
        np.repeat([0, 1, 2], [9, 9, 2]),
        both("LogisticRegressionCV", scoring="neg_log_loss", **SEARCH),
    )
    mine, theirs = (model.fit(X[:20], y) for model in models)
    assert_allclose(mine.scores_, theirs.scores_, atol=1e-4)


def test_an_elastic_net_search_gives_the_splitter_the_users_targets():
    options = {"l1_ratio": [0.3, 1.0], "alphas": 6, "cv": model_selection.StratifiedKFold(2)}
    mine, theirs = (m.fit(X, 1 * (Y > 0)) for m in both("ElasticNetCV", tol=1e-10, **options))
    for name in "alphas_", "mse_path_", "alpha_", "l1_ratio_", "coef_", "intercept_":
        assert_allclose(getattr(mine, name), getattr(theirs, name), atol=1e-6)


def test_metadata_is_routed():
    with sklearn.config_context(enable_metadata_routing=True):
        models = both("LassoCV", alphas=4, tol=1e-10, cv=model_selection.GroupKFold(3))
        mine, theirs = (
            pipeline.make_pipeline(preprocessing.StandardScaler(), model).fit(X, Y, groups=GROUPS)[
                -1
            ]
            for model in models
        )
        assert_allclose(mine.mse_path_, theirs.mse_path_, rtol=1e-6)
        scorer = metrics.get_scorer("neg_log_loss").set_score_request(sample_weight=False)
        mine, theirs = (
            model.set_fit_request(sample_weight=True).fit(X, Y > 0, sample_weight=WEIGHTS)
            for model in both("LogisticRegressionCV", scoring=scorer, **SEARCH)
        )
        assert_allclose(mine.scores_, theirs.scores_, atol=1e-4)


def test_scikit_learns_defaults_are_accepted():
    defaults = linear_model.LogisticRegressionCV().get_params() | {"Cs": [0.1, 1.0], "cv": 3}
    mine, theirs = (m.fit(X, Y > 0) for m in both("LogisticRegressionCV", **defaults))
    assert_allclose(mine.coef_, theirs.coef_, atol=1e-2)
    mine, theirs = (
        m.fit(np.asfortranarray(X), Y, check_input=False) for m in both("Lasso", alpha=0.1)
    )
    assert_allclose(mine.coef_, theirs.coef_, atol=1e-3)
