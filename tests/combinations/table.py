"""The models, the options and the refused pairs. A new one joins the suite with a row here.

Each option has a twin: another way to ask for the same thing. With any other options beside them,
the two must give the same outputs.
"""

import functools
import pickle
from dataclasses import dataclass, replace
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

import modereg as mr
from modereg import sklearn

from .calls import Call

ESTIMATES = {"params", "predict"}
EFFECTS = {"effects", "effects by group", "effects for other rows", "effects at values"}
ADJUSTED = {"adjusted predictions"}
ACROSS = {"tests across quantiles"}
MODE_TEST = {"test_mode", "distance of the peak"}
INTERVALS = {"prediction_interval"}
FITTED = {"predict", "get_prediction", *EFFECTS, *ADJUSTED, *ACROSS, *MODE_TEST, *INTERVALS}
EVERYTHING = {"errors", "tests", "adjusted test", "nlcom", "table", *ESTIMATES, *FITTED}


@dataclass(frozen=True)
class Model:
    call: Call
    traits: set
    estimator: Any = None  # The same model for scikit-learn.
    wide: bool = False  # The long tests try it with each option, and only the sweep with several.


def family(name, **options):
    return Call(mr.parametricmode, model={"family": name, **options})


def with_outliers(data):
    return data.assign(**{name: data[name] * data["stray"] for name in ("y", "top", "entry")})


FREQUENTIST = {"weighted", "covariances", "t tests"}
FAMILY = {"shifts", "limits", "spread", "family"}
LIKELIHOOD = FREQUENTIST | {"likelihood", "dask"}
PARAMETRIC = LIKELIHOOD | FAMILY | {"absorbs", "selects", "penalises", "mixes"}
LOG_LINK = PARAMETRIC | {"log link", "scales"}
ZQR = LIKELIHOOD | {"absorbs", "shifts", "concentrates", "penalises"}
DRAWS = {"draws": 100, "burn": 40}
KERNEL = Call(mr.kernelmode, fit={"bandwidth": 0.4})
RANK = Call(mr.quantilemode).plus(terms=("late",))  # A term of shape= must be a regressor.
BINARY = Call(mr.binaryqr, "choice", fit={"tau": 0.45, "bandwidth": 0.5})
IV = Call(mr.ivzqr, bracket="[d ~ z]")
SMOOTHED = FREQUENTIST | {"selects"}
RANKED = FREQUENTIST | {"absorbs", "shifts", "shaped", "modal rank", "penalises"}
RESIDUALS = {"residual intervals"}
CALIBRATED = {"weighted", "covariances", "calibrated", "sampled", "penalises", "quantiles"}
PLAIN = {"inference": "conventional"}
MODELS = {
    "gamma": Model(Call(mr.gammamode), LOG_LINK, sklearn.ModeRegressor("gamma")),
    "quantile": Model(
        Call(mr.zqr, fit={"tau": 0.43}),
        ZQR | {"quantiles", "textbook", "selects"},
        sklearn.QuantileRegressor(0.43),
    ),
    "zqr": Model(Call(mr.zqr, fit={"tau_bounds": (0.1, 0.9)}), ZQR | {"estimated tau"}),
    "kernel": Model(KERNEL, SMOOTHED | RESIDUALS, sklearn.ModeRegressor(bandwidth=0.4)),
    "quantilemode": Model(RANK, RANKED, sklearn.ModeRegressor("quantile")),
    "log quantilemode": Model(
        RANK.plus(model={"link": "log"}), RANKED | {"log link", "scales"}, wide=True
    ),
    "binary": Model(BINARY, SMOOTHED | {"quantiles"}, sklearn.BinaryQuantileClassifier(0.45, 0.5)),
    "ivzqr": Model(IV.plus(fit={"tau": 0.43}), FREQUENTIST | {"quantiles", "absorbs", "shifts"}),
    "rifreg": Model(
        Call(mr.rifreg, fit={"tau": 0.43, "bandwidth": 0.4}),
        FREQUENTIST | {"quantiles", "absorbs", "least squares"},
    ),
    "two endogenous": Model(
        replace(IV, bracket="[d + d:treated ~ z + z:treated + z:g]").plus(
            model={"bandwidth": 0.1}, fit={"tau": 0.43}
        ),
        FREQUENTIST | {"quantiles", "absorbs", "shifts"},
        wide=True,
    ),
    "censored quantile": Model(
        Call(mr.zqr, model={"censored": "lost"}, fit={"tau": 0.15}),
        FREQUENTIST
        | {
            "absorbs",
            "shifts",
            "quantiles",
            "selects",
            "likelihood",
            "dask",
            "textbook",
            "resampled",
        },
        wide=True,
    ),
    "typical": Model(
        Call(mr.typicalmode, model={"coverage": 0.9}),
        LIKELIHOOD | {"spread", "family", "windows"},
        wide=True,
    ),
    "bayes": Model(
        Call(mr.bayesmode, fit=DRAWS | {"thin": 20}),
        RESIDUALS | {"sampled", "splines", "penalises"},
    ),
    "parametric bayes": Model(
        Call(mr.bayesmode, model={"method": "parametric"}, fit=DRAWS),
        FAMILY | {"scales", "sampled", "splines", "penalises"},
        wide=True,
    ),
    "dirichlet bayes": Model(
        Call(mr.bayesmode, model={"method": "dirichlet"}, fit=DRAWS),
        RESIDUALS | {"sampled", "splines", "mixture", "penalises"},
        wide=True,
    ),
    "bayesqr": Model(
        Call(mr.bayesqr, fit=DRAWS | {"tau": 0.43}), CALIBRATED | {"shifts"}, wide=True
    ),
    "binary bayesqr": Model(
        Call(mr.bayesqr, "choice", model={"binary": True}, fit=DRAWS | {"tau": 0.45}),
        CALIBRATED,
        wide=True,
    ),
    **{
        name: Model(family(name), LOG_LINK, wide=True)
        for name in ("lognormal", "weibull", "invgauss", "loglogistic", "birnbaum_saunders")
    },
    "gengamma": Model(family("gengamma"), LOG_LINK | {"shaped"}, wide=True),
    "flexible": Model(family("flexible"), LOG_LINK | {"shaped", "several maxima"}, wide=True),
    "gamma_mixture": Model(
        family("gamma_mixture").plus(recodings=(with_outliers,)),
        LOG_LINK | {"shaped", "several maxima"},
        wide=True,
    ),
    "gompertz": Model(family("gompertz"), LOG_LINK, wide=True),
    "twopiece_t": Model(family("twopiece_t"), PARAMETRIC | {"shaped"}, wide=True),
    "identity link": Model(family("gamma", link="identity"), PARAMETRIC, wide=True),
    "rank inversion": Model(
        Call(mr.zqr, fit={"tau": 0.43, "inference": "inversion"}),
        {"weighted", "shifts", "quantiles", "ranks", "penalises"},
        wide=True,
    ),
    "conventional kernel": Model(KERNEL.plus(fit=PLAIN), SMOOTHED | RESIDUALS, wide=True),
    "conventional binary": Model(BINARY.plus(fit=PLAIN), SMOOTHED | {"quantiles"}, wide=True),
}


@dataclass(frozen=True)
class Option:
    needs: str  # The trait of the models that take it; empty for all.
    word: str  # A pattern that an error about it must match.
    use: Any  # From a call to the call with it.
    twin: Any = None  # By default, the call without it.
    same: set = frozenset(EVERYTHING)  # The outputs that the twin shares.
    unless: tuple = ()  # Options or traits, or tuples of them, beside which the twin differs.
    kind: str = ""  # Options of one kind exclude each other.
    implies: tuple = ()
    rounds: bool = False  # Whether the twin rounds otherwise, so that a sampler's path parts.
    wide: bool = False


def add(**parts):
    return lambda call: call.plus(**parts)


def covariance(cov_type, **cov_kwds):
    return add(fit={"cov_type": cov_type, "cov_kwds": cov_kwds})


def errors(cov_type, twin=None, needs="covariances", unless=(), wide=False, **cov_kwds):
    """Without a twin, the estimates must be those of the default covariance."""
    same = EVERYTHING if twin else ESTIMATES
    if cov_kwds.keys() - {"nrep"} or twin or cov_type == "replicate":
        unless = (*unless, "smooth term")  # Its penalty allows for the dependence.
    use = covariance(cov_type, **cov_kwds)
    word = "'(nid|ker|iid)'" if needs == "textbook" else cov_type
    return Option(needs, word, use, twin, same, unless, "covariance", wide=wide)


def absorbing(*factors, **more):
    dummies = tuple(f"C({factor})" for factor in factors)
    return Option(
        "absorbs",
        "absorb|fixed effects",
        add(absorbed=factors),
        lambda call: replace(call, terms=dummies + call.terms),
        EVERYTHING - {"test_mode"},  # Dummies have a moment each.
        # The lasso would select among dummies. Clustered on them, dummies miss their own noise.
        # A drawn sample's likelihood can have two maxima, and the two solvers take other paths.
        # In a short panel, a second factor's dummies get the errors of slopes.
        unless=(
            "jackknife",
            "lasso",
            "clusters of levels",
            ("bootstrap", "several maxima"),
            ("two absorbed", "short levels"),
        ),
        kind="absorbed",
        **more,
    )


def jackknife(call):
    return replace(call, absorbed=call.absorbed or ("firm",)).plus(fit={"jackknife": True})


def without_jackknife(call):
    return replace(call, absorbed=call.absorbed or ("firm",))


def lasso(model, **options):
    """At the least penalty that drops a column."""
    path = model.fit_regularized(0, **options).path
    return model.fit_regularized(path.index[(path["noise"] == 0)].min(), **options)


def process(model, tau, **options):
    return model.fit_process([tau - 0.1, tau], **options)


def removed(result):
    result.remove_data()
    return result


def assign(**columns):
    return (lambda data: data.assign(**columns),)


UNIT = 0.125


def rounded(data):
    return data.assign(y=(data["y"] / UNIT).round() * UNIT, entry=data["entry"] - UNIT)


def as_intervals(data):
    return data.assign(y=data["y"] - UNIT / 2, top=data["y"] + UNIT / 2)


def in_teams(data):
    team = data["firm"] * 6 + data["year"] // 5
    shift = np.exp(0.2 * np.sin(team**2))
    scaled = {name: data[name] * shift for name in ("y", "top", "entry")}
    labels = {"team": team, "label": (100 - team).astype(str)}
    return data.assign(**scaled, **labels, region=team // 2, season=team // 16, w=1 + team % 3)


def replicate_weights(call):
    """Fay's weights, for twelve arbitrary halves of the regions."""

    def weight(data, r):
        factor = 1 + np.sign(np.sin(1 + r * data["region"] ** 2)) / 2
        return factor * data["w"] ** ("weights" in call.model)

    columns = {f"r{r}": functools.partial(weight, r=r) for r in range(1, 13)}
    design = covariance("replicate", weights=list(columns), scale=4 / 12)
    return design(call).plus(row_edits=assign(**columns))


def clustered_by_row(call):
    """With the normal tests that a fit without clusters has."""
    clusters = {"groups": "row", "df_correction": False}
    options = {"cov_type": "cluster", "cov_kwds": clusters, "use_t": False}
    return call.plus(fit=options, row_edits=assign(row=lambda data: np.arange(len(data))))


# The offset and the exposure are regressors too, so the model is the same as without them.
SHIFT = {"same": FITTED, "unless": ("lasso", "select"), "rounds": True}
OPTIONS = {
    "absorbed": absorbing("firm"),
    "two absorbed": absorbing("firm", "season"),
    "short levels": Option(
        "concentrates", "", add(recodings=assign(firm=lambda data: data["spell"])), same=set()
    ),
    # The groups lie within the regions and the firms, and have one weight.
    "random intercept": Option(
        "mixes",
        "random intercept",
        add(terms=("(1 | team)",), recodings=(in_teams,)),
        add(terms=("(1 | label)",), recodings=(in_teams,)),
        EVERYTHING - {"params", "errors", "table"},
        rounds=True,
        wide=True,
    ),
    "weights": Option(
        "weighted",
        "weights",
        add(model={"weights": "w"}),
        add(row_edits=(lambda data: data.loc[data.index.repeat(data["w"])],)),
        ESTIMATES,
        # Halves, windows, penalties and the smoothing of the mode's rank count rows.
        unless=("jackknife", "windows", "lasso", "modal rank", "smooth term", "random intercept"),
    ),
    "offset": Option("shifts", "offset", add(model={"offset": "treated"}), **SHIFT),
    "exposure": Option("scales", "exposure", add(model={"exposure": "days"}), **SHIFT),
    "censored": Option(
        "limits",
        "censored",
        add(model={"censored": "lost"}),
        add(model={"event": "seen"}, row_edits=assign(seen=lambda data: 1 - data["lost"])),
        kind="censoring",
    ),
    "upper": Option("limits", "upper", add(model={"upper": "top"}), same=set(), kind="censoring"),
    "rounding": Option(
        "limits",
        "rounding",
        add(model={"rounding": UNIT}, recodings=(rounded,)),
        add(model={"upper": "top"}, recodings=(rounded,), row_edits=(as_intervals,)),
        unless=("censored",),
        rounds=True,
    ),
    "truncation": Option(
        "limits", "truncation", add(model={"truncation": ("entry", None)}), same=set()
    ),
    "precision": Option(
        "spread",
        "precision",
        add(model={"precision": "treated"}),
        add(model={"precision": "I(5 - 2 * treated)"}),
        FITTED,
        rounds=True,
    ),
    "shape": Option(
        "shaped",
        "shape",
        add(model={"shape": "late"}),
        add(model={"shape": "I(5 - 2 * late)"}),
        FITTED,
        rounds=True,
    ),
    "mass": Option("mixture", "mass", add(model={"mass": "gamma"}), add(fit={"mass": "gamma"})),
    # A Bayes factor is exponential in the draws' moments, so it needs longer chains.
    "select": Option(
        "sampled",
        "select",
        add(model={"select": True}, fit={"draws": 700}),
        add(fit={"select": 0.5, "draws": 700}),
        unless=("calibrated",),  # Its fit has no select.
        wide=True,
    ),
    "smooth": Option(
        "splines",
        "smooth",
        add(terms=("bs(d, df=4)",), model={"smooth": True}, fit={"draws": 700}),
        add(terms=("bs(d, df=4)",), fit={"smooth": True, "draws": 700}),
        wide=True,
    ),
    "smooth term": Option(
        "penalises",
        "smooth term",
        add(terms=("s(z, k=5)",)),
        add(terms=("s(I(5 - 2 * z), k=5)",)),
        FITTED,
        rounds=True,
        wide=True,
    ),
    "HC1": errors("HC1", clustered_by_row, unless=("random intercept", "calibrated")),
    "cluster": errors("cluster", groups="region"),
    "Stata's clusters": replace(
        errors("cluster", needs="t tests", wide=True),
        use=add(fit={"cov_type": "cluster", "cov_kwds": {"groups": "region"}, "use_t": True}),
    ),
    "HAC": errors("HAC", maxlags=3),
    "bootstrap": errors("bootstrap", nrep=8),
    "hac-groupsum": errors("hac-groupsum", time="year", maxlags=1, wide=True),
    "block bootstrap": errors("bootstrap", time="year", block=2, nrep=8, wide=True),
    "survey": errors("survey", strata="season", groups="region"),
    "replicate": replace(errors("replicate"), use=replicate_weights),
    "nonrobust": errors("nonrobust", needs="likelihood"),
    "nid": errors("nid", needs="textbook"),
    "ker": errors("ker", needs="textbook", wide=True),
    "iid": errors("iid", needs="textbook", wide=True),
    "clusters of levels": errors("cluster", groups="firm", wide=True),
    "cluster bootstrap": errors("bootstrap", groups="region", nrep=8, wide=True),
    "survey bootstrap": errors("bootstrap", strata="season", groups="region", nrep=8, wide=True),
    "jackknife": Option(
        "absorbs", "jackknife", jackknife, without_jackknife, set(), implies=("absorbed",)
    ),
    "lasso": Option(
        "selects", "lasso|fit_regularized", add(method=lasso), same=set(), kind="method"
    ),
    "process": Option(
        "quantiles", "process", add(method=process), same=EVERYTHING - ACROSS, kind="method"
    ),
    "missing rows": Option(
        "",
        "missing",
        None,  # Every call has them, and the twin has none.
        add(row_edits=(lambda data: data.dropna(subset=["x", "g", "days"]),)),
    ),
    "origin and unit": Option(
        "",
        "",
        add(recodings=assign(noise=lambda data: 2000 + data["noise"] / 8)),
        same=FITTED,
        rounds=True,
    ),
    "reference level": Option(
        "",
        "",
        add(
            recodings=assign(
                g=lambda data: pd.Categorical(data["g"], ["b", "a"]),
                firm=lambda data: 100 - data["firm"],
            )
        ),
        same=FITTED,
        rounds=True,
    ),
    "row order": Option(
        "",
        "",
        add(row_edits=(lambda data: data[::-1],)),
        unless=("bootstrap", "resampled"),  # They draw by position.
        rounds=True,
    ),
    "Dask": Option(
        "dask", "Dask", add(container=lambda data: dd.from_pandas(data, 2, sort=False)), rounds=True
    ),
    "saved": Option(
        "", "sav", add(after=(lambda result: pickle.loads(pickle.dumps(result)),), has_frame=False)
    ),
    # Without the data, functions of several coefficients get Wald intervals, and a warning.
    "remove_data": Option(
        "", "remove_data", add(after=(removed,), has_frame=False), unless=("ranks",)
    ),
}


@dataclass(frozen=True)
class Refusal:
    parts: tuple  # Options, or traits of a model.
    pair: str  # For the manual.
    reason: str
    outputs: set = frozenset()  # By default, the fit itself is refused.


PASSES = "It would read the data hundreds of times. Fit a sample in memory."
NEEDS_DESIGN = "A design includes the observations that the model leaves out. Fit in memory."
RESAMPLES = "The standard errors of a censored quantile regression always come from resampling."
NEED_ROWS = "The standard errors of the fixed effects need the data. Keep the data."
FIXED_CURVE = "A spline with fixed degrees of freedom, `cr()`, works."
SERIAL = "The default standard errors allow for any serial correlation within a group."
REFUSED = [
    Refusal(
        ("Dask", "absorbed"),
        "Dask and absorbed fixed effects",
        "A group's observations can lie in any partition. Use dummies, `C(g)`, or fit in memory.",
    ),
    Refusal(("Dask", "bootstrap"), "Dask and the bootstrap", PASSES),
    Refusal(
        ("Dask", "hac-groupsum"),
        'Dask and `"hac-groupsum"`',
        "Cluster by period, or fit in memory.",
    ),
    Refusal(("Dask", "survey"), 'Dask and `"survey"`', NEEDS_DESIGN),
    Refusal(("Dask", "replicate"), 'Dask and `"replicate"`', NEEDS_DESIGN),
    Refusal(("Dask", "lasso"), "Dask and the lasso", PASSES),
    Refusal(("Dask", "estimated tau"), "Dask and an estimated tau", PASSES),
    Refusal(
        ("Dask", "nid"),
        'Dask and `"nid"`, `"ker"` or `"iid"`',
        "They reproduce R's in-memory estimators. Use the default standard errors.",
    ),
    Refusal(("Dask", "resampled"), "Dask and a censored quantile", PASSES),
    Refusal(
        ("lasso", "resampled"),
        "The lasso and a censored quantile",
        "A censored observation has no cross-validation loss. Select with `parametricmode`.",
    ),
    Refusal(
        ("jackknife", "resampled"),
        "`jackknife=True` and a censored quantile",
        "Half of a group's observations seldom identify its fixed effect.",
    ),
    Refusal(("nonrobust", "resampled"), '`"nonrobust"` and a censored quantile', RESAMPLES),
    Refusal(("nid", "resampled"), '`"nid"`, `"ker"` or `"iid"` and a censored quantile', RESAMPLES),
    Refusal(
        ("jackknife", "lasso"),
        "`jackknife=True` and the lasso",
        "Each half would select other regressors. Refit `selected` with the jackknife.",
    ),
    Refusal(
        ("jackknife", "short levels", "estimated tau"),
        "`jackknife=True` and an estimated tau, in a very short panel",
        "In each half of the panel, the likelihood peaks at an extreme tau. Choose the quantile.",
    ),
    Refusal(
        ("jackknife", "least squares"),
        "`jackknife=True` and `rifreg`",
        "Least squares has no incidental parameter bias for it to remove.",
    ),
    Refusal(
        ("jackknife", "modal rank"),
        "`jackknife=True` and `quantilemode`",
        "It takes only long panels, and warns where their bias may matter.",
    ),
    Refusal(("Dask", "smooth term"), "Smooth terms and Dask", f"{PASSES} {FIXED_CURVE}"),
    Refusal(
        ("absorbed", "smooth term"),
        "Smooth terms and absorbed fixed effects",
        f"Write the fixed effects as dummies, `C(g)`. {FIXED_CURVE}",
    ),
    Refusal(("lasso", "smooth term"), "Smooth terms and the lasso", f"Use `fit`. {FIXED_CURVE}"),
    Refusal(
        ("estimated tau", "smooth term"),
        "Smooth terms and an estimated tau",
        "Choose the quantile, or estimate the mode with `quantilemode`.",
    ),
    Refusal(
        ("nid", "smooth term"),
        'Smooth terms and `"nid"`, `"ker"` or `"iid"`',
        "They are for the exact solution. Use the default standard errors.",
    ),
    Refusal(
        ("ranks", "smooth term"),
        'Smooth terms and `inference="inversion"`',
        f"The rank-score test is for the exact solution. {FIXED_CURVE}",
    ),
    *(
        Refusal((option, "random intercept"), f"A random intercept and {label}", reason)
        for option, label, reason in [
            ("Dask", "Dask", "A group's observations can lie in any partition. Fit in memory."),
            ("absorbed", "absorbed fixed effects", "Write the fixed effects as dummies, `C(g)`."),
            ("lasso", "the lasso", "Select the regressors without it, and then refit."),
            ("truncation", "`truncation=`", "Truncation also selects the groups. Cluster instead."),
            ("HAC", '`"HAC"`', SERIAL),
            ("hac-groupsum", '`"hac-groupsum"`', SERIAL),
            ("block bootstrap", "the block bootstrap", SERIAL),
        ]
    ),
    Refusal(
        ("rounding", "upper"),
        "`rounding=` and `upper=`",
        "Include the rounding in each observation's interval.",
    ),
    Refusal(
        ("remove_data", "residual intervals"),
        "`prediction_interval` of a non-parametric fit, after `remove_data`",
        "The interval is computed from the residuals. Keep the data.",
        INTERVALS,
    ),
    Refusal(
        ("remove_data", "absorbed"),
        "`get_prediction` and `average_predictions` with fixed effects, after `remove_data`",
        NEED_ROWS,
        {"get_prediction", *ADJUSTED},
    ),
    Refusal(
        ("remove_data", "absorbed", "log link"),
        "`average_effects` with fixed effects and a link, after `remove_data`",
        NEED_ROWS,
        EFFECTS,
    ),
]
ALIASES = {
    "two absorbed": "absorbed",
    "cluster bootstrap": "bootstrap",
    "survey bootstrap": "bootstrap",
    "block bootstrap": "bootstrap",
    "ker": "nid",
    "iid": "nid",
}


assert not any(model.traits & OPTIONS.keys() for model in MODELS.values())
