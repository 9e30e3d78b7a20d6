"""The labels and designs that go with a sample."""

from dataclasses import dataclass, field
from typing import Any

from ..storage._tagged import Tagged
from ._design import Design
from ._factor import Factor


@dataclass
class Layout(Tagged, tag="layout"):
    """What a model knows of its data apart from the rows. It outlives `remove_data`."""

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
