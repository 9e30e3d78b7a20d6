"""Print one table: ``python -m benchmarks.coverage --filter "kernel.*n=300" --reps 100``."""

import argparse
import re

import pandas as pd
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from .grid import BAYESIAN, cells
from .measure import measure

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--filter", default="", help="a regular expression for the cells' names")
parser.add_argument("--reps", type=int, help="by default 400, and 100 for the Bayesian methods")
parser.add_argument("--seed", type=int, default=0, help="that of the first replication")
parser.add_argument("--output", help="a CSV file for the table")
args = parser.parse_args()

chosen = [cell for cell in cells() if re.search(args.filter, cell.name)]
if not chosen:
    parser.error(f"no cell matches {args.filter!r}")
jobs = (
    delayed(measure)(cell, args.reps or (100 if cell.estimator in BAYESIAN else 400), args.seed)
    for cell in chosen
)
rows = tqdm(Parallel(-1, return_as="generator")(jobs), total=len(chosen), disable=None, leave=False)
table = pd.DataFrame(rows, pd.Index([cell.name for cell in chosen], name="cell"))
print(table.round(2).to_string())
print(f"{(table['misses'] == '').sum()} of {len(table)} cells meet the targets.")
if args.output:
    table.to_csv(args.output)
