"""The parametric log-likelihood, summed over blocks of observations."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.families import links

from ..._options import check_choice
from ..._typing import Array
from ...data._table import combined_offset
from ...numerics._linalg import BLOCK_ROWS, cross, rotate, row_blocks
from ..families._family import Derivatives, Family, Shape
from ._probability import log_probability, log_tail, pairs, take

_NAMED = {
    "log": links.Log,
    "identity": links.Identity,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
    "cauchy": links.Cauchy,
    "sqrt": links.Sqrt,
    "inverse": links.InversePower,
    "inverse_power": links.InversePower,
    "inverse_squared": links.InverseSquared,
}


def link_key(link: Any) -> Any:
    """The name under which a link is saved, or the link itself if it has no name."""
    if isinstance(link, type) and issubclass(link, links.Link):
        link = link()
    if not isinstance(link, links.Link):
        link = _NAMED[check_choice("link", link, _NAMED)]()
    for name, kind in _NAMED.items():
        if type(link) is kind and vars(link) == vars(kind()):
            return name
    # Probit and Cauchy hard-code the second derivatives of their default distributions.
    if type(link) in (links.Probit, links.Cauchy):
        return links.CDFLink(link.dbn)
    return link


def link_of(key: Any) -> links.Link:
    """The link for a result of `link_key`."""
    return _NAMED[key]() if isinstance(key, str) else key


def link_label(key: Any) -> str:
    """The link's name for a summary."""
    if isinstance(key, str):
        return key
    if type(key) is links.Power:
        return f"power({key.power:g})"
    if type(key) is links.NegativeBinomial:
        return f"NegativeBinomial({key.alpha:g})"
    if type(key) is links.CDFLink:
        return f"cdf of {_distribution_label(key.dbn)}"
    return type(key).__name__


def _distribution_label(distribution: Any) -> str:
    """The name of a SciPy distribution, with its arguments if it is frozen."""
    name = getattr(getattr(distribution, "dist", distribution), "name", type(distribution).__name__)
    arguments = [f"{value}" for value in getattr(distribution, "args", ())]
    arguments += [f"{key}={value}" for key, value in getattr(distribution, "kwds", {}).items()]
    return f"{name}({', '.join(arguments)})" if arguments else name


def right_censored(y: Array, arrays: Mapping[str, Array]) -> Array | None:
    """Flag the observations that event= or censored= censors; None without these."""
    if "event" in arrays:
        return arrays["event"] == 0
    return arrays["censored"] == 1 if "censored" in arrays else None


def known_intervals(y: Array, arrays: Mapping[str, Array]) -> tuple[Array, Array] | None:
    """The bounds of each true response, from upper= or rounding=; None without these."""
    if "rounding" not in arrays:
        return (y, arrays["until"]) if "until" in arrays else None
    half = arrays["rounding"] / 2
    censored = right_censored(y, arrays)
    if censored is None:
        return y - half, y + half
    return np.where(censored, y, y - half), np.where(censored, np.inf, y + half)


def censored_rows(y: Array, arrays: Mapping[str, Array]) -> Array | None:
    """Flag the observations whose exact value is unknown; None if no option makes any so."""
    intervals = known_intervals(y, arrays)
    return right_censored(y, arrays) if intervals is None else intervals[1] > intervals[0]


class Block(NamedTuple):
    """A block of observations. `lower` and `upper` have a column for each truncation interval."""

    y: Array
    x: Array
    z: Array | None = None  # The design matrix of the precision, unless it is constant.
    weights: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    censored: Array | None = None
    offset: Array | None = None  # A known part of the mode's linear predictor.
    # The bounds of each censoring interval. `y` is then a point inside, used for starting values.
    since: Array | None = None
    until: Array | None = None
    v: Array | None = None  # The design matrix of the first shape, if it has regressors.

    @classmethod
    def of(cls, y: Array, arrays: dict[str, Array], family: Family) -> "Block":
        """Build a block from a sample's arrays, with all limits clipped to the family's support."""
        support = {"lower": family.lower_end, "upper": family.upper_end}
        rows = cls(
            y,
            arrays["exog"],
            arrays.get("precision"),
            arrays.get("weights"),
            censored=censored_rows(y, arrays),
            v=arrays.get("shape"),
        )
        if "lower" in arrays or "upper" in arrays:
            ends = (arrays.get(name, np.full(len(y), end)) for name, end in support.items())
            lower, upper = (
                np.clip(np.atleast_2d(end.T).T, family.lower_end, family.upper_end) for end in ends
            )
            rows = rows._replace(lower=lower, upper=upper)
        if "offset" in arrays or "exposure" in arrays:
            rows = rows._replace(offset=combined_offset(arrays))
        if (intervals := known_intervals(y, arrays)) is not None:
            since, until = np.clip(intervals, family.lower_end, family.upper_end)
            inside = np.where(
                np.isinf(until), since, np.where(np.isinf(since), until, (since + until) / 2)
            )
            rows = rows._replace(y=inside, since=since, until=until)
        return rows

    def take(self, rows: Any) -> "Block":
        return Block(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]

    def collapsed(self) -> "Block":
        """The same likelihood with identical observations merged, if that halves their number."""
        if len(np.unique(self.y)) > len(self.y) / 2:
            return self
        table = np.column_stack([part for part in self._replace(weights=None) if part is not None])
        order = np.lexsort(table.T)
        is_first = np.append(True, (table[order[1:]] != table[order[:-1]]).any(axis=1))
        if is_first.mean() > 0.5:
            return self
        weights = np.add.reduceat(self.weigh(np.ones(len(order)))[order], np.flatnonzero(is_first))
        distinct = self.take(order[is_first])._replace(weights=weights)
        return distinct.take(np.argsort(order[is_first]))

    def weigh(self, values: Any) -> Any:
        return values if self.weights is None else values * self.weights

    def blocks(self, size: int = BLOCK_ROWS) -> Iterator["Block"]:
        return map(self.take, row_blocks(len(self.y), size))

    def rotated(self, transform: Array) -> "Block":
        """The block in the coordinates ``t`` for which the parameters are ``transform @ t``."""
        designs: dict[str, Any] = {}
        start = 0
        for name, design in (("x", self.x), ("z", self.z), ("v", self.v)):
            span = slice(start, start + (1 if design is None else design.shape[1]))
            designs[name] = None if design is None else rotate(design, transform[span, span])
            start = span.stop
        return self._replace(**designs)

    def bounds(self, family: Family) -> tuple[Array, Array]:
        """The truncation intervals, or the whole support."""
        if self.lower is not None and self.upper is not None:
            return self.lower, self.upper
        lower, upper = (
            np.full((len(self.y), 1), end) for end in (family.lower_end, family.upper_end)
        )
        return lower, upper

    def known_range(self, family: Family) -> tuple[Array, Array]:
        """The intersection of the truncation intervals with each censoring interval."""
        lower, upper = self.bounds(family)
        if self.since is None or self.until is None:
            return np.maximum(lower, self.y[:, None]), upper
        return np.maximum(lower, self.since[:, None]), np.minimum(upper, self.until[:, None])


class Totals(NamedTuple):
    """Weighted sums over observations, and the extreme values that signal a boundary solution."""

    weight: float
    value: float
    gradient: Any
    hessian: Any
    meat: Any  # The sum of the outer products of the scores, if requested.
    clearance: float
    top_precision: float
    top_logit: float  # The largest absolute logit of a shape that has regressors.

    def means(self) -> tuple[float, Array, Array]:
        return self.value / self.weight, self.gradient / self.weight, self.hessian / self.weight

    @classmethod
    def add(cls, parts: Iterable["Totals"]) -> "Totals":
        *sums, clearances, precisions, logits = zip(*parts)
        return cls._make([*map(sum, sums), min(clearances), max(precisions), max(logits)])


@dataclass(frozen=True)
class Likelihood:
    """A family and a link. Parameters are ordered as mode, log phi and shape parameters."""

    family: Family
    link: Any
    shape_columns: int = 0  # The number of columns in the first shape's design matrix, if any.

    @property
    def shape_varies(self) -> bool:
        return self.shape_columns > 0

    @property
    def constant_shapes(self) -> tuple[Shape, ...]:
        """The shape parameters without regressors, which come last in the parameter vector."""
        return self.family.shapes[self.shape_varies :]

    def idle(self, params: Array) -> dict[int, float]:
        """The positions of the parameters unidentified at `params`, each with a neutral value."""
        # A shape with regressors never reaches a limit, and is not held fixed.
        if self.shape_varies:
            return {}
        first = len(params) - len(self.family.shapes)
        return {first + j: value for j, value in self.family.idle(params[first:]).items()}

    def limits(self, count: int) -> tuple[Array, Array] | None:
        """The lower and upper bounds of `count` parameters; None without constant shapes."""
        shapes = self.constant_shapes
        if not shapes:
            return None
        free = np.full(count - len(shapes), np.inf)
        return np.append(-free, [shape.low for shape in shapes]), np.append(
            free, [shape.high for shape in shapes]
        )

    def held(self, params: Array) -> dict[int, str]:
        """The positions and labels of the shape parameters that are at a limit or unidentified."""
        shapes = self.constant_shapes
        held = dict.fromkeys(self.idle(params), "no effect")
        for j, shape in enumerate(shapes, len(params) - len(shapes)):
            if params[j] in (shape.low, shape.high):
                held[j] = "at limit"
        return held

    def shape_values(self, params: Array) -> dict[str, float]:
        """The constant shapes, by name."""
        shapes = self.constant_shapes
        return {shape.name: params[j] for j, shape in enumerate(shapes, len(params) - len(shapes))}

    def degenerate(self, params: Array, rows: Block) -> dict[str, str]:
        """See `Family.degenerate`. A shape that depends on regressors is evaluated at its mean."""
        values = self.shape_values(params)
        if self.shape_varies:
            shape = self.family.shapes[0]
            by_row = shape.from_index(self._linear(params, rows)[2])[0]
            values[shape.name] = np.average(by_row, weights=rows.weights)
        return self.family.degenerate(values)

    def _location(self, linear: Array) -> tuple[Array, Array, Array]:
        """The family's ``m`` and its two derivatives in the linear predictor."""
        link = link_of(self.link)
        mode = link.inverse(linear)
        slope = link.inverse_deriv(linear)
        m, m1, m2 = self.family.location(mode)
        return m, m1 * slope, m2 * slope**2 + m1 * link.inverse_deriv2(linear)

    def _linear(self, params: Array, rows: Block) -> list[Any]:
        k = rows.x.shape[1]
        end = k + (1 if rows.z is None else rows.z.shape[1])
        linear = rows.x @ params[:k]
        s = params[k] if rows.z is None else rows.z @ params[k:end]
        shapes = list(params[end:])
        if rows.v is not None:
            count = self.shape_columns
            shapes[:count] = [rows.v @ params[end : end + count]]
        return [linear if rows.offset is None else linear + rows.offset, s, *shapes]

    def _linked(self, linear: list[Any]) -> dict[int, tuple[Array, Array, Array]]:
        """The parameters that are nonlinear in their predictors, with two derivatives each."""
        linked = {} if self.link == self.family.link else {0: self._location(linear[0])}
        if self.shape_varies:
            linked[2] = self.family.shapes[0].from_index(linear[2])
        return linked

    def row_parameters(self, params: Array, rows: Block) -> list[Any]:
        """The parameters of the distribution for each observation."""
        linear = self._linear(params, rows)
        linked = self._linked(linear)
        return [linked[j][0] if j in linked else value for j, value in enumerate(linear)]

    def terms(self, params: Array, rows: Block) -> tuple[Derivatives, list[Any]]:
        """Each observation's log-likelihood, with its derivatives in the linear predictors."""
        linear = self._linear(params, rows)
        linked = self._linked(linear)
        parameters = [linked[j][0] if j in linked else value for j, value in enumerate(linear)]
        terms = self.family.logpdf(rows.y, *parameters)
        if rows.lower is not None or rows.censored is not None:
            terms = self._restrict(terms, rows, parameters)
        for j, (_, slope, bend) in linked.items():  # The chain rule.
            for place, pair in enumerate(pairs(len(parameters))):
                if pair == (j, j):
                    terms.second[place] = terms.second[place] * slope**2 + terms.first[j] * bend
                elif j in pair:
                    terms.second[place] = terms.second[place] * slope
            terms.first[j] = terms.first[j] * slope
        return terms, parameters

    def _restrict(self, terms: Derivatives, rows: Block, parameters: list[Any]) -> Derivatives:
        """Adjust the log-likelihood and its derivatives for censoring and truncation.

        The probability of the censoring interval replaces the density of a censored observation,
        and each likelihood is divided by the probability of lying within the truncation limits.
        """
        table = np.array(np.broadcast_arrays(terms.value, *terms.first, *terms.second))
        if rows.censored is not None and rows.censored.any():
            cut = np.flatnonzero(rows.censored)
            if rows.lower is None and rows.until is None:
                table[:, cut] = log_tail(self.family, rows.y[cut], True, take(parameters, cut))
            else:
                lower, upper = rows.known_range(self.family)
                table[:, cut] = log_probability(
                    self.family, lower[cut], upper[cut], take(parameters, cut)
                )
        if rows.lower is not None and rows.upper is not None:
            table -= log_probability(self.family, rows.lower, rows.upper, parameters)
        return Derivatives(
            table[0], list(table[1 : 1 + len(parameters)]), list(table[1 + len(parameters) :])
        )

    def _designs(self, rows: Block) -> list[Array]:
        """The transposed design of each of the family's parameters."""
        ones = np.ones((1, len(rows.y)))
        designs = [
            rows.x,
            rows.z,
            *[rows.v] * self.shape_varies,
            *[None] * len(self.constant_shapes),
        ]
        return [ones if design is None else design.T for design in designs]

    @np.errstate(all="ignore")
    def values(self, params: Array, rows: Block) -> Array:
        """Each observation's weighted log-likelihood; ``-inf`` where the parameters are invalid."""
        values = np.concatenate([self.terms(params, block)[0].value for block in rows.blocks()])
        values[np.isnan(values)] = -np.inf
        return values if rows.weights is None else values * rows.weights

    def _scores(self, terms: Derivatives, rows: Block) -> Array:
        designs = self._designs(rows)
        scores = np.empty((sum(map(len, designs)), len(rows.y)))
        for design, span, first in zip(designs, _spans(designs), terms.first):
            np.multiply(design, rows.weigh(first), out=scores[span])
        return scores

    @np.errstate(all="ignore")
    def scores(self, params: Array, rows: Block) -> Array:
        """The weighted score of each observation."""
        return self._scores(self.terms(params, rows)[0], rows).T

    @np.errstate(all="ignore")
    def along_mode(self, params: Array, rows: Block) -> Array:
        """Each observation's weighted log-likelihood, with derivatives in the mode's predictor.

        The rows of the result are the value, the first derivative in the mode's linear predictor,
        and then the derivative of that in each of the family's parameters.
        """
        table = np.empty((4 + len(self.family.shape_names), len(rows.y)))
        for span in row_blocks(len(rows.y)):
            terms, _ = self.terms(params, rows.take(span))
            for row, part in zip(table, (terms.value, terms.first[0], *terms.second)):
                row[span] = part
        return rows.weigh(table)

    def by_parameter(self, factors: Array, rows: Block) -> Array:
        """One row per parameter: its regressor times the factor for its linear predictor."""
        return np.vstack([design * factor for design, factor in zip(self._designs(rows), factors)])

    @np.errstate(all="ignore")
    def slope(self, params: Array, rows: Block) -> tuple[float, Array]:
        """The log-likelihood and its gradient, without the cost of the Hessian."""
        value = 0.0
        gradient = np.zeros(len(params))
        for block in rows.blocks():
            terms, _ = self.terms(params, block)
            value += block.weigh(terms.value).sum()
            gradient += np.concatenate(
                [d @ block.weigh(g) for d, g in zip(self._designs(block), terms.first)]
            )
        return (
            (value, gradient)
            if np.isfinite(value + gradient.sum())
            else (-np.inf, np.zeros(len(params)))
        )

    def totals(self, params: Array, rows: Block, meat: bool = False) -> Totals:
        """The log-likelihood, score and Hessian. The value is ``-inf`` if any is not finite."""
        # Four shapes give 27 derivatives. In larger blocks, most of the time would go on getting
        # their memory from the operating system.
        # Tail probabilities need large blocks, so that enough of their rows share a table.
        is_large = len(self.family.shapes) > 3 and rows.censored is None and rows.lower is None
        blocks = rows.blocks(BLOCK_ROWS // 2 if is_large else BLOCK_ROWS)
        return Totals.add(self._block_totals(params, block, meat) for block in blocks)

    @np.errstate(all="ignore")
    def _block_totals(self, params: Array, rows: Block, meat: bool) -> Totals:
        if rows.x.strides[0] != rows.x.itemsize:
            rows = rows._replace(x=np.asfortranarray(rows.x))
        terms, parameters = self.terms(params, rows)
        hessian = self.hessian(terms.second, rows)
        designs = self._designs(rows)
        gradient = np.concatenate([d @ rows.weigh(g) for d, g in zip(designs, terms.first)])
        value = float(rows.weigh(terms.value).sum())
        if not np.isfinite(value + gradient.sum() + hessian.sum()):
            value = -np.inf
        outer: Any = 0.0
        if meat:
            scores = self._scores(terms, rows)
            outer = scores @ scores.T if len(params) < 200 else cross(scores.T)
        weight = len(rows.y) if rows.weights is None else rows.weights.sum()
        extremes = self.extremes(params, rows, parameters)
        return Totals(float(weight), value, gradient, hessian, outer, *extremes)

    def hessian(self, second: Iterable[Any], rows: Block) -> Array:
        """The Hessian, from each observation's `second` derivatives in the linear predictors."""
        designs = self._designs(rows)
        spans = _spans(designs)
        hessian = np.empty((spans[-1].stop,) * 2)
        is_constant = [False, rows.z is None, *[False] * self.shape_varies]
        is_constant += [True] * len(self.constant_shapes)
        for (i, j), part in zip(pairs(len(designs)), second):
            weights = rows.weigh(part)
            if np.shape(weights) != rows.y.shape:
                weights = np.broadcast_to(weights, rows.y.shape)
            if is_constant[j]:  # Its design is a column of ones.
                block = (designs[i] @ weights)[None]
            else:
                block = cross(designs[j].T, weights, None if i == j else designs[i].T)
            hessian[spans[j], spans[i]] = block
            hessian[spans[i], spans[j]] = block.T
        return hessian

    def extremes(self, params: Array, rows: Block, own: list[Any]) -> tuple[float, float, float]:
        """The last three fields of `Totals`, from the parameters of each observation's `own`."""
        m, s, *shape = own
        s = s + 2 * np.log(self.family.unit(rows.y[:64]))  # Invariant to the response's units.
        clearance = float(np.min(self.family.clearance(m, s, *shape)))
        logit = 0.0
        if rows.v is not None:
            index = rows.v @ params[_spans(self._designs(rows))[2]]
            logit = self.family.shapes[0].rate * np.abs(index).max()
        return clearance, float(np.max(s)), float(logit)


def _spans(designs: list[Array]) -> list[slice]:
    edges = itertools.accumulate(map(len, designs), initial=0)
    return [slice(a, b) for a, b in itertools.pairwise(edges)]
