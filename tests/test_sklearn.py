"""The estimators for scikit-learn."""

import numpy as np
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import modereg as mr
from modereg.sklearn import BinaryQuantileClassifier, ModeRegressor, QuantileRegressor
from tests.contract.cases import complete_data

DATA = complete_data()
EQUIVALENCE = {
    f"check_sample_weight_equivalence_on_{form}_data": "it has more columns than rows"
    for form in ("dense", "sparse")
}
TIED = ["sample_weights_shape", "sample_weights_not_overwritten", "regressors_no_decision_function"]
DISCRETE = ["estimators_dtypes", "estimators_nan_inf", "classifier_data_not_an_array"]
DISCRETE += [
    "fit2d_1feature",
    "sample_weights_pandas_series",
    "sample_weights_not_an_array",
    *TIED[:2],
]
if sklearn.__version__.startswith("1.6."):  # There this check has only ten rows.
    DISCRETE.append("n_features_in_after_fitting")
CANNOT_APPLY = {
    QuantileRegressor: EQUIVALENCE,
    ModeRegressor: EQUIVALENCE | {f"check_{name}": "its errors have no density" for name in TIED},
    BinaryQuantileClassifier: EQUIVALENCE
    | {f"check_{name}": "no feature has twelve distinct values" for name in DISCRETE},
}


@parametrize_with_checks(
    [kind() for kind in CANNOT_APPLY], expected_failed_checks=lambda own: CANNOT_APPLY[type(own)]
)
@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), QuantileRegressor())
    grid = {"quantileregressor__tau": [0.1, 0.5, 0.9]}
    search = GridSearchCV(pipeline, grid, scoring="neg_mean_absolute_error", error_score="raise")
    assert search.fit(DATA[["v", "x"]], DATA["y"]).best_estimator_[-1].results_.tau == 0.5


def test_separable_classes_warn_and_are_separated():
    labels = np.where(DATA["x"] + DATA["v"] > 0.3, "yes", "no")
    with pytest.warns(mr.ConvergenceWarning, match="Perfect separation"):
        fitted = BinaryQuantileClassifier().fit(DATA[["v", "x"]], labels)
    assert fitted.score(DATA[["v", "x"]], labels) == 1 and fitted.results_ is None


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("intercept", [True, False])
def test_dummies_of_every_level_beside_a_unix_time(sparse, intercept):
    frame = DATA.assign(seconds=1.7e9 + DATA["x"])
    encoder = make_column_transformer(
        (OneHotEncoder(), ["g"]), ("passthrough", ["seconds"]), sparse_threshold=1.0 * sparse
    )
    pipeline = make_pipeline(encoder, ModeRegressor("gamma", fit_intercept=intercept))
    expected = mr.gammamode("y ~ g + x", DATA).fit().fittedvalues
    np.testing.assert_allclose(pipeline.fit(frame, DATA["y"]).predict(frame), expected, rtol=1e-6)
    assert pipeline[-1].results_.params.index[-2] == "x3 - 1700000000"


@pytest.mark.parametrize("names", [["sigma", "Intercept"], ["tau", "tau_"], ["log_phi", "norm"]])
@pytest.mark.parametrize("kind", [QuantileRegressor, ModeRegressor, BinaryQuantileClassifier])
def test_any_feature_names_and_one_weight_for_all(kind, names):
    options = {
        QuantileRegressor: {"tau": None},
        ModeRegressor: {"family": "gamma"},
        BinaryQuantileClassifier: {"normalize": names[1]},
    }[kind]
    x = DATA[["v", "x"]].set_axis(names, axis=1)
    y = DATA["choice" if "normalize" in options else "y"]
    plain = kind(**options | ({"normalize": 1} if "normalize" in options else {}))
    expected = plain.fit(x.to_numpy(), y).coef_
    np.testing.assert_allclose(kind(**options).fit(x, y, sample_weight=2.5).coef_, expected)
