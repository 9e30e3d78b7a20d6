"""The base of every model: its data, its formula interface and its saved form."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModel

from ._checks import check_rows, whitener
from ._covariance import CovarianceRule
from ._errors import DataError, FitError, NotAvailableError, listing
from ._formulas import FormulaInput
from ._input import read_matrix
from ._sample import Layout, Sample
from ._saving import Saveable
from ._table import Table
from ._typing import Array, Seed


class Model(Saveable, LikelihoodModel):
    """A statsmodels model whose data were read and checked by `read_input`."""

    _has_likelihood: ClassVar[bool] = False
    endog: Any

    def _adopt(
        self, layout: Layout, sample: Sample | None, extra_names: Sequence[str] = (), rows: int = 0
    ) -> None:
        """Take on checked data. `extra_names` are the parameters after the coefficients.

        Data that are not in memory have no sample, only their number of `rows`.
        """
        self._layout = layout
        self._stored = sample
        self.nobs = rows if sample is None else len(sample.endog)
        self._name_parameters([*layout.names["exog"], *extra_names])
        check_rows(self.nobs, self.nparams)

    def _name_parameters(self, names: list[str]) -> None:
        repeated = sorted({name for name in names if names.count(name) > 1})
        if repeated:
            raise DataError(f"Two parameters would be named {listing(repeated)}; rename a column.")
        self._param_names = names
        self._attach()

    def _attach(self) -> None:
        """Set the attributes that statsmodels and its table makers expect."""
        layout, sample = self._layout, self._stored
        arrays = (np.zeros(2), None) if sample is None else (sample.endog, sample.exog)
        before = set(vars(self)) - set(getattr(self, "_attached", ()))
        # hasconst=False skips a second search for the intercept.
        LikelihoodModel.__init__(self, *arrays, hasconst=False)
        if sample is None:
            self.endog = self.data.endog = self.data.orig_endog = None
        self.k_constant = self.data.k_constant = int(layout.has_constant)
        self.data.const_idx = layout.constant
        self.data.ynames, self.data.xnames = layout.response, list(self._param_names)
        self.nparams = len(self._param_names)
        self.k_extra = self.nparams - self._k_exog
        self.df_model = self._k_exog - self.k_constant
        self.df_resid = self.nobs - self.nparams
        self._attached = [*(set(vars(self)) - before), "_attached"]

    def _saved_attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._attached}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._attach()

    def _variant(self, **attributes: Any) -> Self:
        """A copy for one result to own. It shares the arrays, which are never written to."""
        twin = copy.copy(self)
        twin.__dict__.update(attributes)
        twin._attach()
        return twin

    def _restricted(self, columns: list[int]) -> Self:
        """The model with only some columns of the design. It cannot apply the formula."""
        layout, sample = self._layout, self._sample
        names = [layout.names["exog"][j] for j in columns]
        if not names:
            raise FitError("The penalty drops every coefficient; add an intercept or lower alpha.")
        exog = sample.exog[:, columns]
        constant = columns.index(layout.constant) if layout.constant in columns else None
        whiteners = sample.whiteners | {"exog": whitener(exog, sample.weights, names)}
        return self._variant(
            _layout=replace(layout, names=layout.names | {"exog": names}, constant=constant),
            _stored=replace(sample, arrays=sample.arrays | {"exog": exog}, whiteners=whiteners),
            _param_names=names + self._param_names[self._k_exog :],
        )

    def _without_data(self) -> Self:
        return self._variant(_stored=None)

    @property
    def _sample(self) -> Sample:
        if self._stored is None:
            raise DataError(self._why_no_rows())
        return self._stored

    def _why_no_rows(self) -> str:
        return "This needs the rows of the fit, which remove_data() has removed."

    @property
    def _k_exog(self) -> int:
        return len(self._layout.names["exog"])

    @property
    def formula(self) -> str:
        """The formula that the model was built from."""
        if self._layout.formula is None:
            raise NotAvailableError("This model was built from arrays, not from a formula.")
        return self._layout.formula

    @property
    def weights(self) -> Array | None:
        """The sampling weights of the rows used, scaled to mean one, or None."""
        return self._sample.weights

    def initialize(self) -> None:
        """Do nothing: the constructor has checked the rank and set the degrees of freedom."""

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, eval_env: Any = 0, **options: Any
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            A patsy formula. Rows with a missing value in any variable used are dropped.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is never changed.
        subset : array_like, optional
            A boolean mask or index labels of the rows to use.
        eval_env : int or patsy.EvalEnvironment
            Where to look for names that are not columns: 0 is the caller, 1 its caller.
        **options
            The options of the class. Per-row options may be column names.

        Returns
        -------
        Model

        Examples
        --------
        >>> from modereg import GammaMode, datasets
        >>> GammaMode.from_formula("bmi ~ age", datasets.load_bmi()).exog_names
        ['Intercept', 'age', 'log_phi']
        """
        if isinstance(eval_env, int) and eval_env < 0:
            eval_env = EvalEnvironment([{}])
        namespace = EvalEnvironment.capture(eval_env, reference=1).namespace
        source = FormulaInput(formula, data, namespace, subset)
        return cls(source, None, **{"missing": "drop"} | options)

    @classmethod
    def _for_caller(cls, formula: str, data: Any, **options: Any) -> Self:
        """`from_formula` on behalf of a lower-case function, with its caller's names."""
        env = options.pop("eval_env", 0)
        env = env + 2 if isinstance(env, int) and env >= 0 else env
        return cls.from_formula(formula, data, eval_env=env, **options)

    def _rule(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, seed: Seed, progress: bool
    ) -> CovarianceRule:
        sample = self._sample
        return CovarianceRule(cov_type, cov_kwds, sample, self._has_likelihood, seed, progress)

    def _vector(self, params: Any, what: str = "params") -> Array:
        """`params` as a float vector in the model's order."""
        if isinstance(params, pd.Series) and set(params.index) == set(self._param_names):
            params = params[self._param_names]
        vector = np.asarray(params, dtype=float)
        if vector.shape != (self.nparams,):
            raise ValueError(
                f"{what} must have {self.nparams} values, for {listing(self._param_names, 20)}; "
                f"got shape {vector.shape}."
            )
        return vector

    def _new_matrix(
        self, data: Any, transform: bool = True, name: str = "exog"
    ) -> tuple[Array, pd.Index | None]:
        """One of the model's matrices for new data, or for the fit's rows, and row labels."""
        layout = self._layout
        if data is None:
            return self._sample.arrays[name], self._sample.row_labels
        names = layout.names[name]
        if layout.formula is not None and transform:
            table = new_table(data)
            return layout.designs[name].new_matrix(table), table.index
        if isinstance(data, pd.Series) and len(names) > 1:
            data = data.to_frame().T
        matrix, given = read_matrix(data, name, None)
        if np.ndim(data) == 1 and len(names) > 1:
            matrix = matrix.T
        if given is not None and set(names) <= set(given):
            matrix = matrix[:, [given.index(column) for column in names]]
        elif matrix.shape[1] != len(names) or set(given or ()) & set(names) - {"const"}:
            raise DataError(f"The new {name} must have the columns {listing(names, 20)}.")
        return matrix, data.index if isinstance(data, pd.Series | pd.DataFrame) else None

    def predict(self, params: Any, exog: Any = None) -> Array:
        """The mode or quantile at `params`, for the rows of a design matrix or of the fit."""
        matrix = self._new_matrix(exog, transform=False)[0]
        return self._response(matrix @ np.asarray(params, dtype=float)[: self._k_exog])

    def _response(self, linear: Array) -> Array:
        """The predicted quantity for a linear predictor."""
        return linear

    def _response_slope(self, linear: Array) -> Array:
        """The derivative of `_response`."""
        return np.ones_like(linear)

    def _no_likelihood(self) -> NotAvailableError:
        return NotAvailableError(f"{type(self).__name__} does not maximise a likelihood.")

    def loglike(self, params: Any) -> float:
        """The log-likelihood, where the model has one."""
        raise self._no_likelihood()

    def score(self, params: Any) -> Array:
        """The gradient of the log-likelihood, where the model has one."""
        raise self._no_likelihood()

    def hessian(self, params: Any) -> Array:
        """The Hessian of the log-likelihood, where the model has one."""
        raise self._no_likelihood()

    def information(self, params: Any) -> Array:
        """The observed information: minus the Hessian of the log-likelihood."""
        return -self.hessian(params)


class ModelWithLikelihood(Model, GenericLikelihoodModel):
    """A model that maximises a likelihood. Sampling weights count with mean one."""

    _has_likelihood = True

    def hessian_factor(self, params: Any, scale: Any = None, observed: bool = True) -> Array:
        """Not available: the Hessian is not a weighted cross product of `exog` alone."""
        raise NotAvailableError("This model has no single Hessian factor; use hessian().")

    def expandparams(self, params: Any) -> Array:
        """Not available: the model has no mask of fixed parameters."""
        raise NotAvailableError("This model has no mask of fixed parameters.")

    reduceparams = expandparams

    def nloglikeobs(self, params: Any) -> Array:
        """Minus the log-likelihood of each row."""
        return -self.loglikeobs(params)


def new_table(data: Any) -> Table:
    """New data for a formula. A Series is one column if it is named by text, else one row."""
    if isinstance(data, pd.Series):
        is_row = all(isinstance(label, str) for label in data.index)
        data = data.to_frame().T if is_row else data.to_frame()
    return Table(data)
