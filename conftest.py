"""Set-up shared by the tests and the examples in docstrings."""

import gc
import os
import sys

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Run all the tests, or all the long ones, on several cores, unless `-n` is given."""
    options = config.option
    whole = options.file_or_dir in ([], ["benchmarks/long_tests"])
    chosen = not whole or options.keyword or options.usepdb
    # Without pytest-xdist there is no `numprocesses`.
    if chosen or hasattr(config, "workerinput") or getattr(options, "numprocesses", 0) is not None:
        return
    options.numprocesses = min(os.cpu_count() or 1, 4)
    options.dist = "worksteal"  # Neighbouring tests, which share their fits, stay together.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # The workers inherit these.
        os.environ.setdefault(name, "1")


def pytest_collection_finish():
    """Spare the garbage collector from walking every module and test, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
