"""Chapter 3 of Aristodemou (2014). Its BMI tables are rerun on NHANES."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from modereg import GammaMode, datasets, gammamode, typicalmode

from ._run import by_sex, cells

DRAW = {
    "gamma": lambda rng, mode: rng.gamma(9, mode / 8),
    "lognormal": lambda rng, mode: rng.lognormal(np.log(mode) + 0.25**2, 0.25),
    "chi2": lambda rng, mode: rng.chisquare(mode + 2),
}
NHANES = "NHANES 2017-2018, not the thesis's data."
# The thesis groups by survey year, which one survey lacks; waist stands in for waist-hip ratio.
COMMON = "bmi ~ race + poverty_ratio + waist + alcohol + fibre + smoking"
TABLES = {
    "3.3": "decades",
    "3.4": "decades + exercise",
    "3.5": "exercise",
    "3.6": "decades * exercise",
    "3.7": "decades + activity",
    "3.8": "decades * activity",
}


def trial(rng, name, slope):
    x = np.column_stack([np.ones(100), rng.uniform(0, 2, 100)])
    errors = GammaMode(DRAW[name](rng, np.exp(x @ [3, slope])), x).fit().params[:2] - [3, slope]
    return {
        "bias b0": errors[0],
        "bias b1": errors[1],
        "RMSE eta": np.sqrt(np.mean((x @ errors) ** 2)),
    }


def gamma_simulation(run):
    draws = {
        (slope, name): run.simulate(trial, 1000, name, slope) for slope in (1, -1) for name in DRAW
    }
    run.table(
        "thesis-table-3.1",
        "By b1 and errors; 1,000 replications.",
        {k: d.mean() for k, d in draws.items()},
    )
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for b, axis in zip(("b0", "b1"), axes):
        axis.boxplot(
            [d[f"bias {b}"] for d in draws.values()], tick_labels=[f"{n}\nb1={s}" for s, n in draws]
        )
        axis.set_title(f"error of {b}")
    run.figure("thesis-figure-3.2", figure)
    figure, axis = plt.subplots()
    y = np.linspace(0, 15, 300)
    for shape, rate in ((1, 0.5), (2, 0.5), (3, 1), (9, 2)):
        axis.plot(y, stats.gamma.pdf(y, shape, scale=1 / rate), label=f"shape {shape}, rate {rate}")
    axis.legend()
    run.figure("thesis-figure-3.1", figure)


def two_step_bmi(run):
    data = datasets.load_bmi()
    data["decades"], data["exercise"] = (
        data["age"] / 10,
        np.array([1, 4, 9])[data["activity"].cat.codes],
    )
    data["cohort"] = pd.cut(data["age"], [20, 35, 50, 65, 81], right=False).astype(str)
    first = typicalmode("bmi ~ sex", data, by="cohort", coverage=0.8).fit()
    run.table("thesis-table-3.2-nhanes", NHANES, first.windows.iloc[:, :6])
    run.figure("thesis-figure-3.3-nhanes", first.plot_windows())
    for number, terms in TABLES.items():
        blocks = {}
        for label, (part, sex) in by_sex(data).items():
            formula = f"{COMMON}{sex} + {terms}"
            fits = {"as in the thesis": typicalmode(formula, part, "cohort", correct=False)}
            fits |= {
                "truncated": typicalmode(formula, part, "cohort"),
                "all rows": gammamode(formula, part),
            }
            blocks[label] = pd.DataFrame({name: cells(model.fit()) for name, model in fits.items()})
        run.table(f"thesis-table-{number}-nhanes", NHANES, pd.concat(blocks))
    held = data.index % 4 == 0
    models = {
        c: typicalmode(f"{COMMON} + sex + decades", data[~held], "cohort", correct=c)
        for c in (False, True)
    }
    tables = {
        f"correct={c}": model.fit().compare_with_full(data[held]) for c, model in models.items()
    }
    run.table("thesis-section-3.3.4-nhanes", NHANES, pd.concat(tables))


STEPS = [gamma_simulation, two_step_bmi]
