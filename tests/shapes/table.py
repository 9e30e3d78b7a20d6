"""The models and the shapes of real data. A new model joins the suite with a line in `MODELS`.

Every model gets a latent response for which it is correctly specified. A shape then distorts the
response, the regressors or the sample, and the truth stays that of the latent response.
"""

import re
import warnings
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import modereg as mr
from modereg.parametric.families._catalogue import FAMILIES

LEVEL, SLOPE = 2.0, 0.25  # The latent mode or quantile is LEVEL + SLOPE x, or its exponential.
SKEWED = stats.gamma(9, scale=0.125, loc=-1)  # Its mode is zero.


def coefficients(fit, alpha):
    ends = fit.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
    return ends.assign(se=fit.bse)


def slopes(fit, alpha):
    return coefficients(fit, alpha).drop("Intercept", errors="ignore")


def local_mode(fit, alpha):
    """The most probable mode at x = 0 is the intercept."""
    modes = fit.modes({"x": [0.0]}, alpha).nlargest(1, "probability").set_axis(["Intercept"])
    return modes.assign(se=(modes["upper"] - modes["lower"]) / 2 / stats.norm.isf(alpha / 2))


def along_the_curve(fit, alpha):
    """The average slope and the value at x = 0, on the scale of the link, and any other terms."""
    scale = "log" if getattr(fit.model, "family", None) else "response"
    slope = fit.average_effects("x", alpha=alpha, scale=scale)
    level = fit.average_predictions(at={"x": 0.0}, alpha=alpha, scale=scale).set_axis(["Intercept"])
    return pd.concat([level, slope, slopes(fit, alpha)])[["se", "lower", "upper"]]


def decomposition(formula, data, **model):
    """Group 1 has the same coefficients, and an x that is higher by one."""

    def fit(tau, **options):
        return mr.decompose(formula, data, "group", [tau], **{"grid": 49} | model | options)

    return SimpleNamespace(fit=fit)


def parts(gap, alpha):
    ends = gap.conf_int(alpha).iloc[0].unstack().assign(se=np.nan)
    ends.loc[["composition", "structure"], "se"] = [
        gap.composition.se.item(),
        gap.structure.se.item(),
    ]
    return ends.drop("total").rename({"composition": "x", "structure": "nothing"})


@dataclass(frozen=True)
class Model:
    function: Any
    traits: set = frozenset()
    options: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    errors: Any = SKEWED  # Added to the linear predictor or, with a log link, a factor.
    read: Any = coefficients  # From a result and alpha to a table of se, lower and upper.
    formula: str = "y ~ x"
    long: bool = False


PANELS = {"absorbs", "covariances", "terms"}


def family(name, *shape, phi=12.0, long=True):
    errors = FAMILIES[name].distribution(float(FAMILIES[name].link == "log"), phi, *shape)
    traits = PANELS | {"limits", FAMILIES[name].link}
    return Model(mr.parametricmode, traits, {"family": name}, errors=errors, long=long)


MEDIAN, UPPER = {"tau": 0.5}, {"tau": 0.75}
QUANTILE = PANELS | {"quantile"}
CURVED = PANELS - {"absorbs"}
SMOOTH = {"formula": "y ~ s(x)", "read": along_the_curve}
MODELS = {
    "gamma": family("gamma", long=False),
    "gompertz": family("gompertz", phi=5.0, long=False),
    **{name: family(name) for name in ("lognormal", "invgauss", "birnbaum_saunders")},
    **{name: family(name, phi=4.0) for name in ("weibull", "loglogistic")},
    "gengamma": family("gengamma", 0.5),
    "logt": family("logt", 0.1),
    "twopiece_t": family("twopiece_t", 0.2, 0.1),
    "gumbel_mixture": family("gumbel_mixture", 0.0, 0.7),
    **{n: replace(family("gamma"), options={"family": n}) for n in ("flexible", "gamma_mixture")},
    "random intercept": replace(
        family("gamma", long=False), traits={"log", "terms", "teams"}, formula="y ~ x + (1 | team)"
    ),
    "typical": replace(
        family("gamma"),
        function=mr.typicalmode,
        traits={"log", "covariances", "terms"},
        options={"coverage": 0.9},
    ),
    "kernel": Model(mr.kernelmode, {"covariances", "terms"}),
    "quantilemode": Model(mr.quantilemode, PANELS),
    "log quantilemode": replace(
        family("gamma"), function=mr.quantilemode, traits=PANELS | {"log"}, options={"link": "log"}
    ),
    "bayes": Model(mr.bayesmode, {"terms"}, fit={"draws": 500}, long=True),
    "localmode": Model(mr.localmode, {"curves"}, read=local_mode),
    "median": Model(mr.zqr, QUANTILE, fit=MEDIAN),
    "upper quartile": Model(mr.zqr, QUANTILE, fit=UPPER),
    "zqr": Model(mr.zqr, {"covariances", "terms"}, read=slopes),
    "bayesqr": Model(mr.bayesqr, QUANTILE - {"absorbs"}, fit=UPPER, long=True),
    "smooth gamma": replace(
        family("gamma", long=False), traits=CURVED | {"limits", "log"}, **SMOOTH
    ),
    "smooth quartile": Model(mr.zqr, CURVED | {"quantile"}, fit=UPPER, **SMOOTH),
    "smooth quantilemode": Model(mr.quantilemode, CURVED, long=True, **SMOOTH),
    "censored quantile": Model(
        mr.zqr, QUANTILE - {"absorbs"}, {"censored": "lost"}, MEDIAN, long=True
    ),
    "ivzqr": Model(mr.ivzqr, QUANTILE, fit=MEDIAN, formula="y ~ [x ~ z]"),
    "rifreg": Model(mr.rifreg, QUANTILE | {"unconditional"}, fit=UPPER, read=slopes),
    "decompose": Model(
        decomposition, {"quantile", "unconditional", "groups"}, fit=UPPER, read=parts
    ),
    "binary": Model(
        mr.binaryqr,
        {"binary", "covariances", "terms"},
        {"normalize": "v"},
        MEDIAN,
        read=slopes,
        formula="I(y + v > LEVEL) ~ v + x",
    ),
    "binary bayesqr": Model(
        mr.bayesqr,
        {"binary", "covariances", "terms"},
        {"binary": True},
        MEDIAN,
        errors=stats.laplace(scale=2),
        read=slopes,
        formula="I(y > LEVEL) ~ x",
        long=True,
    ),
}


@dataclass(frozen=True)
class Shape:
    word: str  # A pattern that a warning or an error about it must match.
    needs: str = ""  # The trait of the models that can take it.
    regressors: Any = None  # Changes the frame before the response is drawn.
    recorded: Any = None  # Changes the frame afterwards.
    errors: Any = None  # Replaces the model's disturbances.
    options: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    terms: str = ""
    beyond: int = 0  # The number of observations beyond the quantile, if it sets tau.
    has_level: bool = True  # Whether the intercept keeps its true value.


def floor(data, rng):
    return data.assign(y=(data["y"] - data["y"].quantile(0.3)).clip(lower=0))


def top_code(share):
    return lambda data, rng: data.assign(y=data["y"].clip(upper=data["y"].quantile(1 - share)))


def rounded(unit, share):
    def recorded(data, rng):
        step = unit * data["y"].std()
        return data.assign(
            y=data["y"].mask(rng.random(len(data)) < share, (data["y"] / step).round() * step)
        )

    return recorded


def cohort(data, rng):
    """Entry at a random age, followed by a short observation."""
    low, high = data["y"].quantile([0.01, 0.9])
    entry = rng.uniform(low, high, len(data))
    end = entry + (high - low) / 3
    followed = data.assign(entry=entry, died=data["y"] <= end, y=np.minimum(data["y"], end))
    return followed[data["y"] > entry]


def singletons(data, rng):
    """40% of the groups are seen once, and the others 100 times."""
    rows = np.arange(len(data))
    once = int(len(data) / 151)
    person = np.where(rows < once, -1 - rows, (rows - once) // 100)
    return data.assign(person=person, shift=rng.normal(0, 0.1, len(data))[person])


def common_shocks(data, rng):
    t = np.arange(len(data)) // 10
    x = (data["x"] + rng.normal(size=len(t))[t]) / np.sqrt(2)
    # The shared part keeps the disturbances' own distribution, through a normal copula.
    u = (rng.normal(size=len(t)) + rng.normal(size=len(t))[t]) / np.sqrt(2)
    return data.assign(t=t, x=x, z=x + data["z"] - data["x"], rank=stats.norm.cdf(u))


def small_domain(data, rng):
    unit = np.arange(len(data)) * 30 // len(data)
    return data.assign(stratum=unit // 2, psu=unit % 2, nothing=(unit < 2) * 1)


def remote(data, rng):
    """A regressor without an effect has one code for a missing value."""
    return data.assign(nothing=np.append(9999, rng.normal(size=len(data) - 1)))


HEAPED = "heap|heavily tied|floor|top code|mass point|zero residuals|more than one mode|be positive"
SURVEY = {"cov_type": "survey", "cov_kwds": {"strata": "stratum", "groups": "psu"}}
SHAPES = {
    "floor": Shape(HEAPED, "response", recorded=floor, has_level=False),
    "5% top code": Shape(HEAPED, "response", recorded=top_code(0.05)),
    "15% top code": Shape(HEAPED, "response", recorded=top_code(0.15)),
    "rounding": Shape(HEAPED, "response", recorded=rounded(0.1, 1)),
    "round numbers": Shape(HEAPED, "response", recorded=rounded(0.5, 0.3)),
    "mode near the edge": Shape(
        "skewed|edge|specification test rejects|is at zero|limit of its range|did not converge",
        "response",
        errors=stats.lognorm(1.4, scale=np.exp(1.4**2)),
    ),
    "2 beyond the quantile": Shape("beyond the|reaches from tau", "quantile", beyond=2),
    "10 beyond the quantile": Shape("beyond the|reaches from tau", "quantile", beyond=10),
    "delayed entry": Shape(
        "truncated observations",
        "limits",
        recorded=cohort,
        options={"truncation": ("entry", None), "event": "died"},
    ),
    "singletons": Shape("for each fixed effect", "absorbs", singletons, terms=" | person"),
    "common shocks": Shape(
        "periods",
        "covariances",
        common_shocks,
        fit={"cov_type": "hac-groupsum", "cov_kwds": {"time": "t", "maxlags": 1}},
    ),
    "small domain": Shape(
        "sampling units", "covariances", small_domain, fit=SURVEY, terms=" + nothing"
    ),
    "squared year": Shape(
        "collinear",
        "terms",
        lambda data, rng: data.assign(nothing=rng.integers(2000, 2021, len(data))),
        terms=" + nothing + I(nothing**2)",
        has_level=False,
    ),
    "remote value": Shape("leverage one|extreme value", "terms", remote, terms=" + nothing"),
}


def takes(model, shape):
    traits = MODELS[model].traits
    return SHAPES[shape].needs in {*traits, *["response"] * ("binary" not in traits)}


def simulated(model, shape, n, rng):
    """A sample, the options of the fit, and the true values."""
    x, v = rng.normal(size=(2, n))
    group = rng.integers(0, 2, n) * ("groups" in model.traits)
    data = pd.DataFrame({"x": x + group, "v": v, "z": x + rng.normal(0, 0.5, n), "group": group})
    data = data.assign(rank=rng.random(n), shift=0.0)
    if "teams" in model.traits:
        data = data.assign(team=np.arange(n) // 10, shift=rng.normal(0, 0.2, n)[np.arange(n) // 10])
    data = shape.regressors(data, rng) if shape.regressors else data
    fit = model.fit | shape.fit | ({"tau": shape.beyond / n} if shape.beyond else {})
    is_logged = "log" in model.traits
    errors = shape.errors or model.errors
    noise = errors.ppf(data["rank"])
    if shape.errors and not is_logged:  # Its mode is then zero, and its spread like the others'.
        noise = (noise - (errors.ppf(fit["tau"]) if "tau" in fit else 1)) / 20
    elif "tau" in fit:
        noise = noise - errors.ppf(fit["tau"])
    index = LEVEL + SLOPE * data["x"] + data["shift"]
    data["y"] = np.exp(index) * noise if is_logged else index + noise
    data["lost"] = data["y"] == data["y"].max()
    data = shape.recorded(data, rng) if shape.recorded else data
    truth = {"x": SLOPE, "nothing": 0.0} | ({"Intercept": LEVEL} if shape.has_level else {})
    return data, fit, pd.Series(truth)


def trial(rng, model_name, shape_name, n, alpha):
    """The fit's table beside the truth, or None; and everything that the package says of it."""
    model, shape = MODELS[model_name], SHAPES[shape_name]
    data, options, truth = simulated(model, shape, n, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", mr.ModeregWarning)
        try:
            built = model.function(
                model.formula + shape.terms, data, **model.options | shape.options
            )
            fit = built.fit(**options)
            summary = " ".join(str(fit.summary()).split())
            table = model.read(fit, alpha)
        except ValueError as error:
            return None, [str(error)]
    said = [str(own.message) for own in caught if issubclass(own.category, mr.ModeregWarning)]
    said += re.findall("The mode specification test rejects", summary)
    return table.join(truth.rename("truth"), how="inner"), said
