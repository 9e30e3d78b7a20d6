"""The shared covariances against those of statsmodels, for the same likelihood."""

import numpy as np
import pytest
from statsmodels.base.model import GenericLikelihoodModel

import modereg as mr
from modereg.quantile import _linearisation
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


@pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
def test_bootstrap_reports_samples_that_lose_a_rare_level():
    data = DATA.assign(rare=DATA.index < 2)
    with pytest.warns(mr.InferenceWarning, match="could not be fitted"):
        mr.gammamode("y ~ rare", data).fit(cov_type="bootstrap")


@pytest.mark.parametrize("level", ["a first", "z last"])
def test_a_level_with_one_row_warns(level):
    data = DATA.assign(g=("m" + DATA["g"]).mask(DATA.index == 3, level))
    with pytest.warns(mr.InferenceWarning, match="1 of the observations have leverage one"):
        mr.gammamode("y ~ g", data).fit()
    assert not mr.gammamode("y ~ g", data).fit(cov_type="nonrobust").notes


def test_the_bends_of_an_instrumented_path_in_tau_add_to_the_covariance(monkeypatch):
    model = mr.ivzqr("y ~ x + [d ~ z]", DATA)
    usual = model.fit()
    found = _linearisation.tau_influence
    monkeypatch.setattr(
        _linearisation,
        "tau_influence",
        lambda *given: found(*given)._replace(excess=0 * found(*given).excess),
    )
    added = (usual.cov_params() - model.fit().cov_params()).to_numpy()
    assert (np.diag(added)[:3] > 0).all() and np.linalg.eigvalsh(added)[0] > -1e-12
