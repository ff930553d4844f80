from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.signal import fftconvolve, lfilter
from scipy.special import gamma


@pytest.fixture(scope="session")
def reference():
    """90 mortality indices, and what auto.arima of R's forecast 8.20 makes of them."""
    here = Path(__file__).parent
    series = pd.read_csv(here / "arima-series.csv", index_col=0).to_numpy()
    return series, pd.read_csv(here / "arima-auto.csv")


@pytest.fixture(scope="session")
def dense():
    return _dense


def _dense(series, d, ar, ma, constant, fractional=0.0, horizon=6):
    """The likelihood and forecast from the whole covariance matrix, with no filter."""
    seen = np.flatnonzero(~np.isnan(series))
    series, seen = series[seen[0] : seen[-1] + 1], seen - seen[0]
    size, reach = len(series) + horizon, 6000
    psi = lfilter(np.r_[1, ma], np.r_[1, -np.asarray(ar)], np.eye(1, reach)[0])
    k = np.arange(1, reach + size)
    noise = np.cumprod(np.r_[1, (k - 1 + fractional) / (k - fractional)])
    noise *= gamma(1 - 2 * fractional) / gamma(1 - fractional) ** 2
    lags = fftconvolve(np.r_[noise[reach - 1 : 0 : -1], noise], fftconvolve(psi, psi[::-1]), "valid")
    summing = np.linalg.matrix_power(np.tri(size), d)
    covariance = summing @ toeplitz(lags[:size]) @ summing.T
    # Contrasts that remove the d unknown starting values: each time, less the line through the first d seen.
    times = np.r_[seen[d:], len(series) : size]
    basis = np.vander(np.arange(size), d).astype(float)
    line = basis[times] @ np.linalg.inv(basis[seen[:d]])
    contrast = np.eye(size)[times] - line @ np.eye(size)[seen[:d]]
    covariance, n = contrast @ covariance @ contrast.T, len(seen) - d
    y, x = contrast[:n, : len(series)] @ np.nan_to_num(series), contrast @ np.arange(size) ** min(d, 1)
    inverse = np.linalg.inv(covariance[:n, :n])
    information = x[:n] @ inverse @ x[:n]
    mean = x[:n] @ inverse @ y / information if constant else 0.0
    rest = y - mean * x[:n]
    variance, gain = rest @ inverse @ rest / n, covariance[n:, :n] @ inverse
    return SimpleNamespace(
        loglik=-(n * np.log(2 * np.pi * variance) + n + np.linalg.slogdet(covariance[:n, :n])[1]) / 2,
        constant=mean,
        residuals=np.linalg.solve(np.linalg.cholesky(covariance[:n, :n]), rest) / np.sqrt(variance),
        forecast=line[n:] @ series[seen[:d]] + mean * x[n:] + gain @ rest,
        effect=(x[n:] - gain @ x[:n]) / np.sqrt(information) if constant else np.zeros(horizon),
    )
