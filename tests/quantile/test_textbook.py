"""The errors that quantreg calls iid, nid and ker, against quantreg 5.94 on simulated rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import modereg as mr

DATA = pd.read_csv(Path(__file__).with_name("quantreg.csv"))
FROM_R = json.loads(Path(__file__).with_name("quantreg.json").read_text())
TAUS = [0.02, 0.25, 0.5, 0.9]


@pytest.mark.parametrize("kind", ["iid", "nid", "ker"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.filterwarnings("ignore:.*observations lie beyond the quantile")
def test_the_errors_are_quantregs(kind, weights):
    model = mr.zqr("y ~ x + z", DATA, weights=weights)
    expected = np.array([FROM_R[f"{weights or 'one'} {kind} {tau}"] for tau in TAUS])
    if (kind, weights) == ("iid", "w"):
        # At tau = 0.02 the sparsity is a median line through five points, and R warns that it is
        # not unique. Of all lines through two of them, two slopes reach the least loss, 0.2339317.
        expected[0] *= 16.4405002 / 14.7558645
    single = [model.fit(tau, cov_type=kind).bse[:3] for tau in TAUS]
    np.testing.assert_allclose(single, expected, rtol=1e-5)
    process = model.fit_process(TAUS, cov_type=kind)
    np.testing.assert_allclose(process.bse.iloc[:, :3], expected, rtol=1e-5)


def test_the_test_of_equal_slopes_is_anova_rqs():
    test = mr.zqr("y ~ x + z", DATA).fit_process(TAUS[1:], cov_type="nid").test_equal()
    assert test.statistic / test.df == pytest.approx(FROM_R["anova F"], rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("iid", [0.346578903, 0.00316434742, 0.0032619587]),
        ("nid", [0.336408872, 0.00294614414, 0.00344494311]),
        ("ker", [0.331148643, 0.00274776052, 0.00378136392]),
    ],
)
def test_on_real_data_with_ties(bmi, kind, expected):
    fit = mr.zqr("bmi ~ age + waist", bmi).fit(0.1, cov_type=kind)
    np.testing.assert_allclose(fit.bse[:3], expected, rtol=1e-3)


def test_they_need_zqr_and_a_given_tau():
    with pytest.raises(ValueError, match="'nid' is for a given tau, not an estimated one"):
        mr.zqr("y ~ x", DATA).fit(cov_type="nid")
    with pytest.raises(ValueError, match="'ker' is only for zqr"):
        mr.ivzqr("y ~ [x ~ z]", DATA).fit(0.5, cov_type="ker")
