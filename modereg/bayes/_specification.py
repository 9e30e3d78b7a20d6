"""A Bayesian model's data, method, options and prior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._options import check_choice, check_number
from ..base._model import Model
from ..base._specification import Specification
from ..base._unknown_options import unknown_option
from ..data._sample import Sample, whitener
from ..formula._input import Layout
from ..formula.terms._caller import Scope
from ..parametric._specification import ParametricSpecification

# The options that define a parametric model. They are passed to the model, not to `fit`.
FAMILY_OPTIONS = (
    "family",
    "link",
    "precision",
    "truncation",
    "censored",
    "event",
    "upper",
    "offset",
    "exposure",
    "shape",
    "rounding",
)


def check_select(select: Any) -> bool | float:
    return select if select in (True, False) else check_number("select", select, 0, 1)


def whiten_smooths(layout: Layout, sample: Sample) -> None:
    """Whiten every column of a smooth term, because the samplers run without its penalty."""
    for name, names in layout.names.items():
        if layout.curves(name):
            sample.whiteners[name] = whitener(sample.arrays[name], sample.weights, names)


def check_method_options(
    method: str, options: dict[str, Any], known: Mapping[str, Any]
) -> dict[str, Any]:
    """Check that the options apply to `method`, and return those that are not None.

    `known` holds the likelihood class of each method.
    """
    if options.pop("weights", None) is not None:
        raise ValueError(
            "BayesMode takes no weights, because its likelihoods do not support them. For a "
            "weighted fit, use kernelmode or parametricmode."
        )
    for name, value in options.items():
        if name in FAMILY_OPTIONS:
            raise ValueError(
                f"{name} is an option of the model, with method='parametric'. Pass it to "
                "bayesmode() or BayesMode() with that method, not to fit()."
            )
        if not any(name in kind.options for kind in known.values()):
            raise unknown_option("BayesMode", name, Model)
        if value is not None and name not in known[method].options:
            raise ValueError(f"{name} does not apply to method={method!r}.")
        if name in ("calibrate", "symmetric", "heteroscedastic", "smooth") and value not in (
            None,
            True,
            False,
        ):
            raise ValueError(f"{name} must be True or False; got {value!r}.")
    if options.get("select") is not None:
        options["select"] = check_select(options["select"])
    if isinstance(options.get("mass"), str):
        options["mass"] = check_choice("mass", options["mass"], ["gamma"])
    elif options.get("mass") is not None:
        options["mass"] = check_number("mass", options["mass"])
    if options.get("window_prior") is not None:
        kind = check_choice("window_prior", options["window_prior"], ("uniform", "gamma"))
        options["window_prior"] = kind
    return {name: value for name, value in options.items() if value is not None}


@dataclass(frozen=True, eq=False, repr=False)
class BayesSpecification(Specification, tag="bayes specification"):
    method: str
    options: dict[str, Any]
    scope: Scope  # Holds the prior, which can be a user-defined function.

    @property
    def prior(self) -> Any:
        return self.scope.values()["prior"]


@dataclass(frozen=True, eq=False, repr=False)
class ParametricBayesSpecification(
    BayesSpecification, ParametricSpecification, tag="parametric bayes specification"
):
    """The specification of a parametric likelihood with a prior."""
