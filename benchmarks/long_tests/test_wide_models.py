"""Each option with the models that the test command tries without any."""

import pytest

from tests.combinations.identities import Run, check, takes
from tests.combinations.table import MODELS, OPTIONS


@pytest.mark.parametrize(
    ("model", "option"),
    [
        pytest.param(model, option, id=f"{model}+{option}")
        for model in MODELS
        for option in OPTIONS
        if MODELS[model].wide and takes(model, option)
    ],
)
def test_options_work_together_or_are_refused_by_name(model, option):
    check(model, (option,))


@pytest.mark.parametrize(
    "case",
    [
        # A half of the panel has two maxima.
        ("twopiece_t", ("absorbed", "truncation", "jackknife"), -1982945672),
        # There are fewer clusters than parameters.
        (
            "twopiece_t",
            ("precision", "clusters of levels", "jackknife"),
            -1571185312,
            ("np.tanh(z)",),
        ),
    ],
)
def test_the_jackknife_in_awkward_samples(case):
    check(*case)


@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
def test_both_solvers_find_the_higher_of_two_close_maxima():
    case = ("twopiece_t", ("two absorbed", "weights", "upper"), (-1408322878, ("x:treated",)))
    absorbed, dummies = (Run(*case, twin).result for twin in ([], ["two absorbed"]))
    assert absorbed.llf == pytest.approx(dummies.llf) and absorbed.llf > -151.8  # Not -151.87.
