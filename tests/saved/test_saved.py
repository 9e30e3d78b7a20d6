"""Results saved in every released format still open, whole."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import modereg as mr

from .make import figures

FILES = sorted(Path(__file__).parent.glob("format*/*.pickle"))


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_opens_with_its_numbers(file):
    result = mr.load(file)
    expected = json.loads(file.with_name("expected.json").read_text())[file.stem]
    for name, values in figures(result, pd.read_csv(file.with_name("new.csv"))).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-10, atol=1e-12, err_msg=name)
    assert "Intercept" in result.summary().as_text()
    for part in getattr(result, "results", {None: result}).values():
        assert len(part.resid) == part.nobs
        for name in dir(part):  # No public attribute may have gone missing from the file.
            try:
                getattr(part, name) if not name.startswith("_") else None
            except NotImplementedError:
                continue
        if isinstance(part, mr.ParametricModeResults):
            assert part.model.loglike(part.params) == pytest.approx(part.llf)


def test_every_class_is_saved_in_the_current_format():
    current = [mr.load(f) for f in FILES if f.parent.name == f"format{mr.Results.format_version}"]
    saved = {type(part) for result in current for part in (result, getattr(result, "model", None))}
    bases = {mr.Results, mr.Regularized, mr.Process}
    classes = {value for value in vars(mr).values() if isinstance(value, type)}
    assert {kind for kind in classes - bases if hasattr(kind, "format_version")} <= saved
