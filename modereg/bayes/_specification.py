"""A Bayesian model's data, method, options and prior."""

from dataclasses import dataclass
from typing import Any

from .._options import check_choice, check_number
from ..base._model import Model
from ..base._specification import Specification
from ..base._unknown_options import unknown_option
from ..formula.terms._caller import Scope
from ..parametric._specification import ParametricSpecification
from ._components import MASS

_SHRINKAGE = {"select": False, "smooth": False}
# The options of each method, with their defaults.
METHOD_OPTIONS: dict[str, dict[str, Any]] = {
    "window": {"window": "silverman", "window_prior": None, "calibrate": True, **_SHRINKAGE},
    "empirical": {"window": "wide", "window_prior": None, "calibrate": True, **_SHRINKAGE},
    "dirichlet": {"symmetric": False, "heteroscedastic": True, "mass": MASS, **_SHRINKAGE},
    "parametric": _SHRINKAGE,
}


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


def check_method_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """Check that the options apply to `method`, and return those that are not None."""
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
        if not any(name in known for known in METHOD_OPTIONS.values()):
            raise unknown_option("BayesMode", name, Model)
        if value is not None and name not in METHOD_OPTIONS[method]:
            raise ValueError(f"{name} does not apply to method={method!r}.")
        if name in ("calibrate", "symmetric", "heteroscedastic", "smooth") and value not in (
            None,
            True,
            False,
        ):
            raise ValueError(f"{name} must be True or False; got {value!r}.")
    if options.get("select") not in (None, True, False):
        options["select"] = check_number("select", options["select"], 0, 1)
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
