"""`localmode` and `decompose`, with each covariance type beside all their other options."""

import warnings
from types import SimpleNamespace

import pandas as pd
import pytest

import modereg as mr

from .calls import Call
from .identities import assert_close, panel
from .table import OPTIONS


def decomposition(formula, data, **model):
    def fit(**options):
        return mr.decompose(formula, data, "treated", [0.33, 0.67], grid=7, **model | options)

    return SimpleNamespace(fit=fit)


def modes(result, new):
    return result.modes(new[["x", "g"]]).reset_index(drop=True)[["mode", "lower", "upper"]]


def parts(result, new):
    return pd.concat([result.composition, result.structure]).drop(columns="pvalue")


LOCAL = Call(
    mr.localmode,
    terms=("x",),
    model={"by": "g", "subset": "days > 0"},
    fit={"bandwidth": [0.8, 0.4]},
)
CURVES = {
    "localmode": (LOCAL, modes),
    "decompose": (Call(decomposition, terms=("g", "days", "noise", "x")), parts),
}
COVARIANCES = [
    name
    for name, option in OPTIONS.items()
    if option.kind == "covariance" and name != "Stata's clusters"  # Neither has use_t.
]
RECODINGS = ["missing rows", "origin and unit", "reference level", "saved", "remove_data"]
BY_POSITION = {"bootstrap", "cluster bootstrap", "survey bootstrap"}


def output(model, names, twins=()):
    call, table = CURVES[model]
    for name in names:
        change = OPTIONS[name].twin if name in twins else OPTIONS[name].use
        call = change(call) if change else call
    with warnings.catch_warnings(action="ignore", category=mr.ModeregWarning):  # It is tiny.
        return table(call.run(panel(0)), call.recoded(panel(0))[::29])


def is_refused(model, name):
    """Neither model has a likelihood, and `localmode` does not refit."""
    resamples = "bootstrap" in name or name == "replicate"
    return OPTIONS[name].needs != "covariances" or (model == "localmode" and resamples)


@pytest.mark.parametrize(
    "covariance",
    [pytest.param(name, marks=[pytest.mark.long] * (name != "cluster")) for name in COVARIANCES],
)
@pytest.mark.parametrize("model", CURVES)
def test_options_work_together_or_are_refused_by_name(model, covariance):
    if is_refused(model, covariance):
        with pytest.raises(ValueError, match=OPTIONS[covariance].word):
            output(model, [covariance])
        return
    others = RECODINGS + ["row order"] * (covariance not in BY_POSITION)
    names = ["weights", covariance, *others]
    found = output(model, names)
    assert_close(found, output(model, names, others), "against the twins")
    assert_close(found.iloc[:, 0], output(model, ["weights"]).iloc[:, 0], "the estimates")


@pytest.mark.parametrize("model", CURVES)
def test_integer_weights_give_the_estimates_of_repeated_rows(model):
    weighted, repeated = (output(model, ["weights"], twins) for twins in ((), ["weights"]))
    assert_close(weighted.iloc[:, 0], repeated.iloc[:, 0], "the estimates", 0.01)
