"""The ensemble's Kalman update, in the space of the readings or in that of the members.

Each takes this worker's rows of a `state`, the readings' `miss` and `error` variance, and the most
that each column is to be inflated by. It gives the new rows and the readings' log-density.
"""

import numpy as np

from dask_hhpf.analysis.gaussian import Gaussian
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regroup import mixed
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.rowwise import centred

# Beyond this sum of squares, the eigenvalues of a product lose the ordinary readings to rounding.
_LARGEST_SQUARES = 1e8


def _draws(ensemble: Ensemble, first: int, count: int) -> np.ndarray:
    readings = ensemble.readings
    return ensemble.problem.stream("perturb", readings.row.number, first).normal(
        count, readings.size
    )


def _given_back(taken: np.ndarray, variance: np.ndarray, inflation: np.ndarray) -> np.ndarray:
    """The inflation that gives back at most what the update takes of each variance."""
    return np.clip(1 - taken / np.where(variance > 0, variance, np.inf), inflation**-2, 1.0) ** -0.5


def _whole_error(readings: Readings, variance: np.ndarray) -> Gaussian:
    """The readings' error, widened to this `variance`."""
    unexplained = variance - readings.variance
    return readings.error(unexplained if unexplained.any() else None)


def among_readings(
    ensemble: Ensemble,
    state: np.ndarray,
    miss: np.ndarray,
    error: np.ndarray,
    inflation: np.ndarray,
    is_perturbed: bool,
) -> tuple[np.ndarray, float]:
    readings = ensemble.readings
    predicted = ensemble.predicted
    size = readings.size
    draws = _draws(ensemble, ensemble.shard.first, len(state)) if is_perturbed else predicted[:, :0]
    joint = ensemble.moments(np.hstack([state, predicted]), cross=size)
    marginal = ensemble.moments(np.hstack([state, draws]))
    bias = joint.ess / (joint.ess - 1)
    state_mean, predicted_mean = np.split(joint.mean, [-size])
    cross, spread = np.split(bias * joint.variance, [-size])

    noise = _whole_error(readings, error)
    innovation = Gaussian(spread + noise.covariance)
    gain = innovation.solve(cross)
    mean = state_mean + gain @ miss
    seen = predicted - predicted_mean
    factor = _given_back(
        np.sum(gain * cross, axis=1), bias * marginal.variance[: len(mean)], inflation
    )
    if is_perturbed:
        seen = seen - multiply(noise.root, draws - marginal.mean[len(mean) :])
    else:  # The gain on anomalies that equals the symmetric ensemble transform.
        values, vectors = np.linalg.eigh(noise.whitener @ spread @ noise.whitener.T)
        roots = np.sqrt(1 + values.clip(0))
        basis = vectors.T @ noise.whitener
        gain = cross @ (basis.T / (roots * (1 + roots))) @ basis
    state = mean + factor * (state - state_mean - multiply(gain, seen))
    return state, float(innovation.log_density(miss[None])[0])


def among_members(
    ensemble: Ensemble,
    state: np.ndarray,
    miss: np.ndarray,
    error: np.ndarray,
    inflation: np.ndarray,
    is_perturbed: bool,
) -> tuple[np.ndarray, float]:
    """With S the scaled anomalies of the readings, the analysis covariance is (I + S Sᵀ)⁻¹."""
    readings = ensemble.readings
    here = np.column_stack([ensemble.log_weight, ensemble.predicted])
    whole = ensemble.peers.reduce(here, np.concatenate, np.asarray)
    alive = whole[:, 0] > -np.inf
    seen = whole[alive, 1:]
    scale = (alive.sum() - 1) ** -0.5
    seen -= seen.mean(axis=0)
    if readings.observer.covariance is None:
        seen *= scale * error**-0.5
        miss = miss * error**-0.5
        log_peak = -np.log(2 * np.pi * error).sum() / 2
    else:
        noise = _whole_error(readings, error)
        seen = scale * seen @ noise.whitener.T
        miss = noise.whitener @ miss
        log_peak = noise.log_peak

    if np.vdot(seen, seen) < _LARGEST_SQUARES:
        values, vectors = np.linalg.eigh(seen @ seen.T)
        values = values.clip(0)
        basis = vectors.T @ seen
    else:
        vectors, sizes, basis = np.linalg.svd(seen, full_matrices=False)
        sizes[sizes < 1e-13 * sizes[0]] = 0.0
        values = sizes**2
        basis = sizes[:, None] * basis
    pull = basis @ miss / (1 + values)
    left = miss - pull @ basis
    log_density = log_peak - (left @ left + pull @ pull + np.log1p(values).sum()) / 2
    transform = vectors / np.sqrt(1 + values)  # From the anomalies' parts along the vectors.
    if is_perturbed:
        draws = _draws(ensemble, 0, ensemble.size)[alive]
        transform = (vectors + scale * (draws - draws.mean(axis=0)) @ basis.T) / (1 + values)
    sums = np.array([values / (1 + values), np.ones(len(values))])

    def analysed(members: np.ndarray, columns: slice) -> np.ndarray:
        mean, _, anomalies = centred(members)
        along = multiply(vectors.T, anomalies)
        new = multiply(transform, along)
        if (inflation[columns] > 1).any():
            taken, variance = multiply(sums, along**2).T
            new *= _given_back(taken, variance, inflation[columns])[:, None]
        return (new + (mean[:, None] + multiply(scale * pull[None], along))).T

    return mixed(ensemble.peers, ensemble.shard, state, analysed), float(log_density)
