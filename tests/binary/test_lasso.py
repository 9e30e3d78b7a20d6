import pickle

import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr
from modereg.optimize._lasso import assign_folds

BETA = np.array([0.5, 1.5, 0, 0, 2, 0, -1, 1])


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(2000), rng.normal(size=(2000, 7))])
    return mr.BinaryQR(x @ BETA + rng.normal(size=2000) >= 0, x)


def test_one_standard_error_rule_finds_the_model_and_refits_it(model):
    result = pickle.loads(pickle.dumps(model.fit_regularized(rule="1se")))
    assert result.selected == ["const", "x1", "x4", "x6", "x7"]
    assert (result.params[BETA == 0] == 0).all()
    refit = mr.BinaryQR(model.endog, model.exog[:, BETA != 0]).fit()
    np.testing.assert_allclose(result.bse[BETA != 0], refit.bse)
    np.testing.assert_allclose(result.conf_int()[BETA != 0], refit.conf_int())
    assert "conditional on the selection" in " ".join(str(result.summary()).split())
    assert result.alpha >= result.criteria["cv_error"].idxmin()
    assert not result.path.iloc[0, 1:-1].any()
    assert len(result.plot_path().axes) == 2


def test_the_solution_meets_the_optimality_conditions(model):
    alpha, full = 1e-3, model.fit().params
    params = model.fit_regularized(alpha).params
    pull = (
        -approx_fprime(params, model.objective, 1e-5, centered=True) / 2000 * np.abs(full) / alpha
    )
    active = np.flatnonzero(params[1:-1]) + 1
    np.testing.assert_allclose(pull[active], np.sign(params[active]), atol=1e-3)
    assert abs(pull[0]) < 1e-3 and (np.abs(pull[params == 0]) <= 1).all()
    np.testing.assert_allclose(model.fit_regularized(0).params, full, atol=1e-6)


def test_selection_does_not_depend_on_units(model):
    units = 10.0 ** np.array([0, 9, -9, 3, -9, 0, 2, 5])
    result = model.fit_regularized("bic")
    scaled = mr.BinaryQR(model.endog, model.exog * units).fit_regularized("bic")
    np.testing.assert_allclose(scaled.params * units / units[-1], result.params, rtol=1e-4)


def test_folds_are_stratified_or_keep_clusters_whole():
    strata, groups = np.arange(100) < 10, np.arange(100) // 4
    assert np.bincount(assign_folds(strata, None, 5, 0)[strata]).tolist() == [2] * 5
    assert (np.ptp(assign_folds(strata, groups, 5, 0).reshape(25, 4), axis=1) == 0).all()


@pytest.mark.parametrize(
    "options", [{"alpha": -1}, {"alpha": "gcv"}, {"rule": "max"}, {"folds": 1}]
)
def test_bad_options_are_named(model, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        model.fit_regularized(**options)
