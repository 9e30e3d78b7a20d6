"""Each sampler against its posterior, computed independently."""

import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.emplike.descriptive import DescStat
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr
from modereg.bayes import _components, _dirichlet
from modereg.bayes._empirical import log_ratio
from modereg.bayes._prior import Prior
from modereg.bayes._standardized import StandardizedData
from modereg.bayes.samplers._metropolis import Density, Metropolis


def assert_matches_grid(result, grid, log_density):
    """The draws' distribution function, at the grid's quartiles, within Monte Carlo error."""
    mass = np.exp(log_density - log_density.max())
    for j, values in enumerate(grid):
        cuts = np.unique(values)
        below = np.array([mass[values <= cut].sum() for cut in cuts]) / mass.sum()
        for position in below.searchsorted([0.05, 0.25, 0.5, 0.75, 0.95]):
            share, cut = below[position], (cuts[position] + cuts[position + 1]) / 2
            error = np.sqrt(share * (1 - share) / result.ess[j])
            assert abs((result.draws.iloc[:, j] <= cut).mean() - share) < 4 * error


def test_window_draws_match_the_grid():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(40), rng.normal(1, 1, 40)])
    y = x @ [1, 2] + rng.normal(size=40)
    model = mr.BayesMode(y, x, prior=([0.5, 2.5], [1, 0.7]), window=1.0, calibrate=False)
    grid = np.mgrid[-3:4:0.0125, 0:5:0.0125].reshape(2, -1)
    counts = (np.abs(y[:, None] - x @ grid) <= 1).sum(axis=0)
    assert_matches_grid(
        model.fit(thin=10),
        grid,
        counts + stats.norm.logpdf(grid.T, [0.5, 2.5], [1, 0.7]).sum(axis=1),
    )


def test_a_random_window_follows_its_prior_and_mixes_the_posteriors():
    y = np.random.default_rng(0).normal(size=30)
    result = mr.BayesMode(
        y, None, prior=(0, 1), window=1.0, window_prior="uniform", calibrate=False
    ).fit(2000)
    assert stats.kstest(result.draws["window"].unique(), stats.uniform(0.5, 1).cdf).pvalue > 0.001
    grid, mass = np.arange(-3, 3, 0.005), 0
    for window in result.draws["window"].unique():
        own = np.exp((np.abs(y[:, None] - grid) <= window).sum(axis=0)) * stats.norm.pdf(grid)
        mass = mass + own / own.sum()
    assert_matches_grid(result, grid[None], np.log(mass))


@pytest.mark.long
def test_empirical_draws_match_the_grid():
    y = np.random.default_rng(0).normal(size=80)
    prior = {"const": stats.t(8, 0.2, 0.25)}
    result = mr.BayesMode(y, None, "empirical", prior, window=1.5).fit(thin=2, calibrate=False)

    fullest = (np.abs(y - mr.mode(y, bandwidth=0.8)) < 1.5).sum()

    def ratio(mode):
        g = (y - mode) * (np.abs(y - mode) < 1.5)
        if len(g.nonzero()[0]) < 0.75 * fullest:
            return -np.inf
        root = optimize.brentq(
            lambda t: (g / (1 + t * g)).sum(), -0.999999 / g.max(), -0.999999 / g.min()
        )
        return -np.log1p(root * g).sum()

    grid = np.arange(-1.2, 1.4, 0.004)
    assert_matches_grid(
        result, grid[None], np.array(list(map(ratio, grid))) + stats.t.logpdf(grid, 8, 0.2, 0.25)
    )


def test_empirical_ratio_equals_statsmodels():
    moments = np.random.default_rng(0).normal([0.3, -0.2], size=(60, 2))
    assert -2 * log_ratio(moments.T) == pytest.approx(
        DescStat(moments).mv_test_mean(np.zeros(2))[0], abs=1e-6
    )
    assert log_ratio(np.abs(moments.T)) == -np.inf


TILTS = _components.tilts(stats.chi2(3).ppf(np.linspace(0, 0.999, 1000)) / 2, False)
COUNT = _components.COMPONENTS + 1  # For each side.


def mixture(y, x, sides):
    prior = Prior("test", np.zeros(2), np.eye(2), np.eye(2), np.zeros(2))
    return _dirichlet.Mixture(
        StandardizedData(y, x.T, np.zeros(2), 1.0), prior, TILTS[:sides], True
    )


@pytest.mark.parametrize("sides", [2, 1])
def test_mixture_gradient_matches_the_numerical_one(sides):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 2))
    states = rng.normal(size=(3, 4 + COUNT * sides))
    # The gradient is exact where each residual lies in the middle of a cell.
    stretches = np.exp(_dirichlet.STRETCH * states[1, [3 + COUNT, -1]]) * [1, -1]
    errors = np.sinh(rng.choice(_components.MIDDLES[:150], 50)) * rng.choice(stretches, 50)
    errors *= np.exp(states[1, 2:4] @ mixture(errors, x, sides).zt)
    target = mixture(x @ states[1, :2] + errors, x, sides)
    numerical = approx_fprime(states[1], lambda s: target(s[None])[0], 1e-7, centered=True)
    np.testing.assert_allclose(target.gradient(states)[1], numerical, rtol=1e-4, atol=1e-5)


def test_steps_on_a_wrong_cheap_density_leave_the_exact_one():
    density = Density(lambda p: -(p[:, 0] ** 2) / 2, lambda p: -((p[:, 0] - 1) ** 2) / 4)
    sampler = Metropolis(density, np.zeros((3000, 1)), np.eye(1), np.random.default_rng(0))
    for _ in range(30):
        points = sampler.advance(4)
    assert stats.kstest(points[:, 0], "norm").pvalue > 0.001
