"""Estimators for scikit-learn. They need the extra: ``pip install "modereg[sklearn]"``.

Each keeps the whole fit, with its errors and summary, in ``results_``. As in scikit-learn's linear
models, collinear columns are no error: those that add nothing get a coefficient of zero. Sparse
input is made dense. In ``results_``, a feature that is named as a parameter gets a trailing
underscore, and one as far from zero as a Unix time is measured from an origin that its name gives.
"""

import numbers
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ._docs import documented
from ._errors import ConvergenceWarning, DataError, import_extra, warn
from ._typing import Array
from .binary._model import BinaryQR
from .binary._search import SeparationError
from .data._table import check_weights
from .kernel._model import KernelMode
from .numerics._linalg import triangle
from .parametric._model import ParametricMode
from .parametric.families._catalogue import FAMILIES
from .quantile._zqr import ZQR

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.svm import LinearSVC
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError:
    import_extra("sklearn", "sklearn")  # This names the extra, unless scikit-learn is just too old.
    raise

__all__ = ["BinaryQuantileClassifier", "ModeRegressor", "QuantileRegressor"]


def _independent(x: Array) -> Array:
    """The columns that the ones before them do not give to six digits."""
    lengths = np.linalg.norm(x, axis=0)
    basis = np.zeros((0, len(x)))
    kept = []
    for j in np.flatnonzero(lengths):
        rest = x[:, j] / lengths[j]
        for _ in range(2):  # The second pass removes the rounding of the first.
            rest = rest - (basis @ rest) @ basis
        if linalg.norm(rest) > 1e-6:
            basis = np.vstack([basis, rest / linalg.norm(rest)])
            kept.append(j)
    return np.array(kept, dtype=int)


def _origins(x: Array) -> Array:
    """A round origin for each column that varies too little for its size, and else zero."""
    spreads = np.ptp(x, axis=0)
    # Such a column would keep under half of the six digits that tell it from a constant.
    far = (spreads > 0) & (spreads < 1e-3 * np.abs(x[0]))
    steps = 10.0 ** np.floor(np.log10(np.where(far, spreads, 1.0)))
    return np.where(far, np.round(x.mean(axis=0) / steps) * steps, 0.0)


def _constant_combination(x: Array, usable: Array) -> Array | None:
    """Coefficients with which the `usable` columns add up to one, as a full set of dummies does."""
    if (x[:, 0] == 1).all():
        return np.eye(x.shape[1])[0]
    combination = np.zeros(x.shape[1])
    combination[usable] = np.linalg.lstsq(x[:, usable], np.ones(len(x)), rcond=None)[0]
    return combination if np.allclose(x @ combination, 1, rtol=0, atol=1e-9) else None


def _distinct(names: list[str], intercept: bool) -> list[str]:
    """The features' names, changed where they are those of parameters."""
    shapes = (name for family in FAMILIES.values() for name in family.shape_names)
    reserved = {"tau", "sigma", "log_phi", *shapes, *["Intercept"] * intercept}
    taken = reserved | set(names)
    distinct = []
    for name in names:
        new = name
        while name in reserved and new in taken:
            new += "_"
        taken.add(new)
        distinct.append(new)
    return distinct


def _dense(x: Any) -> Array:
    return x.toarray() if sparse.issparse(x) else x


def _weights(sample_weight: Any, rows: int) -> Array | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise DataError(f"sample_weight has shape {weights.shape}; expected {(rows,)}.")
    check_weights(weights, "sample_weight")
    return weights


class _Linear(BaseEstimator):
    fit_intercept: bool

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _features(self) -> list[str]:
        return list(
            getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        )

    def _fit_model(
        self, y: Array, design: pd.DataFrame, weights: Array | None, labels: list[str]
    ) -> Any:
        """The results. `labels` has each feature's name in `design`, unless it was left out."""
        raise NotImplementedError

    def _usable(self, x: Array, weights: Array | None) -> Array:
        # The triangle of a QR factorisation has the same dependence between its columns.
        return _independent(triangle(x, weights))

    def _fit(self, x: Array, y: Array, weights: Array | None) -> Self:
        first = int(self.fit_intercept)  # The position of the first feature.
        names = ["Intercept"] * first + _distinct(self._features(), self.fit_intercept)
        x = np.column_stack([np.ones((len(x), first)), x])
        origins = _origins(x)
        # Only a model with a constant can take up a new origin.
        constant = _constant_combination(x, origins == 0) if origins.any() else None
        if constant is not None:
            x -= origins
            names = [f"{n} - {o:.15g}" if o else n for n, o in zip(names, origins)]
        kept = self._usable(x, weights)
        design = pd.DataFrame(x[:, kept], columns=[names[j] for j in kept])
        self.results_ = self._fit_model(y, design, weights, names[first:])
        beta = np.zeros(x.shape[1])
        beta[kept] = np.asarray(self.results_.params)[: len(kept)]
        if constant is not None:
            beta -= constant * (beta @ origins)
        self.intercept_ = float(beta[0]) if first else 0.0
        self.coef_ = beta[first:]
        return self

    def _linear(self, X: Any) -> Array:
        check_is_fitted(self)
        x = validate_data(self, X, reset=False, accept_sparse="csr", dtype=float)
        return x @ self.coef_ + self.intercept_


class _Regressor(RegressorMixin, _Linear):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of `X` and `y`, with optional sampling weights. Returns the estimator."""
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=float, y_numeric=True, ensure_min_samples=2
        )
        return self._fit(_dense(X), y, _weights(sample_weight, len(y)))


class ModeRegressor(_Regressor):
    """Mode regression, with a kernel or in a family.

    Parameters
    ----------
    family : str
        "kernel" for `modereg.KernelMode`, or a family of `modereg.ParametricMode`.
    link : str, optional
        The link of a family.
    bandwidth : float or "plugin", optional
        That of the kernel.
    fit_intercept : bool
        Whether to add an intercept.

    Attributes
    ----------
    coef_ : ndarray
        The coefficients, on the scale of any link.
    intercept_ : float
        The intercept, or zero.
    results_ : modereg.Results
        The whole fit.

    Examples
    --------
    >>> from modereg import datasets
    >>> from modereg.sklearn import ModeRegressor
    >>> bmi = datasets.load_bmi()
    >>> ModeRegressor("gamma").fit(bmi[["age"]], bmi["bmi"]).predict(bmi[["age"]][:1]).round()
    array([28.])
    """

    def __init__(
        self,
        family: str = "kernel",
        link: Any = None,
        bandwidth: float | str | None = None,
        fit_intercept: bool = True,
    ) -> None:
        self.family = family
        self.link = link
        self.bandwidth = bandwidth
        self.fit_intercept = fit_intercept

    def _fit_model(
        self, y: Array, design: pd.DataFrame, weights: Array | None, labels: list[str]
    ) -> Any:
        unused = "link" if self.family == "kernel" else "bandwidth"
        if getattr(self, unused) is not None:
            raise ValueError(f"{unused} does not apply to family={self.family!r}.")
        if self.family == "kernel":
            return KernelMode(y, design, weights=weights).fit(self.bandwidth)
        return ParametricMode(y, design, self.family, self.link, weights=weights).fit()

    def predict(self, X: Any) -> Array:
        """The mode of each row."""
        linear = self._linear(X)
        model = self.results_.model
        return model.link.inverse(linear) if isinstance(model, ParametricMode) else linear


@documented(ModeRegressor)
class QuantileRegressor(_Regressor):
    """Exact quantile regression, by `modereg.ZQR`.

    Parameters
    ----------
    tau : float or None
        The quantile, or None for the most probable one.
    fit_intercept : bool
        Whether to add an intercept.
    alpha : float, "cv", "bic" or "aic"
        The penalty of the adaptive lasso, as in `modereg.ZQR.fit_regularized`, or how to choose it.
        It is free of the features' units, so it is not scikit-learn's own ``alpha``.

    Attributes
    ----------
    {coef_, intercept_, results_}

    Examples
    --------
    >>> from modereg import datasets
    >>> from modereg.sklearn import QuantileRegressor
    >>> bmi = datasets.load_bmi()
    >>> QuantileRegressor(0.9).fit(bmi[["age"]], bmi["bmi"]).results_.tau
    0.9
    """

    alpha: float | str = 0  # That of an estimator which was saved before it had one.

    def __init__(
        self, tau: float | None = 0.5, fit_intercept: bool = True, alpha: float | str = 0
    ) -> None:
        self.tau = tau
        self.fit_intercept = fit_intercept
        self.alpha = alpha

    def _usable(self, x: Array, weights: Array | None) -> Array:
        # The lasso itself chooses among more columns than rows.
        wide = self.alpha != 0 and x.shape[1] + 1 >= np.count_nonzero(
            np.ones(len(x)) if weights is None else weights
        )
        return np.arange(x.shape[1]) if wide else super()._usable(x, weights)

    def _fit_model(
        self, y: Array, design: pd.DataFrame, weights: Array | None, labels: list[str]
    ) -> Any:
        model = ZQR(y, design, weights=weights)
        if self.alpha == 0 or design.shape[1] == self.fit_intercept:
            return model.fit(self.tau)
        return model.fit_regularized(self.alpha, tau=self.tau)  # type: ignore[arg-type]

    def predict(self, X: Any) -> Array:
        """The quantile of each row."""
        return self._linear(X)


@documented(ModeRegressor, BinaryQR.fit)
class BinaryQuantileClassifier(ClassifierMixin, _Linear):
    """Binary quantile regression, by `modereg.BinaryQR`.

    It predicts the second of ``classes_`` where that has a probability of at least ``1 - tau``.
    If the classes are separable, every separating boundary fits perfectly. It then warns, takes the
    one with the widest margin, and has no ``results_``.

    Parameters
    ----------
    {tau, bandwidth, method}
    normalize : str or int, optional
        The name or position of the feature whose coefficient is fixed.
    fit_intercept : bool
        Whether to add an intercept.

    Attributes
    ----------
    classes_ : ndarray
        The two labels.
    {coef_, intercept_, results_}

    Examples
    --------
    >>> from modereg import datasets
    >>> from modereg.sklearn import BinaryQuantileClassifier
    >>> trips = datasets.load_mode_choice()
    >>> X, y = trips[["cars", "dcost"]], trips["auto"]
    >>> round(BinaryQuantileClassifier().fit(X, y).score(X, y), 1)
    0.9
    """

    def __init__(
        self,
        tau: float = 0.5,
        bandwidth: float | None = None,
        method: str = "slaws",
        normalize: str | int | None = None,
        fit_intercept: bool = True,
    ) -> None:
        self.tau = tau
        self.bandwidth = bandwidth
        self.method = method
        self.normalize = normalize
        self.fit_intercept = fit_intercept

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of `X` and `y`, with optional sampling weights. Returns the estimator."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float, ensure_min_samples=2)
        check_classification_targets(y)
        if type_of_target(y) != "binary":
            raise DataError(
                f"Only binary classification is supported. The target is {type_of_target(y)}."
            )
        self.classes_, codes = np.unique(y, return_inverse=True)
        X = _dense(X)
        weights = _weights(sample_weight, len(y))
        try:
            return self._fit(X, codes, weights)
        except SeparationError as error:
            warn(f"{error} The widest margin is used, and results_ is None.", ConvergenceWarning)
        used = slice(None) if weights is None else weights > 0
        center = X[used].mean(axis=0) * self.fit_intercept
        scale = np.where(np.ptp(X[used], axis=0) > 0, X[used].std(axis=0), 1.0)
        machine = LinearSVC(C=1e6, dual=False, fit_intercept=self.fit_intercept)
        machine.fit((X[used] - center) / scale, codes[used])
        self.results_ = None
        self.coef_ = machine.coef_[0] / scale
        self.intercept_ = float(np.ravel(machine.intercept_)[0] - self.coef_ @ center)
        return self

    def _fit_model(
        self, y: Array, design: pd.DataFrame, weights: Array | None, labels: list[str]
    ) -> Any:
        normalize = self.normalize
        if isinstance(normalize, int | np.integer):
            normalize = labels[normalize]
        else:
            normalize = dict(zip(self._features(), labels)).get(normalize or "", normalize)
        model = BinaryQR(y, design, normalize, weights=weights)
        return model.fit(self.tau, self.bandwidth, self.method)

    def decision_function(self, X: Any) -> Array:
        """The latent quantile of each row."""
        return self._linear(X)

    def predict(self, X: Any) -> Array:
        """The label of each row."""
        chosen = self.decision_function(X) >= 0
        return self.classes_[chosen.astype(int)]
