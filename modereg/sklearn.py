"""Estimators for scikit-learn. Install them with ``pip install "modereg[sklearn]"``.

Each estimator stores the full results, with standard errors and a summary, in ``results_``. As in
scikit-learn's linear models, collinear features do not raise an error: redundant ones get a
coefficient of zero. Sparse input is converted to dense.

In ``results_``, a feature that has the name of a model parameter gets a trailing underscore. A
feature whose range is tiny relative to its level, such as a Unix time, is centred at a round
number, which is shown in its name.
"""

import numbers
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ._docs import documented
from ._errors import ConvergenceWarning, DataError, import_extra, warn
from ._typing import Array
from .base._model import specification_of
from .binary._model import BinaryQR
from .binary._search import SeparationError
from .data._table import check_weights
from .kernel._model import KernelMode
from .modal_quantile._model import QuantileMode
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
    # Names the extra to install, unless scikit-learn is installed but too old.
    import_extra("sklearn", "sklearn")
    raise

__all__ = ["BinaryQuantileClassifier", "ModeRegressor", "QuantileRegressor"]


def _independent(x: Array) -> Array:
    """Return the columns that are not collinear, to six digits, with the preceding columns."""
    lengths = np.linalg.norm(x, axis=0)
    basis = np.zeros((0, len(x)))
    kept = []
    for j in np.flatnonzero(lengths):
        rest = x[:, j] / lengths[j]
        for _ in range(2):  # The second pass removes the rounding error of the first.
            rest = rest - (basis @ rest) @ basis
        if linalg.norm(rest) > 1e-6:
            basis = np.vstack([basis, rest / linalg.norm(rest)])
            kept.append(j)
    return np.array(kept, dtype=int)


def _origins(x: Array) -> Array:
    """Return a round centre for each column whose range is tiny for its level, and 0 otherwise."""
    ranges = np.ptp(x, axis=0)
    # Uncentred, such a column would keep under half of the six digits that distinguish it from a
    # constant.
    far = (ranges > 0) & (ranges < 1e-3 * np.abs(x[0]))
    steps = 10.0 ** np.floor(np.log10(np.where(far, ranges, 1.0)))
    return np.where(far, np.round(x.mean(axis=0) / steps) * steps, 0.0)


def _constant_combination(x: Array, usable: Array) -> Array | None:
    """Return coefficients that combine the `usable` columns into a constant of one, or None.

    A full set of dummy variables is an example.
    """
    if (x[:, 0] == 1).all():
        return np.eye(x.shape[1])[0]
    combination = np.zeros(x.shape[1])
    combination[usable] = np.linalg.lstsq(x[:, usable], np.ones(len(x)), rcond=None)[0]
    return combination if np.allclose(x @ combination, 1, rtol=0, atol=1e-9) else None


def _distinct(names: list[str], intercept: bool) -> list[str]:
    """Append underscores to feature names that clash with the names of model parameters."""
    shapes = (name for family in FAMILIES.values() for name in family.shape_names)
    reserved = {"tau", "sigma", "log_phi", "logit_tau", *shapes, *["Intercept"] * intercept}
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
        """Fit the model. `labels` names every feature, including any omitted from `design`."""
        raise NotImplementedError

    def _usable(self, x: Array, weights: Array | None) -> Array:
        # The R factor of a QR factorisation has the same linear dependencies among its columns.
        return _independent(triangle(x, weights))

    def _fit(self, x: Array, y: Array, weights: Array | None) -> Self:
        first = int(self.fit_intercept)  # The position of the first feature.
        names = ["Intercept"] * first + _distinct(self._features(), self.fit_intercept)
        x = np.column_stack([np.ones((len(x), first)), x])
        origins = _origins(x)
        # Centring leaves the fit unchanged only if the model has a constant.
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
        """Fit the model to `X` and `y`, with optional sampling weights, and return self."""
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=float, y_numeric=True, ensure_min_samples=2
        )
        return self._fit(_dense(X), y, _weights(sample_weight, len(y)))


class ModeRegressor(_Regressor):
    """Mode regression as a scikit-learn estimator.

    Parameters
    ----------
    family : str
        "kernel" for `modereg.KernelMode`, "quantile" for `modereg.QuantileMode`, or a family of
        `modereg.ParametricMode`.
    link : str, optional
        The link function. It does not apply to ``family="kernel"``.
    bandwidth : float or "plugin", optional
        The bandwidth, for ``family="kernel"`` or ``"quantile"``. Only the first takes "plugin".
    fit_intercept : bool
        Whether to add an intercept.

    Attributes
    ----------
    coef_ : ndarray
        The coefficients, on the scale of the linear predictor.
    intercept_ : float
        The intercept, or zero if `fit_intercept` is False.
    results_ : modereg.Results
        The full results, with standard errors and a summary.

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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        family = FAMILIES.get(self.family)
        tags.target_tags.positive_only = family.lower_end == 0 if family else self.link == "log"
        return tags

    def _fit_model(
        self, y: Array, design: pd.DataFrame, weights: Array | None, labels: list[str]
    ) -> Any:
        if self.family == "quantile":
            bandwidth: Any = self.bandwidth
            return QuantileMode(y, design, self.link, weights=weights).fit(bandwidth)
        unused = "link" if self.family == "kernel" else "bandwidth"
        if getattr(self, unused) is not None:
            raise ValueError(f"{unused} does not apply to family={self.family!r}.")
        if self.family == "kernel":
            return KernelMode(y, design, weights=weights).fit(self.bandwidth)
        return ParametricMode(y, design, self.family, self.link, weights=weights).fit()

    def predict(self, X: Any) -> Array:
        """Predict the conditional mode for each row of `X`."""
        linear = self._linear(X)
        return specification_of(self.results_.model).inverse_link(linear[None])[0]


@documented(ModeRegressor)
class QuantileRegressor(_Regressor):
    """Quantile regression as a scikit-learn estimator, solved exactly by `modereg.ZQR`.

    Parameters
    ----------
    tau : float or None
        The quantile level, or None to estimate the most probable quantile.
    fit_intercept : bool
        Whether to add an intercept.
    alpha : float, "cv", "bic" or "aic"
        The adaptive lasso penalty, or the method of choosing it, as in
        `modereg.ZQR.fit_regularized`. The penalty does not depend on the units of the features, so
        it is not comparable with scikit-learn's own ``alpha``.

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

    alpha: float | str = 0  # The default for estimators saved before this option existed.

    def __init__(
        self, tau: float | None = 0.5, fit_intercept: bool = True, alpha: float | str = 0
    ) -> None:
        self.tau = tau
        self.fit_intercept = fit_intercept
        self.alpha = alpha

    def _usable(self, x: Array, weights: Array | None) -> Array:
        # With more regressors than observations, the lasso does the selection itself.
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
        """Predict the conditional quantile for each row of `X`."""
        return self._linear(X)


@documented(ModeRegressor, BinaryQR.fit)
class BinaryQuantileClassifier(ClassifierMixin, _Linear):
    """Binary quantile regression (`modereg.BinaryQR`) as a scikit-learn classifier.

    The classifier predicts ``classes_[1]`` where the probability of that class is at least
    ``1 - tau``. Under perfect separation, every separating hyperplane fits equally well. The
    classifier then issues a ConvergenceWarning, uses the maximum-margin hyperplane, and sets
    ``results_`` to None.

    Parameters
    ----------
    {tau, bandwidth, method}
    normalize : str or int, optional
        The name or position of the feature whose coefficient is fixed to normalise the scale.
    fit_intercept : bool
        Whether to add an intercept.

    Attributes
    ----------
    classes_ : ndarray
        The two class labels.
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
        """Fit the model to `X` and `y`, with optional sampling weights, and return self."""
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
            warn(
                f"{error} The classifier uses the separating hyperplane with the widest margin. "
                "It can predict, but has no standard errors: results_ is None.",
                ConvergenceWarning,
            )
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
        """Return the conditional quantile of the latent response for each row of `X`."""
        return self._linear(X)

    def predict(self, X: Any) -> Array:
        """Predict the class label for each row of `X`."""
        chosen = self.decision_function(X) >= 0
        return self.classes_[chosen.astype(int)]
