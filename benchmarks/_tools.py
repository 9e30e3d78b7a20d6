"""Timing, memory and simulation helpers."""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm.auto import tqdm


def best_times(tasks, repeats=5):
    """The least time of each task. Tasks take turns, so that a busy spell hits them alike."""
    times = dict.fromkeys(tasks, np.inf)
    for _ in range(repeats):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            times[name] = min(times[name], time.perf_counter() - start)
    for name, seconds in times.items():
        print(f"  {name}: {seconds:.4g} s")
    return times


def peak_memory(task):
    """The most bytes that the task holds at once, beyond what was there before."""
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def report(label, value, at_least=-np.inf, at_most=np.inf):
    """Print a figure beside its target."""
    if np.isnan(value):  # Its rival is not installed.
        return
    ends = [f"at least {at_least:g}"] * (at_least > -np.inf)
    ends += [f"at most {at_most:g}"] * (at_most < np.inf)
    verdict = "met" if at_least <= value <= at_most else "MISSED"
    print(f"{label}: {value:.3g} (target: {' and '.join(ends)}; {verdict})")


def large_design(rows=1_000_000, columns=10):
    """An intercept and standard normal columns, and the generator that drew them."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, columns))
    x[:, 0] = 1
    return x, rng


def replications(default):
    """The number of replications from the command line."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--reps", type=int, default=default)
    return parser.parse_known_args()[0].reps


def _quietly(trial, seed, args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return trial(np.random.default_rng(seed), *args)


def simulate(trial, reps, *args):
    """A frame of the dicts that ``trial(rng, *args)`` returns for seeds 0 to ``reps - 1``."""
    jobs = (delayed(_quietly)(trial, seed, args) for seed in range(reps))
    rows = Parallel(n_jobs=-1, return_as="generator")(jobs)
    return pd.DataFrame(tqdm(rows, total=reps, leave=False, disable=None))


def show(rows):
    """Print a dict of dicts as a table."""
    print(pd.DataFrame.from_dict(rows, orient="index").round(3).to_string(), flush=True)
