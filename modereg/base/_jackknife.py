"""The split-panel jackknife of Dhaene and Jochmans (2015), which cancels a bias of order 1 / T."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._errors import DataError, FitError, Remark
from .._typing import Array
from ..data._sample import check_rows
from ..formula._input import check_sample
from ..inference._equations import Equations
from ..inference.sampling._structure import Sampling
from ..numerics._effects import renumbered, without_singletons
from ..numerics._linalg import common_axes
from ._fit import AnyFit
from ._specification import Specification

AnySpec = TypeVar("AnySpec", bound=Specification)
EstimateWithEquations = tuple[Array, Equations]  # An estimate, and its equations.


def _halves(spec: Specification) -> Iterator[Array]:
    """Masks for the first and the second half of each level of the largest factor."""
    codes = spec.sample.arrays["effects"]
    groups = codes[:, codes.max(axis=0).argmax()]
    places = pd.Series(groups).groupby(groups).cumcount().to_numpy()
    lengths = np.bincount(groups)[groups]
    # A level of odd length can be cut on either side of its middle row, and both cuts are used.
    for shift in range(1 + (lengths % 2).any()):
        early = 2 * places + shift < lengths
        for rows in (early.copy(), ~early):
            rows[rows] = without_singletons(list(codes[rows].T))
            yield rows


def _part(spec: AnySpec, rows: Array) -> AnySpec:
    """The model of the rows in a mask."""
    check_rows(int(rows.sum()), len(spec.names))
    sample = spec.sample.take(rows)
    sample.arrays["effects"] = np.array(
        [renumbered(codes) for codes in sample.arrays["effects"].T]
    ).T
    layout = replace(spec.layout, absorbed=copy.copy(spec.layout.absorbed))
    check_sample(layout, sample)
    return replace(spec.on(sample), layout=layout)


class Jackknife(NamedTuple):
    params: Array
    equations: Equations
    added_variance: Array  # To the covariance of the plain estimate.


def _increase(plain: Array, corrected: Array) -> Array:
    """The part of ``corrected - plain`` that is positive, whatever the parameters' coordinates."""
    axes, shares, _ = common_axes(corrected, plain)
    return axes * np.maximum(2 * shares - 1, 0) @ axes.T


def split_panel(
    spec: AnySpec,
    whole: EstimateWithEquations,
    estimate: Callable[[AnySpec], EstimateWithEquations],
    sampling: Sampling,
) -> Jackknife:
    """Correct the `whole` estimate by those of the halves, which have twice its bias.

    Only in a long panel is the correction free of noise, so each row's influence is combined over
    the fits as the estimates are. A correction is never credited with less noise.
    """
    params, equations = whole
    plain = equations.influence()
    corrected = 2 * params
    influence = 2 * plain
    halves = list(_halves(spec))
    for rows in halves:
        try:
            half_params, half_equations = estimate(_part(spec, rows))
        except (DataError, FitError) as error:
            raise FitError(
                "The jackknife needs a fit to each half of the panel, with four or more rows in "
                f"most levels. In one half: {error}"
            ) from None
        corrected -= half_params / len(halves)
        influence[rows] -= half_equations.influence() / len(halves)

    free = equations.bread.any(axis=1)
    combined = Equations(influence.__getitem__, np.diag(free * 1.0), absorbed=equations.absorbed)
    before, after = (
        sampling.sandwich(estimator, free.sum()) for estimator in (equations, combined)
    )
    return Jackknife(corrected, combined, _increase(before, after))


def jackknifed(fit: AnyFit, jackknife: Jackknife) -> AnyFit:
    """The fit with the corrected estimate as its own, and the effects solved again at that."""
    note = Remark.note(
        "The split-panel jackknife has removed the leading bias of short panels from the "
        "estimates. The likelihood is that of the uncorrected ones."
    )
    covariance = fit.covariance
    return replace(
        fit,
        params=jackknife.params,
        fixef=fit.spec.best_effects(jackknife.params),
        jackknife=True,
        uncorrected=fit.params,
        covariance=replace(covariance, matrix=covariance.matrix + jackknife.added_variance),
        equations=jackknife.equations,
        remarks=[*fit.remarks, note],
    )
