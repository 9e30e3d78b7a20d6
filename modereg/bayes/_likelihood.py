"""The interface of a Bayesian likelihood. Priors, selection, diagnostics and results are shared."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._errors import Remark
from .._options import track
from .._typing import Array
from ..base._summary import Facts
from ._shrinkage import Normal
from ._specification import BayesSpecification
from .samplers._plan import Draws, Plan

SHRINKAGE = {"select": False, "smooth": False}


class Run(NamedTuple):
    """A sampler that is ready to draw, in the units of the data."""

    stream: Draws
    prior_label: str
    prior_moments: Array  # See `Prior.marginals`.
    normal_prior: Callable[[], Normal]  # For selection and smoothing.
    remarks: Sequence[Remark] = ()
    # From the draws to the posterior's mean and covariance, more precisely than sample moments.
    moments: Callable[[Array], Normal] | None = None
    learning_rate: float | None = None
    test: Any = None  # A specification test that needs no draws.


class BayesLikelihood:
    """One likelihood. Its name in `LIKELIHOODS` is what a specification saves."""

    options: ClassVar[dict[str, Any]] = SHRINKAGE  # With their defaults.
    further: ClassVar[tuple[str, ...]] = ()  # What a draw can hold after the parameters.

    def __init__(self, spec: Any) -> None:
        self.spec: BayesSpecification = spec

    def default_thin(self) -> int:
        """The default number of steps per draw."""
        raise NotImplementedError

    def run(self, plan: Plan, rng: np.random.Generator) -> Run:
        raise NotImplementedError

    def checked(self, means: Array) -> tuple[Any, list[Remark]]:
        """Any specification test at the posterior mean, and the remarks on the fit there."""
        return None, []

    def facts(self, table: Array) -> Facts:
        """The entries of the summary's header that describe the likelihood."""
        return [("Method", self.spec.method)]

    def described_priors(self, priors: list[str], moments: Array) -> list[tuple[str, str]]:
        """Each parameter's prior, and the quantity that the parameter is a coefficient of."""
        return [(prior, f"mode of {self.spec.layout.response}") for prior in priors]


def drawn(stream: Draws, plan: Plan, progress: bool = False) -> Array:
    """The draws, indexed by chain, draw and parameter."""
    steps = track(stream, "Sampling", progress, total=plan.burn + plan.draws)
    return np.stack([draw for draw in steps if draw is not None], axis=1)
