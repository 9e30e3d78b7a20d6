"""Drawn formulas on drawn frames give patsy's matrices, for the fit and for new data."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest

import modereg as mr

RATES = np.array([0.1, 0.5, 0.7, 1.3])
ROWS = 240

# Each variable's terms. A formula takes at most one for each variable, so it is not collinear.
TERMS = {
    "x": ["x", "np.exp(x)", "I(x ** 2)", "np.where(x > 0, x, 0)", "x.clip(-1, 1)", "bend(x)"],
    "k": ["k", "C(k)", "I(RATES[k])", "C(k, Poly)", "C(k, Treatment(2))", "I(k // 2)", "I(k ** 3)"],
    "g": ["g", "C(g, Sum)", "C(g, Helmert)", "I(g == 'b')", "C(g, levels=['c', 'a', 'b'])"],
    "ab": ["I(a & b)", "I(a | b)", "I(a ^ b)", "a", "C(a + 2 * b)"],
    "id": ["C(id)", "I(id % 10)"],
    "t": ["C(t.dt.quarter)", "t.dt.month", "I(t > START)"],
    "u": ["center(u)", "standardize(u)", "bs(u, df=4)", "cr(u, df=3, constraints='center')"],
}
# Summaries, each with the code that patsy needs in order to predict with the fit's value.
SUMMARIES = {
    "I(v - v.mean())": lambda v: f"I(v - {v.mean()})",
    "I(v / np.std(v))": lambda v: f"I(v / {np.std(v)})",
    "I(v > v.median())": lambda v: f"I(v > {v.median()})",
    "np.log(1 + v - np.min(v))": lambda v: f"np.log(1 + v - {v.min()})",
}
START = pd.Timestamp("2020-06-01")
INDEXES = [
    lambda rng: pd.RangeIndex(ROWS),
    lambda rng: pd.Index(rng.permutation(ROWS)),
    lambda rng: pd.Index(np.arange(ROWS) % 7),
    lambda rng: pd.date_range("2019-01-01", periods=ROWS, freq="3D"),
    lambda rng: pd.MultiIndex.from_product([range(ROWS // 4), list("pqrs")], names=["i", "wave"]),
]


def bend(values):
    return pd.Series(np.tanh(values.to_numpy()), index=values.index)


def draw_frame(rng):
    columns = {name: rng.normal(size=ROWS) for name in "xuvy"}
    columns |= {name: rng.integers(2, size=ROWS) for name in "ab"}
    columns["k"] = rng.integers(4, size=ROWS)
    columns["g"] = rng.choice(list("abc"), ROWS)
    columns["id"] = 10**17 + rng.integers(3, size=ROWS)
    columns["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(360, size=ROWS), "D")
    return pd.DataFrame(columns, index=INDEXES[rng.integers(len(INDEXES))](rng))


def draw_terms(rng, frame):
    groups = [*TERMS.values(), list(SUMMARIES)]
    if isinstance(frame.index, pd.DatetimeIndex):
        groups.append(["C(x.index.day_of_week)"])
    if frame.index.nlevels == 2:
        groups.append(["C(x.index.get_level_values('wave'))"])
    terms = [str(rng.choice(groups[j])) for j in rng.choice(len(groups), 3, replace=False)]
    return terms, rng.choice(
        ["{} + {} + {}", "0 + {} + {} + {}", "{} + {} + {} + {}:np.sin(9 * y)"]
    )


def with_gaps(frame, rng):
    """The frame in another ordinary form, with some blank rows, and which rows are not."""
    backend = rng.choice(["numpy", "numpy_nullable", "pyarrow", "object"])
    if backend == "numpy":  # Floats cannot hold the identifiers.
        other = frame.astype({"id": "Int64"})
    elif backend == "object":
        other = frame.astype(object)
    else:
        other = frame.convert_dtypes(dtype_backend=backend)
    other["t"] = frame["t"].to_numpy()
    present = rng.random(ROWS) > rng.choice([0, 0.05])
    columns = {name: column.where(present) for name, column in other.items()}
    return pd.DataFrame(columns), present


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.long] * (seed >= 40)) for seed in range(120)]
)
@pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
def test_matrices_equal_patsys(seed):
    rng = np.random.default_rng(seed)
    frame = draw_frame(rng)
    terms, shape = draw_terms(rng, frame)
    messy, present = with_gaps(frame, rng)
    clean = frame[present]
    formula = shape.format(*terms, terms[0])
    expected = patsy.dmatrix(formula, clean)

    model = mr.zqr(f"y ~ {formula}", messy)
    names = expected.design_info.column_names
    assert model.exog_names[: len(names)] == names
    np.testing.assert_allclose(model.exog, expected, rtol=1e-10, atol=1e-12)

    fixed = [SUMMARIES[term](clean["v"]) if term in SUMMARIES else term for term in terms]
    info = patsy.dmatrix(shape.format(*fixed, fixed[0]), clean).design_info
    rows = np.flatnonzero(present)[np.argsort(clean["v"].to_numpy())[-5:]]
    (new,) = patsy.build_design_matrices([info], frame.iloc[rows])
    result = pickle.loads(pickle.dumps(model.fit(0.5)))
    predicted = result.predict(messy.iloc[rows])
    assert predicted.index.equals(frame.index[rows])
    np.testing.assert_allclose(predicted, new @ result.params.to_numpy()[:-1], atol=1e-9)
