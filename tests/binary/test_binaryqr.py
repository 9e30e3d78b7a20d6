import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import modereg as mr

FORMULA = "auto ~ cars + dovtt + divtt + dcost"


@pytest.fixture(scope="module")
def trips():
    return mr.datasets.load_mode_choice(standardize=True)


def simulate(n=1000, seed=0):
    v, x, e = np.random.default_rng(seed).normal(size=(3, n))
    return pd.DataFrame({"y": -0.1 - v + x + e >= 0, "v": v, "x": x})


def test_table_3(trips):
    model = mr.binaryqr(FORMULA, trips)
    result = model.fit(inference="conventional")
    np.testing.assert_array_equal(model.fit().params, result.params)
    np.testing.assert_allclose(result.params, [-1.493, 3.545, 0.455, 0.274, 1], atol=0.002)
    assert result.objective == pytest.approx(37.43775, abs=1e-5)
    narrow = model.fit(bandwidth=842 ** (-1 / 3))
    assert narrow.objective <= 38.6610 and len(narrow.local_minima) > 3
    text = " ".join(str(result.summary()).split())
    assert all(
        part in text for part in ("(fixed)", "dcost = +1", "ignore the smoothing bias", "inversion")
    )


@pytest.mark.parametrize("method", ["slaws", "sms"])
def test_sandwich_equals_the_numerical_one(method):
    result = mr.binaryqr("y ~ v + x", simulate()).fit(0.3, 0.5, method, inference="conventional")
    y, x, free = result.model.endog, result.model.exog, result.params.to_numpy()[:2]

    def losses(free):
        smooth = special.ndtr(x @ np.append(free, 1) / 0.5)
        return (
            np.where(y, 0.3, 0.7) * (y - smooth) ** 2 if method == "slaws" else -(y - 0.7) * smooth
        )

    scores = approx_fprime(free, losses, centered=True)
    bread = np.linalg.inv(approx_hess(free, lambda free: losses(free).sum()))
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(
        result.cov_params().iloc[:2, :2], bread @ scores.T @ scores @ bread, rtol=1e-4
    )


@pytest.mark.parametrize(("method", "mix"), [("slaws", {1: 2, 2: -1}), ("sms", {2: 1.8, 3: -0.8})])
def test_debiasing_combines_two_bandwidths(method, mix):
    model = mr.binaryqr("y ~ v + x", simulate(3000))
    fit = functools.partial(model.fit, 0.5, method=method, inference="conventional")
    result = fit(0.2, debias=True)
    parts = {weight: fit(0.2 * multiple) for multiple, weight in mix.items()}
    np.testing.assert_allclose(result.params, sum(w * part.params for w, part in parts.items()))
    terms = [abs(weight) * part.bse["v"] for weight, part in parts.items()]
    assert abs(terms[0] - terms[1]) < result.bse["v"] < np.hypot(*terms)


def test_random_starts_do_no_better():
    for seed in range(4):
        model = mr.binaryqr("y ~ v + x", simulate(300, seed))
        result = model.fit(0.4, 0.15)
        for start in np.random.default_rng(seed).normal([0, -1], 1, (10, 2)):
            run = optimize.minimize(lambda b, m=model: m.objective([*b, 1], 0.4, 0.15), start)
            assert result.objective <= run.fun + 1e-7


def test_large_data_reach_the_minimum():
    model = mr.binaryqr("y ~ v + x", simulate(30_000))
    result = model.fit()
    run = optimize.minimize(lambda b: model.objective([*b, 1]), [0, -1])
    assert result.converged and result.objective <= run.fun + 1e-7


def test_sign_units_and_labels_are_equivariant():
    data = simulate()
    result = mr.binaryqr("y ~ v + x", data).fit(0.3)
    flipped = mr.binaryqr(
        "y ~ v + x", data.assign(y=np.where(data["y"], "bus", "car"), x=data["x"] * 1e9)
    ).fit(0.7)
    assert flipped.sign == -1 and "car (versus bus)" in str(flipped.summary())
    np.testing.assert_allclose(flipped.params * [1e-9, 1e-9, 1], -result.params, rtol=1e-6)
    assert (flipped.predict(which="class") == 1 - result.predict(which="class")).all()
    assert mr.binaryqr("y ~ v + x", data, normalize="v").fit().params["v"] == -1


@pytest.mark.long
def test_probabilities_are_monotone_and_near_the_truth():
    process = mr.binaryqr("y ~ v + x", simulate(4000)).fit_process(
        np.arange(1, 10) / 10, method="sms", bandwidth=0.4
    )
    new = pd.DataFrame({"v": 0.0, "x": np.linspace(-1, 1, 41)})
    np.testing.assert_allclose(process.predict_proba(new), special.ndtr(new["x"] - 0.1), atol=0.08)
    far = new.assign(v=40.0, x=new["x"] * 20 + 40)
    assert (np.diff(process.predict(far), axis=1) < 0).any()
    table = process.predict_proba(far, bounds=True)
    assert table["probability"].is_monotonic_increasing
    assert table["probability"].between(table["lower"], table["upper"]).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(x > 99) ~ v + x", {}, "one class only"),
        ("I(x > v) ~ v + x", {}, "Perfect separation"),
        ("y ~ I(x > 0) + np.round(v)", {}, "needs a continuous regressor"),
        ("y ~ np.round(v) + x", {"normalize": "np.round(v)"}, "is discrete"),
        ("v ~ x", {}, "must be binary"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        mr.binaryqr(formula, simulate(), **options).fit()


def assert_withheld(model, message, **options):
    with pytest.warns(mr.ConvergenceWarning, match=message):
        result = model.fit(**options)
    text = str(result.summary())
    assert not result.converged and result.bse.isna().all()
    assert "(not identified)" in text and "nan" not in text


def test_what_is_not_identified_gets_no_standard_errors(trips):
    data = simulate().assign(noise=np.random.default_rng(9).normal(size=1000))
    assert_withheld(
        mr.binaryqr("y ~ v + x + noise", data), "'noise' has no statistically significant effect"
    )
    data["sure"] = data["y"] & (data.index % 5 == 0)
    assert_withheld(mr.binaryqr("y ~ sure + v + x", data), r"coefficients of 'sure\[T.True\]'")
    for tau in (0.9, 0.95, 0.99):
        assert_withheld(
            mr.binaryqr(FORMULA, trips), "is not identified: .* decision boundary", tau=tau
        )


def test_the_plot_leaves_out_what_is_not_identified(trips):
    with pytest.warns(mr.ConvergenceWarning):
        figure = mr.binaryqr(FORMULA, trips).fit_process().plot()
    assert [axis.get_title() for axis in figure.axes] == ["Intercept", "cars", "dovtt", "divtt"]
    assert np.isnan(figure.axes[1].lines[0].get_ydata()).tolist() == [False] * 4 + [True]
