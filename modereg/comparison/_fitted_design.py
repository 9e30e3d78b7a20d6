"""The design of a statsmodels fit, read from the patsy or formulaic objects that built it."""

import ast
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._errors import DataError
from .._typing import Array
from ..data._table import Table, plain_column
from ..formula._design import Coding, Design
from ..formula.terms._caller import Caller
from ..formula.terms._factor import Factor, Value, categorize, read_columns
from ..formula.terms._syntax import called_name


class _FactorRecipe(NamedTuple):
    """How the formula engine computes one factor."""

    compute: Callable[[pd.DataFrame], Any]  # With the knots, means and so on of the fit.
    levels: list[Any] | None
    namespace: Mapping[str, Any]
    learned: str  # Those knots and means as text, to compare two fits.


class _Structure(NamedTuple):
    recipes: dict[str, _FactorRecipe]
    terms: dict[tuple[str, ...], slice]  # The factors of each term, and its columns.
    blocks: list[Coding]


def _patsy_structure(info: patsy.DesignInfo) -> _Structure:
    def compute(known: Any, frame: pd.DataFrame) -> Any:
        values = known.factor.eval(known.state, frame)
        return values.data if hasattr(values, "contrast") else values  # C() boxes its values.

    recipes = {
        factor.name(): _FactorRecipe(
            functools.partial(compute, known),
            known.categories and list(known.categories),
            known.state["eval_env"].namespace,
            repr([vars(own) for own in known.state["transforms"].values()]),
        )
        for factor, known in info.factor_infos.items()
    }
    terms = {tuple(f.name() for f in term.factors): span for term, span in info.term_slices.items()}
    blocks = [
        [(f.name(), getattr(sub.contrast_matrices.get(f), "matrix", None)) for f in sub.factors]
        for subterms in info.term_codings.values()
        for sub in subterms
    ]
    return _Structure(recipes, terms, blocks)


def _formulaic_structure(spec: Any, namespace: Mapping[str, Any]) -> _Structure:
    """Formulaic does not keep the namespace of the fit, so the caller's stands in for it."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    def compute(code: str, frame: pd.DataFrame) -> Any:
        if code in frame:
            return frame[code]
        own = {name: namespace[name] for name in re.findall(r"\w+", code) if name in namespace}
        names = TRANSFORMS | own | dict(frame.items())
        values = stateful_eval(code, names, {}, spec.transform_state, spec)
        values = getattr(values, "__wrapped__", values)
        return pd.DataFrame(values) if isinstance(values, dict) else values

    contrasts = {factor.expr: state for factor, state in spec.factor_contrasts.items()}

    def coded(scoped: Any) -> tuple[str, Array | None]:
        code = scoped.factor.expr
        state = contrasts.get(code)
        return code, state and np.asarray(state.get_coding_matrix(scoped.reduced), dtype=float)

    terms = {
        tuple(factor.expr for factor in term.factors if factor.expr != "1"): span
        for term, span in spec.term_slices.items()
    }
    recipes = {
        code: _FactorRecipe(
            functools.partial(compute, code),
            list(contrasts[code].levels) if code in contrasts else None,
            namespace,
            repr([own for call, own in spec.transform_state.items() if call in code]),
        )
        for term in terms
        for code in term
    }
    blocks = [list(map(coded, sub.factors)) for term in spec.structure for sub in term.scoped_terms]
    return _Structure(recipes, terms, blocks)


def _columns_in(code: str, table: Table) -> list[str]:
    """The columns of the data that a factor's code names."""
    if code in table:
        return [code]
    tree = ast.parse(re.sub("`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", code), mode="eval")
    names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]
    quoted: list[Any] = [node for node in ast.walk(tree) if called_name(node) == "Q"]
    names += [getattr(node.args[0], "value", "") for node in quoted]
    return [name for name in dict.fromkeys(names) if name in table]


class _EngineFactor(Factor, tag="engine factor"):
    """A factor that the formula engine evaluates."""

    def __init__(self, code: str, recipe: _FactorRecipe, table: Table) -> None:
        self._compute: Any = recipe.compute
        self.code = code
        self.columns = _columns_in(code, table)
        self.levels = recipe.levels
        self.labels = None
        self.outside = []
        self.states = {}
        self.learned = {code: recipe.learned}
        self.crosses_rows = False

    def _saved_attributes(self) -> dict[str, Any]:
        return vars(self) | {"_compute": None}  # Patsy's terms cannot be pickled.

    def required(self) -> list[str]:
        return self.columns if self.is_column else []

    @np.errstate(all="ignore")
    def evaluate(self, columns: Mapping[str, Any], keep: Array, table: Table) -> Value:
        frame = pd.DataFrame({name: columns[name].array[keep] for name in self.columns})
        if self._compute is None and not self.is_column:
            raise DataError(
                f"Statsmodels' term {self.code!r} cannot be saved, so this loaded result cannot "
                "evaluate it. Pool the fits again."
            )
        try:
            values = frame.iloc[:, 0] if self._compute is None else self._compute(frame)
        except Exception as error:  # The factor is the user's code.
            raise DataError(f"The term {self.code!r} cannot be evaluated: {error}") from error
        if self.levels is not None:
            return categorize(plain_column(pd.Series(values)))
        matrix = pd.DataFrame(values).to_numpy(dtype=float, na_value=np.nan)
        if self.is_column:
            return Value(matrix[:, 0])
        return Value(matrix, labels=list(range(matrix.shape[1])))


def _row_wise_value(factor: Factor, table: Table) -> Value | None:
    """The factor's values, or None if either half of the rows gives other values by itself."""
    columns, _ = read_columns([factor], table, {})
    odd = np.arange(len(table)) % 2 == 1
    try:
        whole = factor.evaluate(columns, odd | ~odd, table)
        halves = [(rows, factor.evaluate(columns, rows, table)) for rows in (odd, ~odd)]
    except DataError:
        return None
    if len(whole.data) != len(table):
        return None
    if whole.levels is None:
        same = [np.allclose(whole.data[rows], half.data, 1e-9, 0, True) for rows, half in halves]
    else:
        same = [np.array_equal(whole.decoded()[rows], half.decoded()) for rows, half in halves]
    return whole if all(same) else None


def _fitted_factor(code: str, recipe: _FactorRecipe, table: Table) -> tuple[Factor, Value]:
    """A factor and its value in every row of the fit's frame.

    The engine would recompute ``x - x.mean()`` for each counterfactual, and so cancel the change in
    x. Such a factor is left to `Factor`, which holds the mean at its value in the fit.
    """
    factor: Factor = _EngineFactor(code, recipe, table)
    if (value := _row_wise_value(factor, table)) is None:
        caller = Caller(table, recipe.namespace)
        factor = Factor(code, caller)
        columns, _ = read_columns([factor], table, caller.rows)
        value = factor.learn(columns, np.ones(len(table), dtype=bool), table)
    factor.labels = value.labels
    return factor, value


def fitted_design(
    info: Any, frame: pd.DataFrame, rows: Array, namespace: Mapping[str, Any]
) -> tuple[Design, Array]:
    """The design that `info` describes, and its matrix in these `rows` of the frame as it is now.

    `info` is patsy's ``DesignInfo`` or formulaic's ``ModelSpec``.
    """
    is_patsy = isinstance(info, patsy.DesignInfo)
    recipes, terms, blocks = (
        _patsy_structure(info) if is_patsy else _formulaic_structure(info, namespace)
    )
    table = Table(frame)
    design = Design([], Caller(table, {}))
    design.terms = list(terms)
    design.names = list(info.column_names)
    design.slices = {":".join(term) or "Intercept": span for term, span in terms.items()}
    values = {}
    observed = {}  # The positions of the levels that occur. The others have no estimate.
    for code in dict.fromkeys(code for term in terms for code in term):
        factor, value = _fitted_factor(code, recipes[code], table)
        design.factors[code] = factor
        values[code] = value.take(rows)
        if (levels := recipes[code].levels) is not None:
            used = set(values[code].used_levels())
            observed[code] = [j for j, level in enumerate(levels) if level in used]
            factor.levels = [levels[j] for j in observed[code]]
    design.blocks = [
        [(code, None if matrix is None else matrix[observed[code]]) for code, matrix in block]
        for block in blocks
    ]
    return design, design.matrix(values, len(rows))
