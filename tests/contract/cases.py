"""The models that the contract suite checks. A new model joins with one line in `CASES`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytest

import modereg as mr


def make_data(n=400, seed=0):
    """Data as users have them: `n` usable rows, and three more without a response and an x."""
    data = complete_data(n, seed)
    gaps = data[:3].assign(y=np.nan, choice=np.nan, x=np.nan).set_axis(range(n, n + 3))
    return pd.concat([gaps[:1], data[: n // 3], gaps[1:], data[n // 3 :]])


def complete_data(n=400, seed=0):
    """The errors are skewed, and their scale rises with v. For tests that need plain arrays."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "g": rng.choice(["a", "b", "c"], n),
            "k": rng.integers(0, 4, n),
            "v": rng.normal(size=n),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
            "school": rng.integers(0, 40, n),
        }
    )
    data["d"] = data["z"] + 0.5 * rng.normal(size=n)
    index = 0.5 * data["v"] + data["x"] + 0.4 * (data["g"] == "b") - 0.1 * data["k"]
    scale = np.exp(0.2 * data["v"])
    data["y"] = 14 + index + 0.3 * data["d"] + scale * (rng.gamma(8, 0.3, n) - 2.1)
    data["choice"] = (index + 0.6 * scale * rng.normal(size=n) > 0).astype(int)
    return data


@dataclass(frozen=True)
class Case:
    function: Any
    cls: type
    response: str = "y"
    suffix: str = ""  # Ends every formula.
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    likelihood: bool = False
    frequentist: bool = True  # Takes weights and cov_type.
    ratios: bool = False  # Its tvalues and intervals are Fieller's.
    arrays: tuple = ()  # Columns that follow endog and exog in the constructor.
    fixed: dict = field(default_factory=dict)  # Fit options that otherwise depend on the rows.

    def formula(self, right="g + v + x"):
        return f"{self.response} ~ {right}{self.suffix}"

    def model(self, data, right="g + v + x", **options):
        return self.function(self.formula(right), data, **self.options | options)

    def fit(self, data, right="g + v + x", *, model=None, **options):
        return self.model(data, right, **model or {}).fit(**self.fit_options | options)


CONVENTIONAL = {"inference": "conventional"}
CASES = {
    "gamma": Case(mr.gammamode, mr.GammaMode, likelihood=True),
    "gengamma": Case(
        mr.parametricmode, mr.ParametricMode, options={"family": "gengamma"}, likelihood=True
    ),
    "twopiece_t": Case(
        mr.parametricmode, mr.ParametricMode, options={"family": "twopiece_t"}, likelihood=True
    ),
    "loglogistic": Case(
        mr.parametricmode, mr.ParametricMode, options={"family": "loglogistic"}, likelihood=True
    ),
    "kernel": Case(mr.kernelmode, mr.KernelMode, fixed={"bandwidth": 0.6}),
    "conventional kernel": Case(
        mr.kernelmode, mr.KernelMode, fit_options=CONVENTIONAL, fixed={"bandwidth": 0.6}
    ),
    "quantilemode": Case(mr.quantilemode, mr.QuantileMode),
    "log quantilemode": Case(mr.quantilemode, mr.QuantileMode, options={"link": "log"}),
    "typical": Case(mr.typicalmode, mr.TypicalMode, options={"coverage": 1}, likelihood=True),
    "bayes": Case(
        mr.bayesmode,
        mr.BayesMode,
        fit_options={"draws": 150, "burn": 50, "thin": 12},
        frequentist=False,
    ),
    "parametric bayes": Case(
        mr.bayesmode,
        mr.BayesMode,
        options={"method": "parametric"},
        fit_options={"draws": 100, "burn": 30},
        frequentist=False,
    ),
    "bayesqr": Case(
        mr.bayesqr, mr.BayesQR, fit_options={"tau": 0.3, "draws": 150}, frequentist=False
    ),
    "binary bayesqr": Case(
        mr.bayesqr, mr.BayesQR, "choice", "", {"binary": True}, {"draws": 150}, frequentist=False
    ),
    "zqr": Case(mr.zqr, mr.ZQR, likelihood=True),
    "quantile": Case(mr.zqr, mr.ZQR, fit_options={"tau": 0.3}, likelihood=True),
    "rifreg": Case(mr.rifreg, mr.RIFRegression, fit_options={"tau": 0.3}, fixed={"bandwidth": 0.4}),
    "ivzqr": Case(
        mr.ivzqr, mr.IVZQR, suffix=" + [d ~ z]", arrays=("d", "z"), fit_options={"tau": 0.4}
    ),
    "binaryqr": Case(
        mr.binaryqr, mr.BinaryQR, "choice", fit_options={"tau": 0.45, "bandwidth": 0.5}, ratios=True
    ),
    "conventional binaryqr": Case(
        mr.binaryqr, mr.BinaryQR, "choice", fit_options={"bandwidth": 0.5} | CONVENTIONAL
    ),
}


# These differ from another case only inside the solver, so they run with the long tests.
VARIANTS = {"gengamma", "loglogistic", "twopiece_t", "conventional kernel", "conventional binaryqr"}
VARIANTS |= {"log quantilemode", "binary bayesqr"}
QUICK = CASES.keys() - VARIANTS


def cases(quick=QUICK, **traits):
    """Parametrise a test by the models with these traits. Those not in `quick` are long tests."""
    chosen = {n: c for n, c in CASES.items() if all(getattr(c, t) == v for t, v in traits.items())}
    params = [
        pytest.param(case, id=name, marks=[pytest.mark.long] * (name not in quick))
        for name, case in chosen.items()
    ]
    return pytest.mark.parametrize("case", params)


def centers(result):
    """The estimates that tests and intervals belong to."""
    return getattr(result, "params_corrected", result.params)


def assert_same(result, expected, rtol=1e-6):
    """The estimates agree to `rtol` standard errors, and those to a relative `rtol`."""
    scale = np.asarray(expected.bse)
    difference = np.abs(np.asarray(result.params) - np.asarray(expected.params))
    assert (difference <= rtol * scale).all()
    assert (
        np.abs(np.asarray(centers(result)) - np.asarray(centers(expected))) <= rtol * scale
    ).all()
    np.testing.assert_allclose(result.bse, expected.bse, rtol=rtol)
    assert result.nobs == expected.nobs
