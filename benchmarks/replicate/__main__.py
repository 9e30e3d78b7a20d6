"""Rerun the tables and figures of the three source papers."""

import argparse
import os
import warnings
from pathlib import Path

import matplotlib
from tqdm.auto import tqdm

import modereg

from . import bayesian, binary, gamma, quantile
from ._run import Run

STEPS = [*quantile.STEPS, *binary.STEPS, *bayesian.STEPS, *gamma.STEPS]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.replicate", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="few replications: a test, not a result"
    )
    parser.add_argument("--output", type=Path, default=Path("replication-output"))
    parser.add_argument(
        "--only", nargs="+", choices=[step.__name__ for step in STEPS], metavar="STEP"
    )
    arguments = parser.parse_args()
    matplotlib.use("Agg")
    warnings.simplefilter("ignore", modereg.ModeregWarning)
    run = Run(arguments.output, arguments.quick)
    steps = tqdm([step for step in STEPS if step.__name__ in (arguments.only or [step.__name__])])
    for step in steps:
        steps.set_description(step.__name__)
        if arguments.quick and step is quantile.jtpa and not os.environ.get("MODEREG_DATA"):
            print("Skipped jtpa: a quick run downloads nothing, and MODEREG_DATA is not set.")
            continue
        step(run)
    print(f"Wrote {run.written} tables and figures to {arguments.output}")
