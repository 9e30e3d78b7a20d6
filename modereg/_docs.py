"""Docstring text that several models share, so that ``help`` lists every option in full.

In a docstring, `documented` replaces a line such as ``{weights, missing}`` by those entries.
"""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

_SHARED = """
formula : str
    Such as ``"y ~ x + C(g)"``, in patsy's syntax. Rows that miss a variable are dropped.
data : DataFrame or dict
    A pandas or polars frame, or a dict of columns. It is never changed. An option with a value
    for each row can be the name of one of its columns.
subset : str or array_like, optional
    The observations to use: a condition such as ``"age > 50"``, a boolean mask, or index labels.
endog : array_like
    The response.
exog : array_like
    The regressors. No intercept is added.
weights : array_like, optional
    Sampling weights: rescaling them changes nothing. Rows of weight zero are dropped.
missing : {"raise", "drop"}
    What to do with rows that have a missing value.
family : str
    The conditional distribution.

    - Positive responses: "lognormal", "gamma", "weibull", "invgauss", "loglogistic",
      "birnbaum_saunders", "logt", "gengamma", "gamma_mixture" and "flexible".
    - Between 0 and 1: "beta".
    - Any real response: "twopiece_t" and "gumbel_mixture".
link : str or statsmodels link, optional
    The link of the mode. By default it is "log" for a positive response, "logit" for one between
    0 and 1, and else "identity".
precision : str or array_like
    The regressors of log phi, with an intercept: a right-hand side such as ``"age + sex"``, or
    without a formula a matrix.
shape : str or array_like
    Likewise, the regressors of the first shape parameter, in a family that has one.
truncation : (lower, upper), optional
    A row is in the data only if its response lies between these. Each end is None, a number, or
    a value for each row.
censored : array_like, optional
    True or 1 where the response is only known to exceed its value.
event : array_like, optional
    True or 1 where the response is observed, as in R and Stata: the opposite of `censored`.
upper : array_like, optional
    The response lies between its own value and this. Equal values are exact, and infinity is no
    upper end. For left censoring the response is 0, or minus infinity on the real line.
offset : array_like, optional
    A known part of the linear predictor.
exposure : array_like, optional
    Its log is added to the linear predictor. It needs the log link.
cov_type : {"HC0", "HC1", "cluster", "HAC", "bootstrap", "nonrobust"}
    The covariance: a sandwich for independent rows, the same times ``n / (n - k)``, one for
    clusters or for serial dependence, or the bootstrap. "nonrobust" is only for a model with a
    likelihood.
cov_kwds : dict, optional
    For "cluster": ``groups`` (one column or two), ``use_correction`` and ``df_correction``. For
    "HAC": ``maxlags``, ``kernel`` and ``use_correction``. For "bootstrap": ``nrep`` (200),
    ``groups`` and ``seed``.
use_t : bool, optional
    Whether tests use Student's t and the F distribution, in place of the normal and chi-squared.
    By default they do if the standard errors are clustered, with degrees of freedom that follow the
    effective number of clusters. True gives t tests the number of clusters less one, as in Stata.
seed : int or Generator, optional
    The seed of any bootstrap, folds or other draws. Without one, the result still repeats.
progress : bool
    Whether long work shows a progress bar.
jackknife : bool
    With absorbed effects: whether to correct the estimates by the split-panel jackknife. It
    halves each level of the largest factor in the order of its rows, so sort them by time. The
    plain estimates are then ``params_uncorrected``.
alpha : "cv", "bic", "aic" or float
    The penalty, or how to choose it.
rule : {"min", "1se"}
    With "cv": the least held-out loss, or the largest penalty within one standard error of it.
    "1se" finds the true model much more often.
folds : int
    The number of folds. They hold whole clusters if `cov_kwds` has ``groups``.
new_exog : DataFrame, dict or array_like, optional
    New data; by default, the rows of the fit. A row with a missing value gives NaN.
transform : bool
    Whether to apply the formula. If false, the new data are a design matrix.
new_offset : array_like, optional
    That of the new rows. If the model's was a column, that column is the default.
new_exposure : array_like, optional
    Likewise.
new_precision : array_like, optional
    The new rows of the precision's matrix, for a model built from arrays.
new_shape : array_like, optional
    Those of the shape's matrix.
new_new : DataFrame, dict or array_like, optional
    New data; by default, the rows of the fit. A row with a missing value gives NaN.
new_coverage : float
    The chance that the interval holds a new response.
shortest : bool
    Whether to give the shortest such interval, and not that with equal tails.
curves_by : str or array_like, optional
    Draw a pair of curves for each value of this column.
ax : matplotlib Axes, optional
    The axes to draw on; by default those of a new figure.
"""
_REFERENCES = {
    "thesis": "Aristodemou, K. (2014). New Regression Methods for Measures of Central Tendency.\n"
    "PhD thesis, Brunel University.",
    "binary_paper": "Aristodemou, K. and Yu, K. Binary Quantile Regression and Variable\n"
    "Selection: A New Approach. Manuscript, Brunel University.",
    "zqr_paper": "Bera, A. K., Galvao, A. F., Montes-Rojas, G. and Park, S. Y. (2010). Which\n"
    "Quantile Is the Most Informative? Discussion paper 10/08, City University London.",
}
_SECTION = r"(?ms)^(\w+)\n-+\n.*?(?=\n\n\w[\w ]*\n-+\n|\Z)"
_ENTRY = r"(?m)^(\w[\w, ]*?) : .*(?:\n\n?    .*)*"


def _parts(doc: str) -> dict[str, str]:
    """A docstring's sections and parameters by name. ``new_x`` is an entry for ``x``."""
    parts = {found[1]: found[0] for found in re.finditer(_SECTION, doc)}
    for found in re.finditer(_ENTRY, doc):
        parts.setdefault(found[1], found[0].removeprefix("new_").removeprefix("curves_"))
    return parts


def documented(*sources: Any) -> Callable[[T], T]:
    """A decorator that fills in a docstring from those of `sources`, or else the shared text."""
    parts = _REFERENCES | _parts(_SHARED)
    for source in sources:
        parts |= _parts(inspect.getdoc(source) or "")

    def filled(line: re.Match[str]) -> str:
        return textwrap.indent("\n".join(parts[name] for name in line[2].split(", ")), line[1])

    def decorate(target: T) -> T:
        if target.__doc__:  # Python's -OO removes them.
            target.__doc__ = re.sub(r"(?m)^( *)\{([\w, ]+)\}$", filled, target.__doc__)
        return target

    return decorate
