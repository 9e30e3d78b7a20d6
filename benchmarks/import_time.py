"""The time of ``import modereg`` beside that of ``import statsmodels.api``."""

import subprocess
import sys

from ._tools import best_times, report

if __name__ == "__main__":
    tasks = {
        name: lambda name=name: subprocess.run([sys.executable, "-c", f"import {name}"], check=True)
        for name in ("modereg", "statsmodels.api")
    }
    times = best_times(tasks, repeats=10)
    report("time / statsmodels.api's", times["modereg"] / times["statsmodels.api"], at_most=1)
