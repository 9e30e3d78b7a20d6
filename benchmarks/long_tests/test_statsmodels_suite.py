"""Statsmodels' own tests of quantile regression, run against `modereg.compat`."""

import importlib.util
import re
import subprocess
import sys

PLUGIN = """
import statsmodels.api
import statsmodels.regression.quantile_regression as original
from modereg import compat

original.QuantReg = statsmodels.api.QuantReg = compat.QuantReg
"""


def test_statsmodels_tests_pass(tmp_path):
    (tmp_path / "replace_solver.py").write_text(PLUGIN)
    file = importlib.util.find_spec("statsmodels.regression.tests.test_quantile_regression").origin
    command = [sys.executable, "-m", "pytest", "-p", "replace_solver", "-p", "no:cacheprovider"]
    command += ["-c", "none.ini", "--rootdir", ".", "-q", "-rf", file]
    (tmp_path / "none.ini").write_text("[pytest]")
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    failed = set(re.findall(r"(?m)^FAILED \S*?::(\S+)", output))
    assert int(re.search(r"(\d+) passed", output)[1]) > 100, output
    # That test records the iterations' own error: it wants residuals of 9.4e-07, where ours are 0.
    assert failed <= {"test_zero_resid"}, output
