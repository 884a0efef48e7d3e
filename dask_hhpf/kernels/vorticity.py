"""The double gyre's step: Arakawa's Jacobian, and an inversion by sine transforms along x."""

from functools import cache
from typing import Any

import numpy as np

from dask_hhpf.kernels.cache import fused_part, kernel


@fused_part
def _laplacian(a: np.ndarray, out: np.ndarray) -> None:
    scale = float(len(a) - 1) ** 2
    for j in range(1, len(a) - 1):
        south = a[j - 1, 1:]
        here = a[j]
        north = a[j + 1, 1:]
        row = out[j, 1:]
        for i in range(len(a) - 2):
            row[i] = scale * (south[i] + north[i] + here[i] + here[i + 2] - 4 * here[i + 1])


@fused_part
def _tendency(psi: Any, q: Any, work: Any, rossby: float, friction: float, out: Any) -> None:
    """With Arakawa's Jacobian, which conserves energy and enstrophy."""
    cells = len(psi) - 1
    _laplacian(psi, work[0])
    _laplacian(work[0], work[1])
    _laplacian(work[1], work[0])
    for j in range(1, cells):
        s, c, n, qs, qc, qn = psi[j - 1], psi[j], psi[j + 1], q[j - 1], q[j], q[j + 1]
        wind = 2 * np.pi * np.sin(2 * np.pi * j / cells)
        sixth = work[0, j]
        row = out[j]
        for w in range(cells - 1):
            i = w + 1
            e = w + 2
            jacobian = (
                (s[i] + s[e] - n[i] - n[e]) * qc[e]
                - (s[w] + s[i] - n[w] - n[i]) * qc[w]
                + (c[e] + n[e] - c[w] - n[w]) * qn[i]
                - (s[e] + c[e] - s[w] - c[w]) * qs[i]
                + (c[e] - n[i]) * qn[e]
                - (s[i] - c[w]) * qs[w]
                + (n[i] - c[w]) * qn[w]
                - (c[e] - s[i]) * qs[e]
            )
            advection = cells / 2 * (c[e] - c[w]) + rossby * cells**2 / 12 * jacobian
            row[i] = -advection - friction * sixth[i] - wind


@cache
def sine_solver(points: int, froude: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sine transforms along x of the even and odd parts, and each mode's pivots along y."""
    cells = points - 1
    half = points // 2
    modes = np.r_[1:cells:2, 2 : cells + 1 : 2]
    sines = np.sin(np.pi * np.outer(np.arange(1, half + 1), modes) / cells) * (2 / cells) ** 0.5
    diagonal = 2 * np.cos(np.pi * modes / cells) - 4 - froude / cells**2
    pivots = [0.0 * modes]
    for _ in range(cells):
        pivots.append(1 / (diagonal - pivots[-1]))
    forward = np.array(np.split(sines, 2, axis=1))
    return forward, forward.mT.copy(), np.array(np.split(np.array(pivots), 2, axis=1))


@fused_part
def _invert(q: Any, solver: Any, halves: Any, modes: Any, psi: Any) -> None:
    forward, back, pivots = solver
    cells = len(q) - 1
    half = cells // 2
    scale = 1 / cells**2
    for j in range(1, cells):
        west = q[j, 1:]
        east = q[j, -2::-1]
        even = halves[0, j]
        odd = halves[1, j]
        for i in range(half):
            even[i], odd[i] = scale * (west[i] + east[i]), scale * (west[i] - east[i])
        even[half - 1] /= 2
    for part in range(2):
        amplitudes = modes[part]
        pivot = pivots[part]
        np.dot(halves[part], forward[part], amplitudes)
        for j in range(1, cells):
            row = amplitudes[j]
            before = amplitudes[j - 1]
            factor = pivot[j]
            for i in range(half):
                row[i] = (row[i] - before[i]) * factor[i]
        for j in range(cells - 2, 0, -1):
            row = amplitudes[j]
            after = amplitudes[j + 1]
            factor = pivot[j]
            for i in range(half):
                row[i] -= factor[i] * after[i]
        np.dot(amplitudes, back[part], halves[part])
    for j in range(1, cells):
        west = psi[j, 1:]
        east = psi[j, -2::-1]
        even = halves[0, j]
        odd = halves[1, j]
        for i in range(half):
            east[i], west[i] = even[i] - odd[i], even[i] + odd[i]


@kernel
def advance(
    given: np.ndarray, dt: float, solver: Any, froude: float, rossby: float, friction: float
) -> np.ndarray:
    """One step of RK4."""
    members = given.copy()
    points = members.shape[1]
    work = np.zeros((6, points, points))
    halves = np.zeros((4, points, points // 2))
    start = work[2].ravel()
    total = work[3].ravel()
    trial = work[4].ravel()
    slope = work[5].ravel()
    for member in range(len(members)):
        psi = members[member]
        psi[0], psi[-1], psi[:, 0], psi[:, -1] = 0.0, 0.0, 0.0, 0.0
        _laplacian(psi, work[2])
        flat = psi.ravel()
        for i in range(flat.size):
            start[i] -= froude * flat[i]
            total[i] = trial[i] = start[i]
        for weight, ahead in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
            _tendency(psi, work[4], work, rossby, friction, work[5])
            for i in range(flat.size):
                total[i] += weight * dt * slope[i]
                trial[i] = start[i] + ahead * dt * slope[i]
            _invert(work[4] if ahead else work[3], solver, halves[:2], halves[2:], psi)
    return members
