"""ZQR beside R's quantreg and pyqreg2, all from arrays.

R comes from the Debian packages r-cran-quantreg and libopenblas0-pthread.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from pyqreg import QuantReg

from modereg import IVZQR, ZQR, datasets

from ._tools import best_times, large_design, peak_memory, report

CONTROLS = ["male", "hsorged", "black", "hispanic", "married", "wkless13"]
CONTROLS += ["age2225", "age2629", "age3035", "age3644", "age4554"]
SCRIPT = """
suppressMessages(library(quantreg))
data <- matrix(readBin("{file}", "double", {size}), ncol = {columns}, byrow = TRUE)
y <- data[, 1]; x <- data[, -1]
times <- replicate({repeats}, {{
  start <- Sys.time(); suppressWarnings({{ {call} }})
  as.numeric(Sys.time() - start, units = "secs")
}})
cat(min(times))
"""


def r_time(call, y, x, repeats=5):
    """The least time that R takes for a call on y and x, or None without R."""
    probe = ["Rscript", "-e", "library(quantreg)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("  skipped: R with quantreg is not installed")
        return None
    with tempfile.TemporaryDirectory() as folder:
        data, file = np.column_stack([y, x]), Path(folder, "data.bin")
        data.tofile(file)
        script = SCRIPT.format(
            file=file.as_posix(), size=data.size, columns=data.shape[1], repeats=repeats, call=call
        )
        seconds = float(subprocess.check_output(["Rscript", "-e", script]))
    print(f"  R, {call}: {seconds:.4g} s")
    return seconds


def jtpa():
    data = datasets.load_jtpa().assign(const=1.0)
    y, x = np.log(data["earnings"].to_numpy()), data[["const", *CONTROLS, "offer"]].to_numpy(float)
    d = data["training"].to_numpy()
    times = best_times(
        {
            "ZQR": lambda: ZQR(y, x).fit(),
            "process": lambda: ZQR(y, x).fit_process(np.arange(1, 100) / 100, progress=False),
            "IV-ZQR": lambda: IVZQR(y, x[:, :-1], d, x[:, -1]).fit().summary(),
        }
    )
    report("IV-ZQR, with its weak-instrument set / ZQR", times["IV-ZQR"] / times["ZQR"], at_most=30)
    if grid := r_time('rq(y ~ x - 1, tau = 1:99 / 100, method = "pfnb")', y, x):
        report("ZQR's speed-up over R's grid", grid / times["ZQR"], at_least=3)
        report("the process's speed-up over R's grid", grid / times["process"], at_least=1)


def large():
    x, rng = large_design()
    y = x.sum(axis=1) + rng.standard_normal(len(x))
    tasks = {"modereg": lambda: ZQR(y, x).fit(0.5), "pyqreg2": lambda: QuantReg(y, x).fit(0.5)}
    times = best_times(tasks, repeats=3)
    report("speed-up over pyqreg2", times["pyqreg2"] / times["modereg"], at_least=1)
    report("peak memory / data", peak_memory(tasks["modereg"]) / (x.nbytes + y.nbytes), at_most=4)
    if theirs := r_time('rq.fit(x, y, tau = 0.5, method = "pfn")', y, x, repeats=3):
        report("speed-up over R's pfn", theirs / times["modereg"], at_least=2)


def small():
    x, rng = large_design(200, 2)
    y = x.sum(axis=1) + rng.standard_normal(200)
    ours, theirs = [], []
    for _ in range(5):  # In turns, so that a busy spell hits both.
        ours.append(best_times({"modereg": lambda: ZQR(y, x).fit().bse}, repeats=100)["modereg"])
        theirs.append(r_time("rq(y ~ x - 1, tau = -1); summary(rq(y ~ x - 1))", y, x, repeats=100))
    if all(theirs):
        report("time at n = 200 / R's", min(ours) / min(theirs), at_most=2)


if __name__ == "__main__":
    small()
    large()
    jtpa()
