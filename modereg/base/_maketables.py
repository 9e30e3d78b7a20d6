"""The plug-in through which maketables' ``ETable`` reads a result.

Maketables tries its extractor for statsmodels before any plug-in, and that extractor accepts every
object with ``params``. So this one is put ahead of it in the registry.
"""

import sys
from typing import Any, NamedTuple

import pandas as pd


class Column(NamedTuple):
    """What a regression table shows of one fit."""

    coefficients: pd.DataFrame  # With maketables' columns: b, se, t, p and confidence limits.
    response: str
    heading: str
    fixed_effects: list[str]
    # Keyed by maketables' name for a statistic or, if it has none, by the label of the row.
    shown: dict[str, Any]
    on_request: dict[str, Any]


def coefficient_frame(result: Any, names: list[str]) -> pd.DataFrame:
    """The estimates and inference of `result`, whose parameters are called `names`."""
    columns = {"b": result.params, "se": result.bse, "t": result.tvalues, "p": result.pvalues}
    frame = pd.DataFrame(columns)
    for level in (95, 90):
        frame[[f"ci{level}l", f"ci{level}u"]] = result.conf_int(1 - level / 100)
    frame["se"] = frame["se"].where(frame["se"] > 0)  # A fixed coefficient has none.
    return frame.set_axis(pd.Index(names, name="Coefficient"))


class _Interval(float):
    """A confidence interval that maketables prints in the place of a standard error."""

    limits: tuple[float, float]

    def __format__(self, spec: str) -> str:
        return ", ".join(format(limit, spec) for limit in self.limits)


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
    return column._replace(coefficients=frame, shown=column.shown | {"In parentheses": "95% CI"})


class _Extractor:
    """Maketables' ``ModelExtractor`` protocol, for any object with ``_table_column``."""

    def can_handle(self, result: Any) -> bool:
        return hasattr(result, "_table_column")

    def coef_table(self, result: Any) -> pd.DataFrame:
        return result._table_column().coefficients

    def depvar(self, result: Any) -> str:
        return result._table_column().response

    def sample_split(self, result: Any) -> str:
        return result._table_column().heading

    def fixef_string(self, result: Any) -> str | None:
        return "+".join(result._table_column().fixed_effects) or None

    def stat(self, result: Any, key: str) -> Any:
        column = result._table_column()
        return (column.shown | column.on_request).get(key)

    def default_stat_keys(self, result: Any) -> list[str]:
        return list(result._table_column().shown)

    def supported_stats(self, result: Any) -> set[str]:
        column = result._table_column()
        return {*column.shown, *column.on_request}

    def vcov_info(self, result: Any) -> dict[str, Any]:
        return {"vcov_type": self.stat(result, "se_type"), "clustervar": None}

    def var_labels(self, result: Any) -> None:
        return None


def register_extractor() -> None:
    """Register the plug-in if maketables is in use. ``ETable`` calls this through ``to_list``."""
    registry = getattr(sys.modules.get("maketables.extractors"), "_EXTRACTOR_REGISTRY", None)
    if registry is not None and not any(isinstance(known, _Extractor) for known in registry):
        registry.insert(0, _Extractor())
