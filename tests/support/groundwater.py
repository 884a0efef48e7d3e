"""Pumping tests in a square aquifer, whose log-permeability is to be found from heads at wells."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

import dask_hhpf as hh

ERROR = 0.05
TIMES = 10


def heads_after_a_step(head, log_permeability):
    """One implicit step, with the head held at zero in the west and the east."""
    size = len(head)
    permeability = np.exp(log_permeability.clip(-8, 8))
    across = 2 / (1 / permeability[:, 1:] + 1 / permeability[:, :-1])
    along = 2 / (1 / permeability[1:] + 1 / permeability[:-1])
    storage = 125 / size**2
    diagonal = np.full((size, size), storage)
    diagonal[:, 1:] += across
    diagonal[:, :-1] += across
    diagonal[1:] += along
    diagonal[:-1] += along
    diagonal[:, [0, -1]] += 2 * permeability[:, [0, -1]]
    bands = np.zeros((size + 1, size**2))
    bands[0] = diagonal.ravel()
    bands[1] = -np.pad(across, ((0, 0), (0, 1))).ravel()
    bands[size] = -np.pad(along, ((0, 1), (0, 0))).ravel()
    sources = storage * head
    for y, x, rate in ((0.5, 0.5, -10.0), (0.2, 0.7, -5.0), (0.76, 0.28, 5.0)):
        sources[int(y * size), int(x * size)] += rate
    return linalg.solveh_banded(bands, sources.ravel(), lower=True).reshape(size, size)


def step(fields):
    pairs = zip(fields["head"], fields["logk"], strict=True)
    return {"head": np.array([heads_after_a_step(*pair) for pair in pairs]), "logk": fields["logk"]}


class Aquifer:
    """A twin on `size` by `size` cells, with 16 wells that are read at each of `TIMES` steps."""

    def __init__(self, size, members, seed):
        self.size = size
        random = np.random.default_rng(seed)
        self.truth, *others = self._fields(members + 1, random)
        self.members = np.array(others)
        at = ((np.arange(4) + 0.5) * size / 4).astype(int)
        self.wells = np.array([(y, x) for y in at for x in at])
        exact = self.heads(self.truth)
        self.readings = exact + ERROR * random.normal(size=exact.shape)

    def _fields(self, count, random):
        """Of variance 1, with a correlation that falls by e in a fifth of the square."""
        lags = np.minimum(np.arange(4 * self.size), 4 * self.size - np.arange(4 * self.size))
        correlation = np.exp(-np.hypot(lags[:, None], lags) / (self.size / 5))
        spectrum = np.sqrt(np.fft.fft2(correlation).real.clip(0))
        white = random.normal(size=(count, *correlation.shape))
        return np.fft.ifft2(spectrum * np.fft.fft2(white)).real[:, : self.size, : self.size]

    def heads(self, log_permeability):
        """At the wells, time after time."""
        head = np.zeros((self.size, self.size))
        read = []
        for _ in range(TIMES):
            head = heads_after_a_step(head, log_permeability)
            read.append(head[tuple(self.wells.T)])
        return np.concatenate(read)

    def run(self, **settings):
        """The members' log-permeabilities after ES-MDA, and the run."""
        dims = "member", "y", "x"
        axis = np.arange(float(self.size))
        fields = {"logk": (dims, self.members), "head": (dims, np.zeros_like(self.members))}
        model = hh.Model(prior=xr.Dataset(fields, {"y": axis, "x": axis}), step=step)
        y, x = np.tile(self.wells, (TIMES, 1)).T
        times = np.arange(1.0, TIMES + 1).repeat(len(self.wells))
        table = pd.DataFrame({"time": times, "y": y, "x": x, "head": self.readings})
        method = hh.ESMDA(particles=len(self.members), **settings)
        run = hh.assimilate(
            model, hh.Sensor(variance=ERROR**2), table, filter=method, scheduler="sync"
        )
        return run["slow_state"].values[:, : self.size**2].reshape(self.members.shape), run

    def error(self, members):
        return float(np.sqrt(np.mean((members.mean(axis=0) - self.truth) ** 2)))

    def misfit(self, members):
        """χ² for each reading, of the members run again outside the filter."""
        heads = np.array([self.heads(member) for member in members])
        return float(np.mean(((heads - self.readings) / ERROR) ** 2))
