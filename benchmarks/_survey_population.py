"""A finite population in strata and primary sampling units, and two-stage samples of it."""

import functools

import numpy as np
import pandas as pd
from scipy import stats

STRATA, UNITS, PEOPLE, SAMPLED = 15, 40, 500, 100


@functools.cache
def population():
    """The disturbances are skewed and heteroskedastic, with a tenth of their variance by unit."""
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(STRATA * UNITS), PEOPLE)

    def normal(between):
        shared = rng.normal(size=STRATA * UNITS)[unit]
        return between**0.5 * shared + (1 - between) ** 0.5 * rng.normal(size=len(unit))

    people = pd.DataFrame({"stratum": unit // UNITS, "psu": unit % UNITS, "x": normal(0.2)})
    people["female"] = (normal(0) > 0) * 1
    people["urban"] = (normal(0.6) > 0) * 1
    u = normal(0.1)
    index = 0.3 * people["x"] - 0.2 * people["female"] + 0.2 * people["urban"]
    skewed = stats.gamma.ppf(stats.norm.cdf(u), 6) - 5
    people["y"] = 10 + 4 * index + np.exp(0.1 * people["x"]) * skewed
    people["choice"] = (3 * index + 0.5 * skewed > 0) * 1
    people["size"] = np.where(u + normal(0) > 0.5, 2.0, 1.0)  # Twice as likely to be drawn.
    return people


def sample(rng):
    """Units by simple random sampling, and people by Poisson sampling within them."""
    chosen = [h * UNITS + rng.choice(UNITS, 2, replace=False) for h in range(STRATA)]
    rows = (np.ravel(chosen)[:, None] * PEOPLE + np.arange(PEOPLE)).ravel()
    people = population().iloc[rows].assign(second=np.repeat([0, 1] * STRATA, PEOPLE))
    # Later strata are sampled less densely.
    chance = SAMPLED / PEOPLE * people["size"] / 1.36 * (1.4 - 0.8 * people["stratum"] / STRATA)
    return people.assign(w=UNITS / 2 / chance)[rng.random(len(people)) < chance]
