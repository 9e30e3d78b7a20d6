"""Take each rule away, on the same samples: ``python -m benchmarks.ablation --filter kernel``."""

import argparse
import contextlib
import re
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import modereg as mr

from ..coverage.grid import JOINT
from .designs import CELLS
from .rules import RULES


def trial(cell, sample):
    """Whether each interval holds the truth, and its width. Fits that warn count too."""
    count = 1 if cell.estimator in JOINT else len(sample.truth)
    try:
        # The constants of a binary model are those of its standard errors and Fieller intervals.
        fit = cell.fit(sample, **{"inference": "robust"} if cell.estimator == "slaws" else {})
        if cell.estimator.startswith("equal"):
            return [fit.test_equal().pvalue > 0.05], [1.0]
    except mr.FitError:
        return np.full((2, count), np.nan)
    if cell.estimator == "band":
        low, high = fit.conf_int(uniform=True).to_numpy()[:, 2:4].T
        return [((low <= 1) & (high >= 1)).all()], [np.mean(high - low)]
    low, high = fit.conf_int()[:count].T
    covered = (low <= sample.truth) & (sample.truth <= high)
    return np.where(np.isnan(low), np.nan, covered), np.minimum(high - low, 1e9)


def run(cell, reps, rule=None):
    patch = mock.patch(f"modereg.{rule[0]}", rule[1]) if rule else contextlib.nullcontext()
    with patch, warnings.catch_warnings(action="ignore"):
        found = [trial(cell, cell.draw(np.random.default_rng(seed))) for seed in range(reps)]
    return np.transpose(found, (1, 0, 2))


def compare(group, cell, reps):
    """For each rule: what its removal does to the coefficient that it harms most."""
    covered, widths = run(cell, reps)
    rows = []
    for name, rule in RULES[group].items():
        covered_without, widths_without = run(cell, reps, rule)
        lost = covered - covered_without
        # McNemar's statistic, from the samples in which only one of the two covers.
        z = np.nansum(lost, axis=0) / np.sqrt(np.maximum(np.nansum(lost**2, axis=0), 1))
        ratios = np.divide(
            *(np.nanquantile(own, [0.5, 0.99], axis=0) for own in (widths_without, widths))
        )
        rows.append(
            {
                "rule": f"{group}: {name}",
                "cell": cell.name,
                "coverage": np.nanmean(covered, axis=0)[z.argmax()],
                "without": np.nanmean(covered_without, axis=0)[z.argmax()],
                "z": z.max(),
                "width": ratios[0].max(),
                "widest": ratios[1].max(),
                "reps": reps,
            }
        )
    return pd.DataFrame(rows)


def summary(table):
    """The cell where coverage falls most surely, and the largest rises in width."""
    by_rule = table.groupby("rule", sort=False)
    worst = table.loc[by_rule["z"].idxmax()].set_index("rule")[["coverage", "without", "z"]]
    return worst.join(by_rule[["width", "widest"]].max())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--filter", default="", help="a regular expression for groups of rules")
    parser.add_argument("--reps", type=int, default=300)
    parser.add_argument("--output", type=Path, help="a CSV file; its cells are not run again")
    args = parser.parse_args()
    parts = [pd.read_csv(args.output)] if args.output and args.output.exists() else []
    done = set(parts[0]["cell"]) if parts else set()
    jobs = (
        delayed(compare)(group, cell, args.reps)
        for group, cells in CELLS.items()
        for cell in cells
        if re.search(args.filter, group) and cell.name not in done
    )
    for part in Parallel(-1, return_as="generator")(jobs):
        parts.append(part)
        if args.output:
            pd.concat(parts).round(3).to_csv(args.output, index=False)
    print(summary(pd.concat(parts, ignore_index=True)).round(2).to_string())
