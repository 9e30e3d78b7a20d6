"""Properties of posteriors that only long runs of the samplers can show."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import modereg as mr
from modereg.bayes import _components, _dirichlet
from modereg.bayes.samplers._hamiltonian import Hamiltonian
from tests.bayes.test_calibration import QUICK, skewed_sample
from tests.bayes.test_samplers import COUNT, TILTS, assert_matches_grid, mixture
from tests.bayes.test_shrinkage import simulate

SIZES = np.sinh(np.linspace(0, 6.5, 3000))
HEIGHTS = _components.heights(SIZES)
AREAS = integrate.cumulative_trapezoid(HEIGHTS, SIZES, initial=0)


def draw_errors(latent, n, rng):
    """Errors from the model's own story: a side, a component, and a size from that."""
    tilts = TILTS[: len(latent) // COUNT]
    latent = np.resize(latent, (2, COUNT))
    weights = np.logaddexp(0, latent[:, :-1]) ** 2 * tilts
    weights /= weights.sum(axis=1, keepdims=True)
    stretches = np.exp(_dirichlet.STRETCH * latent[:, -1])
    odds = stretches / (weights @ (HEIGHTS[:, 0] / AREAS[:, -1]))
    errors = []
    for side in rng.choice(2, n, p=odds / odds.sum()):
        area = AREAS[rng.choice(len(AREAS), p=weights[side])]
        errors.append(
            (1 - 2 * side) * stretches[side] * np.interp(rng.uniform(0, area[-1]), area, SIZES)
        )
    return np.array(errors)


@pytest.mark.parametrize("sides", [2, 1])
def test_dirichlet_passes_gewekes_joint_distribution_test(sides):
    """Alternating new data with sampler steps must leave the parameters at their prior."""
    rng = np.random.default_rng(0)
    x, ends = np.column_stack([np.ones(6), np.linspace(-1, 1, 6)]), []
    (z,) = mixture(np.zeros(6), x, sides).zt
    roots = 3 + np.flatnonzero(np.arange(COUNT * sides) % COUNT < COUNT - 1)
    for _ in range(200):
        state = rng.normal(size=(1, 3 + COUNT * sides))
        state[0, roots] = np.log(np.expm1(np.abs(state[0, roots])))
        start = state[0].copy()
        for _ in range(12):
            y = x @ state[0, :2] + np.exp(state[0, 2] * z) * draw_errors(state[0, 3:], 6, rng)
            sampler = Hamiltonian(mixture(y, x, sides), state, rng)
            sampler.advance(10)
        ends.append([start, state[0]])
    first, last = np.transpose(ends, (1, 0, 2))
    assert abs(np.corrcoef(first[:, 0], last[:, 0])[0, 1]) < 0.6  # The chains did move.
    for values in (*last.T[:3], last[:, -1]):
        assert stats.kstest(values, "norm").pvalue > 0.001
    # All components, and the narrowest and the widest, which a wrong density favours.
    for columns in (roots, roots[0], roots[-1]):
        assert stats.kstest(np.logaddexp(0, last[:, columns]).ravel(), "halfnorm").pvalue > 0.001


def test_a_shape_near_its_limit_matches_the_grid():
    y = np.exp(np.random.default_rng(0).normal(0, 0.3, 40))
    prior = {"const": (0, 0.2), "log_phi": (2.5, 0.5)}
    fit = mr.BayesMode(y, None, "parametric", prior, family="logt").fit(500, 100)
    m, s, tail = grid = np.mgrid[-0.4:0.2:0.015, 1.2:4:0.07, 0.005:1.3:0.01].reshape(3, -1)
    sd = np.exp(-s / 2)
    with np.errstate(invalid="ignore"):
        center = m + 2 * sd**2 / (1 + tail + np.sqrt((1 + tail) ** 2 - 4 * tail * sd**2))
        values = sum(stats.t.logpdf(log, 1 / tail, center, sd) for log in np.log(y))
    values += stats.norm.logpdf(m, 0, 0.2) + stats.norm.logpdf(s, 2.5, 0.5)
    assert_matches_grid(fit, grid, np.nan_to_num(values, nan=-np.inf))


@pytest.mark.parametrize("method", ["window", "empirical", "dirichlet"])
def test_the_defaults_converge_on_real_data(method):
    fit = mr.bayesmode("bmi ~ sex", mr.datasets.load_bmi().iloc[::20], method).fit()
    assert fit.converged and fit.rhat.max() < 1.05 and fit.ess.min() > 400
    assert all(word in str(fit.summary()) for word in ("R-hat", "ESS", method))


@pytest.mark.filterwarnings("ignore::modereg.ConvergenceWarning")
def test_the_mixture_finds_the_modes_slope_when_the_spread_varies():
    model = mr.bayesmode("wide ~ x", skewed_sample(), "dirichlet")
    fit, constant = (model.fit(**QUICK, heteroscedastic=each) for each in (True, False))
    assert abs(fit.params["x"]) < 3 * fit.bse["x"]
    assert abs(constant.params["x"]) > 3 * constant.bse["x"]


def test_a_learned_mass_is_among_the_draws_and_finds_the_mode():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=500)})
    data["y"] = data["x"] + rng.normal(size=500)
    fit = mr.bayesmode("y ~ x", data, "dirichlet", mass="gamma").fit(400, 300)
    assert (np.abs(fit.params - [0, 1]) < 3 * fit.bse).all()
    assert 2 < fit.draws["mass"].mean() < 25 and "(gamma prior)" in str(fit.summary())


@pytest.mark.parametrize("curve", [lambda x: 0.3 * np.sin(x), lambda x: 0.1 * x])
def test_a_smoothed_spline_is_nearer_the_truth_and_covers_it(curve):
    model = mr.bayesmode("y ~ bs(x, df=16)", simulate(curve), "parametric")
    new = pd.DataFrame({"x": np.linspace(0.1, 5.9, 40)})
    truth = np.exp(1 + curve(new["x"]))
    rough, smooth = (
        model.fit(300, 100, smooth=own).get_prediction(new).summary_frame() for own in (False, True)
    )
    errors = [np.mean((frame["predicted"] - truth) ** 2) for frame in (rough, smooth)]
    assert errors[1] < 0.7 * errors[0]
    assert truth.between(smooth["ci_lower"], smooth["ci_upper"]).mean() >= 0.9
