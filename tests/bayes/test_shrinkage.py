"""Variable selection, smoothness priors and the Dirichlet process's mass."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import modereg as mr
from modereg.bayes._components import COMPONENTS, MASS, tilts
from modereg.bayes._dirichlet import Mixture
from modereg.bayes._prior import Prior
from modereg.bayes._shrinkage import Normal, Term, inclusion_errors, shrink
from modereg.bayes._standardized import StandardizedData
from modereg.bayes._terms import _curvature


def test_selection_gives_the_exact_posterior_of_a_normal_linear_model():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(40), rng.normal(size=(40, 3)) + rng.normal(size=(40, 1))])
    y = x @ [1, 0.4, 0.2, 0] + rng.normal(size=40)
    cov = np.linalg.inv(x.T @ x + np.eye(4))
    draws = rng.multivariate_normal(cov @ x.T @ y, cov, 6000)
    terms = [Term("a", [1]), Term("b", [2, 3])]
    shrunk, included, _ = shrink(draws, Normal(np.zeros(4), np.eye(4)), terms, 0.3, rng)

    models = np.array(list(itertools.product([0, 1], repeat=2)))
    designs = [x * [1, a, b, b] for a, b in models]
    logs = [stats.multivariate_normal(cov=own @ own.T + np.eye(40)).logpdf(y) for own in designs]
    chances = special.softmax(logs + stats.bernoulli.logpmf(models, 0.3).sum(axis=1))
    means = [np.linalg.solve(own.T @ own + np.eye(4), own.T @ y) for own in designs]
    np.testing.assert_allclose(included.mean(axis=0), chances @ models, atol=0.03)
    np.testing.assert_allclose(shrunk.mean(axis=0), chances @ means, atol=0.015)
    assert ((shrunk[:, 1] != 0) == included[:, 0]).all()


def test_smoothing_gives_the_exact_posterior_of_a_normal_model():
    """One coefficient is its own curvature. Its prior variance has 40 equally likely values."""
    rng = np.random.default_rng(0)
    posterior, prior = (
        Normal(np.array([30.0]), np.array([[100.0]])),
        Normal(np.zeros(1), np.eye(1) * 1e6),
    )
    draws = rng.normal(30, 10, (4000, 1))
    shrunk = shrink(draws, prior, [Term("a", [0], np.eye(1))], 1.0, rng, posterior)[0]

    grid = np.linspace(-40, 100, 3000)
    variances = np.geomspace(1, 1e6, 40)[:, None]
    # The original prior is in the posterior already, and each model's prior must integrate to one.
    priors = stats.norm.pdf(grid, 0, np.sqrt(variances)) / stats.norm.pdf(
        0, 0, np.sqrt(1e6 + variances)
    )
    density = stats.norm.pdf(grid, 30, 10) * priors.sum(axis=0)
    exact = stats.rv_histogram((density[:-1], grid), density=True)
    assert shrunk.mean() == pytest.approx(exact.mean(), abs=4 * exact.std() / np.sqrt(4000))
    assert shrunk.std() == pytest.approx(exact.std(), rel=0.05)


@pytest.mark.filterwarnings("ignore::modereg.ConvergenceWarning")
def test_a_calibrated_selection_is_that_of_the_kernel_estimate_however_slowly_the_chains_mix():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(300), rng.normal(size=(300, 5)) + rng.normal(size=(300, 1))])
    y = x @ [1, 0.3, 0.3, 0.2, 0, 0] + rng.normal(size=300)
    kernel = mr.KernelMode(y, x).fit()
    models = np.array(list(itertools.product([0, 1], repeat=5)))
    covs = [kernel.cov_params() + np.diag([1, *own]) for own in models]
    logs = [stats.multivariate_normal(cov=cov).logpdf(kernel.params_corrected) for cov in covs]
    fit = mr.BayesMode(y, x, prior=(0, 1), select=True).fit(1000, 40, thin=1, seed=0)
    # The tolerance is four errors of a share, if a quarter of the 4,000 models are independent.
    np.testing.assert_allclose(
        fit.inclusion_probabilities, special.softmax(logs) @ models, atol=0.06
    )


def test_the_penalty_is_the_integral_of_the_squared_second_derivative():
    x = np.random.default_rng(0).uniform(0, 1, 5000) ** 2
    root = _curvature(x, np.column_stack([x, x**2, x**3]))
    assert len(root) == 2  # A straight line is free.
    expected = [[0, 0, 0], [0, 4, 6], [0, 6, 12]]
    np.testing.assert_allclose(root.T @ root, expected, rtol=0.02, atol=1e-6)


def simulate(curve, n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 6, n), "noise": rng.normal(size=n)})
    data["g"] = rng.choice(list("abc"), n)
    return data.assign(y=np.exp(1 + curve(data["x"])) * rng.gamma(21, 0.05, n))


def test_terms_that_matter_are_included_and_the_others_are_not():
    data = simulate(lambda x: 0.1 * x)
    fit = mr.bayesmode("y ~ x + noise + g", data, "parametric", select=True).fit(200, 100)
    chances = fit.inclusion_probabilities
    assert chances["x"] == 1 and chances[["noise", "g"]].max() < 0.2
    assert (fit.draws["noise"] != 0).mean() == chances["noise"]
    assert fit.pvalues["noise"] == 1 and "Inclusion probability" in str(fit.summary())


@pytest.mark.long
def test_a_familys_inclusion_probabilities_hardly_depend_on_the_seed():
    data = simulate(lambda x: 0.008 * x, 200).assign(
        **{name: np.random.default_rng(j).normal(size=200) for j, name in enumerate("abcdef")}
    )
    model = mr.bayesmode("y ~ x + g + a + b + c + d + e + f", data, "parametric", select=True)
    chances = [model.fit(250, 100, seed=seed).inclusion_probabilities["x"] for seed in range(5)]
    # A share of 1,000 independent models has a standard error of up to 0.016.
    assert 0.2 < np.mean(chances) < 0.8 and np.std(chances) < 2 * 0.016


def test_the_monte_carlo_error_is_the_spread_over_samples_of_draws():
    rng = np.random.default_rng(0)
    prior, terms = Normal(np.zeros(1), np.array([[400.0]])), [Term("a", [0])]
    samples = rng.normal(2.45, 1, (30, 400, 1))
    factors = stats.norm.pdf(0, samples.mean(axis=1), samples.std(axis=1)) / stats.norm.pdf(
        0, 0, 20
    )
    errors = [inclusion_errors(draws, prior, terms, 0.5, rng) for draws in samples]
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) / np.std(1 / (1 + factors)) < 1.4


@pytest.mark.filterwarnings("ignore::modereg.ConvergenceWarning")
def test_an_inclusion_probability_from_too_few_draws_warns():
    model = mr.bayesmode("y ~ x + g", simulate(lambda x: 0.008 * x, 200), "dirichlet", select=True)
    with pytest.warns(mr.InferenceWarning, match="Monte Carlo standard error.*times as many draws"):
        model.fit(60, 60)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"smooth": True}, "needs a spline"),
        ("y ~ bs(x, df=4):g", {"smooth": True}, "in no interaction"),
        ("y ~ 1", {"select": True}, "no term to select"),
        ("y ~ x", {"select": 2}, "select must lie"),
        ("y ~ x", {"select": True, "prior": "flat"}, "need a normal prior"),
        ("y ~ x", {"mass": 3}, "mass does not apply"),
        ("y ~ x", {"method": "dirichlet", "mass": 0}, "mass must lie"),
    ],
)
def test_bad_requests_are_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        mr.bayesmode(formula, simulate(np.sin, 100), **options).fit()


def mixture(mass):
    data = StandardizedData.of(np.random.default_rng(0).gamma(4, size=200), np.ones((200, 1)))
    flat = Prior("", np.zeros(1), np.eye(1), np.zeros((0, 1)), np.zeros(0))
    return Mixture(data, flat, tilts(data.resid, False), False, mass)


def test_the_mass_gives_the_roots_chi_priors_and_has_a_gamma_prior_itself():
    usual, drawn = mixture(MASS), mixture(None)
    states = np.repeat(usual.start(np.zeros((1, 1))), 3, axis=0)
    states += np.random.default_rng(1).normal(0, 0.1, states.shape)
    masses = np.array([2.0, 7.0, 30.0])
    extended = np.column_stack([states, np.log(masses)])
    roots = usual._shape(states).roots.reshape(3, -1)
    expected = stats.chi.logpdf(roots, 2 * masses[:, None] / COMPONENTS) - stats.chi.logpdf(
        roots, 1
    )
    expected = (
        expected.sum(axis=1) + stats.gamma.logpdf(masses, 10, scale=MASS / 10) + np.log(masses)
    )
    assert np.ptp(drawn(extended) - usual(states) - expected) < 1e-9

    def difference(points):
        return drawn(points) - usual(points[:, :-1])

    steps = 1e-6 * np.eye(extended.shape[1])
    numerical = [(difference(extended + s) - difference(extended - s)) / 2e-6 for s in steps]
    found = drawn.gradient(extended) - np.pad(usual.gradient(states), ((0, 0), (0, 1)))
    np.testing.assert_allclose(found, np.transpose(numerical), atol=1e-5)
