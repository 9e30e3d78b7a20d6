"""A call of the package as data, so that options can be added to it one by one."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd


def make_panel(seed=0, firms=8, years=30):
    """Firms by year, with a column for every option of the table.

    A negative seed gives a constant precision, under which some awkward samples were found.
    """
    rng = np.random.default_rng(abs(seed))
    firm, year = np.divmod(np.arange(firms * years), years)
    n = len(firm)
    data = pd.DataFrame({"firm": firm, "season": year % 3, "region": rng.integers(0, 40, n)})
    data["year"] = year
    data["spell"] = np.arange(n) // 10  # More levels than rows for each.
    data["late"] = (year >= years // 2) * 1
    data["g"] = rng.choice(["a", "b"], n)
    data["treated"] = rng.integers(0, 2, n)
    data["days"] = rng.uniform(1, 4, n)
    data["noise"], data["z"], data["x"], shock = rng.normal(size=(4, n))
    # The identities take differences of 1e-5 in x, which must not straddle the jump of I(x > 0).
    data["x"] = np.copysign(np.maximum(data["x"].abs(), 1e-4), data["x"])
    data["d"] = data["z"] + 0.4 * shock
    data["w"] = rng.integers(1, 4, n)
    index = 0.8 * data["x"] + (data["g"] == "b") - data["treated"] + np.log(data["days"]) - 0.9
    level = 1 + 0.2 * index + 0.05 * (np.cos(firm) + data["season"] + data["d"])
    precision = 59 * np.exp((seed >= 0) * (0.2 * data["x"] - 0.6 * data["treated"]))
    data["y"] = np.exp(level) * rng.gamma(1 + precision, 1 / precision)
    data["choice"] = (index + 0.4 * rng.logistic(size=n) > 0) * 1
    data["lost"] = rng.random(n) < 0.15
    data["top"] = data["y"] * np.where(rng.random(n) < 0.3, rng.choice([1.2, np.inf], n), 1)
    data["entry"] = data["y"].min() * rng.uniform(0.5, 1, n)
    data["stray"] = np.exp(0.6 * rng.normal(size=n) * (rng.random(n) < 0.3))
    return data


def with_gaps(data):
    """More rows, each without one of the variables that every call uses."""
    extra = [data[:1].assign(**{n: data[n][:1].mask([True])}) for n in ("x", "g", "days")]
    extra = [rows.set_axis([-1 - j]) for j, rows in enumerate(extra)]
    return pd.concat([extra[0], data[:50], extra[1], data[50:], extra[2]])


@dataclass(frozen=True)
class Call:
    function: Any
    response: str = "y"
    terms: tuple = ("g", "treated", "np.log(days)", "noise", "x")
    bracket: str = ""  # The instrumented term.
    absorbed: tuple = ()
    model: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    method: Any = None  # From the model and `fit` to the result, if that is not ``model.fit``.
    recodings: tuple = ()  # Of every frame, new data too.
    row_edits: tuple = (with_gaps,)  # Of the frame that is fitted.
    container: Any = None  # From that frame to what the model is given.
    after: tuple = ()  # From the result to the result.
    has_frame: bool = True  # Whether the result still has the frame that it was fitted on.

    def plus(self, **parts):
        """The call with more in its tuples and dicts, and other values for the rest."""

        def joined(old, new):
            return old | new if type(old) is dict else old + new if type(old) is tuple else new

        return replace(self, **{k: joined(getattr(self, k), v) for k, v in parts.items()})

    @property
    def formula(self):
        right = " + ".join(filter(None, [*self.terms, self.bracket]))
        bar = f" | {' + '.join(self.absorbed)}" if self.absorbed else ""
        return f"{self.response} ~ {right}{bar}"

    def recoded(self, data):
        for recode in self.recodings:
            data = recode(data)
        return data

    def frame(self, data):
        data = self.recoded(data)
        for edit in self.row_edits:
            data = edit(data)
        return data

    def run(self, data):
        frame = self.frame(data)
        given = self.container(frame) if self.container else frame
        model = self.function(self.formula, given, **self.model)
        result = self.method(model, **self.fit) if self.method else model.fit(**self.fit)
        for step in self.after:
            result = step(result)
        return result
