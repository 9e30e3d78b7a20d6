"""The main models with each option, and with each pair of options by itself."""

import pytest

from tests.combinations.covering import pairs
from tests.combinations.identities import check, takes
from tests.combinations.table import MODELS, OPTIONS


@pytest.mark.parametrize(
    ("model", "options"),
    [
        pytest.param(model, options, id="+".join([model, *options]))
        for model in MODELS
        if not MODELS[model].wide
        for options in [*((name,) for name in OPTIONS if takes(model, name)), *pairs(model)]
    ],
)
def test_options_work_together_or_are_refused_by_name(model, options):
    check(model, options)


@pytest.mark.parametrize(
    ("model", "term", "option"),
    [
        (model, term, name)
        for model in ("gamma", "quantile", "quantilemode")
        for term in ("smooth term", "random intercept")
        for name in OPTIONS
        if takes(model, term) and takes(model, name) and name != term
    ],
)
def test_a_special_term_works_with_each_option_or_refuses_it(model, term, option):
    check(model, (term, option))


@pytest.mark.parametrize("absorbed", ["absorbed", "two absorbed"])
@pytest.mark.parametrize("model", ["gamma", "quantile", "zqr", "ivzqr"])
def test_fixed_effects_have_the_clustered_intervals_of_dummies(model, absorbed):
    check(model, (absorbed, "Stata's clusters"))
