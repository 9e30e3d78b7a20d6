"""The two groups of a decomposition, and the checks that they can be compared."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._errors import DataError, FitError, Remark, listing
from .._typing import Array
from ..base._specification import Specification
from ..data._sample import CollinearError, check_rows, check_varies, whitener
from ..data._table import check_levels
from ..inference._support import small_group_remarks
from ..inference.sampling._structure import Sampling
from ..numerics._linalg import cross, rotate
from ..numerics._statistics import effective_rows, heap, mean
from ..optimize._newton import maximize
from ..quantile import _rules

# Crump, Hotz, Imbens and Mitnik (2009) advise keeping propensity scores from 0.1 to 0.9.
_TRIMMING = 0.1


class ComparedGroup(NamedTuple):
    label: Any
    rows: Array  # Its positions in the estimation sample.
    y: Array
    x: Array
    weights: Array  # With mean one.
    transform: Array  # Whitens its regressors.


def _labels(column: pd.Series, name: str, reference: Any) -> list[Any]:
    """The reference group's label, then the other's."""
    labels = pd.Categorical(column).remove_unused_categories().categories.tolist()
    if len(labels) != 2:
        check_levels(name, labels, declared=True)
        raise DataError(
            f"group={name!r} must have exactly two values, but it has {len(labels)} in the "
            f"estimation sample: {listing(labels)}."
            + " Recode it, or select two with subset=."
            * (len(labels) > 2)
        )
    if reference is not None and reference not in labels:
        raise DataError(f"reference must be one of {listing(labels)}; got {reference!r}.")
    return labels[::-1] if reference is not None and reference == labels[1] else labels


def _collinear(spec: Specification, rows: Array, where: str, error: CollinearError) -> DataError:
    """Name the category that a group lacks, if that is why its regressors are collinear."""
    for name in spec.layout.regressors():
        if not any(name in column for column in error.columns) or name not in spec.sample.table:  # type: ignore[operator]
            continue
        column = spec.sample.column(name, name)
        absent = sorted(set(column) - set(column.iloc[rows]), key=str)
        if absent and column.nunique() <= spec.k_exog:
            return DataError(
                f"No observation {where} has {name} = {listing(absent)}. A category that only one "
                "group has cannot be compared. Merge it with another, or leave it out with subset=."
            )
    return DataError(f"Among the observations {where}: {error}")


def two_groups(spec: Specification, group: Any, name: str, reference: Any) -> list[ComparedGroup]:
    """The reference group and the other one."""
    sample = spec.sample
    if not spec.layout.has_constant:
        raise DataError("decompose needs an intercept. Remove '- 1' or '0 +' from the formula.")
    if name in spec.layout.regressors():
        raise DataError(
            f"The formula contains the group variable {name!r}. Leave it out: decompose fits each "
            "group separately."
        )
    labels = _labels(sample.column(group, "group"), name, reference)
    groups = []
    for label in labels:
        rows = np.flatnonzero(sample.arrays["group"] == label)
        where = f"with {name} = {label!r}"
        y, x = sample.endog[rows], sample.exog[rows]
        weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
        weights = weights / weights.mean()
        try:
            check_rows(len(rows), spec.k_exog)
            check_varies(y.min(), y.max(), spec.layout.response)
            groups.append(
                ComparedGroup(label, rows, y, x, weights, whitener(x, weights, spec.names))
            )
        except CollinearError as error:
            raise _collinear(spec, rows, where, error) from None
        except DataError as error:
            raise DataError(f"Among the observations {where}: {error}") from None
    return groups


def drawn_weights(groups: list[ComparedGroup], rows: Array, drawn: Array) -> list[Array]:
    """Each group's weights, with mean one, in a bootstrap sample of these `rows` and weights."""
    weights = np.zeros(sum(len(group.y) for group in groups))
    weights[rows] = drawn
    for group in groups:
        if not weights[group.rows].any():
            raise FitError(f"The sample has no observation of the group {group.label!r}.")
    return [weights[group.rows] / weights[group.rows].mean() for group in groups]


def cluster_remarks(groups: list[ComparedGroup], name: str, sampling: Sampling) -> list[Remark]:
    """Warn if a group lies in few clusters. Raise if it lies in one of the declared clusters."""
    remarks = []
    for group in groups:
        where = f"with {name} = {group.label!r}"
        if any(np.ptp(way.codes[group.rows]) == 0 for way in sampling.ways):
            raise DataError(
                f"All observations {where} are in one cluster, so clustered standard errors cannot "
                "be estimated. Each group needs several clusters."
            )
        remarks += small_group_remarks(sampling, group.rows, group.weights, where)
    return remarks


def _propensities(x: Array, is_other: Array, shares: Array) -> Array:
    """The fitted probabilities of a weighted logit. Under separation, they approach 0 and 1."""

    def objective(beta: Array) -> tuple[float, Array, Array]:
        index = x @ beta
        p = special.expit(index)
        value = shares @ (is_other * index - np.logaddexp(0, index))
        return value, (shares * (is_other - p)) @ x, -cross(x, shares * p * (1 - p))

    return special.expit(x @ maximize(objective, np.zeros(x.shape[1]), maxiter=25).params)


def unmatched_share(reference: ComparedGroup, other: ComparedGroup) -> float:
    """The share of the other group whose regressors are rare or absent in the reference group.

    Such an observation has a propensity score above 0.9 when the groups have equal weight, or a
    higher leverage than any in the reference group, which is hidden extrapolation (Cook 1979).
    """
    x = rotate(np.vstack([reference.x, other.x]), reference.transform)
    is_other = np.arange(len(x)) >= len(reference.x)
    shares = np.concatenate([own.weights / own.weights.sum() / 2 for own in (reference, other)])
    leverages = np.einsum("ij,ij->i", x, x)
    is_beyond = leverages[is_other] > leverages[~is_other].max() * (1 + 1e-9)
    is_rare = _propensities(x, is_other, shares)[is_other] > 1 - _TRIMMING
    return float(mean(is_beyond | is_rare, other.weights))


def group_remarks(
    groups: list[ComparedGroup], name: str, taus: Array, in_heaps: Any
) -> Iterator[Remark]:
    """Warn of poor overlap, of mass points, and of quantiles that few observations determine."""
    reference, other = groups
    unmatched = unmatched_share(reference, other)
    if unmatched > _TRIMMING:
        yield Remark.doubt(
            f"The groups' regressors overlap poorly: {unmatched:.0%} of the observations with "
            f"{name} = {other.label!r} have values that are rare or absent with {name} = "
            f"{reference.label!r}. The split into composition and structure then depends on "
            "extrapolating the regressions. Restrict both groups to a common range with subset=."
        )
    if in_heaps.any():
        heaps = ((*heap(own.y, own.weights), own) for own in groups)
        value, mass, group = max(heaps, key=lambda found: found[1] / len(found[2].y))
        yield Remark.doubt(
            f"The response is heaped: {mass / len(group.y):.0%} of the observations with {name} = "
            f"{group.label!r} equal {value:g}. At tau = "
            f"{listing(taus[in_heaps.any(axis=0)].tolist(), 20)}, a quantile lies in such a mass "
            "point, so the parts that involve it have no standard errors and are left out of the "
            "tests. The other quantiles are valid. To avoid this warning, pass only them as taus."
        )
    for group in groups:
        where = f"with {name} = {group.label!r}"
        value, mass = heap(group.y, group.weights)
        share, below = mass / len(group.y), mean(group.y < value, group.weights)
        is_spanned = below < taus[-1] and below + share > taus[0]
        if share > _rules.TIES and is_spanned and not in_heaps.any():
            yield Remark.doubt(
                f"The response is heaped: {share:.0%} of the observations {where} equal {value:g}, "
                f"from tau = {below:.2f} to {below + share:.2f}. The method assumes a continuous "
                "response, so the results near those quantiles are unreliable. Choose other taus."
            )
        beyond = effective_rows(len(group.y), group.weights) * min(taus[0], 1 - taus[-1])
        if beyond < _rules.ENOUGH_IN_TAIL:
            yield Remark.doubt(
                f"Only about {beyond:.0f} observations {where} lie beyond the most extreme "
                "quantile, too few for reliable bands and tests. Choose more central taus."
            )
