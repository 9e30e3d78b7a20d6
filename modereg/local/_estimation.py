"""The steps of a nonparametric modal regression, for one group."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import Remark
from .._typing import Array
from ..inference.sampling._structure import Sampling
from ..numerics._statistics import effective_rows, quantile, spread_rows
from ._bandwidth import (
    Bandwidths,
    CrossValidation,
    for_modes,
    least_width,
    recording_unit,
    tie_widths,
    untied,
)
from ._branches import branch_numbers
from ._grid import CellTable, Nodes, grid_points
from ._regions import calibration
from ._smoother import Group, Mode, Smoother
from ._surface import Surface
from ._trend import trend_slopes
from ._windows import Factors, adapted

_PILOT_ROWS = 20_000  # Enough to place the grid and the trend. All rows enter the estimates.
_PERCENTILES = {1: [0.1, 0.25, 0.5, 0.75, 0.9], 2: [0.25, 0.5, 0.75]}
_MOST_BRANCHES = 5
_MOST_RIVALLED = 0.1  # A smaller share is usual where a branch begins or ends.
_HEAP = 0.05  # A share of tied responses that is large enough to move a mode.


def _pilot(group: Group) -> Array:
    """A subsample that has each regressor's extremes, and does not depend on the row order."""
    count = len(group.y)
    if count <= _PILOT_ROWS:
        return np.arange(count)
    columns = enumerate([group.y, *group.x.T], start=2)
    key = sum(column / np.ptp(column) * np.sqrt(j) for j, column in columns)
    chosen = np.argsort(key)[spread_rows(count, _PILOT_ROWS)]
    return np.concatenate([chosen, group.x.argmin(axis=0), group.x.argmax(axis=0)])


def _smoother(group: Group, pilot: Array, given: Bandwidths | None, sampling: Sampling) -> Smoother:
    """Choose the bandwidths, and whether to subtract a trend, by cross-validation."""
    x, y, weights, _ = group
    nodes = Nodes.of(x, weights, pilot)
    widths = tie_widths(y, weights)
    unit = recording_unit(y[pilot], weights[pilot], widths[pilot])
    continuous = untied(x, y, widths) if widths.any() else y
    unadapted = Factors.none(nodes)
    candidates = []
    for trend in np.zeros(x.shape[1]), trend_slopes(x[pilot], y[pilot], weights[pilot]):
        table = CellTable.of(nodes, continuous - x @ trend, weights, pilot)
        least = least_width(table, unit)
        validation = CrossValidation(nodes, table, least)
        first = validation.best_in_proportion(unadapted)
        candidates.append((first, trend, table, least, validation))
    first, trend, table, least, validation = min(candidates, key=lambda own: own[0].score)
    recorded = CellTable.of(nodes, y - x @ trend, weights, pilot) if widths.any() else table
    if given:
        return Smoother(group, nodes, recorded, trend, given, unadapted, sampling)
    rows = effective_rows(len(y), weights)
    factors = adapted(nodes, table, *for_modes(first, rows))
    choice = validation.best(factors)
    factors = factors._replace(response=np.maximum(factors.response, least / choice.response))
    return Smoother(group, nodes, recorded, trend, for_modes(choice, rows), factors, sampling)


def fit_group(group: Group, bandwidths: Bandwidths | None, sampling: Sampling) -> Surface:
    """Find the significant modes at every node, and join them into branches."""
    pilot = _pilot(group)
    smoother = _smoother(group, pilot, bandwidths, sampling)
    nodes = smoother.nodes
    modes = smoother.modes()
    branches = branch_numbers(modes, nodes.axes, smoother.bandwidths.regressors)
    fields: Any = Mode._make(map(np.array, zip(*modes)))

    def by_branch(values: Any) -> Array:
        table = np.full((branches.max() + 1, len(nodes.points), *values.shape[1:]), np.nan)
        table[branches, fields.node] = values
        return table

    rivalled = np.unique(fields.node[~(fields.is_significant | smoother.is_sparse[fields.node])])
    shares = _PERCENTILES[group.x.shape[1]]
    typical = [np.unique(quantile(x, shares, group.weights[pilot])) for x in group.x[pilot].T]
    return Surface(
        axes=nodes.axes,
        bandwidths=smoother.bandwidths,
        nobs=len(group.y),
        shares=nodes.weights / nodes.weights.sum(),
        rival_share=nodes.weights[rivalled].sum() / nodes.weights.sum(),
        typical=grid_points(typical),
        means=smoother.means(group),
        values=by_branch(fields.value),
        slopes=by_branch(fields.slopes),
        corrected=by_branch(fields.corrected),
        errors=by_branch(fields.error),
        df=by_branch(fields.df),
        heights=by_branch(fields.height),
        probabilities=by_branch(fields.probability),
        trend=smoother.trend,
        levels=smoother.levels,
        density=smoother.density,
        scores=calibration(smoother),
        is_doubtful=by_branch(fields.is_significant) == 0,
        is_sparse=smoother.is_sparse,
    )


def branch_remarks(surface: Surface, where: str) -> Iterator[Remark]:
    """Warn if a branch may be missing, or if there are too many for a smooth density."""
    if surface.rival_share > _MOST_RIVALLED:
        yield Remark.doubt(
            f"For {surface.rival_share:.0%} of the observations{where}, the estimated density has "
            "a further distinct peak that is not statistically significant. The sample may be too "
            "small to show whether it is a mode. modes() lists it with significant=False, and "
            "plot() draws it as a dotted line."
        )
    shares = surface.is_significant[: surface.branch_count] @ surface.shares
    if (shares > 0.01).sum() > _MOST_BRANCHES:
        yield Remark.doubt(
            f"The modes form {len(shares)} separate branches (curves){where}. So many usually mean "
            "too little smoothing, for example because responses are heaped at round values or "
            "observations are repeated. Look at plot(), and refit with bandwidth= set to twice the "
            "values in result.bandwidth."
        )


def heap_remarks(group: Group, response: str, where: str) -> Iterator[Remark]:
    """Warn of a mass point: a frequent value that is far more frequent than its neighbours."""
    distinct, counts = np.unique(group.y, return_counts=True)
    place = counts.argmax()
    neighbours = np.pad(counts, 1)[[place, place + 2]]
    is_rounding = np.sum(3 * counts > counts[place]) > 2  # Several values are favoured alike.
    if counts[place] > max(_HEAP * len(group.y), 4 * neighbours.max(), 9) and not is_rounding:
        yield Remark.doubt(
            f"The response {response!r} equals {distinct[place] + 0:g} in "
            f"{counts[place] / len(group.y):.0%} of the observations{where}. This mass point "
            "appears as a mode, or pulls a nearby mode towards it. If it is a code or a limit "
            "rather than a measurement, leave those observations out with subset=."
        )
