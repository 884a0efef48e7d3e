"""u_t = -u u_x - u_xx - u_xxxx on a circle of length 32π, with a spectral stepper of its own.

The stepper is Cox and Matthews's exponential Runge-Kutta scheme of order 4.
"""

import numpy as np

import dask_hhpf as hh


def kuramoto_sivashinsky(points: int = 128, step: float = 0.5) -> hh.Model:
    wavenumber = np.fft.rfftfreq(points, 16 / points)
    wavenumber[-1] = 0.0
    rate = step * (wavenumber**2 - wavenumber**4)
    # The weights cancel badly near rate 0, so each is a mean over a circle around its rate.
    z = rate[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    half, first, middle, last = (
        step * weight.mean(axis=1).real
        for weight in (
            np.expm1(z / 2) / z,
            (np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3,
            (np.exp(z) * (z - 2) + 2 + z) / z**3,
            (np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )
    decay = np.exp(rate / 2)

    def advection(modes):
        return -0.5j * wavenumber * np.fft.rfft(np.fft.irfft(modes) ** 2)

    def advance(u):
        v = np.fft.rfft(u)
        at_start = advection(v)
        at_a = advection(a := decay * v + half * at_start)
        at_b = advection(decay * v + half * at_a)
        at_c = advection(decay * a + half * (2 * at_b - at_start))
        return np.fft.irfft(
            decay**2 * v + first * at_start + 2 * middle * (at_a + at_b) + last * at_c
        )

    angle = 2 * np.pi * np.arange(1, points + 1) / points
    settled = (np.cos(angle) * (1 + np.sin(angle)))[None]
    for _ in range(round(150 / step)):
        settled = advance(settled)
    return hh.Model(
        variables=points,
        step=advance,
        macro_step=step,
        positions="ring",
        prior_mean=settled[0],
        prior_covariance=0.001,
    )
