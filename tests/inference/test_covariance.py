"""The shared covariances against those of statsmodels, for the same likelihood."""

import numpy as np
import pytest
from statsmodels.base.model import GenericLikelihoodModel

import modereg as mr
from modereg.data._sample import Sample
from modereg.inference._covariance import CovarianceRule, Equations
from tests.contract.cases import complete_data

DATA = complete_data()
TWO_WAYS = np.column_stack([DATA["school"], np.arange(400) % 37])


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        ("nonrobust", {}),
        ("HC0", {}),
        ("cluster", {"groups": DATA["school"].to_numpy()}),
        ("cluster", {"groups": TWO_WAYS}),
        ("HAC", {"maxlags": 4}),
        ("HAC", {"maxlags": 2, "kernel": "uniform", "use_correction": True}),
    ],
)
def test_equals_statsmodels(cov_type, cov_kwds):
    ours = mr.gammamode("y ~ x", DATA).fit(cov_type=cov_type, cov_kwds=cov_kwds)

    class Numerical(GenericLikelihoodModel):
        def loglikeobs(self, params):
            return ours.model.loglikeobs(params)

    model = Numerical(ours.model.endog, ours.model.exog, extra_params_names=["log_phi"])
    start = ours.params.to_numpy()
    options = {"cov_kwds": dict(cov_kwds)} if cov_kwds else {}
    theirs = model.fit(start, "newton", disp=0, cov_type=cov_type, **options)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-4)


def test_too_few_clusters_warn():
    with pytest.warns(mr.InferenceWarning, match="3 clusters for 3 parameters"):
        mr.gammamode("y ~ x", DATA).fit(cov_type="cluster", cov_kwds={"groups": "g"})


@pytest.mark.filterwarnings("ignore:.*rest on few")
def test_bootstrap_reports_samples_that_lose_a_rare_level():
    data = DATA.assign(rare=DATA.index < 2)
    with pytest.warns(mr.InferenceWarning, match="could not be fitted"):
        mr.gammamode("y ~ rare", data).fit(cov_type="bootstrap")


@pytest.mark.parametrize("level", ["a first", "z last"])
def test_a_level_with_one_row_warns(level):
    data = DATA.assign(g=("m" + DATA["g"]).mask(DATA.index == 3, level))
    with pytest.warns(mr.InferenceWarning, match="1 of the rows each fix a coefficient"):
        mr.gammamode("y ~ g", data).fit()
    assert not mr.gammamode("y ~ g", data).fit(cov_type="nonrobust").notes


def test_a_covariance_beyond_the_linearisation_is_added():
    sample = Sample(np.zeros(50), {"exog": np.ones((50, 1))}, np.ones(50, bool), None)
    sample.whiteners["exog"] = np.eye(1)
    equations = Equations(np.ones((50, 1)).__getitem__, np.eye(1) / 5, excess=np.eye(1) * 3)
    assert CovarianceRule("HC0", None, sample, False).apply(equations).matrix == pytest.approx(5)
