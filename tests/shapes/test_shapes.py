"""Every model on every shape of real data: it is right, or it says why not."""

import re

import numpy as np
import pytest

from .table import MODELS, SHAPES, takes, trial

CELLS = [
    pytest.param(model, shape, marks=[pytest.mark.long] * MODELS[model].long)
    for model in MODELS
    for shape in SHAPES
    if takes(model, shape)
]


@pytest.mark.parametrize(("model", "shape"), CELLS)
def test_the_fit_is_right_or_names_the_shape(model, shape):
    # At this level, all the cells together reject a correct package in about 5% of seeds.
    table, said = trial(np.random.default_rng(0), model, shape, 3000, alpha=1e-4)
    if any(re.search(SHAPES[shape].word, text) for text in said):
        return
    assert table is not None and len(table), said
    assert ((table["lower"] <= table["truth"]) & (table["truth"] <= table["upper"])).all(), table
    # The disturbances' standard deviation is about 0.4, so a plausible error is 0.4 / sqrt(n).
    assert table["se"].drop("nothing", errors="ignore").between(0.001, 0.3).all(), table
