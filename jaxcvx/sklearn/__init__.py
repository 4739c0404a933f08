"""scikit-learn estimators that are fitted by `solve` and `sweep`.

They have the parameters, objectives and fitted attributes of their namesakes. Parameters that tune
scikit-learn's own solvers are accepted and have no effect. They always compute in float64, and leave
JAX's settings as they were.
"""

from jaxcvx.core.extras import optional

optional("sklearn", "jaxcvx.sklearn", "sklearn")

from jaxcvx.sklearn.classifiers import LogisticRegression, LogisticRegressionCV  # noqa: E402
from jaxcvx.sklearn.regressors import ElasticNet, ElasticNetCV, Lasso, LassoCV  # noqa: E402

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "LogisticRegressionCV",
]
