"""Results saved in every released format still open, whole."""

import io
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import modereg as mr
from modereg.storage._format1 import _MOVED

from .make import curves, figures, saved_data

FILES = sorted(Path(__file__).parent.glob("format*/*.pickle"))
CURVES = sorted(Path(__file__).parent.glob("format*/curves/*.pickle"))
pytestmark = pytest.mark.filterwarnings(
    "ignore:The mode specification test"
)  # Some families fit badly.


def saved_again(file):
    """The result, saved in today's format and opened, and the names in that pickle."""
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    return Recorder(io.BytesIO(pickle.dumps(mr.load(file)))).load(), names


every_file = pytest.mark.parametrize("file", FILES, ids=lambda f: f"{f.parent.name}/{f.stem}")


@every_file
@pytest.mark.parametrize(
    "load",
    [mr.load, pytest.param(lambda file: saved_again(file)[0], marks=pytest.mark.long)],
    ids=["as is", "again"],
)
def test_opens_with_its_numbers(file, load):
    result = load(file)
    expected = json.loads(file.with_name("expected.json").read_text())[file.stem]
    for name, values in figures(result, pd.read_csv(file.with_name("new.csv"))).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-10, atol=1e-12, err_msg=name)
    assert result.params.keys()[0] in result.summary().as_text()
    has_rows = not file.stem.startswith(("bare_", "dask_"))
    for part in getattr(result, "results", {None: result}).values():
        assert len(part.resid) == part.nobs if has_rows else part.resid is None
        for name in dir(part):  # No public attribute may have gone missing from the file.
            try:
                getattr(part, name) if not name.startswith("_") else None
            except NotImplementedError:
                continue
            except mr.DataError as error:
                assert not has_rows and "remove_data" in str(error)
        absorbs = "|" in part.model.formula
        if has_rows and isinstance(part, mr.ParametricModeResults) and not absorbs:
            assert part.model.loglike(part.params) == pytest.approx(part.llf)


@pytest.mark.parametrize("file", CURVES, ids=lambda file: file.stem)
def test_curves_open_with_their_numbers(file):
    summary, tables = json.loads(file.with_name("expected.json").read_text())[file.stem]
    for result in (mr.load(file), saved_again(file)[0]):
        assert_has_the_numbers_of(result, summary)
        for found, expected in zip(curves(result, saved_data().head(3)), tables, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("file", FILES + CURVES, ids=lambda f: f"{f.parent.name}/{f.stem}")
def test_a_new_pickle_names_one_place_of_ours_and_numpy(file):
    names = saved_again(file)[1]
    others = {name for name in names if not name.startswith(("numpy.", "builtins."))}
    assert others == {"modereg._saving.restore"}


@pytest.mark.long
def test_plain_pickle_opens_every_file_before_modereg_is_imported():
    script = (
        "import pickle, sys\nfor f in sys.argv[1:]: print(len(pickle.load(open(f, 'rb')).params))"
    )
    files = sorted(FILES, key=lambda file: file.stem != "gamma")  # Its modules are gone.
    printed = subprocess.check_output([sys.executable, "-c", script, *files], text=True)
    assert printed.split() == [str(len(mr.load(file).params)) for file in files]


@pytest.mark.parametrize(
    "file", [f for f in FILES if f.stem in ("zqr", "ivzqr", "binary", "typical")]
)
def test_a_loaded_model_has_its_settings(file):
    result = mr.load(file)
    options = {"ivzqr": {"tau": 0.5}, "binary": {"bandwidth": 0.6}}.get(file.stem, {})
    np.testing.assert_allclose(result.model.fit(**options).params, result.params, rtol=1e-5)


def numbers(text):
    """Each number in a text, and half a unit in its last digit."""
    found = re.findall(r"(?<![\w.])(-?\d+(?:\.(\d+))?(?:e([-+]\d+))?)", text)
    return np.array([(float(x), 10 ** (int(e or 0) - len(d)) / 2) for x, d, e in found])


def assert_has_the_numbers_of(result, saved):
    """An older file may print in today's layout, but every number must be there to its digits."""
    text = str(result.summary())
    # Format 3 printed the mode test's p-value in full, and its distance without a sign.
    if test := getattr(result, "_summary_test", None):
        text += f" {test.pvalue:.6e} {abs(test.distance):.6e}"
    values, rounding = numbers(text).T
    for value, error in numbers(saved):
        assert (np.abs(values - value) <= 1.001 * (error + rounding * (rounding < 0.5))).any(), (
            value
        )


def test_format_1_results_without_data_keep_their_summaries():
    folder = Path(__file__).with_name("format1_without_data")
    summaries = json.loads((folder / "summaries.json").read_text())
    for name, summary in summaries.items():
        assert_has_the_numbers_of(mr.load(folder / f"{name}.saved"), summary)


@pytest.mark.parametrize("file", [f for f in FILES if f.with_name("summaries.json").exists()])
def test_the_summary_is_the_one_that_was_saved(file):
    saved = json.loads(file.with_name("summaries.json").read_text())[file.stem]
    result = mr.load(file)
    assert_has_the_numbers_of(result, saved)
    if file.parent.name == f"format{mr.Results.format_version}":
        assert str(result.summary()) == saved


def test_every_old_path_leads_to_a_class():
    for path in _MOVED:
        module, _, name = f"modereg.{path}".rpartition(".")
        assert callable(pickle.loads(f"c{module}\n{name}\n.".encode()))


def test_every_class_is_saved_in_the_current_format():
    current = [
        mr.load(f) for f in FILES + CURVES if f"format{mr.Results.format_version}" in f.parts
    ]
    saved = {type(part) for result in current for part in (result, getattr(result, "model", None))}
    bases = {mr.Results, mr.PosteriorResults, mr.Regularized, mr.Process}
    bases |= {
        mr.MarginalEffects,
        mr.ModeTest,
        mr.RankTest,
        mr.RandomInterceptTest,
        mr.BoundaryTest,
        mr.OveridentificationTest,
    }  # They have no save method, and results hold the tests.
    classes = {value for value in vars(mr).values() if isinstance(value, type)}
    assert {kind for kind in classes - bases if hasattr(kind, "format_version")} <= saved


def test_a_jackknife_of_format_2_keeps_its_values_and_has_todays_effects():
    old = mr.load(Path(__file__).with_name("format2_special") / "jackknife.pickle")
    assert not old.params.equals(old.params_corrected)
    data = saved_data()
    corrected = old.corrected
    ratios = data["w"] * (data["y"] / corrected.predict(data) - 1 - 1 / corrected.phi)
    np.testing.assert_allclose(ratios.groupby(data["g"]).sum(), 0, atol=1e-7)
    slope = corrected.params["x"] * np.average(corrected.fittedvalues, weights=data["w"])
    assert old.average_effects("x", data=data)["effect"].item() == pytest.approx(slope)
