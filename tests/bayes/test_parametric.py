"""Posteriors of the parametric families."""

import numpy as np
import pytest

import modereg as mr
from tests.contract.cases import make_data

DATA = make_data(1500).assign(died=lambda d: d["z"] > -1)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "gamma", "precision": "v"},
        {"family": "weibull", "event": "died", "exposure": 2},
        {"family": "gengamma", "link": "identity"},
    ],
)
@pytest.mark.filterwarnings("ignore:The mode specification test")  # The errors are not Weibull.
@pytest.mark.long
def test_with_a_flat_prior_it_agrees_with_the_likelihood(options):
    fit = mr.bayesmode("y ~ x", DATA, "parametric", "flat", **options).fit(250, 80)
    best = mr.parametricmode("y ~ x", DATA, **options).fit(cov_type="nonrobust")
    assert (abs(fit.params - best.params) < 0.25 * best.bse).all()
    np.testing.assert_allclose(fit.bse, best.bse, rtol=0.15)
    ours, theirs = (own.get_prediction(DATA[1:3]) for own in (fit, best))
    assert (0.4 * theirs.se > abs(ours.conf_int() - theirs.conf_int()).T).all()
    np.testing.assert_allclose(fit.average_effects()["se"], best.average_effects()["se"], rtol=0.15)


def test_arviz_computes_loo_from_the_pointwise_likelihoods():
    import arviz

    data = DATA[:300]
    fit = mr.bayesmode("y ~ x", data, "parametric").fit(200, 80)
    exported = fit.to_arviz()
    likelihood = mr.gammamode("y ~ x", data)
    np.testing.assert_allclose(
        exported.log_likelihood["y"][1, 5], likelihood.loglikeobs(fit.draws.loc[1, 5])
    )
    loo = arviz.loo(exported)
    assert (getattr(loo, "elpd_loo", None) or loo.elpd) == pytest.approx(
        -likelihood.fit().aic / 2, abs=1
    )


def test_a_familys_options_need_the_parametric_method():
    with pytest.raises(ValueError, match="method='parametric'"):
        mr.bayesmode("y ~ x", DATA, family="gamma")
