"""A search that can miss the best maximum must end at the same one however columns are coded."""

import numpy as np
import pytest

import modereg as mr
from modereg.optimize._peaks import IndexProblem
from tests.combinations.calls import make_panel

RUGGED = {
    "gaussian": (mr.KernelMode, {"bandwidth": 0.05}),
    "quadratic": (mr.KernelMode, {"kernel": "quadratic", "bandwidth": 0.4}),
    "rectangular": (mr.KernelMode, {"kernel": "rectangular", "bandwidth": 0.5}),
    "slaws": (mr.BinaryQR, {"bandwidth": 0.1}),
    "sms": (mr.BinaryQR, {"method": "sms", "bandwidth": 0.05}),
    "score": (mr.BinaryQR, {"method": "score"}),
}


@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
@pytest.mark.parametrize("name, wide", [*((name, False) for name in RUGGED), ("gaussian", True)])
def test_other_columns_with_the_same_span_give_the_same_fit(name, wide, monkeypatch):
    monkeypatch.setattr(IndexProblem, "is_wide", wide)
    model, options = RUGGED[name]
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(300), rng.normal(size=(300, 7))])
    y = x[:, -1] + rng.normal(size=300)
    y = y > 0 if model is mr.BinaryQR else y
    recoding = np.eye(8)
    recoding[:7, 1:7] = rng.normal(size=(7, 6))  # The last column fixes a binary fit's scale.
    plain, recoded = (model(y, own).fit(**options) for own in (x, x @ recoding))
    np.testing.assert_allclose(recoding @ recoded.params, plain.params, atol=1e-6)


@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
@pytest.mark.parametrize("seed", [1453804053, *range(10)])
def test_rounding_does_not_decide_which_maxima_a_search_finds(seed):
    data = make_panel(seed)
    # Few rows fix the spline's ends, so the criterion is nearly flat there.
    formula = "y ~ g + treated + np.log(days) + noise + x + bs(d, df=4)"
    plain, *moved = (
        mr.kernelmode(formula, data.assign(noise=origin + data["noise"] / 8)).fit().local_maxima
        for origin in (0, 100, 2000)
    )
    for maxima in moved:
        np.testing.assert_allclose(maxima["objective"], plain["objective"], rtol=1e-6)
