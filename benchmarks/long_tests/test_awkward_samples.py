"""Further random samples of awkward data. Set MODEREG_SEEDS for more than one of each kind."""

import os

import pytest

from tests.contract.test_awkward import (
    AWKWARD,
    MODELS,
    assert_fit_ends_well,
    assert_lasso_ends_well,
)

SEEDS = range(1, 1 + int(os.environ.get("MODEREG_SEEDS", 1)))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", AWKWARD)
def test_ends_well(name, kind):
    for seed in SEEDS:
        assert_fit_ends_well(name, kind, seed)


@pytest.mark.parametrize("name", ["gamma", "binaryqr"])
@pytest.mark.parametrize("kind", AWKWARD)
def test_the_lasso_ends_well(name, kind):
    for seed in SEEDS:
        assert_lasso_ends_well(name, kind, seed)
