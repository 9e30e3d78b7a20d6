"""The choice among fits with the same check loss does not depend on how a model is written."""

import numpy as np
import pandas as pd
import pytest

import modereg as mr

pytestmark = pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")


@pytest.mark.parametrize("tau", [0.5, 0.37])
@pytest.mark.parametrize("periods", [2, 4])
@pytest.mark.long
def test_a_tie_that_no_level_breaks(tau, periods):
    """In a balanced two-way layout, a fit can rise in some cells as far as it falls in others."""
    ties = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        firm, year = np.divmod(np.arange(12 * periods), periods)
        data = pd.DataFrame({"firm": firm, "year": year, "y": rng.standard_normal(len(firm))})
        data["d"] = (firm < 6) * (year >= periods / 2)
        absorbed = mr.zqr("y ~ d | firm + year", data).fit(tau)
        ties += not absorbed.unique
        others = [
            mr.zqr("y ~ d + C(firm) + C(year)", data),
            mr.zqr("y ~ C(-year) + C(-firm) + I(3 - 2 * d)", data[::-1]),
            mr.zqr("y ~ d | year + firm", data[::-1]),
        ]
        for model in others:
            np.testing.assert_allclose(model.fit(tau).resid.sort_index(), absorbed.resid, atol=1e-9)
    assert ties
