"""Size of 5% tests of a group that lies in few of a survey's 30 sampling units.

There are 15 strata of two units. Units have 30 to 90 people, and a tenth of the variance of the
disturbances lies between them. The group is made of whole strata, or of one unit from each of
several strata. It does not differ from the other people.
"""

import numpy as np
import pandas as pd
from scipy import linalg

import modereg as mr

from ._tools import replications, show, simulate

GROUPS = {
    **{f"{count} strata": f"stratum < {count}" for count in (1, 2, 4, 7)},
    **{f"{count} separate units": f"stratum < {count} and psu == 0" for count in (2, 4)},
}


def draw(rng):
    unit = np.repeat(np.arange(30), rng.integers(30, 91, 30))
    data = pd.DataFrame({"stratum": unit // 2, "psu": unit % 2, "x": rng.normal(size=len(unit))})
    disturbances = rng.normal(size=len(unit)) + rng.normal(0, 1 / 3, 30)[unit]
    return data.assign(y=np.exp(0.2 * (data["x"] + disturbances)))


def trial(rng, condition):
    data = draw(rng).eval(f"small = ({condition})")
    signs = linalg.hadamard(16)[1:][data["stratum"]] * (2 * data[["psu"]].to_numpy() - 1)
    designs = {
        "survey": {"strata": "stratum", "groups": "psu"},
        "replicate": {"weights": 1 + signs / 2, "scale": 4 / 16},
    }
    found = {}
    for cov_type, cov_kwds in designs.items():
        options = {"cov_type": cov_type, "cov_kwds": cov_kwds}
        model = mr.gammamode("y ~ x + small", data)
        pvalues = {
            "Gamma": model.fit(**options).pvalues["small[T.True]"],
            "Gamma, design df": model.fit(**options, use_t=True).pvalues["small[T.True]"],
            "decompose": mr.decompose("y ~ x", data, "small", [0.5], grid=19, **options)
            .structure["pvalue"]
            .item(),
        }
        found |= {f"{name}, {cov_type}": pvalue < 0.05 for name, pvalue in pvalues.items()}
    return found


if __name__ == "__main__":
    reps = replications(500)
    show({name: simulate(trial, reps, own).mean() for name, own in GROUPS.items()})
