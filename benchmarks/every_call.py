"""Time every model with each of its options, on 5,000 observations: ``[--filter] [--output]``.

The fit, its summary, its marginal effects and its main plot are timed in turn. Each time is given
as a multiple of that of a plain Gamma fit with its summary. Fits that resample, cross-validate or
draw from a posterior have progress bars, and are timed with few replications.
"""

import argparse
import functools
import re
import time
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import modereg as mr
from tests.combinations.calls import make_panel
from tests.combinations.identities import refusals_of, takes
from tests.combinations.table import MODELS, OPTIONS
from tests.combinations.test_curves import CURVES, is_refused

from ._tools import best_times, report

DATA = make_panel(firms=167)
# These recode the data or act on the results, and Dask's own overhead is not ours to time.
SKIPPED = {"missing rows", "origin and unit", "reference level", "row order", "saved", "Dask"}
SKIPPED |= {"remove_data"}
RESAMPLES = r"(bootstrap|replicate|lasso|censored quantile).*\|fit|bayes.*\|(fit|average_effects)"


def cohort(data):
    """Entry at a random value of the response, followed by a short observation."""
    low, high = data["y"].quantile([0.01, 0.7])
    entry = np.minimum(np.random.default_rng(0).uniform(low, high, len(data)), 0.95 * data["y"])
    end = entry + (high - low) / 2
    return data.assign(entry=entry, died=data["y"] <= end, y=np.minimum(data["y"], end))


def calls():
    for model, entry in MODELS.items():
        yield f"{model}: default", entry.call
        for name, option in OPTIONS.items():
            if name not in SKIPPED and takes(model, name) and not refusals_of(model, (name,)):
                yield f"{model}: {name}", option.use(entry.call)
        if takes(model, "truncation"):
            entry_options = {"truncation": ("entry", None), "event": "died"}
            yield (
                f"{model}: delayed entry",
                entry.call.plus(model=entry_options, recodings=(cohort,)),
            )
    # The tests fix the bandwidths, quantiles and grids, which users leave at their defaults.
    for model in ("kernel", "binary", "ivzqr", "two endogenous", "rifreg"):
        yield f"{model}: no arguments", replace(MODELS[model].call, model={}, fit={})
    for model, entry in MODELS.items():
        if "quantiles" in entry.traits:
            call = replace(entry.call, fit={}, method=lambda model: model.fit_process())
            yield f"{model}: default process", call
    yield "localmode: no arguments", replace(CURVES["localmode"][0], model={}, fit={})
    for model, (call, _) in CURVES.items():
        yield f"{model}: default", call
        for name, option in OPTIONS.items():
            is_covariance = option.kind == "covariance" and name != "Stata's clusters"
            if is_covariance and not is_refused(model, name):
                yield f"{model}: {name}", option.use(call)


def prepared(call):
    """The call as a function of no arguments, whose data are ready."""
    return functools.partial(replace(call, recodings=(), row_edits=()).run, call.frame(DATA))


def steps(fit):
    """Run the steps of an analysis, and yield the name of each when it is done."""
    result = fit()
    yield "fit"
    str(result.summary())
    yield "summary"
    if hasattr(result, "average_effects"):
        result.average_effects()
        yield "average_effects"
    plt.close(result.plot() if hasattr(result, "plot") else result.plot_effect("x"))
    yield "plot"


def seconds(call):
    times, fit, start = {}, prepared(call), time.perf_counter()
    for name in steps(fit):
        times[name], start = time.perf_counter() - start, time.perf_counter()
    return times


def costly_options(table):
    """Two options whose cost is judged against their own model's."""
    if {"gompertz: delayed entry", "flexible: rounding", "flexible: default"} <= set(table.index):
        entry = table.filter(like="delayed entry", axis=0)
        report("Delayed entry: summary / fit", (entry["summary"] / entry["fit"]).max(), at_most=10)
        rounded, exact = table["fit"][["flexible: rounding", "flexible: default"]]
        report("The flexible family: rounded / exact values", rounded / exact, at_most=4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--filter", default="", help="a pattern for 'model: option'")
    parser.add_argument("--output")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", mr.ModeregWarning)
    plain = MODELS["gamma"].call
    seconds(plain)  # The first call imports modules.
    gamma = prepared(plain)
    (baseline,) = best_times({"baseline": lambda: str(gamma().summary())}, 30).values()
    rows = {}
    for name, call in calls():
        if re.search(chosen.filter, name):
            try:
                rows[name] = seconds(call)
            except (ValueError, NotImplementedError) as error:
                print(f"  {name}: {error}"[:200], flush=True)
    table = (pd.DataFrame.from_dict(rows, orient="index") / baseline).round(1)
    if chosen.output:
        table.to_csv(chosen.output, index_label="call")
    costly_options(table)
    ratios = table.stack().sort_values(ascending=False)
    direct = ratios[[not re.search(RESAMPLES, f"{name}|{step}") for name, step in ratios.index]]
    print(direct[:40].to_string())
    report("The slowest call without resampling / the baseline", direct.max(), at_most=100)
