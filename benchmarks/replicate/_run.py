"""Where a replication writes, and how long it runs."""

import matplotlib.pyplot as plt
import pandas as pd

from .._tools import simulate


class Run:
    def __init__(self, folder, quick):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.quick, self.written = folder, quick, 0
        # The options of every Bayesian fit in a simulation.
        self.chains = {"draws": 20, "burn": 10} if quick else {"draws": 300, "burn": 150}

    def simulate(self, trial, reps, *args):
        return simulate(trial, 2 if self.quick else reps, *args)

    def table(self, name, title, table):
        """Write a frame, or a dict of rows, as text."""
        if isinstance(table, dict):
            table = pd.DataFrame.from_dict(
                {key: dict(row) for key, row in table.items()}, orient="index"
            )
        title += " QUICK MODE: simulations have two replications." * self.quick
        text = table.to_string(float_format="{:.3f}".format)
        (self.folder / f"{name}.txt").write_text(f"{title}\n\n{text}\n", encoding="utf-8")
        self.written += 1

    def figure(self, name, figure):
        figure.savefig(self.folder / f"{name}.png", dpi=110)
        plt.close(figure)
        self.written += 1


def cells(result):
    """Each estimate with its 95% interval."""
    table = pd.concat([result.params, result.conf_int()], axis=1)
    return table.apply(lambda row: "{:.3g} ({:.3g}, {:.3g})".format(*row), axis=1)


def by_sex(data):
    """The samples of the thesis's BMI tables, each with its formula's term for sex."""
    parts = {sex: (data[data["sex"] == sex], "") for sex in ("male", "female")}
    return {"total": (data, " + sex")} | parts
