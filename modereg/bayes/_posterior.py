"""What the results of every Bayesian model share."""

from typing import Any

import numpy as np
import pandas as pd

from .._docs import documented
from .._errors import NotAvailableError, import_extra
from .._options import check_choice
from .._typing import Array
from ..base._results import Results, from_fit
from ..base._summary import Cells, Facts, number
from ..inference._intervals import Credible, Wald, equal_tails
from ._description import prior_table
from ._estimation import likelihood_of
from ._fit import BayesFit
from ._specification import BayesSpecification


def arviz_names(names: list[str]) -> list[str]:
    """Make distinct names that xarray accepts: no slash (read as a path) and no dimension name."""
    taken = {"chain", "draw", *names}
    safe = []
    for name in names:
        new = name.replace("/", "\N{DIVISION SLASH}")
        while new in taken and (new != name or name in ("chain", "draw")):
            new += "_"
        taken.add(new)
        safe.append(new)
    return safe


@documented()
class PosteriorResults(Results):
    """The base class of Bayesian results; see also `Results`.

    ``params``, ``bse`` and ``cov_params()`` are the posterior means, standard deviations and
    covariance matrix, and ``conf_int()`` gives equal-tailed credible intervals. ``pvalues`` is
    twice the posterior probability of the less likely sign. A test of one restriction also uses the
    draws, and a joint test uses a normal approximation to the posterior.

    Notes
    -----
    The draws are from::

        p(beta | y) proportional to prior(beta) likelihood(beta).

    References
    ----------
    {thesis}
    Chapter 2.

    Examples
    --------
    >>> from modereg import bayesqr, datasets
    >>> fit = bayesqr("bmi ~ sex", datasets.load_bmi()).fit(0.5)
    >>> figures = fit.plot_trace(), fit.plot_posterior(), fit.plot_pairs()
    """

    _spec: BayesSpecification
    _fit: BayesFit
    _table: Array = from_fit("table")

    def _nonconvergence(self) -> str:
        return (
            "The chains did not converge, or are too short: the largest R-hat is "
            f"{self._fit.rhat.max():.3f} and the smallest effective sample size is "
            f"{self._fit.ess.min():.0f}. The posterior summaries are unreliable. Refit with larger "
            "draws, burn or thin."
        )

    @property
    def _coefficients(self) -> Array:
        """The draws of the parameters, with one row per draw."""
        return self._table[..., : len(self._names)].reshape(-1, len(self._names))

    @property
    def _columns(self) -> list[str]:
        further = likelihood_of(self._spec).further
        columns = [*self._names, *(name + "_" * (name in self._names) for name in further)]
        return columns[: self._table.shape[2]]  # A fixed mass has no column.

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior sample."""
        chains, draws, count = self._table.shape
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(self._table.reshape(-1, count), index, self._columns, copy=True)

    @property
    def rhat(self) -> Any:
        """The rank-normalised split R-hat of each coefficient."""
        return self._by_name(self._fit.rhat)

    @property
    def ess(self) -> Any:
        """The bulk effective sample size of each coefficient."""
        return self._by_name(self._fit.ess)

    @property
    def inclusion_probabilities(self) -> pd.Series:
        """The posterior probability that each term is in the model. Requires ``select=``.

        Examples
        --------
        >>> from modereg import bayesmode, datasets
        >>> model = bayesmode("bmi ~ age + sex", datasets.load_bmi(), "parametric", select=True)
        >>> model.fit(500, 200).inclusion_probabilities.round().to_dict()
        {'sex': 1.0, 'age': 0.0}
        """
        if self._fit.inclusion is None:
            raise NotAvailableError("Inclusion probabilities need a model with select=True.")
        return pd.Series(self._fit.inclusion, name="inclusion")

    @property
    def _inference(self) -> Wald:
        return Credible(self._center, self._cov, self._reference, self._coefficients)

    def conf_int(self, alpha: float = 0.05, *, percentile: bool = False) -> Any:
        """The equal-tailed ``1 - alpha`` credible interval of each coefficient.

        The limits are always percentiles of the draws, so `percentile` has no effect.
        """
        return super().conf_int(alpha)

    def _chosen(self, names: Any) -> dict[str, Array]:
        ordinary = [self._names[j] for j in self._spec.ordinary]
        names = ordinary if names is None else np.ravel(names).tolist()
        names = [check_choice("names", name, self._columns) for name in names]
        return {name: self._table[..., self._columns.index(name)] for name in names}

    def plot_trace(self, names: Any = None, ax: Any = None) -> Any:
        """Draw trace plots of `names`, or of all coefficients, and return the Figure."""
        from ..plots import _posterior

        return _posterior.traces(self._chosen(names), ax)

    def plot_posterior(self, names: Any = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot posterior histograms with means and ``1 - alpha`` intervals; return the Figure."""
        from ..plots import _posterior

        return _posterior.histograms(self._chosen(names), equal_tails(alpha), ax)

    def plot_pairs(self, names: Any = None, ax: Any = None) -> Any:
        """Plot the joint draws of each pair of coefficients, and return the Figure."""
        from ..plots import _posterior

        return _posterior.pairs(self._chosen(names), ax)

    def _facts(self) -> Facts:
        fit = self._fit
        rate = [] if fit.learning_rate is None else [("Learning Rate", number(fit.learning_rate))]
        return [*likelihood_of(self._spec).facts(self._table), ("Prior", fit.prior_label), *rate]

    def _fit_facts(self) -> Facts:
        chains, draws, _ = self._table.shape
        return [("Chains x Draws", f"{chains} x {draws}"), ("Burn-In", str(self._fit.burn))]

    def _coefficient_rows(self, alpha: float, eform: bool = False) -> Cells:
        rows = [["", "mean", "sd", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "R-hat", "ESS"]]
        estimates, errors, intervals = self._table_numbers(alpha, eform)
        values = np.column_stack([estimates, errors, intervals])
        shown = self._number_format(estimates, errors)
        for name, row, rhat, ess in zip(self._names, values, self._fit.rhat, self._fit.ess):
            rows.append([name, *map(shown, row), f"{rhat:.3f}", f"{ess:.0f}"])
        return rows

    def _inclusion_tables(self) -> list[Cells]:
        if self._fit.inclusion is None:
            return []
        select = self._spec.options["select"]
        before = f"{0.5 if select is True else select:.3f}"
        rows = [[name, before, f"{after:.3f}"] for name, after in self._fit.inclusion.items()]
        return [[["Inclusion probability", "prior", "posterior"], *rows]]

    def _more_tables(self) -> list[Cells]:
        fit, tables = self._fit, self._inclusion_tables()
        if fit.prior_moments is not None:
            tables.append(prior_table(fit.spec, fit.prior_label, fit.prior_moments))
        return tables

    def _to_arviz(self, further: dict[str, Any]) -> Any:
        """The draws in ArviZ's form, with any `further` groups."""
        arviz = import_extra("arviz", "arviz")
        posterior = {
            name: self._table[..., j].copy()
            for j, name in enumerate(arviz_names(self._columns))
            if np.ptp(self._table[..., j])
        }
        groups = {"posterior": posterior} | further
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
