import numpy as np
import pytest
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr
from modereg.parametric.families._catalogue import FAMILIES


def scipy_law(family, mode, phi, p=None):
    if family == "gengamma":
        return stats.gengamma((phi + p) / p**2, p, scale=mode * (phi / p**2) ** (-1 / p))
    return {
        "gamma": lambda: stats.gamma(1 + phi, scale=mode / phi),
        "lognormal": lambda: stats.lognorm(phi**-0.5, scale=mode * np.exp(1 / phi)),
        "weibull": lambda: stats.weibull_min(
            1 + phi, scale=mode / (phi / (1 + phi)) ** (1 / (1 + phi))
        ),
        "beta": lambda: stats.beta(1 + phi * mode, 1 + phi - phi * mode),
    }[family]()


LAWS = [(name, ()) for name in ("gamma", "lognormal", "weibull", "beta")]
LAWS += [("gengamma", (p,)) for p in (-1.0, 0.3, 2.0)]


def simulate(family, shape=(), n=150, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.uniform(-1, 1, n)])
    mode = (special.expit if family == "beta" else np.exp)(x @ [-0.5, 0.4])
    return scipy_law(family, mode, 6.0, *shape).rvs(random_state=rng), x, rng


@pytest.mark.parametrize(("family", "shape"), LAWS)
@pytest.mark.parametrize("phi", [1.5, 40.0])
def test_density_is_scipys_and_peaks_at_the_mode(family, shape, phi):
    own, law = FAMILIES[family], scipy_law(family, 0.3, phi, *shape)
    m = own.location(np.array(0.3))[0]

    def density(y):
        return np.exp(own.logpdf(np.atleast_1d(y), m, np.log(phi), *shape).value)

    y = law.ppf([0.001, 0.2, 0.6, 0.999])
    np.testing.assert_allclose(density(y), law.pdf(y), rtol=1e-10)
    np.testing.assert_allclose(own.tail(y, True, m, np.log(phi), *shape), law.sf(y), rtol=1e-9)
    np.testing.assert_allclose(own.distribution(0.3, phi, *shape).ppf(law.cdf(y)), y, rtol=1e-8)
    assert density(np.array([0.2999, 0.3, 0.3001])).argmax() == 1
    parts = (
        integrate.quad(lambda v: density(v)[0], *ends)[0]
        for ends in [(0, 0.3), (0.3, own.upper_end)]
    )
    assert sum(parts) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(("family", "shape"), [*LAWS, ("gengamma", (0.0,)), ("gengamma", (0.004,))])
@pytest.mark.parametrize("design", ["plain", "other link", "restricted"])
def test_derivatives_match_numerical_ones(family, shape, design):
    y, x, rng = simulate("lognormal" if shape else family)
    options = {"precision": x, "weights": rng.uniform(1, 2, len(y))}
    if design == "restricted":
        options |= {
            "truncation": (y * 0.7, 1.2 * y.max()),
            "censored": rng.uniform(size=len(y)) < 0.3,
        }
    params = np.array([-0.4, 0.3, 1.7, 0.8, *shape])
    if design == "other link":
        options["link"], params[0] = "cloglog" if family == "beta" else "sqrt", 0.8
    model = mr.ParametricMode(y, x, family, **options)
    scores = approx_fprime(params, model.loglikeobs, 1e-5, centered=True)
    np.testing.assert_allclose(model.score_obs(params), scores, rtol=1e-5, atol=1e-6)
    hessian = approx_fprime(params, model.score, 1e-4, centered=True)
    np.testing.assert_allclose(model.hessian(params), hessian, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize(("family", "shape"), LAWS[:5])
def test_truncated_and_censored_fits_recover_the_parameters(family, shape):
    y, x, rng = simulate(family, shape, n=5000)
    low, high = np.quantile(y, [0.1, 0.95])
    inside = (y > low) & (y < high)
    limit = rng.uniform(low, 2 * high, inside.sum())
    y, x, censored = np.minimum(y[inside], limit), x[inside], y[inside] > limit
    result = mr.ParametricMode(y, x, family, truncation=(low, high), censored=censored).fit()
    assert (np.abs(result.params - [-0.5, 0.4, np.log(6), *shape]) < 4 * result.bse).all()
    law = result.get_distribution()
    top = np.where(censored, law.cdf(high) - law.cdf(y), law.pdf(y))
    assert result.llf == pytest.approx(np.log(top / (law.cdf(high) - law.cdf(low))).sum())
    assert stats.kstest(result.quantile_residuals(), "norm").pvalue > 0.001
    assert f"Censored Observations: {censored.sum()}" in " ".join(str(result.summary()).split())


@pytest.mark.parametrize("p", [0.0, 1e-7, -1e-4])
def test_gengamma_passes_smoothly_through_the_lognormal(p):
    law, limit = FAMILIES["gengamma"].distribution(2.0, 9.0, p), scipy_law("lognormal", 2.0, 9.0)
    y = limit.ppf([1e-6, 0.3, 0.99])
    for name in ("pdf", "cdf", "sf"):
        np.testing.assert_allclose(
            getattr(law, name)(y), getattr(limit, name)(y), rtol=1e-9 + 10 * abs(p)
        )
    assert (law.mean(), law.median()) == pytest.approx(
        (limit.mean(), limit.median()), rel=1e-9 + abs(p)
    )


def test_gengamma_is_never_below_its_special_cases(bmi):
    samples = [
        simulate(family, seed=seed)[:2] for family in ("gamma", "lognormal") for seed in range(10)
    ]
    for y, x in [*samples, (bmi["bmi"], bmi.assign(one=1)[["one", "age"]])]:
        fits = [mr.ParametricMode(y, x, f).fit() for f in ("gengamma", "gamma", "lognormal")]
        assert fits[0].converged and fits[0].llf >= max(fit.llf for fit in fits[1:])
    assert fits[0].params["power"] < 0 and fits[0].compare_lr_test(fits[1]).df == 1


def test_lognormal_reference_values(bmi):
    result = mr.parametricmode("bmi ~ age + sex", bmi, precision="age + sex").fit()
    assert result.llf == pytest.approx(-17157.6050, abs=1e-4)
    assert result.params["sex[T.male]"] == pytest.approx(-0.0046, abs=5e-5)


def test_limits_and_flags_may_be_columns_with_missing_values(bmi):
    data = bmi.assign(low=bmi["waist"] / 10, top=bmi["bmi"] > 40, bmi=bmi["bmi"].clip(upper=40))
    options = {"truncation": ("low", None), "censored": "top"}
    result, expected = (
        mr.gammamode("bmi ~ sex", d, **options).fit() for d in (data, data.dropna(subset="low"))
    )
    np.testing.assert_allclose(result.params, expected.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "beta"}, "between 0 and 1.*5175 of 5175"),
        ({"family": "normal"}, "family must be one of"),
        ({"truncation": (20, None)}, "outside the truncation limits in"),
        ({"truncation": (90, 10)}, "not below the upper"),
        ({"truncation": 20}, "pair"),
        ({"censored": "age"}, "'age' must be 0/1"),
        ({"censored": True}, "Every observation is censored"),
    ],
)
def test_bad_options_are_named(bmi, options, message):
    with pytest.raises(ValueError, match=message):
        mr.parametricmode("bmi ~ sex", bmi, **options)


def test_the_lasso_meets_its_optimality_conditions_and_selects():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(800), rng.normal(5, 1, (800, 5))])
    model = mr.ParametricMode(rng.gamma(9, np.exp(x @ [1, 0.2, 0, 0, -0.1, 0]) / 8), x, "gamma")
    result = model.fit_regularized(rule="1se")
    assert result.selected == ["const", "x1", "x4"]
    pull = model.score(result.params) / 800 * np.abs(model.fit().params) / result.alpha
    np.testing.assert_allclose(pull[[0, 1, 4, 6]], [0, 1, -1, 0], atol=1e-6)
    assert (np.abs(pull[[2, 3, 5]]) <= 1).all() and not result.params[[2, 3, 5]].any()
    np.testing.assert_allclose(
        result.bse[[0, 1, 4, 6]], mr.GammaMode(model.endog, x[:, [0, 1, 4]]).fit().bse
    )
