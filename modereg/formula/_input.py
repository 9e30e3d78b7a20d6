"""From formulas and a frame, or from arrays, to a checked `Sample` and its `Layout`."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, Remark, listing, warn
from .._limits import COLUMNS, Limit
from .._options import check_choice
from .._typing import Array
from ..data._matrix import default_names, read_matrix
from ..data._sample import (
    CollinearError,
    Sample,
    Within,
    check_finite,
    check_rows,
    check_varies,
    constant_column,
    finite_part,
    spans_constant,
    whitener,
)
from ..data._table import (
    Table,
    as_numbers,
    check_levels,
    is_numeric,
    missing_rows,
    option_sources,
    plain_column,
    read_option,
    read_options,
    refuse_dask,
)
from ..numerics._effects import without_singletons
from ..storage._tagged import Tagged
from ._absorbed import Absorbed
from ._design import Design, evaluate
from ._parsing import parse, warn_of_idle_powers
from ._random import RandomIntercept, split_random
from .smooths._call import BASES
from .smooths._terms import Curve, curves_of, design_with_smooths, refuse_smooths, smooth_whitener
from .terms._caller import Caller
from .terms._factor import (
    Factor,
    Value,
    categorize,
    few_values,
    is_own_category,
    read_columns,
    sort_levels,
)
from .terms._program import take_rows
from .terms._syntax import unquoted
from .terms._transforms import knot_advice

# A larger design with more regressors than observations is taken to be a mistake.
_MOST_WIDE_CELLS = 100_000_000
_NO_SMOOTHS = (
    "Only gammamode, parametricmode, quantilemode, bayesmode, bayesqr and uncensored zqr choose "
    "the smoothness from the data, which must be in memory, not in Dask."
)
_NOT_ABSORBED = "With smooth terms, fixed effects cannot be absorbed, and must be written as C(g)."


@dataclass
class Layout(Tagged, tag="layout"):
    """A model's metadata, such as names and codings. It is kept after `remove_data`."""

    response: str
    names: dict[str, list[str]]  # The column names of "exog" and of any further matrix.
    labelled: bool
    formula: str | None = None
    designs: dict[str, Design] = field(default_factory=dict)
    sources: dict[str, Any] = field(default_factory=dict)  # Per-row option: column, number or None.
    classes: list[Any] | None = None  # The labels of a binary response, 0 then 1.
    dropped: int = 0
    outcome: Factor | None = None  # The left side of the formula.
    has_constant: bool = False
    constant: int | None = None
    absorbed: Absorbed | None = None
    # The values of each variable that is 0/1, or that has a few labels but is not a categorical
    # factor. They determine the contrasts of its marginal effect. None in a result saved without
    # this field.
    discrete: dict[str, list[Any]] | None = None
    labels: dict[str, str] | None = None  # Descriptions of the variables, for a table.
    random: RandomIntercept | None = None

    def regressors(self) -> list[str]:
        """The data columns used in the design; for arrays, all columns except the intercept."""
        if not self.designs:
            return [name for j, name in enumerate(self.names["exog"]) if j != self.constant]
        factors = self.designs["exog"].factors.values()
        return list(dict.fromkeys(name for factor in factors for name in factor.columns))

    def variables(self) -> list[str]:
        """The regressors, and the columns that enter the model in any other place."""
        if not self.designs:
            return self.regressors()
        shifts = [self.sources.get("offset"), self.sources.get("exposure")]
        names = [name for factor in self._factors() for name in factor.columns]
        names += [name for name in shifts if isinstance(name, str)]
        return list(dict.fromkeys(names + (self.absorbed.variables if self.absorbed else [])))

    def _factors(self) -> list[Factor]:
        return [factor for design in self.designs.values() for factor in design.factors.values()]

    def curves(self, name: str) -> list[Curve]:
        """The curves of the smooth terms in one design."""
        design = self.designs.get(name)
        # A model that was cut down to some of its columns no longer has them.
        return curves_of(design) if design and design.names == self.names.get(name) else []

    def remarks(self) -> Iterator[Remark]:
        """Notes on singletons, and on transformations that patsy would compute from other rows."""
        if self.absorbed and self.absorbed.singletons:
            yield Remark.note(
                f"{self.absorbed.singletons} of the dropped observations are singletons. Each is "
                "alone in its fixed-effect group and carries no information on the coefficients, "
                "so no action is needed."
            )
        learned = (
            own for own in self._factors() if own.states and BASES not in own.states.get(0, ())
        )
        codes = list(dict.fromkeys(factor.code for factor in learned))
        if codes and self.dropped:
            yield Remark.note(
                f"The transformations in {listing(codes)} were computed from the estimation "
                f"sample. Statsmodels would also use the {self.dropped} dropped rows, so its "
                "coefficients can differ. No action is needed."
            )

    @contextlib.contextmanager
    def explaining_splines(self) -> Iterator[None]:
        """Replace a collinearity error by a more specific one if a spline basis is the cause."""
        try:
            yield
        except CollinearError as error:
            for factor in self._factors():
                of_spline = [name for name in error.columns if f"{factor.code}[" in name]
                with_constant = "Intercept" in error.columns or self.absorbed is not None
                advice = knot_advice(factor.states.values(), with_constant)
                # If another variable is involved, it is the cause, and the original error names it.
                others = set(error.columns) - {*of_spline, "Intercept"}
                if advice and of_spline and not others:
                    problem = f"The columns of the spline {factor.code!r} are collinear."
                    raise DataError(f"{problem} {advice}") from None
            raise


def _outer_bars(formula: str) -> list[int]:
    """Positions of the ``|`` characters to the right of ``~``, outside brackets and quotes."""
    masked = unquoted(formula)
    depth = np.cumsum([(mark in "([{") - (mark in ")]}") for mark in masked])
    return [
        j for j, mark in enumerate(masked) if mark == "|" and not depth[j] and "~" in masked[:j]
    ]


def _is_no_truth_value(operand: str, table: Table) -> bool:
    """Whether one side of a bar is evidently not boolean."""
    quoted = re.fullmatch(r"""Q\((['"])(.*)\1\)""", operand)
    name = quoted[2] if quoted else operand
    if name in table:
        return pd.api.types.infer_dtype(table[name], skipna=True) not in ("boolean", "empty")
    return operand in ("0", "1") or operand.startswith("C(")


def split_absorbed(formula: Any, table: Table, absorb: bool) -> tuple[Any, str | None]:
    """Split a formula at ``|`` into its main part and its fixed effects. A logical or is kept.

    In a model that can `absorb` fixed effects, a logical or may well be a mistake, so it gives a
    warning.
    """
    bars = _outer_bars(formula) if isinstance(formula, str) else []
    for bar in bars:
        left = re.split(r"[~+*:/|-]", formula[:bar])[-1].strip()
        right = re.split(r"[+*:/|^-]", formula[bar + 1 :])[0].strip()
        if (
            right in ("", left)
            or _is_no_truth_value(left, table)
            or _is_no_truth_value(right, table)
        ):
            if bar != bars[-1]:
                raise DataError(
                    f"The formula {formula!r} has more than one bar (|). List all the fixed "
                    "effects after a single bar, as in 'y ~ x | firm + year'. For instrumental "
                    "variables, use ivzqr."
                )
            return formula[:bar], formula[bar + 1 :]
        if absorb:
            warn(
                f"'{left} | {right}' is read as a logical or, as in patsy, because both sides can "
                f"be true or false. If that is intended, write I({left} | {right}). To absorb "
                f"fixed effects instead, write | C({right}).",
                DataWarning,
            )
    return formula, None


@dataclass
class FormulaInput:
    """The object that `from_formula` passes to a model's constructor in place of `endog`."""

    formula: str
    data: Any
    namespace: Mapping[str, Any]
    subset: Any = None
    # A model that needs them changes these.
    most_columns: Limit = COLUMNS
    keeps_singletons: bool = False  # Observations that are alone in a fixed effect's group.
    takes_random: bool = False  # A random intercept.


class Formulas:
    """A model's response and designs, which share one estimation sample."""

    def __init__(
        self,
        source: FormulaInput,
        matrices: Mapping[str, Any],
        caller: Caller,
        absorb: bool = False,
        smooths: bool = False,
    ) -> None:
        main, effects = split_absorbed(source.formula, caller.table, absorb)
        if effects is not None and not absorb:
            raise DataError(
                "This model cannot absorb fixed effects after a bar (|). Only zqr, "
                "ivzqr, rifreg, gammamode, parametricmode and quantilemode absorb fixed effects, "
                "and not with a Dask frame. "
                "Here, write C(g) for a dummy for each group (by= in localmode), "
                "or I(a | b) for a logical or."
            )
        self.absorbed = None if effects is None else Absorbed(effects, caller)
        left, terms = parse(main)
        terms, self.random = split_random(terms, caller, source.takes_random and absorb)
        if self.absorbed and self.random:
            raise DataError(
                "A random intercept cannot be combined with absorbed fixed effects after a bar "
                "(|). Write the fixed effects as C(g)."
            )
        if self.absorbed:
            terms = [(), *filter(None, terms)]  # Code dummies as if there were an intercept.
        if len(left) != 1:
            raise DataError(
                f"The formula {source.formula!r} needs exactly one response, as in 'y ~ x'."
            )
        if not terms:
            raise DataError(f"The formula {source.formula!r} has no regressor and no intercept.")
        warn_of_idle_powers(main)
        self.text = source.formula
        self.response = Factor(left[0], caller)
        self.designs = {"exog": design_with_smooths(terms, caller)}
        for name, text in matrices.items():
            left, terms = parse(text)
            if left:
                raise DataError(f"{name}={text!r} must be a right-hand side, such as 'age + sex'.")
            warn_of_idle_powers(text)
            self.designs[name] = design_with_smooths(terms, caller)
        refuse_smooths([self.response.code], caller, "It can only be a regressor.")
        codes = [factor.code for factor in self.factors]
        if not smooths:
            refuse_smooths(codes, caller, _NO_SMOOTHS)
        if self.absorbed:
            refuse_smooths(codes, caller, _NOT_ABSORBED)

    @property
    def grouping(self) -> Absorbed | None:
        return self.absorbed or self.random

    @property
    def factors(self) -> list[Factor]:
        parts: list[Design | Absorbed] = [*self.designs.values(), *filter(None, [self.grouping])]
        return [self.response, *(f for part in parts for f in part.factors.values())]

    def read(
        self, table: Table, options: Mapping[str, Any], outside: Mapping[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Array], Array]:
        """The variables and per-row options of all rows, and a mask of the complete rows."""
        columns, complete = read_columns(self.factors, table, outside)
        arrays = read_options(options, table, table.index, len(table))
        for array in arrays.values():
            complete &= ~missing_rows(array)
        if "until" in arrays:
            warn_of_missing_lower_ends(read_columns([self.response], table, outside)[1], arrays)
        return columns, arrays, complete

    def few_values(
        self, columns: Mapping[str, Any], keep: Array, values: list[Value]
    ) -> dict[str, list[Any] | None]:
        """The distinct values of each discrete variable that is not itself a categorical factor."""
        categories = [
            factor.code for factor, v in zip(self.factors, values) if v.levels is not None
        ]
        names = dict.fromkeys(name for factor in self.factors[1:] for name in factor.columns)
        return {
            name: few_values(columns[name] if keep.all() else columns[name][keep])
            for name in names
            if isinstance(columns[name], pd.Series)
            and not any(is_own_category(code, name) for code in categories)
        }

    def layout(self, dropped: int, few: Mapping[str, list[Any] | None]) -> Layout:
        """Build the `Layout`, once the columns of the designs have been determined."""
        names = {name: design.names for name, design in self.designs.items()}
        return Layout(
            self.response.code,
            names,
            True,
            self.text,
            self.designs,
            dropped=dropped,
            outcome=self.response,
            absorbed=self.absorbed,
            random=self.random,
            discrete={name: sort_levels(values) for name, values in few.items() if values},
        )

    def by_design(self, values: list[Value]) -> dict[str, dict[str, Value]]:
        """Split the values of `factors` by design, leaving out the response."""
        rest = iter(values[1:])
        return {name: {c: next(rest) for c in d.factors} for name, d in self.designs.items()}

    def of_effects(self, values: list[Value]) -> dict[str, Value]:
        """The values of the `factors` that define the fixed effects or the random intercept."""
        codes = self.grouping.factors if self.grouping else {}
        return dict(zip(codes, values[len(values) - len(codes) :]))


def response_numbers(value: Value, name: str) -> Array:
    """The evaluated response of a formula as floats."""
    if value.data.ndim > 1:
        raise DataError(f"The response {name!r} has several columns; it must have one.")
    if value.levels is None:
        return value.data
    column = pd.Series(value.decoded(), dtype=object)
    return as_numbers(column, name, "response")


def warn_undefined(undefined: Mapping[str, int]) -> None:
    """Warn about rows that were dropped because a term gave NaN for nonmissing values."""
    for code, count in undefined.items():
        warn(
            f"{code!r} is undefined (NaN) in {count} rows whose values are not missing, as with "
            "the log of a negative number or the first row of a lag. These rows are dropped. If "
            "that is not intended, change the term.",
            DataWarning,
        )


def warn_of_missing_lower_ends(has_response: Array, arrays: Mapping[str, Array]) -> None:
    """Warn about rows that have an upper bound but no response.

    R treats such rows as left-censored. Dropping them would remove the smallest responses.
    """
    if (np.isfinite(arrays["until"]) & ~has_response).any():
        warn(
            "Some rows have an upper bound (upper=) but no response, and are dropped. If they are "
            "left-censored, keep them by setting the response to 0, or to -inf for a family on "
            "the whole real line.",
            DataWarning,
        )


def _binary_response(value: Value, name: str) -> tuple[Array, list[Any]]:
    value = categorize(pd.Series(value.data)) if value.levels is None else value
    classes = value.used_levels()
    if len(classes) == 1:
        raise DataError(
            f"The response {name!r} is constant: it has one class only, {classes[0]!r}."
        )
    if len(classes) > 2 or any(isinstance(label, float) and np.isinf(label) for label in classes):
        check_finite(np.array([c for c in classes if isinstance(c, float)]), [name])
        check_levels(name, classes, declared=value.declared)
        raise DataError(
            f"The response {name!r} must be binary, with two values, but it has {len(classes)}: "
            f"{listing(classes)}."
        )
    check_levels(name, classes, declared=True)
    return (value.data == value.data.max()).astype(float), classes


def _usable(complete: Array, arrays: Mapping[str, Array], missing: str, named: Any) -> Array:
    """Mask of the usable rows. `named` holds the variables to report if values are missing."""
    if missing != "drop" and not complete.all():
        counts = {name: int(missing_rows(values).sum()) for name, values in named.items()}
        found = ", ".join(f"{name!r} ({count})" for name, count in counts.items() if count)
        raise DataError(f"There are missing values (NaN) in {found}. Pass missing='drop'.")
    keep = complete & (arrays["weights"] > 0) if "weights" in arrays else complete
    if not keep.any():
        empty = [name for name, values in named.items() if missing_rows(values).all()]
        cause = "each row has a missing value or zero weight"
        cause = f"{listing(empty)} is missing in every row" if empty else cause
        raise DataError(f"No usable rows: {cause if len(keep) else 'the data are empty'}.")
    return keep


def _from_formula(
    source: FormulaInput,
    matrices: Mapping[str, Any],
    options: Mapping[str, Any],
    missing: str,
    absorb: bool,
    wide: bool,
    smooths: bool,
) -> tuple[Layout, Sample, Value]:
    table = Table(source.data)
    caller = Caller(table, source.namespace)
    formulas = Formulas(source, matrices, caller, absorb, smooths)
    if table.looks_shifted():
        warn(
            f"The last column, {table.names[-1]!r}, is empty and the index holds values. If the "
            "file's rows end in a separator, each column has moved left: read it with "
            "pandas.read_csv(path, index_col=False).",
            DataWarning,
        )
    columns, arrays, complete = formulas.read(table, options, caller.rows)
    chosen = _subset(source.subset, caller)
    keep = _usable(complete | ~chosen, arrays, missing, columns | arrays) & chosen
    if not keep.any():
        raise DataError("No usable rows: subset selects no row that has all the variables.")
    visible = table
    if not chosen.all():  # Terms see only the subset, as if the data had been filtered first.
        columns = {label: take_rows(values, chosen) for label, values in columns.items()}
        visible = table.labels_only(chosen)
    values, defined, undefined = evaluate(
        formulas.factors, columns, keep[chosen], visible, learning=True
    )
    keep[chosen] = defined
    warn_undefined(undefined)
    absorbed = formulas.absorbed
    if absorbed and keep.any():
        shared = without_singletons(absorbed.codes(formulas.of_effects(values)))
        if not shared.any():
            raise DataError(
                "Every observation is alone in its group of the fixed effects "
                f"{listing(absorbed.names)}, so the coefficients are not identified. Use coarser "
                "groups."
            )
        shared |= source.keeps_singletons
        absorbed.singletons = int((~shared).sum())
        values = [value.take(shared) for value in values] if absorbed.singletons else values
        keep[keep] = shared
    rows = int(keep.sum())
    check_rows(rows, 1)
    arrays = {name: array[keep] for name, array in arrays.items()}
    for name, factor_values in formulas.by_design(values).items():
        design = formulas.designs[name]
        design.learn(factor_values, rows, source.most_columns)
        if absorbed and name == "exog":
            design.drop_intercept()
        if not wide or rows * len(design.names) > _MOST_WIDE_CELLS:
            check_rows(rows, len(design.names))
        arrays[name] = design.matrix(factor_values, rows)
    if absorbed:
        arrays["effects"] = absorbed.learn(formulas.of_effects(values))
    if formulas.random:
        arrays["groups"] = formulas.random.learn(formulas.of_effects(values))
    few = formulas.few_values(columns, keep[chosen], values)
    layout = formulas.layout(int(chosen.sum()) - rows, few)
    response = values[0]._replace(data=values[0].data.copy())
    return layout, Sample(response.data, arrays, keep, table.index, table), response


def _query(condition: str, caller: Caller) -> pd.Series:
    """Evaluate a condition in the syntax of `pandas.DataFrame.query` for each row."""
    table = caller.table
    names = [name for name in table.names if isinstance(name, str) and name in condition]
    frame = pd.DataFrame({name: table.labelled(name) for name in names}, table.index)
    # As in DataFrame.query, @name is one of the caller's variables.
    mentioned = re.findall(r"@(\w+)", condition)
    variables = {name: caller.namespace[name] for name in mentioned if name in caller.namespace}
    try:
        holds = frame.eval(condition, engine="python", local_dict=variables)
    except Exception as error:  # The condition is the user's code.
        raise DataError(f"Cannot evaluate subset={condition!r}: {error}") from error
    if not isinstance(holds, pd.Series) or pd.api.types.infer_dtype(holds) != "boolean":
        raise DataError(
            f"subset={condition!r} must be true or false for each observation, as 'age > 50' is."
        )
    return holds


def _subset(subset: Any, caller: Caller) -> Array:
    """The mask of the rows that `subset` selects."""
    table = caller.table
    if subset is None:
        return np.ones(len(table), dtype=bool)
    if isinstance(subset, str):
        subset = _query(subset, caller)
    if pd.api.types.infer_dtype(np.asarray(subset), skipna=True) != "boolean":
        return table.index.isin(subset)
    return read_options({"subset": subset}, table, table.index, len(table))["subset"] == 1


def indicator_columns(x: Array, names: list[str]) -> dict[str, list[Any]]:
    """The `Layout.discrete` of a matrix: the columns that hold only 0 and 1."""
    likely = np.flatnonzero(((x[:200] == 0) | (x[:200] == 1)).all(axis=0))
    return {names[j]: [0, 1] for j in likely if ((x[:, j] == 0) | (x[:, j] == 1)).all()}


def _from_arrays(
    endog: Any, matrices: Mapping[str, Any], options: Mapping[str, Any], missing: str
) -> tuple[Layout, Sample, Value]:
    refuse_dask(endog, *matrices.values())
    if np.ndim(endog) == 0 or np.shape(endog)[1:] not in ((), (1,)):
        raise DataError("endog must be one column of values. For a formula, use from_formula.")
    given = [endog, *matrices.values()]
    index = next((v.index for v in given if isinstance(v, pd.Series | pd.DataFrame)), None)
    label = endog.columns[0] if hasattr(endog, "columns") else getattr(endog, "name", None)
    response = "y" if label in (None, "") else str(label)
    rows = len(endog)
    column = read_option(endog, "endog", None, None, rows)
    arrays = read_options(options, None, index, rows)
    named: dict[str, Any] = {response: column} | arrays
    complete = ~np.logical_or.reduce([missing_rows(values) for values in named.values()])
    if "until" in arrays:
        warn_of_missing_lower_ends(~missing_rows(column), arrays)
    given_names = {}
    for name, values in matrices.items():
        if isinstance(values, str):
            raise DataError(
                f"{name}={values!r} needs a formula and a data frame. For a model built from "
                "arrays, pass a matrix."
            )
        matrix, given_names[name] = read_matrix(values, name, index)
        if len(matrix) != rows:
            raise DataError(f"{name} has {len(matrix)} rows, but endog has {rows}.")
        arrays[name] = matrix
        with np.errstate(all="ignore"):
            if np.isnan(matrix.sum()):
                complete &= ~missing_rows(matrix)
                named |= dict(zip(given_names[name] or default_names(matrix, "x"), matrix.T))
    keep = _usable(complete, arrays, missing, named)
    if not keep.all():
        column = plain_column(column[keep])
        arrays = {name: array[keep] for name, array in arrays.items()}
    names = {
        name: given or default_names(arrays[name], "x" if name == "exog" else name[0])
        for name, given in given_names.items()
    }
    labelled = index is not None or given_names["exog"] is not None
    index = pd.RangeIndex(rows) if labelled and index is None else index
    value = Value(column.to_numpy(dtype=float)) if is_numeric(column) else categorize(column)
    layout = Layout(response, names, labelled, dropped=rows - len(column))
    layout.discrete = indicator_columns(arrays["exog"], names["exog"])
    if given_names["exog"] is None and "const" in names["exog"]:
        layout.constant = names["exog"].index("const")
    return layout, Sample(value.data, arrays, keep, index), value


def variable_labels(layout: Layout, data: Any) -> dict[str, str] | None:
    """The labels that maketables has stored in a pandas frame, for the model's variables."""
    labels = data.attrs.get("variable_labels") if isinstance(data, pd.DataFrame) else None
    if not isinstance(labels, Mapping):
        return None
    used = {*layout.variables(), *(layout.outcome.columns if layout.outcome else [layout.response])}
    return {name: str(label) for name, label in labels.items() if label and name in used}


def read_input(
    endog: Any,
    exog: Any,
    missing: str,
    options: Mapping[str, Any],
    matrices: Mapping[str, Any] | None = None,
    binary: bool = False,
    absorb: bool = False,
    wide: bool = False,
    smooths: bool = False,
) -> tuple[Layout, Sample]:
    """Read and check a model's data.

    `options` holds the per-row options by name. `matrices` holds any further designs, as right-hand
    sides for a formula model and as arrays otherwise. With `absorb`, a formula may have fixed
    effects after ``|``. With `wide`, there may be more regressors than observations. With
    `smooths`, a formula may have smooth terms.
    """
    missing = check_choice("missing", missing, ("raise", "drop", "none"))
    matrices = {name: value for name, value in (matrices or {}).items() if value is not None}
    if isinstance(endog, FormulaInput):
        layout, sample, response = _from_formula(
            endog, matrices, options, missing, absorb, wide, smooths
        )
        layout.labels = variable_labels(layout, endog.data)
    else:
        refuse_dask(endog)
        exog = np.ones(np.shape(endog)[:1]) if exog is None else exog
        layout, sample, response = _from_arrays(endog, {"exog": exog} | matrices, options, missing)
    if binary:
        sample.endog, layout.classes = _binary_response(response, layout.response)
    else:
        sample.endog = response_numbers(response, layout.response)
    layout.sources = option_sources(options)
    check_sample(layout, sample, wide)
    return layout, sample


def check_sample(layout: Layout, sample: Sample, wide: bool = False) -> None:
    """Check the arrays, scale the weights to mean one, and find the intercept."""
    check_finite(finite_part(sample), [layout.response])
    effects = sample.effects()
    rows = len(sample.endog)
    wide = wide and not layout.curves("exog")
    wide = wide and rows <= 1 + sample.exog.shape[1] + (effects.count if effects else 0)
    check_rows(rows, 2 if wide else max(len(names) for names in layout.names.values()))
    check_varies(
        sample.endog.min(), sample.arrays.get("until", sample.endog).max(), layout.response
    )
    if sample.weights is not None:
        relative = sample.weights / sample.weights.max()
        sample.arrays["weights"] = relative / relative.mean()
    for name, names in layout.names.items():
        with layout.explaining_splines():
            if wide:  # Only the lasso can fit this design, which is necessarily collinear.
                check_finite(sample.arrays[name], names)
                continue
            if curves := layout.curves(name):
                transform = smooth_whitener(sample.arrays[name], sample.weights, names, curves)
            elif effects and name == "exog":
                transform = Within.of(sample.exog, effects, sample.weights, names).whitener
            else:
                transform = whitener(sample.arrays[name], sample.weights, names)
        sample.whiteners[name] = transform
    if effects and layout.absorbed:
        layout.absorbed.count = effects.count
        if len(effects.sizes) > 1:
            layout.absorbed.null_direction = effects.null_direction([*sample.arrays["effects"].T])
        layout.has_constant = True
        return
    if layout.constant is None:
        layout.constant = constant_column(sample.exog)
    layout.has_constant = True
    if layout.constant is None and wide:
        layout.has_constant = False
    elif layout.constant is None:
        means = np.average(sample.exog, axis=0, weights=sample.weights)
        for curve in layout.curves("exog"):
            means[curve.columns] = 0
        layout.has_constant = spans_constant(means, sample.whiteners["exog"])
    if layout.curves("exog") and not layout.has_constant:
        raise DataError(
            "A smooth term is centred on zero, so the model needs an intercept. Remove '0 +' or "
            "'- 1' from the formula."
        )
