"""What every result has, with or without coefficients: saving, printing and a summary's header."""

from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.summary import Summary

from ..formula._input import Layout
from ..inference._covariance import Covariance
from ..storage import _files
from ..storage._tagged import Tagged
from ._summary import Facts


class Reported(Tagged):
    """The base class of results. A subclass supplies `summary` and `remove_data`."""

    nobs: int
    _layout: Layout

    def summary(self) -> Summary:
        raise NotImplementedError

    def remove_data(self) -> None:
        raise NotImplementedError

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the result to a path or binary file; with `remove_data`, without the data."""
        _files.save(self, fname, remove_data)

    @staticmethod
    def load(fname: Any) -> Any:
        """Load a saved result. The file is a pickle, so load only files that you trust."""
        return _files.load(fname)

    def __repr__(self) -> str:
        response = self._layout.response
        return f"<{type(self).__name__} for {response!r}, {self.nobs} observations; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def sample_facts(layout: Layout, nobs: int, status: Sequence[tuple[str, str]] = ()) -> Facts:
    """The entries of a summary's header that describe the sample, with any `status` of the fit."""
    facts = []
    if layout.absorbed:
        counts = zip(layout.absorbed.names, map(len, layout.absorbed.levels))
        facts += [("Fixed Effects", f"{name} ({count} groups)") for name, count in counts]
    if layout.random:
        count = len(layout.random.levels[0])
        facts.append(("Random Intercept", f"{layout.random.name} ({count} groups)"))
    if "weights" in layout.sources:
        facts.append(("Weights", str(layout.sources["weights"] or "yes")))
    facts += [*status, ("No. Observations", str(nobs))]
    return facts + [("Observations Dropped", str(layout.dropped))] * bool(layout.dropped)


def covariance_facts(covariance: Covariance) -> Facts:
    """The entries of a summary's header that describe the standard errors."""
    facts = [("Covariance Type", covariance.description)]
    if covariance.method:
        kind = covariance.description.removesuffix(" (sandwich)")
        facts = [("Covariance Type", kind), ("Standard Errors", covariance.method)]
    facts += [(label, str(count)) for label, count in covariance.design_facts]
    return facts + ([("Design Df", f"{covariance.design_df:g}")] if covariance.design_df else [])
