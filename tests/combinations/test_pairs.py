"""Every model, and the main ones with every two options, by a covering array.

The long tests try each pair by itself, which tells which pair a failure here is due to.
"""

import functools
from pathlib import Path

import pytest

from .covering import covering_array, covers, pairs
from .identities import Run, check, takes
from .table import MODELS, OPTIONS, REFUSED

covering_array = functools.cache(covering_array)
MAIN = [name for name, model in MODELS.items() if not model.wide]


def marks_of(row, options):
    """The quick tests take every twelfth row of the array, unless it fits a whole lasso path."""
    return [pytest.mark.long] * bool(row % 12 or "lasso" in options)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        pytest.param(model, options, id="+".join([model, *options]), marks=marks_of(row, options))
        for model in MODELS
        for row, options in enumerate([(), *covering_array(model)])
    ],
)
def test_options_work_together_or_are_refused_by_name(model, options):
    check(model, options, together=True)


@pytest.mark.parametrize("model", MAIN)
def test_the_array_covers_every_pair(model):
    for pair in pairs(model):
        assert any(covers(model, options, pair) for options in covering_array(model)), pair


@pytest.mark.parametrize("errors", ["Stata's clusters", "HC1"])
def test_a_resampled_small_sample_factor_counts_absorbed_effects(errors):
    check("censored quantile", ("absorbed", errors))


@pytest.mark.long
def test_a_process_with_fewer_shared_bootstrap_samples_than_parameters():
    options = ("bootstrap", "process", "origin and unit")
    check("conventional binary", options, -1943133070, ("I(x > 0):days", "x:treated"))


@pytest.mark.parametrize("model", MAIN)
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
