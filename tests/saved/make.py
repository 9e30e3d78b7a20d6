"""Save a result of every class in the current format: ``python -m tests.saved.make``.

Until the format is released, delete its folder and run this again after any change to what is
saved. The folders of released formats must never change.
"""

import copy
import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import modereg as mr

NEWER_FAMILIES = [
    "invgauss",
    "loglogistic",
    "birnbaum_saunders",
    "logt",
    "twopiece_t",
    "gumbel_mixture",
    "gamma_mixture",
    "gompertz",
]


def saved_data(n=200):
    """The data of every saved result. They must not change."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "g": rng.choice(["a", "b", "c"], n),
            "k": rng.integers(0, 4, n),
            "v": rng.normal(size=n),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
            "school": rng.integers(0, 40, n),
        }
    )
    data["d"] = data["z"] + 0.5 * rng.normal(size=n)
    index = 0.5 * data["v"] + data["x"] + 0.4 * (data["g"] == "b") - 0.1 * data["k"]
    data["y"] = 10 + index + 0.3 * data["d"] + rng.gamma(30, 0.15, n)
    data["choice"] = (index + 0.6 * rng.normal(size=n) > 0).astype(int)
    return data


def fits(data):
    right = "C(g, Treatment('b')) + center(v) + np.negative(x)"
    formula, binary = f"y ~ {right}", mr.binaryqr(f"choice ~ {right}", data)
    censored = mr.zqr("y ~ x | g", data, event=data["z"] < 1)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    survey = {"cov_type": "survey", "cov_kwds": {"strata": "k", "groups": "school"}}
    replicates = {"weights": 1 + np.sin(np.outer(data["school"], range(1, 9))), "scale": 0.25}
    periods, blocks = {"time": "school", "maxlags": 1}, {"block": 4, "nrep": 20}
    return {
        "gamma": mr.gammamode(formula, data, precision="v", weights="w").fit(**clustered),
        "parametric": mr.parametricmode(formula, data, "gengamma", truncation=(1, None)).fit(),
        "parametric_lasso": mr.parametricmode(formula, data).fit_regularized("bic"),
        "typical": mr.typicalmode(formula, data, by="g", coverage=0.9).fit(),
        "absorbed": mr.gammamode("y ~ x | g + k", data, exposure="w", event=data["z"] < 1).fit(),
        "absorbed_zqr": mr.zqr("y ~ x | g:choice", data).fit(0.5, jackknife=True),
        **{name: mr.parametricmode("y ~ x", data, name).fit() for name in NEWER_FAMILIES},
        "flexible": mr.parametricmode("y ~ x", data, "flexible", shape="v").fit(),
        "bayes_select": mr.bayesmode("y ~ x + v", data, "dirichlet", mass="gamma", select=True).fit(
            100, 50
        ),
        "interval": mr.gammamode("np.floor(y) ~ x", data, upper=np.floor(data["y"]) + 1).fit(),
        "rounded": mr.gammamode("np.round(y) ~ x", data, rounding=1).fit(),
        "rifreg": mr.rifreg("y ~ x | g", data, weights="w").fit(0.3),
        "rif_process": mr.rifreg(formula, data).fit_process([0.3, 0.7], **clustered),
        "far_tail": mr.zqr("y ~ x", data).fit_process(np.arange(0.05, 0.2, 0.05)),
        "quantreg": mr.quantreg("y ~ x", data).fit(),
        "survey": mr.zqr("y ~ x | g", data, weights="w").fit_process([0.3, 0.6], **survey),
        "replicate": mr.gammamode("y ~ x", data).fit(cov_type="replicate", cov_kwds=replicates),
        "panel": mr.zqr("y ~ x", data).fit(0.5, cov_type="hac-groupsum", cov_kwds=periods),
        "blocks": mr.gammamode("y ~ x", data).fit(cov_type="bootstrap", cov_kwds=blocks),
        "quantilemode": mr.quantilemode("y ~ x + v", data, "log", shape="v").fit(),
        "absorbed_quantilemode": mr.quantilemode("y ~ x | g", data).fit(**clustered),
        "smooth": mr.gammamode(
            "y ~ s(x, k=6) + s(x, by=g, k=5)", data, precision="s(v, k=5)"
        ).fit(),
        "smooth_process": mr.zqr("y ~ s(x, k=6) + v", data).fit_process([0.3, 0.7], **clustered),
        "smooth_quantilemode": mr.quantilemode("y ~ s(x, k=6)", data).fit(),
        "smooth_bayes": mr.bayesmode("y ~ s(x, k=5)", data, "parametric").fit(100, 50),
        "random_intercept": mr.gammamode("y ~ v + (1 | g)", data).fit(cov_type="nonrobust"),
        "smooth_random": mr.gammamode("y ~ s(x, k=5) + (1 | school)", data).fit(),
        "kernel_lasso": mr.kernelmode("y ~ x + v", data).fit_regularized("bic"),
        "rectangular": mr.kernelmode("y ~ x", data).fit(kernel="rectangular"),
        "bayes_parametric": mr.bayesmode("y ~ x", data, "parametric", precision="v").fit(100, 50),
        "binary_norm": mr.binaryqr("choice ~ v + x", data, "norm").fit(),
        "binary_score": mr.binaryqr("choice ~ v + x", data).fit(method="score"),
        "kernel": mr.kernelmode("y ~ bs(x, df=3)", data).fit(),
        "bayes": mr.bayesmode("y ~ x", data, prior={"x": (0, 5)}).fit(150, 100),
        "zqr": mr.zqr(formula, data, offset="z").fit(),
        "bayesqr": mr.bayesqr("y ~ x", data, weights="w").fit(None, 100, **clustered),
        "bayesqr_process": mr.bayesqr("I(y > 14.5) ~ x + v", data, binary=True).fit_process(
            [0.3, 0.6], 100
        ),
        "zqr_process": mr.zqr(formula, data).fit_process([0.3, 0.7]),
        "ivzqr": mr.ivzqr(f"{formula} + [d ~ z]", data).fit(0.5, **clustered),
        "two_endogenous": mr.ivzqr("y ~ [d + d:x ~ z + z:x + z:v] | g", data).fit(0.5),
        "zqr_lasso": mr.zqr(formula, data).fit_regularized("bic", tau=0.4),
        "censored": censored.fit(0.3, cov_type="bootstrap", cov_kwds={"nrep": 20}),
        "censored_process": censored.fit_process(
            [0.2, 0.4], cov_type="bootstrap", cov_kwds={"nrep": 20}
        ),
        "binary": binary.fit(bandwidth=0.6),
        "binary_lasso": binary.fit_regularized(bandwidth=0.6),
        "binary_process": binary.fit_process([0.4, 0.6], 0.6),
    }


def special_fits(data):
    """Results that hold other things: a jackknife, a bootstrap, or no rows."""
    panel = mr.gammamode("y ~ x + v | g + k", data, weights="w")
    frame = dd.from_pandas(data, npartitions=2)
    kept = {
        "jackknife": panel.fit(jackknife=True),
        "jackknife_zqr": mr.zqr("y ~ x | g", data).fit(jackknife=True),
        "jackknife_process": mr.zqr("y ~ x | g", data).fit_process([0.3, 0.7], jackknife=True),
        "bootstrap": panel.fit(cov_type="bootstrap", cov_kwds={"nrep": 20}),
    }
    from_dask = {
        "dask_gamma": mr.gammamode("y ~ center(x) + g", frame, exposure="w").fit(),
        "dask_typical": mr.typicalmode("y ~ x", frame, coverage=0.9).fit(),
        "dask_zqr": mr.zqr("y ~ x + g", frame).fit(0.4),
        "dask_process": mr.zqr("y ~ x", frame).fit_process([0.3, 0.7]),
    }
    removed = {f"bare_{name}": copy.copy(result) for name, result in (fits(data) | kept).items()}
    imputed = (data.assign(x=data["x"].mask(data["z"] > 1, value)) for value in (-1, 0, 1))
    removed["bare_pooled"] = mr.pool([mr.gammamode("y ~ x", own).fit() for own in imputed])
    imputed = (data.assign(x=data["x"].mask(data["z"] > 1, value)) for value in (-1, 0, 1))
    removed["bare_pooled_ols"] = mr.pool([smf.ols("y ~ x + g", own).fit() for own in imputed])
    for result in removed.values():
        result.remove_data()
    return kept | from_dask | removed


def curve_fits(data):
    """Results that have tables of curves, and no parameters."""
    return {
        "local": mr.localmode("y ~ x", data, by="choice", weights="w").fit(),
        "decomposition": mr.decompose("y ~ z + g", data, "choice", [0.3, 0.7], grid=9),
        "detailed": mr.decompose("y ~ z + g", data, "choice", [0.3, 0.7], method="rif"),
    }


def curves(result, data):
    """What must come back from such a result."""
    if isinstance(result, mr.DecompositionResults):
        tables = result.structure, result.conf_int(uniform=True)
    else:
        tables = result.modes(data).drop(columns="significant"), result.prediction_set(data)
    return [np.ravel(table).tolist() for table in tables]


def write_curves(folder, results, data):
    folder.mkdir()
    expected = {name: [str(fit.summary()), curves(fit, data)] for name, fit in results.items()}
    for name, result in results.items():
        result.save(folder / f"{name}.pickle")
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def figures(result, data):
    """What must come back from a saved result."""
    values = {"params": result.params, "bse": result.bse, "intervals": result.conf_int()}
    return {
        name: np.ravel(v).tolist()
        for name, v in (values | {"predict": result.predict(data)}).items()
    }


def write(folder, results, data):
    folder.mkdir()
    data.head(3).to_csv(folder / "new.csv", index=False)
    expected = {name: figures(result, data.head(3)) for name, result in results.items()}
    summaries = {name: str(result.summary()) for name, result in results.items()}
    for name, result in results.items():
        result.save(folder / f"{name}.pickle")
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    (folder / "summaries.json").write_text(json.dumps(summaries, indent=0) + "\n")


if __name__ == "__main__":
    rows = saved_data()
    target = Path(__file__).with_name(f"format{mr.Results.format_version}")
    write(target, fits(rows) | special_fits(rows), rows)
    write_curves(target / "curves", curve_fits(rows), rows.head(3))
