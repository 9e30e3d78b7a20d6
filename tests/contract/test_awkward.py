"""Awkward data end in a finite fit, or in a warning or error of ours."""

import os
import re
import warnings

import numpy as np
import pytest

import modereg as mr

from .cases import CASES, CONVENTIONAL, Case, make_data

SHORT = {"draws": 30, "burn": 20, "chains": 2}
MODELS = {name: case for name, case in CASES.items() if "conventional" not in name} | {
    "lognormal": Case(mr.parametricmode, mr.ParametricMode, options={"precision": "x"}),
    "weibull": Case(
        mr.parametricmode, mr.ParametricMode, options={"family": "weibull", "censored": "choice"}
    ),
    "beta": Case(
        mr.parametricmode, mr.ParametricMode, "I(y / (1 + y))", options={"family": "beta"}
    ),
    "identity": Case(mr.gammamode, mr.GammaMode, options={"link": "identity"}),
    "half": Case(mr.typicalmode, mr.TypicalMode),
    "quadratic": Case(
        mr.kernelmode, mr.KernelMode, fit_options={"kernel": "quadratic", "bandwidth": "plugin"}
    ),
    "joint iv": Case(mr.ivzqr, mr.IVZQR, suffix=" + [d ~ z]"),
    "sms": Case(
        mr.binaryqr,
        mr.BinaryQR,
        "choice",
        fit_options={"method": "sms", "debias": True} | CONVENTIONAL,
    ),
    "bayes": Case(mr.bayesmode, mr.BayesMode, fit_options=SHORT),
    "empirical": Case(
        mr.bayesmode, mr.BayesMode, options={"method": "empirical"}, fit_options=SHORT
    ),
    "dirichlet": Case(
        mr.bayesmode, mr.BayesMode, options={"method": "dirichlet"}, fit_options=SHORT
    ),
}
AWKWARD = {
    "tiny": lambda d, rng: d.head(rng.integers(4, 14)),
    "ties": lambda d, rng: d.assign(y=(d["y"] / rng.choice([1, 4])).round(), v=d["v"].round()),
    "one odd value": lambda d, rng: d.assign(y=3.0 + (d.index == 5), choice=d.index == 5),
    "outlier in y": lambda d, rng: d.assign(
        y=d["y"].mask(d.index < 2, 10.0 ** rng.integers(4, 30))
    ),
    "outlier in x": lambda d, rng: d.assign(
        v=d["v"].mask(d.index == 1, 10.0 ** rng.integers(4, 15))
    ),
    "nearly collinear": lambda d, rng: d.assign(v=d["x"] + d["v"] * 10 ** rng.uniform(-7.5, -4)),
    "scales": lambda d, rng: d.assign(**{c: d[c] * 10.0 ** rng.integers(-40, 40) for c in "yvxd"}),
    "far from zero": lambda d, rng: d.assign(
        y=d["y"] + 10.0 ** rng.integers(5, 13), x=d["x"] + 1e6
    ),
    "nearly exact": lambda d, rng: d.assign(y=20 + d["x"] + d["z"] * 10.0 ** rng.integers(-17, -6)),
    "heavy tails": lambda d, rng: d.assign(y=np.abs(rng.standard_cauchy(len(d))) ** 3),
}
SEEDS = range(int(os.environ.get("MODEREG_SEEDS", 2)))  # Set it for more samples of each kind.
pytestmark = pytest.mark.long


def attempt(fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mr.ModeregWarning)
        try:
            result = fit()
        except (mr.DataError, mr.FitError) as error:
            assert len(str(error)) > 30
            return
        text = str(result.summary())
    assert np.isfinite(result.params).all() and not re.search(r"\b(nan|inf)\b", text)
    assert caught or (result.converged and np.isfinite(result.bse).all())


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize("seed", SEEDS)
def test_ends_well(name, kind, seed):
    data = AWKWARD[kind](make_data(80, seed), np.random.default_rng(seed))
    attempt(lambda: MODELS[name].fit(data, "v + x"))


@pytest.mark.parametrize("name", ["gamma", "binaryqr"])
@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_lasso_ends_well(name, kind, seed):
    data = AWKWARD[kind](make_data(150, seed), np.random.default_rng(seed))
    attempt(lambda: MODELS[name].model(data, "v + x").fit_regularized(folds=2))
