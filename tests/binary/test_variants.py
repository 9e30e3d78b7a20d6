"""The maximum score, coefficients of unit length, and quantiles in order."""

import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr
from modereg.optimize._steps import search_steps
from tests.contract.cases import make_data

TRIPS = mr.datasets.load_mode_choice(standardize=True)
FORMULA = "auto ~ cars + dovtt + divtt + dcost"
DATA = make_data(800)


@pytest.mark.parametrize("seed", range(3))
def test_the_maximum_score_classifies_as_many_trips_as_the_exact_solution(seed):
    trips = TRIPS.sample(frac=1, random_state=seed)
    fit = mr.binaryqr(FORMULA, trips).fit(method="score")
    right = (fit.predict(which="class") == trips["auto"]).sum()
    assert right >= 765 and fit.objective == pytest.approx((842 - right) / 2)
    text = " ".join(str(fit.summary()).split())
    assert fit.converged and "no standard errors" in text and " nan" not in text


@pytest.mark.parametrize("rows", [300, 9000])
def test_the_search_finds_the_best_threshold(rows):
    rng = np.random.default_rng(0)
    offset = rng.normal(size=rows)
    gains = np.sign(offset + 0.1 + rng.normal(size=rows)) * rng.uniform(size=rows)
    best = np.cumsum(gains[np.argsort(-offset)]).max()
    assert search_steps(np.ones((rows, 1)), offset, gains, np.zeros(1), 0.1, 2)[1] == pytest.approx(
        best
    )


@pytest.mark.parametrize("options", [{"cov_type": "bootstrap"}, {"bandwidth": 1}, {"debias": True}])
def test_the_maximum_score_refuses_what_does_not_hold_for_it(options):
    with pytest.raises(ValueError, match="bootstrap is inconsistent|does not smooth"):
        mr.binaryqr(FORMULA, TRIPS).fit(method="score", **options)


def test_unit_length_is_a_rescaling_with_errors_by_the_delta_method():
    fixed = mr.binaryqr("choice ~ x + v", DATA, "x").fit()
    model = mr.binaryqr("choice ~ x + v", DATA, "norm")
    fit = model.fit()
    np.testing.assert_allclose(fit.params, fixed.params / np.linalg.norm(fixed.params))
    jacobian = approx_fprime(
        fixed.params_corrected.to_numpy(), lambda b: b / np.linalg.norm(b), centered=True
    )
    np.testing.assert_allclose(
        fit.cov_params(), jacobian @ fixed.cov_params().to_numpy() @ jacobian.T, atol=1e-9
    )
    assert model.objective(fit.params) == pytest.approx(fit.objective) and "length 1" in str(
        fit.summary()
    )
    assert np.linalg.norm(model.fit_regularized("bic").params) == pytest.approx(1)
    assert model.fit_process([0.4, 0.6]).test_equal("v").df == 1
    assert (
        mr.binaryqr("choice ~ norm + v", DATA.assign(norm=DATA["x"]), "norm").fit().params["norm"]
        == 1
    )


def test_joint_quantiles_are_in_order_at_the_least_cost():
    model = mr.binaryqr("choice ~ v + z + x", DATA)
    taus = [0.1, 0.25, 0.5, 0.75]
    separate, joint = (model.fit_process(taus, noncrossing=each) for each in (False, True))
    assert np.diff(separate.predict()).min() < 0 <= np.diff(joint.predict()).min()

    def loss(table):
        return sum(model.objective(row, tau) for tau, row in zip(taus, table))

    best = joint.params.to_numpy()
    assert loss(separate.params.to_numpy()) < loss(best)
    rng = np.random.default_rng(0)
    for _ in range(200):  # No point nearby that is in order is better.
        other = best + [1, 1, 1, 0] * (0.003 * rng.normal(size=4) + 1e-4 * rng.normal(size=(4, 4)))
        other[1:, 0] += np.cumsum(np.maximum(-np.diff(model.exog @ other.T).min(axis=0), 0))
        assert loss(other) > loss(best)
