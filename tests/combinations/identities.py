"""What must hold for any model with any options. The tests and the sweep both call `check`."""

import functools
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import special
from statsmodels.iolib.summary2 import summary_params

import modereg as mr
from modereg.parametric.families._catalogue import FAMILIES

from .calls import Call, make_panel
from .table import (
    ACROSS,
    ALIASES,
    EFFECTS,
    ESTIMATES,
    EVERYTHING,
    INTERVALS,
    MODE_TEST,
    MODELS,
    OPTIONS,
    REFUSED,
)

SHAPES = [name for family in FAMILIES.values() for name in family.shape_names]
REFUSALS = (ValueError, NotImplementedError)
panel = functools.cache(make_panel)


@functools.lru_cache
def recoded_panel(seed, recodings):
    return Call(None, recodings=recodings).recoded(panel(seed))


@functools.lru_cache
def patsys_matrix(right, source):
    return patsy.dmatrix(right, recoded_panel(*source), return_type="dataframe")


# Each effect as a difference of predictions: the two values, and their distance.
CHANGES = {
    "treated": (lambda d: d.assign(treated=0), lambda d: d.assign(treated=1), 1),
    "days": (lambda d: d.assign(days=d.days - 1e-5), lambda d: d.assign(days=d.days + 1e-5), 2e-5),
    "x": (lambda d: d.assign(x=d.x - 1e-5), lambda d: d.assign(x=d.x + 1e-5), 2e-5),
}


NOT_PATSYS = {"smooth term", "random intercept"}
AT = {"days": 2.5, "x": 0.7}


def takes(model, option):
    return OPTIONS[option].needs in {"", *MODELS[model].traits}


def compatible(options):
    kinds = [OPTIONS[name].kind for name in options if OPTIONS[name].kind]
    return len(kinds) == len(set(kinds))


def _present(model, options):
    """The model's traits and its options, with those that they imply."""
    present = {*options, *MODELS[model].traits}
    present |= {ALIASES[name] for name in options if name in ALIASES}
    return present | {part for name in options for part in OPTIONS[name].implies}


@functools.cache
def refusals_of(model, options):
    present = _present(model, options)
    return [own for own in REFUSED if present >= set(own.parts)]


def has_twin(model, options, name):
    """Whether the twin of one option gives the same results beside the others."""
    present = _present(model, options)
    exceptions = ({part} if isinstance(part, str) else set(part) for part in OPTIONS[name].unless)
    return not any(present >= parts for parts in exceptions)


def last_quantile(result):
    return result.results[result.taus[-1]] if isinstance(result, mr.Process) else result


class Run:
    """A model with some options, of which some may be replaced by their twins."""

    def __init__(self, model, options, sample, twins=()):
        seed, terms = sample
        self.model = MODELS[model]
        self.options = options
        self.data = panel(seed)
        self.call = replace(self.model.call, terms=terms + self.model.call.terms)
        for name, option in OPTIONS.items():
            change = option.twin if name in twins else option.use
            if name in options and change:
                self.call = change(self.call)
        self.source = (seed, self.call.recodings)
        self.rows = recoded_panel(*self.source)
        self.new = self.rows[::29]
        self.treated = self.rows[self.rows["treated"] == 1]
        self.output = functools.cache(lambda name: OUTPUTS[name](self))

    @functools.cached_property
    def whole(self):
        return self.call.run(self.data)

    @property
    def result(self):
        return last_quantile(self.whole)

    @property
    def used(self):
        """The rows of the fit."""
        if "windows" not in self.model.traits:
            return self.rows
        (parts,) = self.result.windows["intervals"]
        return self.rows[np.any([self.rows["y"].between(*part) for part in parts], axis=0)]

    def after_a_gap(self, predict, new):
        """The predictions for `new`, made after an incomplete row that must get none."""
        found = predict(pd.concat([new[:1].assign(x=np.nan).set_axis([-1]), new]))
        assert np.isnan(found.loc[-1]).all()
        return found[1:]

    @property
    def averaged(self):
        return None if self.call.has_frame else self.used

    def effects(self, by=None):
        return self.result.average_effects(list(CHANGES), by, data=self.averaged)


def _joint_test(run, **options):
    hypothesis = "x = 0.1, treated = 0" if run.result.bse["x"] else "treated = 0"
    return run.result.wald_test(hypothesis, **options)


def _tests(run):
    terms = _joint_test(run, use_f=False)
    return pd.Series({"wald": terms.statistic, "t": run.result.t_test("treated = 1").tvalue.item()})


def _mode_test(run, name):
    try:
        return pd.Series([getattr(run.result.test_mode(), name)])
    except NotImplementedError as error:  # So small a sample has room for few coefficients.
        assert re.search("too few|at least 4 clusters", str(error))
        return pd.Series([0.0])


OUTPUTS = {
    "params": lambda run: run.result.params,
    "errors": lambda run: run.result.bse,
    "tests": _tests,
    "adjusted test": lambda run: pd.Series([_joint_test(run).statistic]),
    "tests across quantiles": lambda run: pd.Series([run.whole.test_equal("treated").statistic]),
    "test_mode": lambda run: _mode_test(run, "statistic"),
    "distance of the peak": lambda run: 1 + _mode_test(run, "distance"),
    "prediction_interval": lambda run: run.after_a_gap(
        lambda new: run.result.prediction_interval(new, 0.8), run.new[:3]
    ),
    "table": lambda run: summary_params(run.result.corrected).iloc[:, [0, 1, 4, 5]],
    "predict": lambda run: run.after_a_gap(run.result.predict, run.new),
    "get_prediction": lambda run: run.after_a_gap(
        lambda new: run.result.get_prediction(new).summary_frame(), run.new
    ),
    "effects": lambda run: run.effects().drop(columns="pvalue"),
    "effects by group": lambda run: run.effects(by="late").drop(columns="pvalue"),
    "effects for other rows": lambda run: run.result.average_effects(
        list(CHANGES), data=run.treated, weights="days"
    ).drop(columns="pvalue"),
    "effects at values": lambda run: run.result.average_effects(
        "treated", data=run.averaged, at=AT
    ).drop(columns="pvalue"),
    "adjusted predictions": lambda run: run.result.average_predictions(
        at=AT | {"treated": [0, 1]}, data=run.averaged
    ).drop(columns="pvalue"),
    "nlcom": lambda run: run.result.nlcom(lambda b: 2 * b["treated"]).drop(columns="pvalue"),
}
assert OUTPUTS.keys() == EVERYTHING


def assert_close(found, expected, what, tolerance=2e-5):
    """They agree on the labels that both have, which are at least one."""
    if not found.index.equals(expected.index):
        shared = found.index.intersection(expected.index)
        found, expected = found.loc[shared], expected.loc[shared]
    assert len(found), what
    found, expected = found.to_numpy(float), expected.to_numpy(float)
    floor = tolerance * np.median(np.abs(expected[np.isfinite(expected)]))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=floor, err_msg=what)


@functools.lru_cache
def changed_panels(source):
    rows = recoded_panel(*source)
    return pd.concat([change(rows) for own in CHANGES.values() for change in own[:2]])


def effects_are_differences_of_predictions(run, outputs):
    if "effects" not in outputs:
        return
    ends = run.result.corrected.predict(changed_panels(run.source)).to_numpy()
    lows, highs = ends.reshape(len(CHANGES), 2, -1).swapaxes(0, 1)
    differences = (highs - lows) / [[own[2]] for own in CHANGES.values()]

    def average(rows, weights):
        own = differences[:, run.rows.index.get_indexer(rows.index)]
        return pd.Series(np.average(own, axis=1, weights=weights), list(CHANGES))

    rows = run.used
    weights = rows["w"].to_numpy() ** ("weights" in run.call.model)
    assert_close(run.output("effects")["effect"], average(rows, weights), "effects")
    second = run.output("effects by group").loc[1, "effect"]
    assert_close(second, average(rows, weights * (rows["late"].to_numpy() == 1)), "by")
    expected = average(run.treated, run.treated["days"].to_numpy())
    assert_close(run.output("effects for other rows")["effect"], expected, "data")


def adjusted_predictions_are_averages_of_predictions(run, outputs):
    if "effects at values" not in outputs:
        return
    rows = run.used
    weights = rows["w"] if "weights" in run.call.model else None
    changed = pd.concat([rows.assign(**AT, treated=value) for value in (0, 1)])
    predictions = run.result.corrected.predict(changed).to_numpy().reshape(2, -1)
    expected = pd.Series(np.average(predictions, axis=1, weights=weights))
    effect = run.output("effects at values")["effect"]
    assert_close(effect, pd.Series(expected[1] - expected[0], ["treated"]), "effects at values")
    if "adjusted predictions" in outputs:
        assert_close(run.output("adjusted predictions")["predicted"], expected, "predictions")


def a_linear_combination_has_the_coefficients_interval(run, outputs):
    found = run.output("nlcom").iloc[0][["lower", "upper"]]
    np.testing.assert_allclose(found, 2 * run.result.conf_int().loc["treated"], rtol=1e-6)


def predictions_agree(run, outputs):
    if "get_prediction" not in outputs:
        return
    frame = run.output("get_prediction")
    center = run.result.corrected.predict(run.new)
    assert_close(frame["predicted"], center, "get_prediction")
    assert ((frame["ci_lower"] < center) & (center < frame["ci_upper"])).all()
    if run.call.absorbed or "sampled" in run.model.traits or NOT_PATSYS & set(run.options):
        return
    right = " + ".join([*run.call.terms, run.call.bracket[1:].partition("~")[0] or "1"])
    x = patsys_matrix(right, run.source).loc[run.new.index]
    cov = run.result.cov_params().loc[x.columns, x.columns].to_numpy()
    variances = pd.Series(np.vecdot(x.to_numpy() @ cov, x.to_numpy()), x.index)
    slope = center if {"log link", "windows"} & run.model.traits else 1
    assert_close(frame["se"], slope * np.sqrt(variances), "the delta method")


def intervals_agree_with_tests(run, outputs):
    result = run.result
    table = run.output("table")
    assert_close(table.iloc[:, 0], result.params_corrected, "the table's estimates", 1e-12)
    ends = result.conf_int(0.2)
    tested = result.pvalues.dropna().index
    excludes_zero = (ends[0] > 0) | (ends[1] < 0)
    tested = tested[~np.isclose(result.pvalues[tested], 0.2, rtol=1e-12)]  # Draws can give that.
    assert ((result.pvalues[tested] < 0.2) == excludes_zero[tested]).all()
    bounded = np.flatnonzero((result.bse > 0) & (ends[0] < ends[1]) & np.isfinite(ends[0]))
    if not len(bounded):
        return
    rows = np.eye(len(ends))[bounded]
    low, high = ends.to_numpy()[bounded].T
    step = 1e-6 * (high - low)
    outside, inside = (result.t_test((rows, low + side * step)) for side in (-1, 1))
    assert (outside.pvalue <= 0.2 + 1e-12).all() and (inside.pvalue >= 0.2 - 1e-12).all()
    np.testing.assert_allclose(inside.conf_int(0.2), ends.iloc[bounded], rtol=1e-9)
    outside, inside = (result.wald_test((rows[-1:], high[-1] + s * step[-1])) for s in (1, -1))
    assert outside.pvalue <= 0.2 + 1e-12 and inside.pvalue >= 0.2 - 1e-12


def the_likelihood_is_that_of_the_distribution(run, outputs):
    result = run.result
    options = run.call.model
    if type(result) not in (mr.ParametricModeResults, mr.RegularizedModeResults):
        return
    if "jackknife" in run.options:  # Its estimates are not those of the maximum.
        return
    rows = run.rows
    law = result.get_distribution(rows)
    values = law.logpdf(rows["y"])
    if "rounding" in options:
        half = options["rounding"] / 2
        values = np.log(law.sf(rows["y"] - half) - law.sf(rows["y"] + half))
    if "censored" in options:
        values = np.where(rows["lost"], law.logsf(rows["y"]), values)
    if "upper" in options:
        exact = rows["top"] == rows["y"]
        values = np.where(exact, values, np.log(law.sf(rows["y"]) - law.sf(rows["top"]) + exact))
    if "truncation" in options:
        values -= law.logsf(rows["entry"])
    weights = rows["w"] if "weights" in options else None
    assert result.llf == pytest.approx(np.average(values, weights=weights) * len(rows), rel=1e-7)


def a_new_response_has_its_shortest_interval(run, outputs):
    if "prediction_interval" not in outputs:
        return
    ends = run.output("prediction_interval")
    modes = run.output("predict")[:3]
    if "family" not in run.model.traits:
        resid = run.rows["y"] - run.result.predict(run.rows)
        inside = resid.between(*(ends.iloc[0] - modes.iloc[0] + [-1e-9, 1e-9]))
        weights = run.rows["w"] if "weights" in run.options else None
        assert 0.8 < np.average(inside, weights=weights) < 0.86
    elif "sampled" in run.model.traits or "random intercept" in run.options:
        assert ((ends["lower"] < modes) & (modes < ends["upper"])).all()
    else:
        law = run.result.get_distribution(run.new[:3])
        np.testing.assert_allclose(law.cdf(ends["upper"]) - law.cdf(ends["lower"]), 0.8, rtol=1e-7)
        np.testing.assert_allclose(law.pdf(ends["upper"]), law.pdf(ends["lower"]), rtol=1e-4)


def the_jackknife_combines_its_halves(run, outputs):
    if "jackknife" not in run.options:
        return
    fit = {name: value for name, value in run.call.fit.items() if name.startswith("tau")}
    plain = replace(run.call, fit=fit, method=None, after=())
    firms = run.rows.groupby("firm")
    early = firms.cumcount() < firms["y"].transform("size") / 2
    whole, *halves = (plain.run(d).params for d in (run.data, run.data[early], run.data[~early]))
    expected = 2 * whole - sum(halves) / 2
    if "tau" in whole:
        logits = [special.logit(part["tau"]) for part in (whole, *halves)]
        expected["tau"] = special.expit(np.dot([2, -0.5, -0.5], logits))
    if "sigma" in whole:
        expected["sigma"] = whole["sigma"] ** 2 / np.sqrt(halves[0]["sigma"] * halves[1]["sigma"])
    unlimited = expected.drop(SHAPES, errors="ignore")
    assert_close(run.result.params, unlimited, "the jackknife")
    assert_close(run.result.params_uncorrected, whole, "params_uncorrected")


def the_lasso_refits_what_it_selects(run, outputs):
    if "lasso" not in run.options:
        return
    result = run.result
    assert result.params["noise"] == 0
    kept = tuple(t for t in run.call.terms if any(s.split("[")[0] == t for s in result.selected))
    refit = replace(run.call, terms=kept, method=None).run(run.data).corrected
    assert_close(result.corrected.params, refit.params, "the refit")
    assert_close(result.bse, refit.bse, "the refit's errors")
    assert_close(result.corrected.predict(run.new), refit.predict(run.new), "its predictions")


def the_estimator_equals_its_model(run, outputs):
    if run.model.estimator is None or not set(run.options) <= SCIKIT_LEARN:
        return
    from sklearn.base import clone

    frame = run.call.frame(run.data).dropna()  # A scikit-learn estimator takes no missing values.
    x = patsy.dmatrix(" + ".join(run.call.terms), frame, return_type="dataframe")
    weights = frame["w"] if "weights" in run.options else None
    x = x.drop(columns="Intercept")
    estimator = clone(run.model.estimator).fit(x, frame[run.call.response], weights)
    for step in run.call.after:
        estimator = step(estimator)
    predict = getattr(estimator, "decision_function", estimator.predict)
    assert_close(pd.Series(predict(x), x.index), run.result.predict(frame), "scikit-learn")
    assert_close(estimator.results_.bse.drop("Intercept"), run.result.bse, "its errors")


# The estimators have no argument for any other option.
SCIKIT_LEARN = {"weights", "origin and unit", "reference level", "row order", "saved"}
IDENTITIES = [
    effects_are_differences_of_predictions,
    adjusted_predictions_are_averages_of_predictions,
    a_linear_combination_has_the_coefficients_interval,
    predictions_agree,
    intervals_agree_with_tests,
    the_likelihood_is_that_of_the_distribution,
    a_new_response_has_its_shortest_interval,
    the_jackknife_combines_its_halves,
    the_lasso_refits_what_it_selects,
    the_estimator_equals_its_model,
]


def assert_refused(action, refusals):
    """The error names both parts of one of the `refusals`."""
    with pytest.raises((*REFUSALS, TypeError)) as caught:
        action()
    words = ([OPTIONS[p].word for p in own.parts if p in OPTIONS] for own in refusals)
    assert any(all(re.search(word, str(caught.value)) for word in own) for own in words), caught


@functools.lru_cache(maxsize=256)  # A run with one option must outlast the pairs that share it.
def _run(model, options, sample, twins=()):
    # To leave an option out is a run of its own, which others share.
    if absent := {name for name in twins if OPTIONS[name].twin is None}:
        options, twins = (tuple(n for n in names if n not in absent) for names in (options, twins))
        return _run(model, options, sample, twins)
    return Run(model, options, sample, twins)


def _drifts(model, option):
    """Whether the twin's chains part. A calibrated posterior follows the weights and covariance."""
    recalibrates = "calibrated" in model.traits and option.same == ESTIMATES
    return "sampled" in model.traits and (option.rounds or recalibrates)


def _twin_groups(model, options, together):
    """The options to replace at once: each alone, or those whose twins share the same outputs."""
    groups = {}
    for name in options:
        option = OPTIONS[name]
        drifts = _drifts(MODELS[model], option)
        if has_twin(model, options, name):
            key = (frozenset(option.same), drifts) if together else name
            groups[key] = (*groups.get(key, ()), name)
    return groups.values()


def _assert_twins(run, twin, option, outputs, what):
    drifts = _drifts(run.model, option)
    for name in outputs & option.same - (EFFECTS - {"effects"}):  # The others have the same sums.
        found, expected = run.output(name), twin.output(name)
        if option.kind == "absorbed" and run.result.cov_type == "cluster":
            # Only dummies add to the clusters' leverage, on which the degrees of freedom depend.
            if name in {"adjusted test", *ACROSS}:
                continue
            if "cluster" in run.options and found.ndim == 2:  # "Stata's clusters" has intervals.
                found, expected = found.iloc[:, :2], expected.iloc[:, :2]
        if not drifts:
            assert_close(found, expected, f"{name} {what}")
        elif name == "params" and option.same == ESTIMATES:
            spread = np.maximum(run.result.bse, twin.result.bse)[found.index]
            assert ((found - expected).abs() <= spread).all(), f"{name} {what}"
        elif "se" in found:  # Two short chains agree to a fraction of the posterior's spread.
            spread = np.maximum(found["se"], expected["se"])  # Selection can leave a chain none.
            assert ((found - expected).iloc[:, 0].abs() <= spread).all(), f"{name} {what}"


def check(model, options, seed=0, terms=(), together=False):
    """Hold a model with these options to every identity, on one sample with any further terms."""
    with warnings.catch_warnings(action="ignore", category=mr.ModeregWarning):  # It is tiny.
        _check(model, options, (seed, terms), together)


def _check(model, options, sample, together):
    run = _run(model, options, sample)
    present = _present(model, options)
    refusals = refusals_of(model, options)
    if whole := [own for own in refusals if not own.outputs]:
        return assert_refused(lambda: run.result, whole)

    if np.isnan(run.result.bse).all():
        raise mr.FitError("The fit says that it is not identified, and gives no errors.")

    outputs = set(EVERYTHING) - (set() if "process" in options else ACROSS)
    if "family" not in present:
        outputs -= MODE_TEST | (set() if "residual intervals" in present else INTERVALS)
    for refusal in refusals:
        outputs -= refusal.outputs
        for name in refusal.outputs:
            assert_refused(functools.partial(run.output, name), [refusal])
    for identity in IDENTITIES:
        identity(run, outputs)
    for names in _twin_groups(model, options, together):
        twin = _run(model, options, sample, names)
        _assert_twins(run, twin, OPTIONS[names[0]], outputs, f"against the twins of {names}")
