"""The kernel estimator beside plain EM, and every family beside the Gamma."""

import numpy as np

from modereg import GammaMode, KernelMode, ParametricMode, datasets, kernelmode, parametricmode
from modereg.kernel._criterion import KernelProblem
from modereg.optimize import _peaks
from modereg.parametric.families._catalogue import FAMILIES

from ._tools import best_times, large_design, report


def em(y, x, h, start, tolerance=1e-7):
    """The modal EM of Yao and Li (2014), to the precision of our own search."""
    for _ in range(100_000):
        weighted = x.T * np.exp(-0.5 * np.minimum(((y - x @ start) / h) ** 2, 600))
        start, before = np.linalg.solve(weighted @ x, weighted @ y), start
        if np.linalg.norm(start - before) < tolerance * h:
            break
    return np.mean(np.exp(-0.5 * ((y - x @ start) / h) ** 2)) / (h * np.sqrt(2 * np.pi))


def kernel():
    model = kernelmode("bmi ~ age + sex", datasets.load_bmi())
    y, x, fit = model.endog, model.exog, model.fit()
    # EM gets the search's own first starts and first scatter, in the same whitened coordinates.
    transform = model._spec.sample.whiteners["exog"]
    problem = KernelProblem(y, x @ transform, None)
    best = np.linalg.solve(transform, fit.params) - problem.origin
    starts = (
        np.vstack([problem.starts(), _peaks.scattered_starts(best, fit.bandwidth, 0, 16)])
        + problem.origin
    )
    found = {}

    def plain():
        found["EM"] = max(em(y, problem.x, fit.bandwidth, start) for start in starts)

    times = best_times({"modereg": lambda: KernelMode(y, x).fit(), "EM": plain})
    report("speed-up over EM", times["EM"] / times["modereg"], at_least=5)
    report("our objective less EM's", fit.objective - found["EM"], at_least=-1e-12)


def families():
    x, rng = large_design()
    y = rng.gamma(9, np.exp(x @ np.full(10, 0.1)) / 8)
    tasks = {"gamma": lambda: GammaMode(y, x).fit()}
    for family in list(FAMILIES)[1:]:
        response = y / (1 + y) if family == "beta" else y
        tasks[family] = lambda r=response, f=family: ParametricMode(r, x, f).fit()
    times = best_times(tasks, 2)
    for family in list(tasks)[1:]:
        report(f"{family} / gamma", times[family] / times["gamma"], at_most=10)


def flexible():
    """The flexible family's fit beside a Gamma fit, and its slow methods beside its own fit."""
    x, rng = large_design(100_000, 2)
    scale = np.exp(x @ [1, 0.2])
    errors = {"Gamma": rng.gamma(6, 0.2, len(x)), "lognormal": rng.lognormal(0, 0.4, len(x))}
    for name, error in errors.items():
        y = scale * error
        tasks = {f: lambda f=f, y=y: ParametricMode(y, x, f).fit() for f in ("gamma", "flexible")}
        times = best_times(tasks)
        report(f"flexible / gamma, {name} data", times["flexible"] / times["gamma"], at_most=25)
    for shape in ("1", "age"):
        model = parametricmode("bmi ~ age + sex", datasets.load_bmi(), "flexible", shape=shape)
        fit = model.fit()
        methods = {"plot_density": fit.plot_density}
        methods |= {"prediction_interval": fit.prediction_interval} if shape == "age" else {}
        times = best_times({"fit": model.fit} | methods, 3)
        for name in methods:
            report(f"{name} / fit, shape={shape!r}", times[name] / times["fit"], at_most=1)


if __name__ == "__main__":
    kernel()
    families()
    flexible()
