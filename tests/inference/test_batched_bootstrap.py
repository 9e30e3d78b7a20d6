"""A bootstrap that fits its samples together gives the draws of one that fits each alone."""

import functools

import numpy as np
import pandas as pd
import pytest

import modereg as mr
from modereg.inference import _bootstrap, _cov_types
from modereg.kernel._resampled import ResampledKernel
from modereg.quantile import _tied

pytestmark = pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")


def sample(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("abc"), n)})
    return data.assign(
        y=np.exp(0.3 * data["x"]) * rng.gamma(5, size=n),
        w=rng.uniform(0.5, 2, n),
        rare=np.arange(n) < 2,
        firm=np.arange(n) % 30,
    )


def both_ways(monkeypatch, fit, n, **options):
    """The draws with batches and without, of which the batches must give at least half."""
    draws = {}
    alone = []
    monkeypatch.setattr(_bootstrap, "CELLS", 11 * n)  # Three batches.
    for together in (True, False):

        def bootstrap(refit, refit_batch, *rest, together=together):
            def counted(*drawn):
                alone.append(together)
                return refit(*drawn)

            found = _bootstrap.bootstrap(counted, refit_batch if together else None, *rest)
            draws[together] = pd.DataFrame(found).T
            return found

        monkeypatch.setattr(_cov_types, "bootstrap", bootstrap)
        fit(cov_type="bootstrap", cov_kwds={"nrep": 30, "seed": 0} | options)
    assert sum(alone) < 15
    assert draws[True].index.equals(draws[False].index)
    return draws.values()


@pytest.mark.parametrize("model", ["zqr", "gammamode"])
@pytest.mark.parametrize(
    ("formula", "n", "options", "groups"),
    [
        ("y ~ x", 60, {}, {}),
        ("y ~ x + g", 1500, {"weights": "w", "offset": "x"}, {}),
        ("np.ceil(y) ~ g", 400, {}, {}),  # Ties, and many best fits.
        ("y ~ g", 60, {}, {"groups": "firm"}),
        ("y ~ x + rare", 60, {}, {}),  # One sample in eight loses the level.
    ],
)
def test_the_draws_are_the_same(monkeypatch, model, formula, n, options, groups):
    monkeypatch.setattr(_tied, "is_coarse", lambda *_: False)  # Else ties are not resampled.
    fit = getattr(mr, model)(formula, sample(n), **options).fit
    fit = functools.partial(fit, 0.5) if model == "zqr" else fit
    np.testing.assert_allclose(*both_ways(monkeypatch, fit, n, **groups), atol=1e-7)


@pytest.mark.parametrize("inference", ["robust", "conventional"])
@pytest.mark.parametrize("formula", ["np.log(y) ~ x + g", "np.log(y) ~ x + rare"])
def test_a_kernels_draws_are_the_same_where_each_sample_has_one_peak(
    monkeypatch, formula, inference
):
    # The whole sample's search also ends on the plateaus away from the rare level's two rows.
    monkeypatch.setattr("modereg.kernel._estimation.MOST_PEAKS", 100)
    model = mr.kernelmode(formula, sample(400), weights="w")
    fit = functools.partial(model.fit, bandwidth=1.0, inference=inference)
    np.testing.assert_allclose(*both_ways(monkeypatch, fit, 400), atol=1e-6)


def test_a_kernels_draws_jump_between_two_peaks_as_a_search_of_each_sample_does(monkeypatch):
    data = sample(400).eval("y = log(y) + 4 * (firm % 2)")
    fit = functools.partial(mr.kernelmode("y ~ 1", data).fit, bandwidth=0.5)
    together, alone = both_ways(monkeypatch, fit, 400)
    assert np.ptp(alone) > 3
    np.testing.assert_allclose(together, alone, atol=1e-6)


def test_a_rugged_kernel_criterion_has_each_sample_searched_alone(monkeypatch):
    monkeypatch.delattr(ResampledKernel, "points")
    errors = {"cov_type": "bootstrap", "cov_kwds": {"nrep": 4}}
    fit = mr.kernelmode("y ~ x + g", sample(200)).fit(bandwidth=0.3, **errors)
    assert len(fit.local_maxima) > 3 and (fit.bse > 0).all()
