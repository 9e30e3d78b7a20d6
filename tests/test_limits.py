"""Requests far beyond real use are refused at once, and large real ones work."""

import numpy as np
import pandas as pd
import patsy
import pytest

import modereg as mr
from modereg.formula._parsing import parse

WIDE = (
    pd.DataFrame(np.random.default_rng(0).normal(size=(500, 21)))
    .add_prefix("x")
    .eval("y = x0 + x1")
)
LONG = pd.DataFrame({"y": np.arange(600_000.0), "id": np.arange(600_000) // 3})
ONE = "y ~ x0"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mr.zqr("y ~ C(id)", LONG), r"regressors is at least 200,000.*x \| id"),
        (lambda: mr.zqr("y ~ C(id % 150):C(id // 150 % 150)", LONG), "at least 22,500"),
        (lambda: mr.zqr("y ~ bs(x0, df=10000)", WIDE), "spline are 10,000"),
        (lambda: mr.zqr("y ~ " + "*".join(WIDE.columns[:20]), WIDE), "terms .* is 1,048,575"),
        (
            lambda: mr.zqr(ONE, WIDE).fit(0.5, cov_type="bootstrap", cov_kwds={"nrep": 10**9}),
            "nrep is 1,000,000,000",
        ),
        (lambda: mr.bayesmode(ONE, WIDE).fit(draws=10**9), "draws is 1,000,000,000"),
        (lambda: mr.bayesmode(ONE, WIDE).fit(chains=10**6), "chains is 1,000,000"),
        (lambda: mr.zqr(ONE, WIDE).fit_process(np.linspace(0.1, 0.9, 10**5)), "quantiles is 100,"),
    ],
)
def test_an_absurd_request_names_its_size_and_the_limit(call, message):
    with pytest.raises(ValueError, match=message) as caught:
        call()
    assert "above the limit of" in str(caught.value)


@pytest.mark.long
def test_a_formula_of_five_thousand_terms():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 5000))).add_prefix("x")
    model = mr.zqr("y ~ " + " + ".join(data), data.assign(y=np.arange(30)))
    assert model.exog_names[:5001] == ["Intercept", *data]
    np.testing.assert_array_equal(model.exog[:, 1:], data)


def test_regrouping_a_long_sum_keeps_patsys_terms():
    rng = np.random.default_rng(0)
    operands = ["a", "b", "c", "a:b", "b*c", "0", "1", "(a + c)", "(b - 1)", "(a + b + c)**2"]
    for _ in range(300):
        steps = zip(rng.choice([" + ", " - "], 6), rng.choice(operands, 6))
        formula = "y ~ d" + "".join(sign + operand for sign, operand in steps)
        expected = patsy.ModelDesc.from_formula(formula).rhs_termlist
        assert parse(formula)[1] == [tuple(f.code for f in term.factors) for term in expected]
