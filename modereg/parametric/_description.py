"""The summary's description of a parametric model's family, link and censoring."""

from ..base._summary import Facts
from ._specification import ParametricSpecification
from .likelihood._likelihood import link_label


def meaning(spec: ParametricSpecification) -> str:
    """The summary's note on how to interpret a coefficient."""
    mode = f"the mode of {spec.layout.response}"
    if spec.link not in ("log", "identity"):
        return (
            f"A coefficient is the change in the {link_label(spec.link)} of {mode} for a one-unit "
            "increase in the regressor. For marginal effects in the units of the response, use "
            "average_effects()."
        )
    text = f"A one-unit increase in a regressor multiplies {mode} by exp(coef)."
    if spec.link == "identity":
        text = f"A coefficient is the change in {mode} for a one-unit increase in the regressor."
    if spec.is_location_model:
        centre = "median" if spec.family == "logt" else "mean"  # The log-t has no mean.
        text += (
            f" With constant precision, the slopes are the same as for the {centre}. To let them "
            "differ, pass regressors as precision=."
        )
    return text


def family_facts(spec: ParametricSpecification) -> Facts:
    return [("Family", spec.family), ("Link", link_label(spec.link))]


def limit_facts(spec: ParametricSpecification) -> Facts:
    """The summary's entries for truncation, censoring and offsets."""
    sources = spec.layout.sources
    facts = []
    if spec.truncated:
        ends = (sources.get(end, "none") for end in ("lower", "upper"))
        limits = " to ".join("by observation" if end is None else str(end) for end in ends)
        facts.append(("Truncation", limits))
    if spec.rounding:
        facts.append(("Rounded To", f"{spec.rounding:g}"))
    censored = spec.censored - (sum(spec.bounded) if spec.rounding else 0)
    if sources.keys() & {"censored", "event", "until"}:
        label = "Events" if "event" in sources else "Uncensored Observations"
        facts += [(label, str(spec.nobs - censored))] * (censored < spec.nobs)
        facts.append(("Censored Observations", str(censored)))
    if "until" in sources:
        counts = (*spec.bounded, spec.censored - sum(spec.bounded))
        facts.append(("Left, Interval, Right", ", ".join(map(str, counts))))
    for name in ("offset", "exposure"):
        if name in sources:
            facts.append((name.title(), str(sources[name] or "yes")))
    return facts
