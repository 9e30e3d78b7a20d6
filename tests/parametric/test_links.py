"""A link object keeps its own settings."""

import pickle

import numpy as np
import pytest
from scipy import stats
from statsmodels.genmod.families import links

import modereg as mr
from tests.contract.cases import complete_data

SHARES = complete_data().assign(y=lambda d: (d["y"] - 9) / 12)


def fit(link, right="x + v"):
    return mr.parametricmode(f"y ~ {right}", SHARES, "beta", link).fit()


def test_a_probit_with_the_logistic_distribution_is_the_logit():
    result, expected = (
        pickle.loads(pickle.dumps(fit(links.Probit(dbn=stats.logistic)))),
        fit("logit"),
    )
    np.testing.assert_allclose(result.params, expected.params, rtol=1e-7)
    np.testing.assert_allclose(result.bse, expected.bse, rtol=1e-5)
    np.testing.assert_allclose(result.predict(SHARES), expected.fittedvalues, rtol=1e-7)
    assert "cdf of logistic" in str(result.summary())
    assert "probit" in str(fit(links.Probit()).summary())


def test_links_with_other_settings_are_not_nested():
    with pytest.raises(ValueError, match="links differ"):
        fit(links.CDFLink(stats.t(3))).compare_lr_test(fit(links.CDFLink(stats.t(9)), "x"))
