"""Random combinations of several options, on new samples: ``python -m benchmarks.sweep --seed 1``.

Each is held to the identities of the combination suite, which tries only pairs on one sample.
"""

import argparse
import sys
from collections import Counter

import numpy as np
from joblib import Parallel, delayed

import modereg as mr
from tests.combinations.identities import check, compatible, takes
from tests.combinations.table import MODELS, OPTIONS

TERMS = ["I(days**2)", "x:treated", "np.log1p(w * days)", "I(x > 0):days", "np.tanh(z)"]


def draw(rng):
    """A model, two to five options that it takes, a sample's seed, and further terms."""
    model = str(rng.choice(list(MODELS)))
    taken = [name for name in OPTIONS if takes(model, name)]
    options = ()
    while not (options and compatible(options)):
        chosen = rng.choice(taken, rng.integers(2, 6), replace=False)
        options = tuple(name for name in taken if name in chosen)
    # The lasso's twin is written in whole terms, and a dropped main effect recodes an interaction.
    terms = () if "lasso" in options else rng.choice(TERMS, rng.integers(3), replace=False).tolist()
    return model, options, int(rng.integers(2**31)), tuple(terms)


def trial(case):
    """The outcome, and for a fault the call that repeats it."""
    try:
        check(*case)
    except mr.FitError:  # So small a sample does not always have an estimate.
        return "no estimate", ""
    except BaseException as error:  # pytest's failures are no Exceptions.
        return "fault", f"check{case}\n    {' '.join(str(error).split())[:400]}"
    return "holds", ""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trials", type=int, default=2000)
    args = parser.parse_args()
    generator = np.random.default_rng(args.seed)
    cases = [draw(generator) for _ in range(args.trials)]
    counts = Counter()
    for outcome, text in Parallel(-1, return_as="generator")(map(delayed(trial), cases)):
        counts[outcome] += 1
        if text:
            print(text, flush=True)
    print(dict(counts))
    sys.exit(bool(counts["fault"]))
