"""Time R's quantreg, from the Debian packages r-cran-quantreg and libopenblas0-pthread."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ._tools import best_times

SCRIPT = """
suppressMessages(library(quantreg))
data <- matrix(readBin("{file}", "double", {size}), ncol = {columns}, byrow = TRUE)
y <- data[, 1]; x <- data[, -1]
{setup}
times <- replicate({repeats}, {{
  start <- Sys.time(); suppressWarnings({{ {call} }})
  as.numeric(Sys.time() - start, units = "secs")
}})
cat(min(times))
"""


def r_time(call, y, x, repeats=5, setup=""):
    """The least time that R takes for a call on y and x, or None without R."""
    probe = ["Rscript", "-e", "library(quantreg)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("  skipped: R with quantreg is not installed")
        return None
    with tempfile.TemporaryDirectory() as folder:
        data, file = np.column_stack([y, x]), Path(folder, "data.bin")
        data.tofile(file)
        script = SCRIPT.format(
            file=file.as_posix(),
            size=data.size,
            columns=data.shape[1],
            repeats=repeats,
            call=call,
            setup=setup,
        )
        seconds = float(subprocess.check_output(["Rscript", "-e", script]))
    print(f"  R, {call}: {seconds:.4g} s")
    return seconds


def times_as_fast(task, call, y, x, repeats, setup=""):
    """R's least time over ours, or NaN without R. They take turns, so a busy spell hits both."""
    ours, theirs = [], []
    for _ in range(4):
        ours.append(best_times({"modereg": task}, repeats)["modereg"])
        theirs.append(r_time(call, y, x, repeats, setup) or np.nan)
    return min(theirs) / min(ours)
