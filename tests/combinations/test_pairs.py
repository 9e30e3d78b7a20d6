"""Every model, and the main ones with each option and with every two."""

import itertools
from pathlib import Path

import pytest

from .identities import Run, check, compatible, takes
from .table import MODELS, OPTIONS, REFUSED


def combinations(model):
    if MODELS[model].wide:
        return [()]
    taken = [name for name in OPTIONS if takes(model, name)]
    usual = [name for name in taken if not OPTIONS[name].wide]
    return [(), *zip(taken), *filter(compatible, itertools.combinations(usual, 2))]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        pytest.param(model, options, id="+".join([model, *options]))
        for model in MODELS
        for options in combinations(model)
    ],
)
def test_options_work_together_or_are_refused_by_name(model, options):
    check(model, options)


@pytest.mark.parametrize("errors", ["Stata's clusters", "HC1"])
def test_a_resampled_small_sample_factor_counts_absorbed_effects(errors):
    check("censored quantile", ("absorbed", errors))


def test_a_process_with_fewer_shared_bootstrap_samples_than_parameters():
    options = ("bootstrap", "process", "origin and unit")
    check("conventional binary", options, -1943133070, ("I(x > 0):days", "x:treated"))


@pytest.mark.parametrize("model", [name for name, model in MODELS.items() if not model.wide])
def test_an_option_that_a_model_lacks_is_never_ignored(model):
    for name in OPTIONS:
        # The process is another method, and short levels are in the data.
        # The censored quantile is a model of its own in the table.
        if (model, name) == ("quantile", "censored"):
            continue
        if not takes(model, name) and name not in ("process", "short levels"):
            with pytest.raises((TypeError, ValueError, AttributeError)):
                Run(model, (name,), (0, ())).result  # noqa: B018


def test_the_manual_lists_the_refused_pairs():
    page = (Path(__file__).parents[2] / "docs" / "combinations.md").read_text(encoding="utf-8")
    assert "".join(f"| {own.pair} | {own.reason} |\n" for own in REFUSED) in page
