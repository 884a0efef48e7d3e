"""The exact filter of a linear model, and a way to compare Monte Carlo runs with it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

import dask_hhpf as hh

DRIFT = np.array([[-0.6, 1.0], [-0.8, -0.3]])
NOISE = np.array([[0.9, 0.3], [0.3, 0.5]])


class Exact(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    log_likelihood: np.ndarray


def oscillator(**changes):
    return hh.models.linear(**{"drift": DRIFT, "noise_covariance": NOISE, **changes})


def stepped(drift, noise, step):
    """The transition over an interval cut into RK4 steps, each followed by its noise."""

    def transition(interval):
        count = int(np.ceil(interval / step - 1e-9))
        total, covariance = np.eye(len(drift)), np.zeros_like(drift)
        for _ in range(count):
            a = drift * interval / count
            one = np.eye(len(a)) + a + a @ a / 2 + a @ a @ a / 6 + a @ a @ a @ a / 24
            total, covariance = one @ total, one @ covariance @ one.T + noise * interval / count
        return total, covariance

    return transition


def split(drift, noise, step):
    """Like `stepped`, with half of each step's noise before it."""

    def transition(interval):
        total, covariance = stepped(drift, noise, step)(interval)
        half = noise * interval / max(np.ceil(interval / step - 1e-9), 1) / 2
        return total, covariance + total @ half @ total.T - half

    return transition


def continuous(drift, noise):
    """The exact transition of a stable linear SDE."""
    stationary = linalg.solve_continuous_lyapunov(drift, -noise)

    def transition(interval):
        total = linalg.expm(drift * interval)
        return total, stationary - total @ stationary @ total.T

    return transition


def kalman(transition, matrix, error, times, values, mean=None, covariance=None):
    """`error` is one matrix, or one per row."""
    size = matrix.shape[1]
    mean = np.zeros(size) if mean is None else mean
    covariance = np.eye(size) if covariance is None else covariance
    errors, rows = np.broadcast_to(error, (len(times), len(matrix), len(matrix))), []
    for interval, value, own in zip(np.diff(times, prepend=0), values, errors, strict=True):
        total, added = transition(interval)
        mean, covariance = total @ mean, total @ covariance @ total.T + added
        seen, log_likelihood = ~np.isnan(value), 0.0
        if seen.any():
            h = matrix[seen]
            spread = h @ covariance @ h.T + own[np.ix_(seen, seen)]
            log_likelihood = stats.multivariate_normal(h @ mean, spread).logpdf(value[seen])
            gain = covariance @ h.T @ np.linalg.inv(spread)
            mean, covariance = (
                mean + gain @ (value[seen] - h @ mean),
                covariance - gain @ h @ covariance,
            )
        rows.append((mean, np.diag(covariance), log_likelihood))
    return Exact(*map(np.array, zip(*rows, strict=True)))


def table(times, values, names=("x1", "x2")):
    return pd.DataFrame({"time": times, **dict(zip(names, np.transpose(values), strict=True))})


def misses(run, exact):
    """Errors of the mean and variance in units of one sample's, and of the log-likelihood."""
    size = run.sizes["slow"]
    mean, variance = exact.mean[:, :size], exact.variance[:, :size]
    return (
        (run["mean"].values - mean) / np.sqrt(variance),
        (run["std"].values ** 2 - variance) / (np.sqrt(2) * variance),
        run["log_likelihood"].values - exact.log_likelihood,
    )


def assert_matches(run, exact, bias=0.0):
    """Within 5 standard errors. Those of a row are 1/sqrt(ESS), doubled for what earlier rows and
    resampling add. `bias` allows for a known error of the time steps."""
    ess = np.minimum.accumulate(run["ess"].values)
    for miss in misses(run, exact):
        assert (np.abs(miss.T) < 5 * 2 / np.sqrt(ess) + bias).all(), np.abs(miss.T).max()
    assert 10 / np.sqrt(ess[-1]) < 0.25, "too few particles for the comparison to mean anything"


def smoother(transition, matrix, error, times, values, lag, mean=None, covariance=None):
    """Each row's mean and variance given `lag` more rows, by the Rauch-Tung-Striebel recursion."""
    size, rows = matrix.shape[1], []
    mean = np.zeros(size) if mean is None else mean
    covariance = np.eye(size) if covariance is None else covariance
    for interval, value in zip(np.diff(times, prepend=0), values, strict=True):
        total, added = transition(interval)
        ahead, spread, seen = total @ mean, total @ covariance @ total.T + added, ~np.isnan(value)
        back, h = covariance @ total.T @ np.linalg.inv(spread), matrix[seen]
        gain = spread @ h.T @ np.linalg.inv(h @ spread @ h.T + error[np.ix_(seen, seen)])
        mean, covariance = ahead + gain @ (value[seen] - h @ ahead), spread - gain @ h @ spread
        rows.append((mean, covariance, ahead, spread, back))
    found = []
    for row in range(len(rows)):
        last = min(row + lag, len(rows) - 1)
        mean, covariance = rows[last][:2]
        for now in range(last - 1, row - 1, -1):
            ahead, spread, back = rows[now + 1][2:]
            mean = rows[now][0] + back @ (mean - ahead)
            covariance = rows[now][1] + back @ (covariance - spread) @ back.T
        found.append((mean, np.diag(covariance)))
    return map(np.array, zip(*found, strict=True))
