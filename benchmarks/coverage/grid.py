"""The cells: an estimator, a design, and the coverage that it must reach."""

import itertools
from typing import NamedTuple

import numpy as np

import modereg as mr

from . import designs

ERRORS = ["normal", "t(3)", "chi2(4)", "lognormal", "outliers"]
BAYESIAN = ("window", "empirical", "dirichlet", "posterior")
MODAL = ("kernel", *BAYESIAN[:3])
TEXTBOOK = ("nid", "ker", "iid")  # The errors of R's quantreg, to compare with those of "zqr".
TESTS = ("equal", "equal-19", "symmetry")  # Across five quantiles, or nineteen.
JOINT = (*TESTS, "band")


class Cell(NamedTuple):
    estimator: str
    tau: object  # A number, "estimated", or None for a mode.
    design: object
    options: dict
    hard: bool = False  # Any share of the fits may warn.

    @property
    def name(self):
        tau = [] if self.tau is None else [f"tau={self.tau}"]
        options = [f"{key}={value}" for key, value in self.options.items() if value is not None]
        return " ".join([self.estimator, *tau, self.design.__name__, *options])

    @property
    def least_coverage(self):
        if self.estimator in JOINT:
            return 0.90 if self.estimator == "band" else 0.92
        return 0.90 if self.options.get("n", 0) >= 2000 or self.estimator == "slaws" else 0.87

    @property
    def most_width(self):
        return 2.0 if self.estimator in BAYESIAN else 1.5

    def draw(self, rng):
        target = self.tau or "mode"
        if target == "estimated":
            errors = "chi2(3)" if self.design is designs.tau_itself else "normal"
            target = designs.most_probable_tau(self.options.get("errors", errors))
        return self.design(rng, target, **self.options)

    def fit(self, sample, **options):
        y, x = sample.y, sample.x
        if sample.groups is not None:
            options |= {"cov_type": "cluster", "cov_kwds": {"groups": sample.groups}}
        tau = None if self.tau == "estimated" else self.tau
        if self.estimator == "posterior":
            return mr.BayesMode(y, x, "parametric", **sample.options).fit(progress=False)
        if self.estimator == "parametric":
            return mr.ParametricMode(y, x, **sample.options).fit()
        if self.estimator == "rectangular":
            return mr.KernelMode(y, x).fit(kernel="rectangular")
        if self.estimator in JOINT:
            return self._process(sample, options)
        if self.estimator in BAYESIAN:
            return mr.BayesMode(y, x, self.estimator).fit(progress=False)
        if self.estimator == "kernel":
            return mr.KernelMode(y, x).fit(**options)
        if self.estimator == "zqr":
            return mr.ZQR(y, x).fit(tau, **options)
        if self.estimator == "censored":
            return mr.ZQR(y, x, **sample.options).fit(tau, progress=False, **options)
        if self.estimator == "lasso":
            return mr.ZQR(y, x).fit_regularized("bic", tau=tau)
        if self.estimator in TEXTBOOK:
            return mr.ZQR(y, x).fit(tau, cov_type=self.estimator)
        if self.estimator in ("ivzqr", "smoothed", "weak-set"):
            return mr.IVZQR(y, x, *sample.instrumented).fit(tau, **options)
        return mr.BinaryQR(y, x, -1).fit(tau, method=self.estimator, **options)

    def _process(self, sample, options):
        taus = [0.25, 0.5, 0.75]
        if self.design is designs.choices:
            return mr.BinaryQR(sample.y, sample.x, -1).fit_process(taus, **options)
        if self.design is designs.instrumented:
            return mr.IVZQR(sample.y, sample.x, *sample.instrumented).fit_process(taus, **options)
        many = self.estimator in ("band", "equal-19")
        taus = np.arange(1, 20) / 20 if many else [0.1, *taus, 0.9]
        return mr.ZQR(sample.y, sample.x).fit_process(taus, **options)


def _common(estimator, tau, design=designs.linear, sizes=(300, 2000), columns=(2, 6)):
    for n, k, errors, spread in itertools.product(sizes, columns, ERRORS, (0, 0.4)):
        yield Cell(estimator, tau, design, {"n": n, "k": k, "errors": errors, "spread": spread})
    twists = ["lognormal(1.5)" if design is designs.choices else "skewed regressor"]
    twists += [] if estimator in BAYESIAN else ["clusters"]
    for n, twist in itertools.product(sizes, twists):
        yield Cell(estimator, tau, design, {"n": n, "k": columns[0], "twist": twist})


def cells():
    linear = designs.linear
    for name, limits in itertools.product(designs.FAMILIES, (None, "truncated", "censored")):
        yield Cell("parametric", None, designs.family, {"name": name, "limits": limits})
    yield Cell("posterior", None, designs.family, {"name": "gamma", "n": 300})
    yield Cell("rectangular", None, linear, {"n": 2000, "errors": "chi2(4)"})
    for estimator in JOINT:
        for n, k, errors in itertools.product((500, 2000), (2, 6), ("normal", "t(3)")):
            yield Cell(estimator, 0.5, linear, {"n": n, "k": k, "errors": errors})
        if estimator == "equal-19":  # Too many restrictions for 50 clusters, and slow elsewhere.
            continue
        yield Cell(estimator, 0.5, linear, {"n": 2000, "twist": "clusters"})
        yield Cell(estimator, 0.5, designs.instrumented, {"binary": 0, "strength": 100})
        yield Cell(estimator, 0.5, designs.choices, {"n": 5000, "k": 3})
    for estimator in MODAL:
        yield from _common(estimator, None)
        yield Cell(estimator, None, linear, {"n": 2000, "twist": "three 999999"})
        yield Cell(estimator, None, linear, {"n": 300, "twist": "dummy of 12"}, hard=True)
        for errors in ("counts", "gamma(1.2)"):
            yield Cell(estimator, None, linear, {"n": 2000, "errors": errors}, hard=True)
        for shape, spread in itertools.product((5, 0.05), (0, 2)):
            options = {"shape": shape, "spread": spread}
            yield Cell(estimator, None, designs.skewed_spread, options, hard=shape < 1)
    for tau in (0.1, 0.5, 0.9, "estimated"):
        yield from _common("zqr", tau)
        for n, twist in ((1000, "wide group"), (600, "60 dummies"), (300, "leverage")):
            yield Cell("zqr", tau, linear, {"n": n, "twist": twist})
    yield Cell("zqr", 0.5, linear, {"n": 2000, "twist": "rounded"}, hard=True)
    yield Cell("zqr", "estimated", designs.tau_itself, {})
    for estimator, tau in itertools.product(TEXTBOOK, (0.1, 0.5, 0.9)):
        yield from (cell for cell in _common(estimator, tau) if "clusters" not in cell.name)
        for n, twist in ((1000, "wide group"), (600, "60 dummies"), (300, "leverage")):
            yield Cell(estimator, tau, linear, {"n": n, "twist": twist})
    for name in ("BMI", "Engel", "Boston"):
        for estimator, tau in [*((each, None) for each in MODAL), ("zqr", 0.5), ("zqr", 0.9)]:
            yield Cell(estimator, tau, designs.real, {"name": name})
    for tau, binary, strength in itertools.product((0.5, "estimated"), (0, 1), (100, 15, 4)):
        options = {"binary": binary, "strength": strength, "n": 2000}
        yield Cell("ivzqr", tau, designs.instrumented, options, hard=strength == 4)
        if tau == 0.5:
            yield Cell("weak-set", tau, designs.instrumented, options)
    for tau, errors, binary in itertools.product((0.2, 0.5, "estimated"), ERRORS[:3], (0, 1)):
        yield Cell(
            "smoothed", tau, designs.two_endogenous, {"errors": errors, "binary": binary, "n": 2000}
        )
    for tau, n in itertools.product((0.25, 0.5), (300, 2000)):
        for extra in ({"spread": 0.4}, {"k": 6, "errors": "chi2(4)"}, {"twist": "clusters"}):
            if n == 300 or tau == 0.5:
                yield Cell("censored", tau, designs.censored, {"n": n} | extra)
    for tau, (n, k) in itertools.product((0.25, 0.5), ((500, 20), (200, 300))):
        yield Cell("lasso", tau, designs.sparse, {"n": n, "k": k})
    method = "slaws"  # The intervals are the same for every method.
    for tau in (0.25, 0.5, 0.75):
        yield from _common(method, tau, designs.choices, (800, 5000), (3, 6))
        for extra in ({"twist": "weak"}, {"errors": "chi2(1)"}):
            yield Cell(method, tau, designs.choices, {"n": 5000, "k": 3} | extra, hard=True)
        for name in ("mode choice", "Mroz", "ANES"):
            yield Cell(method, tau, designs.real_choices, {"name": name}, name == "mode choice")
