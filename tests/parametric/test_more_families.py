"""The families with automatic derivatives, against SciPy and R's survreg."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr
from modereg.parametric.families._catalogue import FAMILIES

LAWS = [("invgauss", ()), ("loglogistic", ()), ("birnbaum_saunders", ())]
LAWS += [("logt", (0.2,)), ("logt", (0.01,)), ("twopiece_t", (0.4, 0.25))]
LAWS += [("gumbel_mixture", (0.3, 0.7))]
every_law = pytest.mark.parametrize(("family", "shape"), LAWS)


def density(family, phi, shape):
    """From SciPy, with a scale of one or a mode of zero."""
    sd = phi**-0.5
    if family == "twopiece_t":
        right, left = sd * np.exp(shape[0]), sd * np.exp(-shape[0])
        return lambda y: (
            2 / (right + left) * stats.t.pdf(y / np.where(y > 0, right, left), 1 / shape[1])
        )
    if family == "gumbel_mixture":
        parts = stats.gumbel_r(0, sd * np.exp(shape[0])), stats.gumbel_l(0, sd * np.exp(-shape[0]))
        return lambda y: shape[1] * parts[0].pdf(y) + (1 - shape[1]) * parts[1].pdf(y)
    if family == "logt":
        return lambda y: stats.t.pdf(np.log(y), 1 / shape[0], scale=sd) / y
    laws = {"invgauss": stats.invgauss(1 / phi), "loglogistic": stats.fisk(1 + phi)}
    return laws.get(family, stats.fatiguelife(sd)).pdf


def simulate(family, shape, n, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.uniform(-1, 1, n)])
    own = FAMILIES[family]
    return (
        own.distribution(own.value_at(x @ [-0.5, 0.4]), 6.0, *shape).rvs(random_state=rng),
        x,
        rng,
    )


@every_law
@pytest.mark.parametrize("phi", [1.5, 40.0])
def test_the_mode_is_the_numerical_maximum_of_scipys_density(family, shape, phi):
    own, pdf = FAMILIES[family], density(family, phi, shape)
    middle = 1 / phi if family == "invgauss" else 1
    bounds = (-1, 1) if own.lower_end < 0 else (0.1 * middle, 2 * middle)
    mode = optimize.minimize_scalar(lambda y: -pdf(y), bounds=bounds, options={"xatol": 1e-12}).x
    if family == "invgauss":  # SciPy's has the mean 1 / phi and the shape one.
        assert mode == pytest.approx((np.hypot(1, 1.5 / phi) - 1.5 / phi) / phi, rel=1e-6)
    law, m = own.distribution(mode, phi, *shape), own.location(np.array(mode))[0]
    y = law.ppf([0.001, 0.2, 0.6, 0.999])
    np.testing.assert_allclose(
        np.exp(own.logpdf(y, m, np.log(phi), *shape).value), pdf(y), rtol=1e-5
    )
    np.testing.assert_allclose(law.pdf(y), pdf(y), rtol=1e-5)
    np.testing.assert_allclose(own.tail(y, False, m, np.log(phi), *shape), [0.001, 0.2, 0.6, 0.999])
    above = own.tail(y, True, m, np.log(phi), *shape)
    assert above[1] - above[2] == pytest.approx(integrate.quad(pdf, y[1], y[2])[0], rel=1e-5)


@every_law
@pytest.mark.parametrize("restricted", [False, True])
def test_derivatives_match_numerical_ones(family, shape, restricted):
    y, x, rng = simulate(family, shape, 150)
    options = {"precision": x, "weights": rng.uniform(1, 2, 150), "offset": rng.normal(0, 0.1, 150)}
    if restricted:
        options |= {"truncation": (y - 0.3, None), "upper": y + rng.choice([0, 0.3, np.inf], 150)}
    params = np.array([-0.4, 0.3, 1.7, 0.8, *shape])
    model = mr.ParametricMode(y, x, family, **options)
    scores = approx_fprime(params, model.loglikeobs, 1e-6, centered=True)
    np.testing.assert_allclose(model.score_obs(params), scores, rtol=1e-4, atol=1e-5)
    hessian = approx_fprime(params, model.score, 1e-5, centered=True)
    np.testing.assert_allclose(model.hessian(params), hessian, rtol=1e-4, atol=1e-2)


@every_law
def test_censored_fits_recover_the_parameters(family, shape):
    y, x, rng = simulate(family, shape, 5000)
    end = rng.permutation(y) + y.std()
    result = mr.ParametricMode(np.minimum(y, end), x, family, event=y <= end).fit()
    # A shape at its limit has no error, so the truth must be next to that limit.
    allowed = np.where(result.bse > 0, 4 * result.bse, 0.02)
    assert (np.abs(result.params - [-0.5, 0.4, np.log(6), *shape]) < allowed).all()
    assert stats.kstest(result.quantile_residuals(seed=1), "norm").pvalue > 0.001
    assert len(result.plot_density().axes) == 1


@pytest.mark.parametrize(("family", "shape"), LAWS[-2:])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_real_response_can_have_any_units_and_origin(family, shape, unit):
    y, x, _ = simulate(family, shape, 400)
    plain, moved = (mr.ParametricMode(own, x, family).fit() for own in (y, unit * (y - 50)))
    np.testing.assert_allclose(moved.params[:2] / unit + [50, 0], plain.params[:2], rtol=1e-6)
    np.testing.assert_allclose(moved.bse[:2] / unit, plain.bse[:2], rtol=1e-5)


@pytest.mark.parametrize("family", ["logt", "twopiece_t"])
def test_light_tails_give_the_normal_limit_and_a_note(family):
    y = np.exp(stats.beta(4, 4).ppf((np.arange(300) + 0.5) / 300))
    fit = mr.ParametricMode(y if family == "logt" else np.log(y), None, family).fit()
    assert fit.converged and fit.params[-1] == fit.bse[-1] == 0
    assert "normal tails" in fit.notes[-1] and "(at limit)" in str(fit.summary())
    normal = stats.norm.logpdf(np.log(y), np.log(y).mean(), np.log(y).std()).sum()
    assert fit.llf == pytest.approx(normal - (family == "logt") * np.log(y).sum())


def test_a_mixture_at_its_limit_is_one_gumbel():
    y = stats.gamma(5).ppf((np.arange(300) + 0.5) / 300)
    fit = mr.ParametricMode(y, None, "gumbel_mixture").fit()
    mode, scale = stats.gumbel_r.fit(y)
    np.testing.assert_allclose(fit.params, [mode, -2 * np.log(scale), 0, 1], rtol=1e-6)
    assert fit.converged and "one right-skewed Gumbel" in fit.notes[-1]


def test_families_are_chosen_by_the_support(bmi):
    few = bmi[:400]
    table = mr.compare_families("I(bmi - 25) ~ sex", few)
    assert set(table.index) == {"twopiece_t", "gumbel_mixture", "quantile", "kernel"}
    with pytest.warns(mr.ConvergenceWarning, match="beta family is left out"):
        assert mr.compare_families("bmi ~ sex", few, ["beta", "gamma"]).index[0] == "gamma"


@pytest.mark.parametrize("family", ["loglogistic", "twopiece_t"])
def test_the_lasso_selects(family):
    y, x, rng = simulate(family, (0.4, 0.2) if family == "twopiece_t" else (), 800)
    x = np.column_stack([x, rng.normal(size=(800, 2))])
    assert mr.ParametricMode(y, x, family).fit_regularized("bic").selected == ["const", "x1"]


@pytest.mark.parametrize(
    ("family", "rows", "truncation", "needed"),
    [
        ("gumbel_mixture", 150, None, "300 observations"),
        ("twopiece_t", 600, (-2, 3), "2000 truncated observations"),
    ],
)
def test_too_few_rows_to_tell_the_mode_from_the_skew_warn(family, rows, truncation, needed):
    y = np.random.default_rng(0).gumbel(size=2 * rows)
    y = y[(y > -2) & (y < 3)][:rows]
    with pytest.warns(mr.InferenceWarning, match=f"needs about {needed}"):
        mr.ParametricMode(y, None, family=family, truncation=truncation).fit()
