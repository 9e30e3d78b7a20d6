"""Effects at given values and on the log scale, and adjusted predictions."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest

import modereg as mr
from tests.contract.cases import complete_data, make_data

DATA = make_data()
ROWS = complete_data()
FORMULA = "y ~ g * x + I(x**2) + v"
DESIGN = patsy.dmatrix(FORMULA[4:], ROWS).design_info


def by_hand(fit, function):
    """A function of the predictions, and its delta-method error by central differences."""

    def value(params):
        def predict(**values):
            design = patsy.dmatrix(DESIGN, ROWS.assign(**values))
            return fit.model.predict(params, design)

        return np.average(function(predict), weights=ROWS["w"])

    steps = 1e-3 * np.diag(fit.bse)
    gradient = [(value(fit.params + s) - value(fit.params - s)) / (2 * s.sum()) for s in steps]
    return [value(fit.params), np.sqrt(gradient @ fit.cov_params() @ gradient)]


MODELS = {
    "log link": lambda: mr.gammamode(FORMULA, DATA, weights="w").fit(),
    "quantile": lambda: mr.zqr(FORMULA, DATA, weights="w").fit(0.8),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("scale", "f"), [("response", np.asarray), ("log", np.log)])
@pytest.mark.long
def test_margins_equal_averages_of_predictions(name, scale, f):
    fit = MODELS[name]()
    effects = fit.average_effects(["g", "x"], at={"x": [-1, 6], "v": 0.5}, scale=scale)
    assert effects.index.names == ["x", None]
    gap = by_hand(fit, lambda p: f(p(x=-1, v=0.5, g="b")) - f(p(x=-1, v=0.5, g="a")))
    np.testing.assert_allclose(effects.loc[-1, "g[T.b]"][:2], gap, rtol=1e-6)
    # This value of x is beyond the data.
    slope = by_hand(fit, lambda p: (f(p(x=6.001, v=0.5)) - f(p(x=5.999, v=0.5))) / 0.002)
    np.testing.assert_allclose(effects.loc[6, "x"][:2], slope, rtol=1e-5)
    adjusted = fit.average_predictions(at={"g": ["c", "a"]}, scale=scale)
    assert adjusted.columns.tolist() == ["predicted", "se", "pvalue", "lower", "upper"]
    np.testing.assert_allclose(adjusted.loc["c"][:2], by_hand(fit, lambda p: f(p(g="c"))), 1e-6)


def test_groups_keep_their_own_regressors():
    fit = mr.gammamode("y ~ x | g", DATA).fit()
    expected = fit.fittedvalues.groupby(DATA["g"]).mean()
    np.testing.assert_allclose(fit.average_predictions("g")["predicted"], expected)
    assert fit.average_predictions().loc["all", "predicted"] == pytest.approx(fit.predict().mean())
    both = fit.average_predictions("k", {"g": ["a", "b"], "x": [0]})
    assert both.index.names == ["k", "g", "x"] and len(both) == 8
    point = fit.get_prediction({"g": ["b"], "x": [0]})
    np.testing.assert_allclose(both.loc[3, "b", 0][:2], [*point.predicted, *point.se])


def test_the_log_scale_gives_the_coefficients_of_a_log_link_or_a_logged_response():
    for fit in (mr.gammamode("y ~ x", DATA).fit(), mr.zqr("np.log(y) ~ x", DATA).fit(0.3)):
        row = fit.average_effects(scale="log").loc["x"]
        np.testing.assert_allclose(row[:2], [fit.params["x"], fit.bse["x"]])
    decimal = mr.zqr("np.log10(y) ~ x", DATA).fit(0.3).average_effects(scale="log")
    np.testing.assert_allclose(decimal.loc["x"], row, rtol=1e-6)


def test_a_posterior_is_averaged_draw_by_draw():
    fit = mr.bayesmode("y ~ v + x", ROWS[:60], "parametric").fit(100, 30)
    draws = fit.draws
    modes = np.exp(
        np.outer(ROWS["v"][:60], draws["v"]) + (draws["Intercept"] + 8 * draws["x"]).values
    )
    tables = fit.average_predictions(at={"x": 8}), fit.average_effects("x", at={"x": 8})
    for table, values in zip(tables, (modes.mean(axis=0), modes.mean(axis=0) * draws["x"])):
        expected = [np.std(values, ddof=1), *np.quantile(values, [0.025, 0.975])]
        np.testing.assert_allclose(table.iloc[0][["se", "lower", "upper"]], expected)


def test_arrays_processes_and_saved_results_agree():
    options = {"at": {"x": [0, 2]}, "scale": "log"}
    fit = mr.zqr("y ~ v + x", ROWS).fit(0.3)
    expected = fit.average_predictions(**options)
    arrays = mr.ZQR(ROWS["y"], ROWS[["v", "x"]].assign(const=1.0)).fit(0.3)
    others = (
        arrays.average_predictions(**options),
        mr.zqr("y ~ v + x", ROWS).fit_process([0.3, 0.6]).average_predictions(**options).loc[0.3],
        pickle.loads(pickle.dumps(fit)).average_predictions(**options, data=ROWS),
    )
    for table in others:
        pd.testing.assert_frame_equal(table, expected)


def test_a_binary_process_gives_adjusted_probabilities():
    data = complete_data(3000)
    process = mr.binaryqr("choice ~ v + x", data).fit_process([0.25, 0.5, 0.75])
    row = process.average_predictions().iloc[0]
    assert abs(row["predicted"] - data["choice"].mean()) < 2 * row["se"]
    with pytest.raises(ValueError, match="latent quantile"):
        process.results[0.5].average_effects(scale="log")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"age": 30}}, "'age', which is not a variable of the model"),
        ({"at": {"g": "z"}}, "'g' to 'z', which is not among its levels"),
        ({"at": {"x": "mean"}}, "'x' to finite numbers"),
        ({"at": {"x": [np.nan]}}, "'x' to finite numbers"),
        ({"at": {"x": []}}, "no value for 'x'"),
        ({"at": {"x": range(200), "w": range(200)}}, "combinations"),
        ({"at": {"w": -1}}, "not defined|cannot be computed|no marginal effect"),
        ({"at": {"x": -100}, "scale": "log"}, "positive predictions"),
        ({"scale": "percent"}, "scale"),
    ],
)
def test_bad_values_are_named(options, message):
    fit = mr.zqr("y ~ g + x + np.log(w)", DATA).fit(0.5)
    for call in (fit.average_predictions, lambda **own: fit.average_effects("w", **own)):
        with pytest.raises(ValueError, match=message):
            call(**options)
