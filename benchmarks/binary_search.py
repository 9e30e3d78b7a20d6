"""The speed, memory and reach of the binary quantile search."""

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special

from modereg import BinaryQR, datasets

from ._tools import best_times, large_design, peak_memory, report, simulate
from .binary_selection import ERRORS, sample


def loss(free, y, x, tau, h):
    """The slaws loss and its gradient, with the last coefficient fixed at one."""
    z = (x[:, :-1] @ free + x[:, -1]) / h
    weighted = np.where(y == 1, tau, 1 - tau) * (miss := y - special.ndtr(z))
    return weighted @ miss, -2 * (weighted * np.exp(-z * z / 2)) @ x[:, :-1] / (h * 2.5066282746)


def beats_random_starts(rng, columns):
    y, x = sample(rng, 500, rng.choice(list(ERRORS)))
    x = np.column_stack([rng.standard_normal((500, columns - 3)), x])
    tau = rng.choice([0.25, 0.5, 0.75])
    fit = BinaryQR(y, x).fit(tau)
    probit = sm.Probit(y, x).fit(disp=0).params
    starts = probit[:-1] / probit[-1] + rng.standard_normal((100, columns - 1))
    runs = (optimize.minimize(loss, s, (y, x, tau, fit.bandwidth), jac=True) for s in starts)
    return {"as low": fit.objective <= min(run.fun for run in runs) + 1e-6}


def mode_choice():
    data = datasets.load_mode_choice(standardize=True).assign(const=1.0)
    y, x = data["auto"].to_numpy(), data[["const", "cars", "dovtt", "divtt", "dcost"]].to_numpy()
    weights, h, found = np.full(len(y), 0.5), len(y) ** -0.2, {}

    def value(free):
        return weights @ (y - special.ndtr((x[:, :-1] @ free + x[:, -1]) / h)) ** 2

    def anneal():
        found["annealing"] = optimize.dual_annealing(value, [(-10, 10)] * 4, seed=0).fun

    def ours():
        found["modereg"] = BinaryQR(y, x).fit().objective

    times = best_times({"modereg": ours, "annealing": anneal}, repeats=9)
    report("speed-up over annealing", times["annealing"] / times["modereg"], at_least=10)
    model = BinaryQR(y, x)
    both = best_times({"default": model.fit, "score": lambda: model.fit(method="score")})
    report("the maximum score / the default fit", both["score"] / both["default"], at_most=20)
    report("our objective less annealing's", found["modereg"] - found["annealing"], at_most=1e-9)


def tabu_search():
    """The maximum score of the mode-choice data, against hitspy's best of 20 random starts."""
    from hitspy import run_tabu_search

    data = datasets.load_mode_choice(standardize=True).assign(const=1.0)
    y, x = data["auto"].to_numpy(), data[["const", "cars", "dovtt", "divtt", "dcost"]].to_numpy()
    normalised_first = np.ascontiguousarray(np.roll(x, 1, axis=1).T)
    found = {}

    def tabu():
        runs = [run_tabu_search(normalised_first, 2 * y - 1, 1.0, 1e4, seed) for seed in range(20)]
        found["hitspy"] = [np.append(free[np.argsort(order)], 1) for order, free, _ in runs]

    def ours():
        found["modereg"] = [BinaryQR(y, x).fit(method="score").params]

    times = best_times({"modereg": ours, "hitspy": tabu}, 1)
    report("speed-up over hitspy", times["hitspy"] / times["modereg"], at_least=1)
    for name, estimates in found.items():
        right = ((np.array(estimates) @ x.T >= 0) == y).sum(axis=1)
        print(f"  {name} classifies {right.max()} trips, and {np.median(right):g} in a median run")


def large():
    x, rng = large_design()
    y = (x @ np.linspace(-0.5, 1, 10) + rng.standard_normal(len(x)) > 0).astype(float)
    tasks = {
        "modereg": lambda: BinaryQR(y, x).fit().bse,
        "Probit": lambda: sm.Probit(y, x).fit(disp=0).bse,
    }
    times = best_times(tasks, repeats=3)
    report("time / Probit's", times["modereg"] / times["Probit"], at_most=2)
    report("peak memory / data", peak_memory(tasks["modereg"]) / (x.nbytes + y.nbytes), at_most=4)


if __name__ == "__main__":
    mode_choice()
    tabu_search()
    large()
    for columns in (3, 6):
        wins = simulate(beats_random_starts, 50, columns)["as low"].sum()
        report(f"samples of 50 as low as 100 random starts, {columns} columns", wins, at_least=48)
