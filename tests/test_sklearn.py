import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import eqrjax as eq
from eqrjax.sklearn import (
    AutoQuantileRegressor,
    BayesEnvelopeQuantileRegressor,
    EnvelopeQuantileRegressor,
    ModelRegressor,
    PenalizedQuantileRegressor,
    PLSQuantileRegressor,
    QuantileRegressor,
    ReducedRankQuantileRegressor,
)
from tests.support import LEVELS, simulate, slow_case

X, Y = simulate()
# Each of these checks fits data on which the slopes are not identified, and eqrjax refuses such data.
EXCEPTIONS = {
    "check_sample_weight_equivalence_on_dense_data": "it fits 30 predictors to 15 rows",
    "check_sample_weight_equivalence_on_sparse_data": "it fits 30 predictors to 15 rows",
    "check_array_api_input": "two of its predictors are linear combinations of the others",
}


REGRESSORS = [
    QuantileRegressor(),
    ModelRegressor(),
    EnvelopeQuantileRegressor(dim=1),
    BayesEnvelopeQuantileRegressor(dim=1, chains=1, draws=50, warmup=50),
    ReducedRankQuantileRegressor(rank=1, levels=LEVELS),
    PLSQuantileRegressor(dim=1),
    PenalizedQuantileRegressor(alpha=0.01),
]


@pytest.mark.filterwarnings("ignore::eqrjax.EqrjaxWarning", "ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    ("estimator", "legacy"),
    [
        # The legacy checks fit data of a dozen shapes, and each shape compiles.
        *((estimator, True) for estimator in REGRESSORS[:2]),
        *((estimator, False) for estimator in REGRESSORS[2:]),
        *(slow_case(estimator, True) for estimator in REGRESSORS[2:]),
    ],
    ids=lambda value: {True: "all", False: "api"}[value] if isinstance(value, bool) else type(value).__name__,
)
def test_scikit_learns_checks(estimator, legacy):
    results = check_estimator(estimator, legacy=legacy, expected_failed_checks=EXCEPTIONS, on_fail=None)
    assert not {
        result["check_name"]: result["exception"] for result in results if result["status"] == "failed"
    }
    assert sum(result["status"] == "passed" for result in results) > (40 if legacy else 10)


@pytest.mark.parametrize(
    ("estimator", "grid"),
    [
        (QuantileRegressor(LEVELS), {"standardscaler__with_std": [True, False]}),
        (EnvelopeQuantileRegressor(LEVELS), {"envelopequantileregressor__dim": [0, 3]}),
        (ReducedRankQuantileRegressor(0.25, levels=LEVELS), {"reducedrankquantileregressor__rank": [1, 2]}),
        slow_case(BayesEnvelopeQuantileRegressor(LEVELS), {"bayesenvelopequantileregressor__dim": [0, 3]}),
    ],
    ids=["plain", "envelope", "reduced rank", "bayes envelope"],
)
def test_in_a_pipeline_under_grid_search(estimator, grid):
    rows, y = simulate(n=240)
    search = GridSearchCV(
        make_pipeline(StandardScaler(), estimator), grid, cv=2, refit=False, error_score="raise"
    ).fit(rows, y)
    # The errors have sd 1.5, so the true quartiles have an expected loss of 0.477.
    assert -0.6 < search.best_score_ < -0.4
    assert 0 not in [value for value in search.best_params_.values() if not isinstance(value, bool)]


@pytest.mark.parametrize(
    ("regressor", "function"),
    [
        (AutoQuantileRegressor, eq.auto_qr),
        (PLSQuantileRegressor, eq.pls_qr),
        (PenalizedQuantileRegressor, eq.penalized_qr),
    ],
)
def test_the_regressors_for_any_predictors_pass_on_their_folds(regressor, function):
    model = clone(regressor(LEVELS, folds=TimeSeriesSplit(5))).fit(X, Y)
    np.testing.assert_allclose(model.predict(X), function(X, Y, LEVELS, folds=TimeSeriesSplit(5)).predict())


def test_matches_the_fitting_function_and_scores_by_pinball_loss():
    frame = pd.DataFrame(X, columns=list("abcd"))
    model = QuantileRegressor(LEVELS).fit(frame, Y)
    assert model.result_.names == tuple("abcd")
    np.testing.assert_allclose(model.predict(frame), eq.qr(X, Y, LEVELS).predict())
    losses = [
        mean_pinball_loss(Y, column, alpha=tau)
        for tau, column in zip(LEVELS, model.predict(frame).T, strict=True)
    ]
    assert model.score(frame, Y) == pytest.approx(-np.mean(losses))
    single = ReducedRankQuantileRegressor(0.75, levels=[0.25], rank=1).fit(X, Y)
    np.testing.assert_allclose(single.predict(X), eq.reduced_rank_qr(X, Y, LEVELS, rank=1).predict()[:, 1])


def test_any_model_can_be_named():
    regressor = clone(ModelRegressor("smoothed", LEVELS, options={"bandwidth": 0.5})).fit(X, Y)
    np.testing.assert_allclose(regressor.predict(X), eq.smoothed_qr(X, Y, LEVELS, bandwidth=0.5).predict())
    with pytest.raises(eq.InputError, match="model must be one of"):
        ModelRegressor("directional").fit(X, Y)
    with pytest.raises(eq.InputError, match="Set tau itself"):
        ModelRegressor(options={"tau": 0.9}).fit(X, Y)


def test_a_numpy_integer_is_the_same_seed_as_pythons():
    first, second, other = (PLSQuantileRegressor(random_state=s).fit(X, Y) for s in (3, np.int64(3), 4))
    losses = [each.result_.selection for each in (first, second, other)]
    assert losses[0].equals(losses[1]) and not losses[0].equals(losses[2])
