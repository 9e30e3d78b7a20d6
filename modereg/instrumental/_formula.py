"""Build the regressors and instruments from a formula with brackets, or from arrays."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError, listing
from ..data._sample import Sample
from ..formula._design import Design
from ..formula._input import FormulaInput, Layout, indicator_columns, read_input
from ..formula._parsing import parse
from ..formula.terms._syntax import unquoted

Term = tuple[str, ...]
_INSIDE = "Write it inside the brackets, with instruments of its own, as in [d + d:x ~ z + z:x]."


class _Parts(NamedTuple):
    structural: str  # The formula without its instruments.
    exogenous: list[Term]
    endogenous: list[Term]
    instruments: str


def _brackets(formula: str) -> list[tuple[int, int, int]]:
    """The positions of each instrumented term's two brackets, with its tilde between them."""
    masked = unquoted(formula)  # Brackets and tildes inside quotes are part of a name.
    opened = []
    found = []
    for position, character in enumerate(masked):
        if character == "[":
            opened.append(position)
        elif character == "]" and opened:
            start = opened.pop()
            if "~" in masked[start:position] and re.search(r"[~+*:]\s*$", masked[:start]):
                alone = re.search(r"[~+]\s*$", masked[:start])
                if not (alone and re.match(r"\s*([-+|]|$)", masked[position + 1 :])):
                    raise DataError(
                        "The formula interacts the brackets with a term, and such an interaction "
                        f"is itself endogenous. {_INSIDE}"
                    )
                found.append((start, masked.index("~", start), position))
    if not found:
        raise DataError("Write the instruments in brackets, as in 'y ~ x + [d ~ z]'.")
    return found


def _split_formula(formula: Any) -> _Parts:
    """Split ``y ~ x + [d ~ z] | firm`` into its parts. Several brackets share instruments."""
    if not isinstance(formula, str):
        parse(formula)
    structural = rest = formula
    endogenous: list[str] = []
    instruments: list[str] = []
    for start, tilde, end in reversed(_brackets(formula)):
        inside = formula[start + 1 : tilde]
        endogenous.insert(0, inside)
        instruments.insert(0, formula[tilde + 1 : end])
        structural = structural[:start] + inside + structural[end + 1 :]
        rest = f"{rest[:start]} 1 {rest[end + 1 :]}"
    terms = [term for term in parse("+".join(endogenous))[1] if term]
    if not terms:
        raise DataError("The brackets name no endogenous regressor; write them as in [d ~ z].")
    masked = unquoted(rest)
    depth = np.cumsum([(mark in "([{") - (mark in ")]}") for mark in masked])
    bars = [j for j, mark in enumerate(masked) if mark == "|" and not depth[j]]
    exogenous = [term for term in parse(rest[: bars[-1]] if bars else rest)[1] if term]
    for term in terms:
        if set(term) in map(set, exogenous):
            raise DataError(
                f"{':'.join(term)!r} is both endogenous and exogenous in the formula. Write it "
                "either inside or outside the brackets."
            )
    return _Parts(structural, exogenous, terms, "+".join(instruments))


def _check_exogenous(design: Design, parts: _Parts) -> None:
    """Raise DataError if a term outside the brackets is a function of an endogenous regressor."""
    for endogenous in parts.endogenous:
        variables = set(design.variables(endogenous))
        for term in parts.exogenous:
            if variables and term in design.terms and variables <= set(design.variables(term)):
                raise DataError(
                    f"The term {':'.join(term)!r} depends on the endogenous "
                    f"{':'.join(endogenous)!r}. {_INSIDE}"
                )


def _columns(design: Design, terms: list[Term]) -> list[int]:
    spans = (design.slices[":".join(term)] for term in design.terms if set(term) in map(set, terms))
    return [j for span in spans for j in range(span.start, span.stop)]


def from_formula(
    source: FormulaInput, missing: str, options: dict[str, Any]
) -> tuple[Layout, Sample, list[int]]:
    """Read the data from a formula, and find the columns of the endogenous regressors."""
    parts = _split_formula(source.formula)
    excluded = [term for term in parse(parts.instruments)[1] if term]
    if not excluded:
        raise DataError("The brackets name no instrument; write them as in [d ~ z].")
    instruments = parts.instruments
    # An interaction's coding depends on the other terms.
    if any(len(term) > 1 for term in excluded):
        beside = [term for term in parts.exogenous if set(term) not in map(set, excluded)]
        instruments = " + ".join([*map(":".join, beside), instruments])
    inner = replace(source, formula=parts.structural)
    layout, sample = read_input(
        inner, None, missing, options, {"instruments": instruments}, absorb=True
    )
    layout.formula = source.formula
    design = layout.designs["exog"]
    _check_exogenous(design, parts)
    positions = _columns(design, parts.endogenous)
    names = layout.names["exog"]
    if len(positions) == 1:
        names[positions[0]] = names[positions[0]].removesuffix("[T.True]")
    used = _columns(layout.designs.pop("instruments"), excluded)
    sample.arrays["instruments"] = sample.arrays["instruments"][:, used]
    layout.names["instruments"] = [layout.names["instruments"][j] for j in used]
    return layout, sample, positions


def from_arrays(
    endog: Any, exog: Any, endogenous: Any, instruments: Any, missing: str, options: dict[str, Any]
) -> tuple[Layout, Sample, list[int]]:
    """Read the data from arrays. The endogenous regressors become the design's last columns."""
    matrices = {"endogenous": endogenous, "instruments": instruments}
    layout, sample = read_input(endog, exog, missing, options, matrices)
    names = layout.names.pop("endogenous")
    if names == [f"e{j + 1}" for j in range(len(names))]:  # The user gave no names.
        names = ["d"] if len(names) == 1 else [f"d{j + 1}" for j in range(len(names))]
    first = sample.exog.shape[1]
    layout.names["exog"] += names
    sample.arrays["exog"] = np.column_stack([sample.exog, sample.arrays.pop("endogenous")])
    layout.discrete = indicator_columns(sample.exog, layout.names["exog"])
    return layout, sample, list(range(first, first + len(names)))


def check_order(layout: Layout, positions: list[int]) -> None:
    """Check the order condition: at least as many instruments as endogenous regressors."""
    instruments = layout.names["instruments"]
    if len(instruments) < len(positions):
        endogenous = listing(layout.names["exog"][j] for j in positions)
        raise DataError(
            f"Too few instruments: the {len(positions)} endogenous regressors {endogenous} need at "
            f"least as many, and there are only {listing(instruments)}. The model is not "
            "identified; add instruments."
        )
