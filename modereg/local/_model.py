"""The model class of nonparametric modal regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._docs import documented
from .._errors import NotAvailableError, listing
from .._options import check_number
from .._typing import Array
from ..base._covariances import covariance_rule
from ..base._model import Model, from_caller
from ..inference._cov_types import Request
from ..inference._support import small_group_remarks
from ._bandwidth import Bandwidths
from ._estimation import branch_remarks, fit_group, heap_remarks
from ._results import LocalModeResults
from ._specification import LocalSpecification, specify


def _read_bandwidths(bandwidth: Any, spec: LocalSpecification) -> list[Bandwidths | None]:
    """The bandwidths that the user gave for each group."""
    if bandwidth is None:
        return [None] * len(spec.keys)
    if isinstance(bandwidth, pd.DataFrame) and spec.by:
        labels = [key if len(key) > 1 else key[0] for key in spec.keys]
        if absent := [label for label in labels if label not in bandwidth.index]:
            raise ValueError(f"bandwidth has no row for the groups {listing(absent)}.")
        return [_read_bandwidths(bandwidth.loc[label], spec)[0] for label in labels]
    names = [*spec.regressors, spec.layout.response]
    given = bandwidth
    if isinstance(bandwidth, Mapping | pd.Series):
        given = [bandwidth[name] for name in names] if set(bandwidth.keys()) == set(names) else None
    if np.shape(given) != (len(names),):
        raise ValueError(
            f"bandwidth must have a number for each of {listing(names)}, in that order or by "
            f"name; got {bandwidth!r}."
        )
    *regressors, response = (check_number("bandwidth", value) for value in given)
    return [Bandwidths(np.array(regressors), response)] * len(spec.keys)


@documented()
class LocalMode(Model, tag="LocalMode"):
    """Nonparametric modal regression: every mode of the response, as a curve in the regressors.

    Parameters
    ----------
    {endog}
    exog : array_like
        One or two continuous regressors. A column of ones is ignored.
    by : array_like, optional
        The group of each observation. Each group is fitted separately. With a formula, it can also
        be a column name or a list of column names.
    {weights, missing}

    Notes
    -----
    With a Gaussian kernel K, the modes at x are the local maxima over (a, c) of::

        sum_i w_i K((x_i - x) / h) K((y_i - a - c'(x_i - x)) / b),

    where a is the mode and c its slope. A second mode is reported only if the estimated
    conditional density has a statistically significant valley between the two. Confidence
    intervals are corrected for smoothing bias.

    References
    ----------
    Chen, Y.-C., Genovese, C. R., Tibshirani, R. J. and Wasserman, L. (2016). Nonparametric modal
    regression. Annals of Statistics 44, 489-514.

    Einbeck, J. and Tutz, G. (2006). Modelling beyond regression functions. Applied Statistics 55,
    461-475.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import LocalMode
    >>> x, side, noise = np.random.default_rng(0).normal(size=(3, 2000))
    >>> fit = LocalMode(x**2 + 8 * (side > 0) + noise, x).fit()
    >>> fit.modes([[1.0]])["mode"].round().tolist()
    [1.0, 9.0]
    """

    _spec: LocalSpecification

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        by: Any = None,
        *,
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        self._adopt(specify(endog, exog, by, weights, missing))

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Not available: the model has no parameters. Use the ``predict`` of its results."""
        raise NotAvailableError("localmode has no parameters. Use fit().predict().")

    def fit(
        self,
        bandwidth: Any = None,
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> LocalModeResults:
        """Estimate the modes, their confidence intervals and their branches.

        Parameters
        ----------
        bandwidth : sequence or dict, optional
            The standard deviations of the kernels: one for each regressor and then one for the
            response, in the variables' units. By default they are chosen by cross-validation,
            separately in each group. Where observations are sparse, the regressors' bandwidths
            are widened until about 20 observations are nearby.
        cov_type : {"HC0", "HC1", "cluster", "HAC", "hac-groupsum", "survey"}
            The dependence between observations: none ("HC0" and "HC1"), clusters, serial
            correlation in a series or a panel, or a survey design. It affects the intervals and the
            tests of the modes.
        cov_kwds : dict, optional
            The options of `cov_type`, as in the other models.

        Returns
        -------
        LocalModeResults

        Examples
        --------
        >>> from modereg import datasets, localmode
        >>> fit = localmode("waist ~ bmi", datasets.load_bmi()).fit(bandwidth=[2, 4])
        >>> fit.bandwidth.to_dict()
        {'bmi': 2.0, 'waist': 4.0}
        """
        spec = self._spec
        request = Request(cov_type, cov_kwds)
        if request.usual_rule.resamples or request.usual_rule.model_based:
            raise ValueError(
                f"cov_type={request.name!r} is not available for localmode. Use 'HC0', 'cluster', "
                "'HAC', 'hac-groupsum' or 'survey'."
            )
        given = _read_bandwidths(bandwidth, spec)
        rule = replace(covariance_rule(spec, request), doubts=())  # They concern coefficients.
        covariance = rule.describe(np.empty((0, 0)), 1)
        surfaces, remarks = [], list(covariance.remarks)
        for key, group, own in zip(spec.keys, spec.groups(), given):
            surfaces.append(fit_group(group, own, rule.sampling))
            where = f" with {spec.label(key)}" if key else ""
            remarks += small_group_remarks(
                rule.sampling, group.rows, group.weights, where.strip() or "in the sample"
            )
            remarks += heap_remarks(group, spec.layout.response, where)
            remarks += branch_remarks(surfaces[-1], where)
        return LocalModeResults(self, surfaces, covariance, bandwidth is None, remarks)


@documented(LocalMode)
def localmode(formula: str, data: Any, by: Any = None, **options: Any) -> LocalMode:
    """Nonparametric modal regression from a formula, for curved modes and for several modes.

    Parameters
    ----------
    formula : str
        The response and one or two continuous regressors, such as ``"y ~ x"`` or
        ``"y ~ x + np.log(z)"``. Rows with a missing value are dropped.
    {data, by, subset, weights}

    Returns
    -------
    LocalMode

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import datasets, localmode
    >>> fit = localmode("waist ~ bmi", datasets.load_bmi(), by="sex").fit()
    >>> fit.predict({"bmi": [25, 25], "sex": ["female", "male"]}).round().tolist()
    [87.0, 93.0]
    """
    return from_caller(LocalMode, formula, data, by=by, **options)
