"""What a summary says of a parametric model's family, link and censoring."""

from ..base._summary import Facts
from ._specification import ParametricSpecification
from .likelihood._likelihood import link_label


def meaning(spec: ParametricSpecification) -> str:
    """What a coefficient means, in a line."""
    mode = f"the mode of {spec.layout.response}"
    if spec.link not in ("log", "identity"):
        return (
            f"A coefficient is the change in the {link_label(spec.link)} of {mode} for a unit "
            "more of its column; average_effects() gives the response's units."
        )
    text = f"A unit more of a column multiplies {mode} by exp(coef)."
    if spec.link == "identity":
        text = f"A coefficient is the change in {mode} for a unit more of its column."
    if spec.constant_law and spec.link == spec.likelihood.family.link:
        text += (
            " With one precision for all rows, the slopes are also those of the mean; "
            "precision= lets them differ."
        )
    return text


def family_facts(spec: ParametricSpecification) -> Facts:
    return [("Family", spec.family), ("Link", link_label(spec.link))]


def limit_facts(spec: ParametricSpecification) -> Facts:
    """What a summary says of truncation, censoring and offsets."""
    sources = spec.layout.sources
    facts = []
    if spec.truncated:
        ends = (sources.get(end, "none") for end in ("lower", "upper"))
        limits = " to ".join("by row" if end is None else str(end) for end in ends)
        facts.append(("Truncation", limits))
    if sources.keys() & {"censored", "event", "until"}:
        label = "Events" if "event" in sources else "Observed Rows"
        facts.append((label, str(spec.nobs - spec.censored)))
        facts.append(("Censored Rows", str(spec.censored)))
    if "until" in sources:
        counts = (*spec.bounded, spec.censored - sum(spec.bounded))
        facts.append(("Left, Interval, Right", ", ".join(map(str, counts))))
    for name in ("offset", "exposure"):
        if name in sources:
            facts.append((name.title(), str(sources[name] or "yes")))
    return facts
