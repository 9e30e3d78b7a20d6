"""Convert objects saved in formats 1 to 4 to the current attributes.

No other module handles the attributes of those formats. Pickle restores an object's parts before
the object itself, so a result's specification is already converted when the result is. Current
records are created through their tags, because their classes are in higher layers of the package.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._errors import Remark
from .._saving import FORMAT, register, restore
from ..numerics._effects import Effects
from . import _format1  # noqa: F401  Importing it lets pickle find the modules of format 1.

Attributes = dict[str, Any]


def _record(tag: str, **fields: Any) -> Any:
    record = restore(FORMAT, tag)
    vars(record).update(fields)
    return record


def migrate(tag: str, version: int, attributes: Attributes) -> Attributes:
    """Convert the `attributes` saved in format `version` for the class with this tag."""
    old = dict(attributes)
    if version == 4:
        return _of_format_4(tag, old)
    if version == 1 and tag in _SPECIFICATIONS:
        return _model_of_format_1(tag, old)
    if version == 1 and tag == "factor":
        unlearned: Attributes = {"learned": {}, "categories": {}, "outside": [], "labels": None}
        return old | unlearned | {"crosses_rows": None, "floats_only": True}
    if tag.endswith("specification"):
        return _specification(version, old)
    return _result(version, old) if "_params" in old else old


def _of_format_4(tag: str, old: Attributes) -> Attributes:
    if tag == "replicated sampling":
        old["given_df"] = old.pop("df")
    if tag == "covariance":
        parts = (old.pop(name, None) for name in ("draws", "effect_draws", "drawn"))
        old["refits"] = _refits(old["kind"], *parts)
        sampling = old.get("sampling")
        for way in sampling.ways if sampling and old.get("clusters") else ():
            vars(way)["corrects_df"] = bool(old["options"].get("df_correction", True))
    if "_fit" in old and (df := old["_fit"].covariance.design_df):
        # Every test had the design's degrees of freedom, and the saved result keeps its numbers.
        draws = old["_fit"].covariance.bootstrap_draws
        count = None if draws is None else len(draws)
        old["_degrees"] = _record("covariance degrees", design_df=df, replications=count)
    return old


# Models and specifications.

# For each model: the tag of its specification, and the old attribute name of each extra field.
_PARAMETRIC = {"family": "family", "link": "_link", "censored": "_censored"}
_TYPICAL = {"whole": "_whole", "by": "_by", "windows": "_windows"}
_TYPICAL |= {"coverage": "coverage", "correct": "correct"}
_SPECIFICATIONS = {
    "GammaMode": ("parametric specification", _PARAMETRIC),
    "ParametricMode": ("parametric specification", _PARAMETRIC),
    "TypicalMode": ("typical specification", _PARAMETRIC | _TYPICAL),
    "KernelMode": ("specification", {}),
    "BayesMode": (
        "bayes specification",
        {"method": "method", "options": "_options", "scope": "_scope"},
    ),
    "ZQR": ("zqr specification", {"tau": "_tau"}),
    "IVZQR": ("iv specification", {"tau": "_tau", "position": "_position"}),
    "BinaryQR": ("binary specification", {"normalize": "normalize", "sign": "_sign"}),
}


def _model_of_format_1(tag: str, attributes: Attributes) -> Attributes:
    """Collect a model's separate attributes into its specification."""
    spec_tag, own_fields = _SPECIFICATIONS[tag]
    old_names = {"layout": "_layout", "stored": "_stored", "nobs": "nobs"} | own_fields
    fields = {name: attributes.pop(old, None) for name, old in old_names.items()}
    if "whole" in fields:
        fields["whole"] = vars(fields["whole"])["_spec"]
    del attributes["_param_names"]  # The specification derives them.
    attributes.pop("_partitions", None)
    return attributes | {"_spec": _record(spec_tag, **_specification(1, fields))}


def _specification(version: int, old: Attributes) -> Attributes:
    """Add a data source to an old specification. Any fixed effects are left for `_result`."""
    sample, nobs = old.pop("stored"), old.pop("nobs")
    old.pop("partitions", None)
    if sample is None:
        return old | {"source": _record("source", nobs=nobs)}
    absorbed = old["layout"].absorbed
    if version < 3 and absorbed and len(absorbed.terms) > 1:
        codes = list(sample.arrays["effects"].T)
        absorbed.null_direction = Effects(codes).null_direction(codes)
    return old | {"source": _record("source in memory", nobs=nobs, stored=sample)}


# Covariances.


class OldRule:
    """A covariance type and its options, which current results replace by a sampling structure."""

    kind: str
    options: Attributes
    ways: list[Any]
    lag_weights: Any

    def __setstate__(self, state: Attributes) -> None:
        vars(self).update(state.get("attributes", state))


register("covariance rule", OldRule)


def _sampling(rule: OldRule, nobs: int) -> Any:
    corrects = bool(rule.options.get("use_correction", bool(rule.ways) or rule.kind == "HC1"))
    shared = {"nobs": nobs, "corrects": corrects}
    one_way = shared | {"corrects_df": bool(rule.options.get("df_correction", True))}
    ways = [
        _record("clustered sampling", **one_way, count=int(codes.max()) + 1, codes=codes)
        for codes in rule.ways
    ]
    if len(ways) == 2:
        codes, cells = pd.factorize(rule.ways[0] * nobs + rule.ways[1])
        ways.append(_record("clustered sampling", **shared, count=len(cells), codes=codes))
        return _record("two-way sampling", **shared, parts=ways)
    if rule.kind == "HAC":
        return _record("serial sampling", **shared, lag_weights=rule.lag_weights)
    return ways[0] if ways else _record("independent sampling", **shared)


def _refits(kind: str, draws: Any, effects: Any, numbers: Any) -> Any:
    """The record of a bootstrap's draws, or of the points that stood for replicate estimates."""
    if draws is None:
        return None
    if kind != "replicate":
        return _record("bootstrap draws", params=draws, effects=effects, numbers=numbers or ())
    # The points lay in pairs about the estimate, and their sample covariance was the covariance.
    count = len(draws) // 2
    params, effects = (
        None if own is None else np.vstack([own.mean(axis=0), own[:count]])
        for own in (draws, effects)
    )
    shared = {"numbers": list(range(count + 1)), "scales": np.full(count, 1 / (count - 0.5))}
    return _record("replicate estimates", params=params, effects=effects, **shared)


def _covariance(old: Attributes, source: Any) -> Any:
    kind, description = old["cov_type"], old.pop("_cov_description")
    counts = list(map(int, re.findall(r"\d+", description))) if "clusters" in description else []
    independent = not counts and kind != "HAC"
    rule, sampling = old.pop("_rule", None), None
    if rule is not None:
        sampling = _sampling(rule, source.nobs)
    elif independent and source.has_rows:
        sampling = _record("independent sampling", nobs=source.nobs, corrects=kind == "HC1")
    matrix = old.pop("_cov")
    return _record(
        "covariance",
        matrix=matrix,
        kind=kind,
        description=description,
        options=old["cov_kwds"],
        sampling=sampling,
        clusters=min(counts, default=None),
        independent=independent,
        method=old.pop("_cov_method", ""),
        refused=bool(np.isnan(matrix).all()),
        refits=_refits(kind, old.pop("_bootstrap_draws", None), old.pop("_effect_draws", None), ()),
    )


# Results. Their public attributes keep the saved values, which override those of the fit.


def _remark(line: str) -> Remark:
    """Infer a remark's kind from its printed line, which is all that format 1 saved."""
    text = line.removeprefix("Warning: ")
    return Remark.note(line) if text == line else Remark.doubt(text)


def _taken(old: Attributes, **defaults: Any) -> Attributes:
    """Pop private attributes from a result, using the default if the old format lacked one."""
    return {name: old.pop(f"_{name}", default) for name, default in defaults.items()}


def _copied(old: Attributes, *names: str) -> Attributes:
    return {name: old[name] for name in names}


def _findings(old: Attributes) -> tuple[str, Attributes]:
    """Return the tag of a result's fit, and the fields that are specific to its estimator."""
    inference = {"inference": old.get("inference", "conventional")}
    if "local_maxima" in old:
        own = _copied(old, "kernel", "bandwidth", "local_maxima") | _taken(old, bandwidth_rule="")
        return "kernel fit", own | inference | {"density": old["objective"]}
    if "local_minima" in old:
        options = _copied(old, "tau", "bandwidth", "method", "debias") | inference
        own = _copied(old, "local_minima") | _taken(old, scale_gradient=None) | inference
        return "binary fit", own | {"options": restore(FORMAT, "binary options", options)}
    if "_table" in old:
        names = ("table", "burn", "prior_label", "inclusion", "rhat", "ess", "mode_test")
        return "bayes fit", _taken(old, **dict.fromkeys(names)) | _copied(old, "learning_rate")
    if "sigma" not in old:
        return "fit", {}
    own = _copied(old, "tau", "sigma", "bandwidth", "unique", "optimality_gap")
    own |= _taken(old, intervals_in_range=False, bound_error=None, tau_bounds=None)
    if "first_stage" not in old:
        return "quantile fit", own
    own["first_stages"] = old.pop("_first_stages", None) or [old["first_stage"]]
    if test := old.pop("_overidentification", None):
        own["overidentification"] = test
    return "iv fit", own


def _result(version: int, old: Attributes) -> Attributes:
    """Collect a result's separate attributes into its fit."""
    spec = old.pop("_spec", None) or vars(old["model"])["_spec"]
    notes = old.pop("notes")
    tag, fields = _findings(old)
    fields |= _taken(old, params=None, center=None, fixed={}, llf=None, uncorrected=None)
    fields |= _taken(old, center_fixef=None, center_llf=None) | _copied(old, "converged", "use_t")
    fields |= {
        "spec": spec,
        "fixef": vars(spec).get("fixef"),
        "covariance": _covariance(old, spec.source),
        "jackknife": old.get("jackknife", False),
        "remarks": list(map(_remark, notes)) if version == 1 else notes,
    }
    if "path" in old:
        kept = [spec.names.index(name) for name in old["selected"]]
        chosen = {"params": fields["params"], "kept": kept, "converged": old["converged"]}
        chosen |= _copied(old, "alpha", "path", "criteria") | _taken(old, how="")
        fields["selection"] = restore(FORMAT, "selection", chosen)
    fit = _record(tag, **fields)
    if fit.has_two_estimates and fit.center_fixef is None and fit.fixef and spec.source.has_rows:
        # Format 2 kept only the fixed effects of a jackknife's uncorrected estimate.
        vars(fit)["center_fixef"] = spec.best_effects(fit.center)
    if reason := old.pop("_why_untested", None):
        old["_mode_test"] = old["_printed_test"] = reason
    elif not spec.source.has_rows and "_mode_test" in old:
        old.setdefault("_printed_test", old["_mode_test"])
    for obsolete in ("_prints_as_saved", "_prints_mode_test", "_request"):
        old.pop(obsolete, None)
    return old | {"_fit": fit}
