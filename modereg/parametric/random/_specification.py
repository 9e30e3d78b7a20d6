"""The specification of a parametric model with a random intercept."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._errors import DataError
from ..._typing import Array
from ...data._table import combined_offset
from .._specification import ParametricSpecification
from ..likelihood._integrated import IntegratedLikelihood, Posterior
from ..likelihood._likelihood import Totals
from ..likelihood._maximum import link_unit

# The numbers of quadrature nodes that a fit tries in turn. Seven is the default of Stata's meglm.
NODES = (7, 15, 31, 63)
_FEWEST_GROUPS = 3


@dataclass(frozen=True, eq=False, repr=False)
class RandomInterceptSpecification(ParametricSpecification, tag="random intercept specification"):
    """The parameters are those of the model without the intercept, and then the log of its sd."""

    nodes: int = NODES[2]  # A fit records the number that it used.

    @property
    def group_name(self) -> str:
        assert self.layout.random is not None
        return self.layout.random.name

    @property
    def codes(self) -> Array:
        """The group of each observation."""
        return self.sample.arrays["groups"][:, 0]

    @property
    def extra_names(self) -> list[str]:
        return [*super().extra_names, f"log_sd:{self.group_name}"]

    @property
    def allows_quantile_mode(self) -> bool:
        return False

    def split(self, params: Array) -> list[Array]:
        return super().split(params[:-1])

    def parameter_designs(self) -> list[tuple[Array, Array]]:
        return [*super().parameter_designs(), (np.ones((self.nobs, 1)), np.eye(1))]

    def check(self) -> None:
        super().check()
        name, sizes, weights = self.group_name, np.bincount(self.codes), self.sample.weights
        if self.truncated:
            raise ValueError(
                "A random intercept cannot be combined with truncation=, because truncation also "
                "selects the groups. Leave out the random intercept, and use cov_type='cluster'."
            )
        if len(sizes) < _FEWEST_GROUPS:
            raise DataError(
                f"A random intercept needs at least {_FEWEST_GROUPS} groups, and {name!r} has "
                f"{len(sizes)}. Enter it as C({name})."
            )
        if sizes.max() == 1:
            raise DataError(
                f"Every group of {name!r} has one observation, so a random intercept cannot be "
                "told from the disturbance. Leave it out."
            )
        if self.is_constant_within(self.sample.endog):
            raise DataError(
                f"The response is constant within every group of {name!r}, so the intercepts "
                "would fit it exactly. Keep one row of each group, and leave out the random "
                "intercept."
            )
        if weights is not None and not self.is_constant_within(weights):
            raise DataError(
                f"With a random intercept, the weights must be constant within each group of "
                f"{name!r}. Give each group one weight, or leave out the random intercept and use "
                "cov_type='cluster'."
            )

    def is_constant_within(self, values: Array) -> bool:
        """Whether the last axis of `values` is the same for all observations of a group."""
        member = np.empty(self.codes.max() + 1, dtype=np.intp)
        member[self.codes] = np.arange(self.nobs)
        return bool(np.allclose(values, values[..., member[self.codes]], rtol=1e-9, atol=0))

    def conditional(self, intercepts: Array | None = None) -> ParametricSpecification:
        """The model without a random intercept, with any known `intercepts` in its offset."""
        sample = self.sample
        arrays = {k: v for k, v in sample.arrays.items() if k not in ("groups", "exposure")}
        known = np.zeros(self.nobs) if intercepts is None else intercepts[self.codes]
        arrays["offset"] = combined_offset(sample.arrays) + known
        plain = ParametricSpecification.of(
            replace(self.layout, random=None),
            replace(sample, arrays=arrays),
            family=self.family,
            link=self.link,
            censored=self.censored,
            bounded=self.bounded,
        )
        return replace(plain, smoothness=self.smoothness)

    def integrated(self, nodes: int) -> tuple[Array, IntegratedLikelihood]:
        """The map from the solver's coordinates to sd and the other parameters; the likelihood."""
        transform, block = self.whitened()
        unit = link_unit(self.likelihood, block.y)
        integral = IntegratedLikelihood(self.likelihood, block, self.codes, unit, nodes)
        return linalg.block_diag(unit, transform), integral

    def evaluate(self, params: Array) -> tuple[Totals, Posterior]:
        """The log-likelihood and its parts at `params`, with derivatives in those parameters."""
        sd = np.exp(params[-1])
        integral = IntegratedLikelihood(self.likelihood, self.block, self.codes, 1.0, self.nodes)
        totals, posterior = integral.evaluate(np.append(sd, params[:-1]))
        jacobian = np.roll(np.eye(len(params)), -1, axis=1)  # It moves sd to the end.
        jacobian[0] *= sd
        gradient, hessian = totals.gradient @ jacobian, jacobian.T @ totals.hessian @ jacobian
        hessian[-1, -1] += gradient[-1]
        return totals._replace(gradient=gradient, hessian=hessian), posterior._replace(
            scores=posterior.scores @ jacobian, rates=posterior.rates @ jacobian
        )

    def shared_out(self, values: Array) -> Array:
        """Weight each group's row of `values`, and divide it equally among its observations."""
        shares = self.block.weigh(1 / np.bincount(self.codes)[self.codes])
        return (values[self.codes].T * shares).T

    def best_effects(self, params: Array) -> list[Array]:
        return [np.append(np.exp(params[-1]) * self.evaluate(params)[1].mean, 0)]
