"""Coverage of 95% intervals for every model on every shape of real data, among silent fits.

The models and shapes are those of ``tests/shapes``. A fit counts as flagged if it warns, raises an
error, or reports that the mode specification test rejects. The models of the long tests get a
quarter of the replications. A pair that covers less than 0.90, and is mostly silent, is continued
to twice the full number, to tell a fault from Monte Carlo error.
"""

import argparse
import re

import numpy as np
import pandas as pd

from tests.shapes.table import MODELS, SHAPES, takes, trial

from ._tools import replications, simulate


def covers(rng, model, shape):
    rng = np.random.default_rng(
        [rng.integers(2**32), *(model + shape).encode()]
    )  # Its own samples.
    table, said = trial(rng, model, shape, 1500, 0.05)
    if said:
        return {}
    return ((table["lower"] <= table["truth"]) & (table["truth"] <= table["upper"])).to_dict()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--filter", default="", help="a pattern for 'model: shape'")
    parser.add_argument("--output")
    chosen, reps = parser.parse_known_args()[0], replications(200)
    rows = []
    for model in MODELS:
        for shape in SHAPES:
            if takes(model, shape) and re.search(chosen.filter, f"{model}: {shape}"):
                for count in (reps // 4 if MODELS[model].long else reps, 2 * reps):
                    hits = simulate(covers, count, model, shape).dropna(how="all").astype(float)
                    if 2 * len(hits) < count or hits.mean().min() >= 0.9:
                        break
                rows.append((model, shape, count, len(hits), round(hits.mean().min(), 3)))
                print(*rows[-1], sep=", ", flush=True)
    if chosen.output:
        columns = ["model", "shape", "samples", "silent fits", "least coverage"]
        pd.DataFrame(rows, columns=columns).to_csv(chosen.output, index=False)
