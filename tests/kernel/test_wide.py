"""The search in many columns."""

import numpy as np
import pytest

import modereg as mr
from modereg.optimize._peaks import IndexProblem


@pytest.mark.parametrize("model", [mr.KernelMode, mr.BinaryQR])
@pytest.mark.long
def test_annealing_is_as_good_as_newtons_method_from_scattered_starts(model, monkeypatch):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(2500), rng.normal(size=(2500, 11))])
    y = x[:, 1:] @ np.linspace(0.2, 1, 11) + rng.chisquare(4, 2500) - 3
    y = y > 0 if model is mr.BinaryQR else y
    narrow = model(y, x).fit()
    monkeypatch.setattr(IndexProblem, "is_wide", True)
    order = rng.permutation(2500)
    for wide in (model(y, x).fit(), model(y[order], x[order]).fit()):
        assert wide.objective == pytest.approx(narrow.objective, rel=1e-9)
        np.testing.assert_allclose(wide.bse, narrow.bse, rtol=1e-5)
