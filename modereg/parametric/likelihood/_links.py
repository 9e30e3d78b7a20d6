"""Statsmodels links by name."""

from typing import Any

from statsmodels.genmod.families import links

from ..._options import check_choice

_NAMED = {
    "log": links.Log,
    "identity": links.Identity,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
    "cauchy": links.Cauchy,
    "sqrt": links.Sqrt,
    "inverse": links.InversePower,
    "inverse_power": links.InversePower,
    "inverse_squared": links.InverseSquared,
}


def link_key(link: Any) -> Any:
    """The name of a link if it has one, which is what gets saved, and else the link itself."""
    if isinstance(link, type) and issubclass(link, links.Link):
        link = link()
    if not isinstance(link, links.Link):
        link = _NAMED[check_choice("link", link, _NAMED)]()
    for name, kind in _NAMED.items():
        if type(link) is kind and vars(link) == vars(kind()):
            return name
    # Probit and Cauchy have their own distribution's second derivatives written in.
    if type(link) in (links.Probit, links.Cauchy):
        return links.CDFLink(link.dbn)
    return link


def link_of(key: Any) -> links.Link:
    """The link for a result of `link_key`."""
    return _NAMED[key]() if isinstance(key, str) else key


def link_label(key: Any) -> str:
    """The link's name for a summary."""
    if isinstance(key, str):
        return key
    if type(key) is links.Power:
        return f"power({key.power:g})"
    if type(key) is links.NegativeBinomial:
        return f"NegativeBinomial({key.alpha:g})"
    if type(key) is links.CDFLink:
        return f"cdf of {_distribution_label(key.dbn)}"
    return type(key).__name__


def _distribution_label(law: Any) -> str:
    """The name of a SciPy distribution, with its arguments if it is frozen."""
    name = getattr(getattr(law, "dist", law), "name", type(law).__name__)
    arguments = [f"{value}" for value in getattr(law, "args", ())]
    arguments += [f"{key}={value}" for key, value in getattr(law, "kwds", {}).items()]
    return f"{name}({', '.join(arguments)})" if arguments else name
