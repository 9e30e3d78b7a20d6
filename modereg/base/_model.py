"""The base class of all models, which wraps a specification in the statsmodels interface."""

import copy
from typing import Any, Self, TypeVar

import numpy as np
from patsy import EvalEnvironment
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModel

from .._errors import NotAvailableError
from .._typing import Array
from ..effects._prediction import Rows, needs_levels, new_matrix
from ..formula._input import FormulaInput
from ..storage._tagged import Tagged
from ._solution import Solution
from ._specification import Specification
from ._unknown_options import METHODS, naming_homes

AnyModel = TypeVar("AnyModel", bound="Model")


class _Heading(str):
    """The name of the response, which includes the quantile level when printed in a table."""

    printed = ""

    def __str__(self) -> str:
        return self.printed

    def __eq__(self, other: object) -> bool:
        return (
            self.printed == other.printed if isinstance(other, _Heading) else super().__eq__(other)
        )

    __hash__ = str.__hash__


class Model(Tagged, LikelihoodModel):
    """A statsmodels model whose data were read and checked by `read_input`."""

    _spec: Specification
    endog: Any

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("modereg."):  # Do not wrap the methods of a user's subclass.
            for name in vars(cls).keys() & set(METHODS):
                setattr(cls, name, naming_homes(vars(cls)[name], Model))

    def _adopt(self, spec: Specification) -> None:
        """Validate the specification and store it in the model."""
        spec.check()
        self._spec = spec
        self._attach()

    def _attach(self) -> None:
        """Set the attributes that statsmodels and regression-table packages expect."""
        spec = self._spec
        sample = spec.sample if spec.source.in_memory else None
        settings = set(vars(self)) - set(getattr(self, "_attached", ()))
        # Statsmodels requires a response array. hasconst=False skips a second search for the
        # intercept.
        arrays = (np.zeros(2), None) if sample is None else (sample.endog, sample.exog)
        LikelihoodModel.__init__(self, *arrays, hasconst=False)
        if sample is None:
            self.endog = self.data.endog = self.data.orig_endog = None
        self.k_constant = self.data.k_constant = int(spec.layout.has_constant)
        self.data.const_idx = spec.layout.constant
        self.data.ynames = spec.layout.response
        if spec.heading != spec.layout.response:
            self.data.ynames = _Heading(spec.layout.response)
            self.data.ynames.printed = spec.heading
        self.data.xnames = spec.names
        self.nobs = spec.nobs
        self.nparams = len(spec.names)
        self.k_extra = self.nparams - spec.k_exog
        self.df_model = spec.k_exog + spec.k_absorbed - self.k_constant
        self.df_resid = self.nobs - self.nparams - spec.k_absorbed
        # These attributes are derived from the specification, so they are not saved.
        self._attached = [*(set(vars(self)) - settings), "_attached"]

    def _saved_attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._attached}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._attach()

    @property
    def formula(self) -> str:
        """The formula that the model was built from."""
        if self._spec.layout.formula is None:
            raise NotAvailableError("This model was built from arrays, not from a formula.")
        return self._spec.layout.formula

    @property
    def weights(self) -> Array | None:
        """The sampling weights of the estimation sample, scaled to mean one, or None."""
        return self._spec.sample.weights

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
            A pandas or polars data frame, or a dict of columns. It is not modified.
        subset : str or array_like, optional
            The observations to use: a condition such as ``"age > 50"``, a boolean mask, or index
            labels.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names in the formula that are not columns of `data`: 0 is the caller's
            namespace, 1 is the namespace of its caller, and so on.
        **options
            Options passed to the model class. An option that takes one value per observation also
            accepts a column name.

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

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Predict the conditional mode or quantile at the parameter values `params`.

        `exog` is a design matrix; by default, that of the estimation sample. An offset, an exposure
        and fixed effects are included only for the estimation sample.
        """
        spec = self._spec
        params = np.asarray(params, dtype=float)
        if exog is None:
            return np.asarray(Solution.at(spec, params).predict())
        if spec.layout.absorbed:
            raise needs_levels(spec.layout)
        x = new_matrix(spec.layout, exog, transform=False)[0]
        return Solution(spec, params).predictor(Rows(x, np.zeros(len(x))))

    def loglike(self, params: Any) -> float:
        """The log-likelihood, where the model has one."""
        raise no_likelihood(self)

    def score(self, params: Any) -> Array:
        """The gradient of the log-likelihood, where the model has one."""
        raise no_likelihood(self)

    def hessian(self, params: Any) -> Array:
        """The Hessian of the log-likelihood, where the model has one."""
        raise no_likelihood(self)

    def information(self, params: Any) -> Array:
        """The observed information: minus the Hessian of the log-likelihood."""
        return -self.hessian(params)


class ModelWithLikelihood(Model, GenericLikelihoodModel):
    """A model estimated by maximum likelihood. Sampling weights are scaled to mean one."""

    def hessian_factor(self, params: Any, scale: Any = None, observed: bool = True) -> Array:
        """Not available: the Hessian is not a weighted cross product of `exog` alone."""
        raise NotAvailableError("This model has no single Hessian factor; use hessian().")

    def expandparams(self, params: Any) -> Array:
        """Not available: the model has no mask of fixed parameters."""
        raise NotAvailableError("This model has no mask of fixed parameters.")

    reduceparams = expandparams

    def nloglikeobs(self, params: Any) -> Array:
        """The negative log-likelihood of each observation."""
        return -self.loglikeobs(params)


def no_likelihood(model: Model) -> NotAvailableError:
    """Return the exception for a statistic that requires a likelihood."""
    return NotAvailableError(f"{type(model).__name__} does not maximise a likelihood.")


def from_caller(kind: type[AnyModel], formula: str, data: Any, **options: Any) -> AnyModel:
    """Call `from_formula` for a function such as `zqr`, in the namespace of its caller."""
    depth = options.pop("eval_env", 0)
    if isinstance(depth, int) and depth >= 0:
        depth += 2  # Skip the frames of this function and of the formula function.
    return kind.from_formula(formula, data, eval_env=depth, **options)


def from_specification(kind: type[AnyModel], spec: Specification) -> AnyModel:
    """Build a model from a specification whose data have already been read."""
    model = object.__new__(kind)
    model._adopt(spec)
    return model


def with_specification(model: AnyModel, spec: Specification) -> AnyModel:
    """Return a copy of `model` with the specification `spec`, to be stored in one result."""
    twin = copy.copy(model)
    twin._spec = spec
    twin._attach()
    return twin


def specification_of(model: Model) -> Specification:
    """Return a model's specification, for fitting another estimator to the same sample."""
    return model._spec


def with_heading(model: AnyModel) -> AnyModel:
    """Return a copy of `model` whose response is named by its column heading in a table."""
    twin = with_specification(model, model._spec)
    twin.data.ynames = model._spec.heading
    return twin
