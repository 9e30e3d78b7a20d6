"""Each sampling structure's dense and sparse variances, against its matrix of pair weights.

Every meat is ``s' K s`` for some matrix K, which these tests write out from the definitions.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import modereg as mr
from modereg.base._model import specification_of
from modereg.inference._cov_types import Request
from modereg.inference._equations import Equations
from modereg.inference.sampling._sparse import SparseSums

from .surveys import half_samples, make_survey

DATA = make_survey(size=6).dropna().reset_index(drop=True)
DATA = DATA.assign(unit=2 * DATA["h"] + DATA["psu"], t=DATA.index % 23, f=DATA["h"] / 20)
N = len(DATA)
FAY = half_samples(DATA, 0.5)


def same(*columns):
    codes = DATA.groupby(list(columns)).ngroup().to_numpy()
    return np.equal.outer(codes, codes)


def clustered(*columns):
    count = DATA.groupby(list(columns)).ngroups
    return same(*columns) * count / (count - 1)


def bartlett(times, lags):
    return np.maximum(1 - np.abs(np.subtract.outer(times, times)) / (lags + 1), 0)


def replicated():
    factors = FAY["weights"].to_numpy() / DATA[["w"]].to_numpy() - 1
    return FAY["scale"] * factors @ factors.T


STRATIFIED = (1 - DATA["f"].to_numpy()) * (2 * same("unit") - same("h"))
TIMES = DATA["t"].to_numpy()
STRUCTURES = {
    "independent": ("HC1", {}, np.eye(N) * N / (N - 1)),
    "clusters": ("cluster", {"groups": "unit"}, clustered("unit")),
    "series": ("HAC", {"maxlags": 3}, bartlett(np.arange(N), 3)),
    "panel": ("hac-groupsum", {"time": "t", "maxlags": 2}, bartlett(TIMES, 2) * 23 / 22),
    "blocks": ("bootstrap", {"time": "t", "block": 3}, bartlett(TIMES, 2)),
    "survey": ("survey", {"strata": "h", "groups": "psu", "fpc": "f"}, STRATIFIED),
    "replicates": ("replicate", FAY, replicated()),
}


def structure(cov_type, cov_kwds):
    source = specification_of(mr.gammamode("y ~ 1", DATA, weights="w")).source
    return Request(cov_type, cov_kwds).rule(source, {}).sampling


def sums(count):
    """Weighted members of 40 cells, and the values of the cells in `count` sums."""
    rng = np.random.default_rng(0)
    members = sparse.csr_array((rng.uniform(0.2, 3, N), (np.arange(N), rng.integers(40, size=N))))
    return members, rng.normal(size=(40, count)) * (rng.random((40, count)) < 0.5)


def dense_variances(sampling, influence):
    equations = Equations(influence.__getitem__, np.eye(influence.shape[1]))
    return np.diag(sampling.sandwich(equations, 1))


@pytest.mark.parametrize("name", STRUCTURES)
def test_dense_and_sparse_variances_are_those_of_the_definition(name):
    cov_type, cov_kwds, pairs = STRUCTURES[name]
    sampling, (members, values) = structure(cov_type, cov_kwds), sums(3)
    influence = members @ values
    expected = np.diag(influence.T @ pairs @ influence)
    np.testing.assert_allclose(dense_variances(sampling, influence), expected)
    for given in (values, sparse.csr_array(values)):
        np.testing.assert_allclose(SparseSums(sampling, members).variances(given), expected)


def test_two_way_variances_subtract_the_intersections_and_stay_above_each_way():
    sampling, (members, values) = structure("cluster", {"groups": ["h", "t"]}), sums(40)
    influence = members @ values
    first, second, both = (
        np.diag(influence.T @ clustered(*columns) @ influence)
        for columns in (["h"], ["t"], ["h", "t"])
    )
    expected = np.max([first + second - both, first, second], axis=0)
    assert 0 < np.sum(expected == first + second - both) < 40
    np.testing.assert_allclose(SparseSums(sampling, members).variances(values), expected)
    np.testing.assert_allclose(dense_variances(sampling, influence), expected)


@pytest.mark.parametrize("name", sorted(STRUCTURES.keys() - {"independent", "series"}))
def test_a_weighted_mean_has_the_same_degrees_of_freedom_by_both_paths(name):
    sampling = structure(*STRUCTURES[name][:2])
    weights = DATA["w"].to_numpy() * np.exp(-DATA["h"].to_numpy() - TIMES / 8)
    dense = sampling.reference(np.ones((N, 1)), weights).of(np.eye(1)).df
    found = SparseSums(sampling, sparse.csr_array(weights[:, None])).degrees(np.eye(1))
    assert found == pytest.approx(dense) and found < sampling.df


def test_the_degrees_of_freedom_of_a_mean_count_its_effective_clusters():
    weights = DATA["w"] * (DATA["h"] < 4)
    shares = (weights**2).groupby(DATA["unit"]).sum()
    count = shares.sum() ** 2 / (shares**2).sum()
    critical = stats.t.ppf(0.975, count - 1) / np.sqrt((1 - 1 / count) * 30 / 29)
    members = sparse.csr_array(pd.DataFrame(weights).to_numpy())
    df = SparseSums(structure("cluster", {"groups": "unit"}), members).degrees(np.eye(1))
    assert stats.t.ppf(0.975, df) == pytest.approx(critical)
