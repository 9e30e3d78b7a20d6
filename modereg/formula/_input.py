"""From a formula and a frame, or from arrays, to a checked `Sample`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, listing, warn
from .._options import check_choice
from .._typing import Array
from ..data._checks import (
    check_finite,
    check_rows,
    check_varies,
    constant_column,
    spans_constant,
    whitener,
)
from ..data._matrix import default_names, read_matrix
from ..data._per_row import option_sources, read_option, read_options
from ..data._sample import Sample, finite_part
from ..data._table import Table, is_numeric, missing_rows, plain_column, refuse_dask
from ..data._text import check_levels
from ..data._within import Within
from ..numerics._effects import without_singletons
from ._design import evaluate
from ._formulas import (
    FormulaInput,
    Formulas,
    response_numbers,
    warn_of_missing_lower_ends,
    warn_undefined,
)
from ._layout import Layout
from .terms._caller import Caller
from .terms._program import take_rows
from .terms._values import Value, categorize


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
    """The rows to use; `named` holds the variables to blame for missing values."""
    if missing != "drop" and not complete.all():
        counts = {name: int(missing_rows(values).sum()) for name, values in named.items()}
        found = ", ".join(f"{name!r} ({count})" for name, count in counts.items() if count)
        raise DataError(f"There are missing values (NaN) in {found}. Pass missing='drop'.")
    keep = complete & (arrays["weights"] > 0) if "weights" in arrays else complete
    if not keep.any():
        empty = [name for name, values in named.items() if missing_rows(values).all()]
        cause = "each row has a missing value or zero weights"
        cause = f"{listing(empty)} is missing in every row" if empty else cause
        raise DataError(f"No usable rows: {cause if len(keep) else 'the data are empty'}.")
    return keep


def _from_formula(
    source: FormulaInput,
    matrices: Mapping[str, Any],
    options: Mapping[str, Any],
    missing: str,
    absorb: bool,
) -> tuple[Layout, Sample, Value]:
    table = Table(source.data)
    caller = Caller(table, source.namespace)
    formulas = Formulas(source, matrices, caller, absorb)
    if table.looks_shifted():
        warn(
            f"The last column, {table.names[-1]!r}, is empty and the index holds values. If the "
            "file's rows end in a separator, each column has moved left: read it with "
            "pandas.read_csv(path, index_col=False).",
            DataWarning,
        )
    columns, arrays, complete = formulas.read(table, options, caller.rows)
    chosen = _subset(source.subset, table)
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
                f"Every row is alone in a level of the effects {listing(absorbed.names)}."
            )
        absorbed.singletons = int((~shared).sum())
        values = [value.take(shared) for value in values] if absorbed.singletons else values
        keep[keep] = shared
    rows = int(keep.sum())
    check_rows(rows, 1)
    arrays = {name: array[keep] for name, array in arrays.items()}
    for name, own in formulas.by_design(values).items():
        design = formulas.designs[name]
        design.learn(own, rows)
        if absorbed and name == "exog":
            design.drop_intercept()
        check_rows(rows, len(design.names))
        arrays[name] = design.matrix(own, rows)
    if absorbed:
        arrays["effects"] = absorbed.learn(formulas.of_effects(values))
    few = formulas.few_values(columns, keep[chosen], values)
    layout = formulas.layout(int(chosen.sum()) - rows, few)
    response = values[0]._replace(data=values[0].data.copy())
    return layout, Sample(response.data, arrays, keep, table.index, table), response


def _subset(subset: Any, table: Table) -> Array:
    if subset is None:
        return np.ones(len(table), dtype=bool)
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
            raise DataError(f"{name}={values!r} needs a formula and a frame. Here, pass a matrix.")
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
        name: own or default_names(arrays[name], "x" if name == "exog" else name[0])
        for name, own in given_names.items()
    }
    labelled = index is not None or given_names["exog"] is not None
    index = pd.RangeIndex(rows) if labelled and index is None else index
    value = Value(column.to_numpy(dtype=float)) if is_numeric(column) else categorize(column)
    layout = Layout(response, names, labelled, dropped=rows - len(column))
    layout.discrete = indicator_columns(arrays["exog"], names["exog"])
    if given_names["exog"] is None and "const" in names["exog"]:
        layout.constant = names["exog"].index("const")
    return layout, Sample(value.data, arrays, keep, index), value


def read_input(
    endog: Any,
    exog: Any,
    missing: str,
    options: Mapping[str, Any],
    matrices: Mapping[str, Any] | None = None,
    binary: bool = False,
    absorb: bool = False,
) -> tuple[Layout, Sample]:
    """Read and check a model's data.

    `options` holds the per-row options by name. `matrices` holds any further design, as a
    right-hand side with a formula and as an array without. With `absorb`, a formula may have
    effects after a bar.
    """
    missing = check_choice("missing", missing, ("raise", "drop", "none"))
    matrices = {name: value for name, value in (matrices or {}).items() if value is not None}
    if isinstance(endog, FormulaInput):
        layout, sample, response = _from_formula(endog, matrices, options, missing, absorb)
    else:
        refuse_dask(endog)
        exog = np.ones(np.shape(endog)[:1]) if exog is None else exog
        layout, sample, response = _from_arrays(endog, {"exog": exog} | matrices, options, missing)
    if binary:
        sample.endog, layout.classes = _binary_response(response, layout.response)
    else:
        sample.endog = response_numbers(response, layout.response)
    layout.sources = option_sources(options)
    check_sample(layout, sample)
    return layout, sample


def check_sample(layout: Layout, sample: Sample) -> None:
    """Check the arrays, scale the weights to mean one, and find the intercept."""
    check_finite(finite_part(sample), [layout.response])
    check_rows(len(sample.endog), max(len(names) for names in layout.names.values()))
    check_varies(
        sample.endog.min(), sample.arrays.get("until", sample.endog).max(), layout.response
    )
    if sample.weights is not None:
        relative = sample.weights / sample.weights.max()
        sample.arrays["weights"] = relative / relative.mean()
    effects = sample.effects()
    for name, names in layout.names.items():
        with layout.explaining_splines():
            if effects and name == "exog":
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
    if layout.constant is None:
        means = np.average(sample.exog, axis=0, weights=sample.weights)
        layout.has_constant = spans_constant(means, sample.whiteners["exog"])
