"""The terms of a model that its selection and smoothness priors act on."""

import re

import numpy as np

from .._errors import DataError
from .._typing import Array
from ..formula.smooths._terms import Curve
from ._shrinkage import Term
from ._specification import BayesSpecification

_SPLINE = re.compile(r"\b(bs|cr|cc|te)\(")
_POINTS = 200  # The number of values of a spline's variable at which curvature is evaluated.


def _curvature(x: Array, basis: Array) -> Array | None:
    """The matrix R such that ``|R b|^2`` integrates the squared second derivative of the spline."""
    values, first = np.unique(x, return_index=True)
    wanted = np.append(
        np.linspace(values[0], values[-1], _POINTS), np.quantile(x, np.linspace(0, 1, _POINTS))
    )
    chosen = np.unique(np.minimum(values.searchsorted(wanted), len(values) - 1))
    gaps = np.diff(values[chosen])[:, None] / np.ptp(values)
    slopes = np.diff(basis[first[chosen]], axis=0) / gaps
    bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)
    _, sizes, axes = np.linalg.svd(bends, full_matrices=False)
    curved = sizes > 1e-6 * np.abs(basis).max()  # A straight line has only rounding errors.
    return sizes[curved, None] * axes[curved] if curved.any() else None


def _of_curve(curve: Curve) -> Term:
    return Term(curve.name, curve.columns.tolist(), np.diag(np.sqrt(curve.roughness))[1:])


def terms_of(spec: BayesSpecification) -> list[Term]:
    """All terms but the intercept with ``select``, and otherwise the splines and smooth terms."""
    design = spec.layout.designs.get("exog")
    positions = list(range(spec.k_exog))
    terms = [Term(name, [j]) for j, name in enumerate(spec.coefficient_names)]
    if design:
        terms = [Term(name, positions[span]) for name, span in design.slices.items()]
    ordinary = set(spec.ordinary) - {spec.layout.constant}
    terms = [term for term in terms if ordinary.intersection(term.columns)]
    for t, term in enumerate(terms):
        if not (spec.options["smooth"] and design and _SPLINE.search(term.name)):
            continue
        factor = design.factors.get(term.name)
        if factor is None or len(factor.columns) != 1:
            raise DataError(
                f"smooth=True needs splines of one variable, in no interaction; got {term.name!r}."
            )
        x = spec.sample.column(factor.columns[0], "smooth").to_numpy(dtype=float)
        terms[t] = term._replace(curvature=_curvature(x, spec.sample.exog[:, term.columns]))
    terms += map(_of_curve, spec.curves)
    splines = [term for term in terms if term.curvature is not None]
    if spec.options["smooth"] and not splines:
        raise DataError("smooth=True needs a spline in the formula, such as bs(x, df=12).")
    if spec.options["select"] and not terms:
        raise DataError("There is no term to select: the model has only an intercept.")
    return terms if spec.options["select"] else splines
