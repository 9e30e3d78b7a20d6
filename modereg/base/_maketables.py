"""The plug-in through which maketables' ``ETable`` reads a result.

Maketables tries its extractor for statsmodels before any plug-in, and that extractor accepts every
object with ``params``. So this one is put ahead of it in the registry.
"""

import re
import sys
from typing import Any, NamedTuple

import pandas as pd

from ..inference._intervals import Estimands, Wald

_DEFAULT_FORMAT = "b (se)"


class Column(NamedTuple):
    """What a regression table shows of one fit."""

    coefficients: pd.DataFrame  # With maketables' columns: b, se, t, p and confidence limits.
    response: str
    heading: str
    fixed_effects: list[str]
    # Keyed by maketables' name for a statistic or, if it has none, by the label of the row.
    shown: dict[str, Any]
    on_request: dict[str, Any]
    labels: dict[str, str] | None = None  # Descriptions of the variables.


def coefficient_frame(result: Any, names: list[str]) -> pd.DataFrame:
    """The estimates and inference of `result`, whose parameters are called `names`."""
    columns = {"b": result.params, "se": result.bse, "t": result.tvalues, "p": result.pvalues}
    frame = pd.DataFrame(columns)
    for level in (95, 90):
        frame[[f"ci{level}l", f"ci{level}u"]] = result.conf_int(1 - level / 100)
    frame["se"] = frame["se"].where(frame["se"] > 0)  # A fixed coefficient has none.
    return frame.set_axis(pd.Index(names, name="Coefficient"))


def estimand_frame(estimands: Estimands, inference: Wald, names: list[str]) -> pd.DataFrame:
    """The same columns as `coefficient_frame`, for any estimates with standard errors."""
    columns = {"b": estimands.estimates, "se": estimands.errors}
    columns |= {"t": inference.statistics(estimands), "p": inference.pvalues(estimands)}
    frame = pd.DataFrame(columns, pd.Index(names, name="Coefficient"))
    for level in (95, 90):
        frame[[f"ci{level}l", f"ci{level}u"]] = inference.intervals(estimands, 1 - level / 100)
    return frame.assign(se=frame["se"].where(frame["se"] > 0))


class _Interval(float):
    """A confidence interval that maketables prints in the place of a standard error."""

    limits: tuple[float, float]

    def __format__(self, spec: str) -> str:
        return ", ".join(format(limit, spec) for limit in self.limits)


def _cell_format() -> str:
    """The ``coef_fmt`` of the table being built. Maketables does not pass it to its plug-ins."""
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        is_table = frame.f_globals.get("__name__") == "maketables.etable"
        if is_table and isinstance(found := frame.f_locals.get("coef_fmt"), str):
            return found
    return _DEFAULT_FORMAT


def _legend(cell_format: str) -> dict[str, str]:
    """The row that says where a cell has an interval in place of its standard error."""
    found = re.search(r"([(\[]?)\s*\bse\b", cell_format)
    places = {"(": "In parentheses", "[": "In brackets", "": "In place of the std. error"}
    return {places[found[1]]: "95% CI"} if found else {}


def with_intervals(column: Column) -> Column:
    """Show 95% intervals under the estimates, if the tests do not use the standard errors.

    As a number, each interval is the standard error that its test statistic implies.
    """
    frame = column.coefficients
    cells: list[Any] = []
    for row in frame.itertuples():
        cell = _Interval(abs(row.b / row.t) if row.t else 1e300)
        cell.limits = (row.ci95l, row.ci95u)
        cells.append(cell)
    frame = frame.assign(se=pd.Series(cells, frame.index, dtype=object))
    shown = column.shown | _legend(_cell_format())
    on_request = column.on_request | _legend(_DEFAULT_FORMAT)
    return column._replace(coefficients=frame, shown=shown, on_request=on_request)


def _column(result: Any) -> Column:
    return result if isinstance(result, Column) else result._table_column()


class _Extractor:
    """Maketables' ``ModelExtractor`` protocol, for a `Column` or a result that gives one."""

    def can_handle(self, result: Any) -> bool:
        return isinstance(result, Column) or hasattr(result, "_table_column")

    def coef_table(self, result: Any) -> pd.DataFrame:
        return _column(result).coefficients

    def depvar(self, result: Any) -> str:
        return _column(result).response

    def sample_split(self, result: Any) -> str:
        return _column(result).heading

    def fixef_string(self, result: Any) -> str | None:
        return "+".join(_column(result).fixed_effects) or None

    def stat(self, result: Any, key: str) -> Any:
        column = _column(result)
        return (column.shown | column.on_request).get(key)

    def default_stat_keys(self, result: Any) -> list[str]:
        return list(_column(result).shown)

    def supported_stats(self, result: Any) -> set[str]:
        column = _column(result)
        return {*column.shown, *column.on_request}

    def vcov_info(self, result: Any) -> dict[str, Any]:
        return {"vcov_type": self.stat(result, "se_type"), "clustervar": None}

    def var_labels(self, result: Any) -> dict[str, str] | None:
        return _column(result).labels


def register_extractor() -> None:
    """Register the plug-in if maketables is in use. ``ETable`` calls this through ``to_list``."""
    registry = getattr(sys.modules.get("maketables.extractors"), "_EXTRACTOR_REGISTRY", None)
    if registry is not None and not any(isinstance(known, _Extractor) for known in registry):
        registry.insert(0, _Extractor())
