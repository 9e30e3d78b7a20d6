"""A stratified cluster sample, with replicate weights of each kind."""

import numpy as np
import pandas as pd
from scipy import linalg


def make_survey(units=(2,) * 15, size=25, seed=0):
    """Stratum h has ``units[h]`` sampling units, numbered within it. Some values are missing."""
    rng = np.random.default_rng(seed)
    psus = pd.DataFrame(
        [(h, g) for h, n in enumerate(units) for g in range(n)], columns=["h", "psu"]
    )
    psus["shock"], psus["mean_x"] = rng.normal(size=(2, len(psus)))
    data = psus.loc[psus.index.repeat(size)].reset_index(drop=True)
    n = len(data)
    data["x"] = 0.5 * data["mean_x"] + rng.normal(size=n)
    data["v"], data["z"] = rng.normal(size=(2, n))
    data["d"] = data["z"] + 0.5 * rng.normal(size=n)
    data["w"] = (50 + 10 * data["h"]) * rng.uniform(0.5, 2, n)
    noise = np.exp(0.2 * data["v"]) * (rng.gamma(8, 0.1, n) - 0.7)
    data["y"] = np.exp(1 + 0.02 * data["h"] + 0.1 * data["shock"] + 0.2 * data["x"] + noise)
    data["choice"] = (data["x"] + 0.5 * data["v"] + 0.5 * rng.logistic(size=n) > 0) * 1
    data["population"] = 3 + 2 * np.array(units)[data["h"]]
    return data.assign(x=data["x"].mask(data.index % 41 == 7))


def half_samples(data, rho=0.0):
    """Balanced repeated replication for two units in each stratum; with `rho`, Fay's version."""
    signs = linalg.hadamard(16)[1:][data["h"]] * (2 * data[["psu"]].to_numpy() - 1)
    weights = data[["w"]].to_numpy() * (1 + (1 - rho) * signs)
    return {"weights": pd.DataFrame(weights, data.index), "scale": 1 / (16 * (1 - rho) ** 2)}


def jackknife(data):
    """The stratified jackknife, which deletes one unit at a time."""
    sizes = data.groupby("h")["psu"].nunique()
    columns = {
        f"jk{h}_{g}": data["w"]
        * np.where(data["h"] == h, (data["psu"] != g) / (1 - 1 / sizes[h]), 1)
        for h, g in data.groupby(["h", "psu"]).groups
    }
    return {"weights": pd.DataFrame(columns), "scale": np.repeat(1 - 1 / sizes, sizes).to_numpy()}
