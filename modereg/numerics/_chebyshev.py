"""Evaluate a smooth but expensive function at many points, by Chebyshev interpolation."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from .._typing import Array

_NODES = (12, 24, 48)  # For each argument that varies. They are tried in turn.


def interpolated(function: Callable[[Array], Array], points: Array, tolerance: float) -> Array:
    """``function(points)``, where both the points and the values have a row for each evaluation.

    The interpolant is used if the last terms of its series are below `tolerance`, relative to the
    largest value. Otherwise, or if there are few points, the function is evaluated at all of them.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    varying = np.flatnonzero(low < high)
    middle, reach = (high + low)[varying] / 2, (high - low)[varying] / 2
    for count in _NODES:
        if not len(varying) or 2 * count ** len(varying) > len(points):
            break
        nodes = chebpts1(count)
        grid = np.stack(np.meshgrid(*[nodes] * len(varying), indexing="ij"), axis=-1)
        arguments = np.tile(low, (count ** len(varying), 1))
        arguments[:, varying] = middle + reach * grid.reshape(len(arguments), -1)
        values = function(arguments)
        series = values.reshape(*grid.shape[:-1], -1)
        inverse = np.linalg.inv(chebvander(nodes, count - 1))
        for axis in range(len(varying)):
            series = np.moveaxis(np.tensordot(inverse, series, (1, axis)), 0, axis)
        last = [np.abs(series.take([-2, -1], axis)).max() for axis in range(len(varying))]
        if np.max(last) < tolerance * np.abs(values).max():
            bases = chebvander(((points[:, varying] - middle) / reach).T, count - 1)
            first = np.tensordot(bases[0], series, 1)
            return functools.reduce(
                lambda s, b: np.einsum("ij...,ij->i...", s, b), bases[1:], first
            )
    return function(points)
