"""`auto_arima` against `auto.arima` of R's forecast package, on 900 mortality indices, with all cores each.

The indices are the 90 of the tests, each in ten windows of 42 to 51 years. Needs Rscript with forecast.
R's time is taken inside R, after loading the package and a first fit.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from timing import print_machine, print_ratios, race, timed

from jaxmort.series.arfima import arfima
from jaxmort.series.arima import arima
from jaxmort.series.selection import auto_arima

REFERENCE = Path(__file__).resolve().parents[1] / "tests" / "series"
R_PROGRAM = """
suppressMessages(library(forecast))
arguments <- commandArgs(TRUE)
table <- unname(as.matrix(read.csv(arguments[1], header = FALSE)))
fit <- function(i) {
  y <- table[i, -1]
  model <- auto.arima(y[!is.na(y)], stationary = table[i, 1] == 1)
  c(arimaorder(model), length(coef(model)) - sum(model$arma[1:2]), model$loglik, model$aicc)
}
invisible(fit(1))
cores <- as.integer(arguments[3])
seconds <- system.time(fits <- parallel::mclapply(seq_len(nrow(table)), fit, mc.cores = cores))[["elapsed"]]
write.table(do.call(rbind, fits), arguments[2], row.names = FALSE, col.names = FALSE)
cat(seconds)
"""


def indices() -> tuple[Float[np.ndarray, "900 51"], Bool[np.ndarray, " 900"]]:
    """The series, and whether each is to be fitted as stationary."""
    whole = pd.read_csv(REFERENCE / "arima-series.csv", index_col=0).to_numpy()
    windows = [np.where(np.arange(51) < 51 - cut, whole, np.nan) for cut in range(10)]
    stationary = pd.read_csv(REFERENCE / "arima-auto.csv").stationary.to_numpy()
    # In index order, so that R's workers, which take every other row, get equal shares.
    return np.stack(windows, 1).reshape(-1, 51), np.repeat(stationary, 10)


def run_r(
    series: Float[np.ndarray, "item time"], stationary: Bool[np.ndarray, " item"]
) -> tuple[Float[np.ndarray, "item 6"], float]:
    """R's p, d, q, constant, log-likelihood and AICc for each series, and its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        program, given, found = (Path(folder, name) for name in ("fit.R", "series.csv", "fits.txt"))
        program.write_text(R_PROGRAM)
        pd.DataFrame(np.c_[stationary, series]).to_csv(given, header=False, index=False)
        command = ["Rscript", str(program), str(given), str(found), str(os.cpu_count())]
        one_thread_each = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=one_thread_each)
        return np.loadtxt(found), float(done.stdout)


def main() -> None:
    if shutil.which("Rscript") is None:
        sys.exit("This benchmark needs Rscript with the forecast package (Debian: r-cran-forecast).")
    print_machine()
    series, stationary = indices()
    ours, first_call = timed(lambda: auto_arima(series, stationary))
    seconds = race({"jaxmort auto_arima": lambda: auto_arima(series, stationary)}, rounds=2)
    theirs, seconds["R auto.arima, a process per core"] = run_r(series, stationary)
    print_ratios(f"Choosing and fitting {len(series)} ARIMA models", seconds, first_call)

    order = theirs[:, :3].astype(int)
    given = arima(series, order, constant=theirs[:, 3] > 0)
    checks = {
        "the same d as R": (np.asarray(ours.order)[:, 1] == order[:, 1], 1),
        "at R's order, log-likelihood at most 0.01 below": (given.loglik >= theirs[:, 4] - 0.01, 0.95),
        "AICc at most 0.05 above R's": (ours.aicc <= theirs[:, 5] + 0.05, 0.9),
        "AICc more than 0.05 below R's": (ours.aicc < theirs[:, 5] - 0.05, 0),
        "the same order as R": ((np.asarray(ours.order) == order).all(-1), 0),
    }
    for name, (passed, least) in checks.items():
        print(f"  {name:<48} {np.sum(passed):>5} of {len(series)}")
        if np.mean(passed) < least:
            sys.exit("The fits are not as good as R's, so the times do not compare.")

    ratios = series[stationary][::2]
    _, first_call = timed(lambda: arfima(ratios))
    seconds = race({"jaxmort arfima": lambda: arfima(ratios)}, rounds=1)
    print_ratios(f"{len(ratios)} ARFIMA models", seconds, first_call)


if __name__ == "__main__":
    main()
