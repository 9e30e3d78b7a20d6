import os
from pathlib import Path

import pytest

from modereg import datasets


@pytest.fixture(scope="session")
def bmi():
    return datasets.load_bmi()


@pytest.fixture(scope="session")
def jtpa():
    """The JTPA data, if they are at hand: tests never download them."""
    folder = os.environ.get("MODEREG_DATA")
    if folder and (Path(folder) / "jtpa.csv").exists():
        return datasets.load_jtpa()
    reason = "jtpa.csv is not redistributed; set MODEREG_DATA to a folder that holds it"
    if os.environ.get("MODEREG_REQUIRE_JTPA"):
        pytest.fail(reason)
    pytest.skip(reason)
