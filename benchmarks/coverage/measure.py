"""Run one cell, and judge it."""

import warnings

import numpy as np

import modereg as mr

from .grid import JOINT, TESTS


def _ignore_plain_estimates():
    """This warning is about `params`. The interval belongs to the corrected estimate."""
    warnings.filterwarnings("ignore", "The uncorrected estimate")


def _trial(cell, seed, options):
    """The centres and ends of one fit's intervals, and the truth; None if the fit warns."""
    sample = cell.draw(np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("error", mr.ModeregWarning)
        _ignore_plain_estimates()
        try:
            fit = cell.fit(sample, **options)
        except (mr.ModeregWarning, mr.FitError):
            return None
    count = len(sample.truth)
    centers = getattr(fit, "params_corrected", fit.params)[:count]
    return centers, *fit.conf_int()[:count].T, sample.truth


def _weak_set(cell, reps, first_seed):
    """How often the weak-instrument set holds the effect, whether or not the fit warns."""
    covered = unbounded = 0
    for seed in range(first_seed, first_seed + reps):
        sample = cell.draw(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=mr.ModeregWarning):
            parts = cell.fit(sample).weak_iv_conf_set()
        covered += any(low <= sample.truth[-1] <= high for low, high in parts)
        unbounded += not np.isfinite(parts).all()
    return {"coverage": covered / reps, "width": np.nan, "warn": 0, "unbounded": unbounded / reps}


def _joint(cell, reps, first_seed):
    """How often a true null stands at the 5% level, or a slope's band holds at every tau."""
    held = []
    for seed in range(first_seed, first_seed + reps):
        sample = cell.draw(np.random.default_rng(seed))
        try:
            with warnings.catch_warnings(action="error", category=mr.ModeregWarning):
                _ignore_plain_estimates()
                process = cell.fit(sample)
                if cell.estimator == "band":
                    j = len(sample.truth) - 1
                    low, high = process.conf_int(uniform=True).to_numpy()[:, 2 * j : 2 * j + 2].T
                    held.append(((low <= sample.truth[j]) & (sample.truth[j] <= high)).all())
                else:
                    test = getattr(process, "test_" + cell.estimator.removesuffix("-19"))
                    held.append(test().pvalue > 0.05)
        except (mr.ModeregWarning, mr.FitError):
            continue
    coverage = np.mean(held) if held else np.nan
    return {"coverage": coverage, "width": np.nan, "warn": 1 - len(held) / reps, "unbounded": 0}


def _intervals(cell, reps, first_seed, options):
    """The least coverage and the largest relative width over the coefficients.

    The width is the median interval over the central 95% range of its own centre. Fits that warn,
    and those with an unbounded interval, are counted apart and left out of both.
    """
    trials = (_trial(cell, first_seed + seed, options) for seed in range(reps))
    silent = [trial for trial in trials if trial is not None]
    bounded = [trial for trial in silent if np.isfinite(trial).all()]
    row = {"coverage": np.nan, "width": np.nan, "warn": 1 - len(silent) / reps}
    row["unbounded"] = (len(silent) - len(bounded)) / reps
    if len(bounded) >= 20:
        centers, low, high, truth = np.transpose(bounded, (1, 0, 2))
        row["coverage"] = ((low <= truth) & (truth <= high)).mean(axis=0).min()
        spread = np.ptp(np.quantile(centers, [0.025, 0.975], axis=0), axis=0)
        row["width"] = (np.median(high - low, axis=0) / spread).max()
    return row


def _binary(cell, reps, first_seed, options):
    """As `_intervals`, but over all fits that give intervals, even unbounded or with a warning."""
    trials = []
    warned = 0
    for seed in range(first_seed, first_seed + reps):
        sample = cell.draw(np.random.default_rng(seed))
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = cell.fit(sample, **options)
        warned += bool(caught)
        if not np.isnan(fit.bse).any():
            trials.append((fit.params_corrected[:-1], *fit.conf_int()[:-1].T, sample.truth))
    row = {"coverage": np.nan, "width": np.nan, "warn": warned / reps}
    row["unbounded"] = sum(np.isinf(trial).any() for trial in trials) / reps
    if len(trials) >= 20:
        centers, low, high, truth = np.transpose(trials, (1, 0, 2))
        row["coverage"] = ((low <= truth) & (truth <= high)).mean(axis=0).min()
        spread = np.ptp(np.quantile(centers, [0.025, 0.975], axis=0), axis=0)
        row["width"] = (np.median(high - low, axis=0) / spread).max()
    return row


def measure(cell, reps, first_seed=0, **options):
    """A cell's row of the table, with the limits that it misses."""
    if cell.estimator == "weak-set":
        row = _weak_set(cell, reps, first_seed)
    elif cell.estimator in JOINT:
        row = _joint(cell, reps, first_seed)
    elif cell.estimator == "slaws":
        row = _binary(cell, reps, first_seed, options)
    else:
        row = _intervals(cell, reps, first_seed, options)
    faults = {
        "coverage": row["coverage"] < cell.least_coverage,
        "power": cell.estimator in TESTS and row["coverage"] > 0.97,
        "width": row["width"] > cell.most_width,
        "warnings": row["warn"] > 0.1 and not cell.hard,
    }
    misses = " ".join(name for name, missed in faults.items() if missed)
    return row | {"reps": reps, "misses": misses}
