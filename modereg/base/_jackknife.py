"""The split-panel jackknife of Dhaene and Jochmans (2015), which removes bias of order 1 / T."""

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
EstimateWithEquations = tuple[Array, Equations]  # An estimate and its estimating equations.


def _halves(spec: Specification) -> Iterator[Array]:
    """Yield masks for the two halves of each group of the fixed effect with the most groups."""
    codes = spec.sample.arrays["effects"]
    groups = codes[:, codes.max(axis=0).argmax()]
    places = pd.Series(groups).groupby(groups).cumcount().to_numpy()
    lengths = np.bincount(groups)[groups]
    # A group of odd size can be split before or after its middle observation; both splits are used.
    for shift in range(1 + (lengths % 2).any()):
        early = 2 * places + shift < lengths
        for rows in (early.copy(), ~early):
            rows[rows] = without_singletons(list(codes[rows].T))
            yield rows


def _part(spec: AnySpec, rows: Array) -> AnySpec:
    """Return the specification for the subsample selected by the mask `rows`."""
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
    added_variance: Array  # Added to the covariance of the uncorrected estimate.


def _increase(uncorrected: Array, corrected: Array) -> Array:
    """Return the positive semi-definite part of ``corrected - uncorrected``.

    The result is invariant to linear reparameterisation.
    """
    axes, shares, _ = common_axes(corrected, uncorrected)
    return axes * np.maximum(2 * shares - 1, 0) @ axes.T


def split_panel(
    spec: AnySpec,
    whole: EstimateWithEquations,
    estimate: Callable[[AnySpec], EstimateWithEquations],
    sampling: Sampling,
) -> Jackknife:
    """Correct the full-sample estimate using the half-panel estimates, which have twice its bias.

    The correction adds variance unless the panel is long, so each observation's influence function
    is combined across the fits in the same way as the estimates. The variance of the corrected
    estimate is never taken to be below that of the uncorrected one.
    """
    params, equations = whole
    uncorrected_influence = equations.influence()
    corrected = 2 * params
    influence = 2 * uncorrected_influence
    halves = list(_halves(spec))
    for rows in halves:
        try:
            half_params, half_equations = estimate(_part(spec, rows))
        except (DataError, FitError) as error:
            raise FitError(
                "The jackknife fits the model to each half of the panel, and one half could not be "
                "fitted. Most groups need four or more observations, and a family with shape "
                f"parameters needs more. Use jackknife=False. The error in that half was: {error}"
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
    """Return the fit with the jackknife estimates, and the fixed effects re-estimated at them."""
    note = Remark.note(
        "The split-panel jackknife has removed the leading term of the incidental parameter bias "
        "from the estimates. The likelihood is evaluated at the uncorrected estimates."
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
