"""A parametric model's data, family and link, checked against each other."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, FitError, Remark, listing
from .._options import check_choice
from .._typing import Array
from ..base._specification import Specification
from ..base._summary import Facts
from ..base._unimodality import MOST_TESTED
from ..dask._checks import check_partitions
from ..dask._learning import read_partitions
from ..data._matrix import read_new_matrix
from ..data._sample import Sample, constant_column, whitener
from ..data._table import by_row, is_dask
from ..effects._prediction import InverseLink, check_interval, interval_frame, new_matrix
from ..formula._events import check_events, left_censoring_remarks
from ..formula._input import FormulaInput, Layout, read_input
from ..numerics._linalg import rotate
from ..numerics._statistics import heap, spread_rows
from ._new_responses import response_intervals
from ._residual_modes import residual_mode_remarks
from .families._catalogue import FAMILIES
from .families._family import Family
from .likelihood._likelihood import Block, Likelihood, censored_rows, link_key, link_label, link_of
from .likelihood._maximum import coordinates, link_unit
from .likelihood._profile import ProfileLikelihood

# Zero is a limit of these, or means nothing.
UNTESTED = {"log_phi", "tail", "weight", "logit_tail", "logit_weight", "log_narrowing"}
# The tails show the skew. Without a tenth at each end, simulations needed this many times the rows.
_TRUNCATION_COST = 10
# The share of one value that makes a heap. Rounding to a third of a standard deviation gives less.
_HEAP = 0.15
_HEAP_ROWS = 1000  # So many measure that share to a point or two.


@dataclass(frozen=True, eq=False, repr=False)
class ParametricSpecification(Specification, tag="parametric specification"):
    """A family and a link, and the rows to fit them to."""

    family: str
    link: Any  # Its name if it has one; see `link_key`.
    censored: int  # How many rows are.
    # With upper=: how many of those are censored on the left, and how many on both sides.
    bounded: tuple[int, int] = field(default=(0, 0), kw_only=True)

    has_likelihood = True

    @property
    def extra_names(self) -> list[str]:
        def coefficients(label: str, design: str) -> list[str]:
            return [label, *(f"{label}:{name}" for name in self.layout.names.get(design, [])[1:])]

        likelihood = self.likelihood
        names = coefficients("log_phi", "precision")
        if likelihood.shape_varies:
            names += coefficients(likelihood.family.shapes[0].index_name, "shape")
        return names + [shape.name for shape in likelihood.constant_shapes]

    @property
    def constant_precision(self) -> bool:
        return "precision" not in self.layout.names

    @property
    def constant_law(self) -> bool:
        """Whether the rows' distributions differ only in their modes."""
        return not self.layout.names.keys() & {"precision", "shape"}

    @property
    def truncated(self) -> bool:
        return bool(self.layout.sources.keys() & {"lower", "upper"})

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(FAMILIES[self.family], self.link, len(self.layout.names.get("shape", ())))

    @property
    def block(self) -> Block:
        """All the rows, as the likelihood takes them. A fit's absorbed effects join the offset."""
        rows = Block.of(self.sample.endog, self.sample.arrays, FAMILIES[self.family])
        if self.fixef is None:
            return rows
        return rows._replace(offset=self.predictor(np.zeros(self.k_exog)).linear(self.rows())[0])

    def profile(self, params: Array) -> ProfileLikelihood:
        """The likelihood with the absorbed effects at their best for `params`."""
        effects = self.sample.effects()
        assert effects is not None
        rows = replace(self, fixef=None).block
        profile = ProfileLikelihood(
            self.likelihood, rows, effects, link_unit(self.likelihood, rows.y)
        )
        if not np.isfinite(profile.restart(params).value):
            raise FitError("At these parameters, some absorbed effect has no finite estimate.")
        return profile

    def best_effects(self, params: Array) -> list[Array]:
        profile = self.profile(params)
        return profile.effects.split(profile.values)

    def whitened(self) -> tuple[Array, Block]:
        """The map from the solver's coordinates to the parameters, and the rows in the former."""
        transform = coordinates(self.likelihood, self.sample.endog, self.sample.whiteners)
        return transform, self.block.rotated(transform)

    def parameter_designs(self) -> list[tuple[Array, Array]]:
        coefficients, constant, *_ = super().parameter_designs()
        sample = self.sample

        def design(name: str) -> tuple[Array, Array]:
            return rotate(sample.arrays[name], sample.whiteners[name]), sample.whiteners[name]

        precision = constant if self.constant_precision else design("precision")
        shape = [design("shape")] if self.likelihood.shape_varies else []
        return [coefficients, precision, *shape, *[constant] * len(self.likelihood.constant_shapes)]

    def default_start(self) -> Array | None:
        """Starting values, or None to leave them to the solver."""
        return None

    def split(self, params: Array) -> list[Array]:
        """The coefficients of the mode, of log phi and of shape=, and the constant shapes."""
        likelihood = self.likelihood
        end = len(params) - len(likelihood.constant_shapes)
        return np.split(params, [self.k_exog, end - likelihood.shape_columns, end])

    @property
    def inverse_link(self) -> InverseLink:
        return InverseLink(None if self.link == "identity" else link_of(self.link))

    def meaning(self) -> str:
        """What a coefficient means, in a line."""
        mode = f"the mode of {self.layout.response}"
        if self.link not in ("log", "identity"):
            return (
                f"A coefficient is the change in the {link_label(self.link)} of {mode} for a unit "
                "more of its column; average_effects() gives the response's units."
            )
        text = f"A unit more of a column multiplies {mode} by exp(coef)."
        if self.link == "identity":
            text = f"A coefficient is the change in {mode} for a unit more of its column."
        if self.constant_law and self.link == self.likelihood.family.link:
            text += (
                " With one precision for all rows, the slopes are also those of the mean; "
                "precision= lets them differ."
            )
        return text

    def family_facts(self) -> Facts:
        return [("Family", self.family), ("Link", link_label(self.link))]

    def limit_facts(self, observed: bool) -> Facts:
        """What a summary says of truncation, censoring and offsets."""
        sources = self.layout.sources
        facts = []
        if self.truncated:
            ends = (sources.get(end, "none") for end in ("lower", "upper"))
            limits = " to ".join("by row" if end is None else str(end) for end in ends)
            facts.append(("Truncation", limits))
        if sources.keys() & {"censored", "event", "until"}:
            label = "Events" if "event" in sources else "Observed Rows"
            facts += [(label, str(self.nobs - self.censored))] * observed
            facts.append(("Censored Rows", str(self.censored)))
        if "until" in sources:
            counts = (*self.bounded, self.censored - sum(self.bounded))
            facts.append(("Left, Interval, Right", ", ".join(map(str, counts))))
        for name in ("offset", "exposure"):
            if name in sources:
                facts.append((name.title(), str(sources[name] or "yes")))
        return facts

    def _few_rows(self) -> list[Remark]:
        truncated = self.truncated
        fewest = FAMILIES[self.family].fewest_rows * (_TRUNCATION_COST if truncated else 1)
        if self.nobs >= fewest:
            return []
        text = (
            f"The {self.family} family needs about {fewest} {'truncated ' * truncated}rows to tell "
            f"its mode from its skew. With {self.nobs}, the intervals can be too narrow, above all "
            "the intercept's."
        )
        return [Remark.doubt(text)]

    def heap_remarks(self) -> list[Remark]:
        """A warning if many of the exact responses share one value."""
        sample = self.in_memory().sample
        some = slice(None, None, 1 + len(sample.endog) // _HEAP_ROWS)
        y = sample.endog[some]
        weights = np.ones(len(y)) if sample.weights is None else sample.weights[some]
        censored = censored_rows(y, {name: array[some] for name, array in sample.arrays.items()})
        exact = slice(None) if censored is None else ~censored
        value, mass = heap(y[exact], weights[exact])
        if mass <= _HEAP * weights.sum():
            return []
        text = (
            f"{self.layout.response!r} is heaped: about {mass / weights.sum():.0%} of the rows are "
            f"exactly {value:g}. No smooth family has such a spike, so the fitted mode is not the "
            "most common value. If the values are rounded or top-coded, give their ranges with "
            "upper=; else model the chance of that value apart."
        )
        return [Remark.doubt(text)]

    def response_remarks(self, params: Array) -> list[Remark]:
        """Warnings that no family suits the response: a heap, several modes or mistaken flags."""
        shown = self.in_memory()
        rows = shown.block
        if rows.censored is not None and rows.until is None:
            lowest = "0" if self.likelihood.family.lower_end == 0 else "-np.inf"
            advice = (
                "For left censoring, give each observation a range in place of the indicator: make "
                f"the response its lower end, np.where(censored, {lowest}, y), and pass upper=y."
            )
            if mistaken := left_censoring_remarks(self.layout, shown.sample, rows.censored, advice):
                return mistaken
        some = rows.take(spread_rows(len(rows.y), MOST_TESTED))
        return self.heap_remarks() or residual_mode_remarks(
            self.likelihood, params, some, self.layout.response
        )

    def response_intervals(
        self,
        params: Array,
        draws: Array | None,
        new: Any,
        coverage: float,
        shortest: bool,
        transform: bool,
        **options: Any,
    ) -> pd.DataFrame:
        """See ``prediction_interval``. The `options` are those of `laws`."""
        check_interval(coverage, shortest)
        laws, labels = self.laws(new, transform, **options)
        ends = response_intervals(FAMILIES[self.family], laws, params, coverage, shortest, draws)
        return interval_frame(ends, labels)

    def check_draw(self, drawn: Array, estimates: Array) -> None:
        """Raise if a bootstrap sample's fit is a spike, unless the `estimates` are one too.

        Repeated rows invite such spurious maxima, which are no estimates (McLachlan and Peel 2000).
        """
        if not self.likelihood.family.spikes:
            return
        rows = self.block
        degenerate = self.likelihood.degenerate
        if degenerate(drawn, rows) and not degenerate(estimates, rows):
            raise FitError("The fit closed in on a few rows.")

    def remarks(self, params: Array) -> list[Remark]:
        """What the summary says of a heap, and of shapes with few rows or at their limits."""
        remarks = self.response_remarks(params) + self._few_rows()
        degenerate = self.likelihood.degenerate(params, self.in_memory().block)
        for shape, value in zip(self.likelihood.constant_shapes, self.split(params)[3]):
            if value not in (shape.low, shape.high):
                continue
            law = degenerate.get(shape.name, shape.meaning(value))
            text = f"{shape.name} is at its limit of {value:g}: the fit has {law}."
            if shape.name not in degenerate:
                remarks.append(Remark.note(f"{text} The errors take that as known."))
            else:
                remarks.append(
                    Remark.doubt(
                        f"{text} The mode then rests on few rows, and its errors are unreliable."
                    )
                )
        return remarks

    def mean_mode(self, params: Array) -> float:
        """The weighted mean of the fitted modes."""
        light = self.without_data()

        def weighted_sum(sample: Sample) -> float:
            modes = np.asarray(light.on(sample).predict(params))
            return float(modes.sum() if sample.weights is None else modes @ sample.weights)

        return self.total(weighted_sum, math.fsum) / self.nobs

    def phi(self, params: Array) -> Any:
        """The precision of each row of the fit, where it has regressors."""
        sample = self.sample
        return by_row(np.exp(sample.arrays["precision"] @ self.split(params)[1]), sample.row_labels)

    def _design(self, name: str, data: Any, transform: bool, given: Any) -> Array | None:
        """That of the precision or the shape, for new data or the fit; None if it is constant."""
        names = self.layout.names.get(name)
        if names is None:
            return None
        if data is None:
            return self.sample.arrays[name]
        if transform and self.layout.formula:
            return new_matrix(self.layout, data, True, name)[0]
        if given is None:
            raise DataError(f"The {name} has regressors; pass their new rows as {name}=.")
        if hasattr(given, "columns"):
            slopes_only = given.shape[1] < len(names) or set(names[1:]) <= set(given.columns)
            given = read_new_matrix(given, name, names[slopes_only:])[0]
        matrix = np.asarray(given, dtype=float)
        matrix = matrix.reshape(len(new_matrix(self.layout, data, transform)[0]), -1)
        if matrix.shape[1] == len(names) - 1:
            return np.column_stack([np.ones(len(matrix)), matrix])
        return matrix

    def laws(
        self, data: Any, transform: bool, precision: Any, shape: Any, **shifts: Any
    ) -> tuple[Callable[[Array], list[Any]], pd.Index | None]:
        """The map from the parameters to each row's mode, phi and shapes, and the rows' labels."""
        rows = self.rows(data, transform, **shifts)
        z = self._design("precision", data, transform, precision)
        v = self._design("shape", data, transform, shape)

        def at(params: Array) -> list[Any]:
            _, gamma, delta, shapes = self.split(params)
            phi = np.exp(gamma[0] if z is None else z @ gamma)
            first = [] if v is None else [FAMILIES[self.family].shapes[0].from_index(v @ delta)[0]]
            return [self.predictor(params)(rows), phi, *first, *shapes]

        return at, rows.labels


_ARGUMENTS = {"until": "upper"}  # The arrays keep "upper" for the upper end of truncation.


class SupportError(DataError):
    """The response has values that the family does not."""


def _truncation_options(truncation: Any) -> dict[str, Any]:
    """The ends of `truncation` as per-row options."""
    if truncation is None:
        return {}
    if not isinstance(truncation, tuple | list) or len(truncation) != 2:
        raise ValueError("truncation must be a pair (lower, upper); use None for an open end.")
    for end in truncation:
        if isinstance(end, float) and np.isnan(end):
            raise ValueError("An end of truncation is NaN; use None for an open end.")
    return dict(zip(("lower", "upper"), truncation))


def _exclusive(options: Mapping[str, Any]) -> None:
    given = [name for name in ("censored", "event", "until") if options.get(name) is not None]
    if len(given) > 1:
        raise ValueError(
            "Pass only one of censored=, event= and upper=; got "
            f"{listing([_ARGUMENTS.get(n, n) for n in given])}. event is 1 where the response is "
            "observed, and censored is 1 where it is not."
        )


def count_faults(y: Array, arrays: Mapping[str, Array], family: Family) -> Counter[str]:
    """Counts of rows, which add up over partitions."""
    until = arrays.get("until", y)
    censored = censored_rows(y, arrays)
    masks: dict[str, Any] = {"support": (until <= family.lower_end) | (y >= family.upper_end)}
    masks["zeros"] = masks["support"] & (y == 0)
    masks["exposure"] = arrays.get("exposure", 1) <= 0
    masks["offset"] = np.isinf(arrays.get("offset", 0) + arrays.get("exposure", 0))
    upper = arrays.get("upper", np.inf)
    if "lower" in arrays or "upper" in arrays:
        lower = arrays.get("lower", -np.inf)
        masks["reversed"] = lower >= upper
        masks["outside"] = (y > upper) | (
            (until <= lower) & (y < lower) if "until" in arrays else y < lower
        )
    if censored is not None:
        masks["censored"] = censored
        masks["flags"] = ~np.isin(arrays.get("censored", arrays.get("event", 0)), (0, 1))
        masks["no room"] = censored & (y >= upper)
        masks["open"] = censored if "until" not in arrays else until >= family.upper_end
    if "until" in arrays:
        masks["no end"] = until == -np.inf  # That is how a missing one was read.
        masks["backwards"] = until < y
        masks["left"] = (until > y) & (y <= family.lower_end)
        masks["unknown"] = masks["left"] & masks["open"]
    return Counter({name: int(np.sum(mask)) for name, mask in masks.items()} | {"rows": len(y)})


def check_faults(counts: Counter[str], layout: Layout, family: Family) -> None:
    """Raise for the first kind of fault in `counts`."""
    response = layout.response
    rows = counts["rows"]
    option = next((name for name in ("event", "until") if name in layout.sources), "censored")
    flags = layout.sources.get(option) or _ARGUMENTS.get(option, option)
    ways = "Drop or recode those rows, or use kernelmode."
    if family.upper_end == np.inf:
        ways = "For any real response use family='twopiece_t' or 'gumbel_mixture', or kernelmode."
    if counts["zeros"] and family.upper_end == np.inf:
        ways += (
            f" {counts['zeros']} of them are zeros. If those lie below a limit of detection, give "
            "that limit as upper=. If they are true zeros, as with no spending, model the positive "
            "values alone (subset=), and the chance of a zero apart."
        )
    meaning = "observed" if option == "event" else "censored"
    messages = {
        "no end": f"The upper end {flags!r} is missing in {counts['no end']} rows. Write inf where "
        "there is none, and the response itself where that is exact.",
        "backwards": f"{flags!r} is below the response {response!r} in {counts['backwards']} rows. "
        "It must equal the response where that is exact, and be infinite where there is no upper "
        "end.",
        "support": f"The response {response!r} must {family.support} for the {family.name} "
        f"family, but {counts['support']} of {rows} values do not. {ways}",
        "unknown": f"{counts['unknown']} rows of {response!r} have neither a lower nor an upper "
        "end; drop them.",
        "exposure": f"The exposure must be positive, but is not in {counts['exposure']} rows.",
        "offset": f"The offset or exposure is infinite in {counts['offset']} rows.",
        "reversed": "The lower end of truncation is not below the upper end in "
        f"{counts['reversed']} rows.",
        "outside": f"The response {response!r} is outside the truncation limits in "
        f"{counts['outside']} rows. Such rows cannot be in a truncated sample; drop them.",
        "flags": f"{flags!r} must be 0/1 or boolean (1 means {meaning}), but {counts['flags']} "
        "values are neither.",
        "no room": f"{counts['no room']} rows of {response!r} are censored at the upper "
        "truncation limit, beyond which no value can lie.",
    }
    for kind, message in messages.items():
        if counts[kind]:
            raise (SupportError if kind == "support" else DataError)(message)
    if rows in (counts["open"], counts["left"]):
        raise DataError(f"Every row is censored ({flags!r}), so the mode is not identified.")


def _lead_with_intercept(layout: Layout, sample: Sample, name: str) -> None:
    """Give a matrix a first column of ones, in place of any constant it has."""
    frame = pd.DataFrame(sample.arrays[name], columns=layout.names[name])
    constant = constant_column(frame.to_numpy())
    if constant is not None:
        frame = frame.drop(columns=frame.columns[constant])
    matrix = np.column_stack([np.ones(len(frame)), frame])
    sample.arrays[name] = matrix
    layout.names[name] = ["Intercept", *frame.columns]
    sample.whiteners[name] = whitener(matrix, sample.weights, layout.names[name])


def _is_constant(design: Any) -> bool:
    return design is None or (isinstance(design, str) and design.replace(" ", "") in ("1", "~1"))


def specify(
    endog: Any,
    exog: Any,
    family: str,
    link: Any,
    precision: Any,
    missing: str,
    options: dict[str, Any],
    shape: Any = "1",
) -> ParametricSpecification:
    """Read and check the arguments of `ParametricMode`. `options` holds the per-row ones."""
    family = check_choice("family", family, FAMILIES)
    law = FAMILIES[family]
    link = link_key(law.link if link is None else link)
    _exclusive(options)
    if options.get("exposure") is not None and link != "log":
        raise ValueError("exposure needs the log link. With another, pass offset=.")
    designs = {"precision": precision, "shape": shape}
    matrices = {name: design for name, design in designs.items() if not _is_constant(design)}
    if "shape" in matrices and not law.shapes:
        shaped = listing((name for name, other in FAMILIES.items() if other.shapes), 20)
        raise ValueError(
            f"The {family} family has no shape beside its precision. Use precision=, or for shape= "
            f"one of the families {shaped}."
        )
    sample = partitions = None
    if isinstance(endog, FormulaInput) and is_dask(endog.data):
        if missing != "drop":
            raise ValueError("With a Dask frame, rows with missing values are always dropped.")
        layout, unchecked = read_partitions(endog, options, matrices)
        partitions, faults = check_partitions(
            unchecked, layout, lambda part: count_faults(part.endog, part.arrays, law)
        )
    else:
        layout, sample = read_input(endog, exog, missing, options, matrices, absorb=True)
        faults = count_faults(sample.endog, sample.arrays, law)
        for name in () if isinstance(endog, FormulaInput) else matrices:
            _lead_with_intercept(layout, sample, name)
    check_faults(faults, layout, law)
    if sample is not None and faults["open"]:
        rows = Block.of(sample.endog, sample.arrays, law)
        check_events(
            layout,
            sample,
            np.asarray(rows.censored) == 0 if rows.until is None else rows.until < law.upper_end,
        )
    for name in matrices:
        if layout.names[name][:1] != ["Intercept"]:
            raise DataError(f"The {name} model always has an intercept; remove '0 +' or '- 1'.")
    bounded = (faults["left"], faults["censored"] - faults["left"] - faults["open"])
    return ParametricSpecification(
        layout,
        sample,
        faults["rows"],
        family,
        link,
        faults["censored"],
        partitions=partitions,
        bounded=bounded,
    )


def row_options(
    truncation: Any,
    censored: Any,
    weights: Any,
    event: Any = None,
    upper: Any = None,
    offset: Any = None,
    exposure: Any = None,
) -> dict[str, Any]:
    """The per-row arguments of `ParametricMode`, under the names of their arrays."""
    options = {"weights": weights, "censored": censored, "event": event, "until": upper}
    return options | {"offset": offset, "exposure": exposure} | _truncation_options(truncation)
