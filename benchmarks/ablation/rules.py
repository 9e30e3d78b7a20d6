"""Each rule, with the change to the package that takes it away."""

import numpy as np

from modereg.quantile import _density, _profile


def _common_kernel(resid, tau, weights, design, common, effective):
    return _density.epanechnikov(resid, common)


def _without_bends(*arguments):
    part = _profile.tau_influence(*arguments)
    return part._replace(excess=0 * part.excess)


# For each group of designs: the rule's name, what is replaced, and by what.
RULES = {
    "quantile": {
        "wider kernels": ("quantile._density._induced", _common_kernel),
        "only for rows that rest on few": ("quantile._rules.ENOUGH_ROWS", 1e12),
        "of 1.5 errors, not 1": ("quantile._rules.INDUCED", 1.0),
        "narrower in tiny groups": ("quantile._rules.STABLE", np.inf),
        "asymmetry": ("quantile._rules.MOST_ASYMMETRY", 1.0),
        "its limit": ("quantile._rules.MOST_ASYMMETRY", np.inf),
        "mean weight on the fit": ("quantile._density._off_the_peak", lambda resid, common: resid),
        "thinner side": ("quantile._equations.quantile_scores", lambda r, tau: tau - (r < 0)),
    },
    "panel": {
        "concentrated rank scores": ("quantile._rules.FEWEST_LEVELS", np.inf),
        "only with many levels": ("quantile._rules.FEWEST_LEVELS", 2),
    },
    "estimated tau": {
        "curvature over tau's range": ("quantile._profile._Profile.score", lambda *_: None),
    },
    "instruments": {"bends": ("quantile._linearisation.tau_influence", _without_bends)},
    "band": {
        "noise in a band": (
            "quantile._results.ZQRProcess._error_noise",
            lambda process: np.zeros(len(process.taus)),
        )
    },
    "test": {"pooled densities": ("quantile._rules.MOST_NOISE", np.inf)},
    "kernel": {
        "narrower pilot": ("kernel._estimation.narrowed", lambda problem, start, wide: wide),
        "HC3": ("kernel._correction._hc3", lambda leverage: 1 + 0 * leverage),
        "remote rows": ("kernel._rules.LEVERAGE_ADJUSTMENT", 0.0),
        "only remote rows": ("kernel._rules.HIGH_LEVERAGE", 0.0),
        "cap": ("kernel._correction._cap_variance", lambda problem, point, bread, scores: bread),
    },
    "binary": {
        "local pilot": ("binary._rules.LOCAL_ROUNDS", 1),
        "width of 1.5, not 1": ("binary._rules.WIDTH", 1.0),
        "distance from the pilot": ("binary._rules.PILOT_VARIANCE_SHARE", 0.0),
    },
    "large binary": {
        "local pilot": ("binary._rules.LOCAL_ROUNDS", 1),
        "fading with the rows": ("binary._rules.AMPLE_ROWS", np.inf),
    },
}
