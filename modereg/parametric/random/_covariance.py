"""The covariance types of a model whose scores are those of whole groups."""

from ..._errors import DataError
from ...base._covariances import covariance_rule
from ...inference._cov_types import CovarianceRule, Request
from ...inference.sampling._clustered import lie_within
from ...inference.sampling._replicated import Replicated
from ._specification import RandomInterceptSpecification


def group_rule(spec: RandomInterceptSpecification, request: Request) -> CovarianceRule:
    """The rule for `request`, in which the groups take the place of single observations."""
    name, options, groups = request.name, dict(request.cov_kwds or {}), spec.group_name
    if name in ("HAC", "hac-groupsum") or options.keys() & {"block", "time"}:
        raise ValueError(
            f"A random intercept cannot be combined with cov_type={name!r} for time series, "
            f"because its scores belong to whole groups of {groups!r}. The default standard errors "
            "allow for any serial correlation within a group."
        )
    if name in ("HC0", "HC1") and not options:
        request = request._replace(cov_type="cluster")
    if request.name in ("cluster", "bootstrap", "survey") and options.get("groups") is None:
        request = request._replace(cov_kwds=options | {"groups": spec.codes})
    rule = covariance_rule(spec, request)
    sampling = rule.sampling
    is_whole = all(lie_within(spec.codes, way.codes) for way in sampling.clusterings)
    if isinstance(sampling, Replicated):
        is_whole = spec.is_constant_within(sampling.factors)
    if not is_whole:
        raise DataError(
            f"With a random intercept, each group of {groups!r} must lie within one cluster or "
            f"sampling unit of cov_type={name!r}, but some are split. Use clusters that contain "
            "whole groups, or the default standard errors, which are clustered by group."
        )
    return rule
