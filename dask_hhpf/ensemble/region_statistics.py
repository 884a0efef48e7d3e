"""A row's statistics after an update by regions, from the ranks that each did some of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.estimate import Statistics, composite_log_density
from dask_hhpf.ensemble.peers import Peers, chain
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.sample import Sample


class RegionResult(NamedTuple):
    columns: slice
    halo: np.ndarray  # The readings that the innovations are of.
    mean: np.ndarray
    std: np.ndarray
    ess: np.ndarray
    least_ess: float
    rescued: int
    innovation: np.ndarray
    innovation_std: np.ndarray
    sample: Sample


class RegionalAnalysis(NamedTuple):
    """One rank's share of a row's statistics, after an update by regions."""

    dead: int
    out_of_range: int
    regions: list[RegionResult]

    def followed_by(self, second: "RegionalAnalysis") -> "RegionalAnalysis":
        """Of two updates in a row: the first's innovations, the worse weights, the last state."""
        regions = [
            late._replace(
                halo=early.halo,
                innovation=early.innovation,
                innovation_std=early.innovation_std,
                ess=np.minimum(early.ess, late.ess),
                least_ess=min(early.least_ess, late.least_ess),
                rescued=max(early.rescued, late.rescued),
            )
            for early, late in zip(self.regions, second.regions, strict=True)
        ]
        return second._replace(regions=regions)

    def centre(self, peers: Peers, problem: Problem, before: np.ndarray) -> np.ndarray:
        if problem.angles is None:
            return before
        means = [(region.columns, region.mean) for region in self.regions]
        return assembled(peers, means)

    def gathered(self, peers: Peers, readings: Readings) -> Statistics | None:
        summaries = [_Summary.of(region) for region in self.regions]
        own = self.dead, self.out_of_range, summaries
        if len(peers.edges) > 2:
            own = _merged([own])
        if (whole := peers.gather(own, _merged)) is None:
            return None
        dead, out_of_range, summaries = whole
        total = _Summary.joined(summaries)
        innovation = np.empty(readings.size)
        std = np.empty(readings.size)
        innovation[total.halo] = total.innovation
        std[total.halo] = total.innovation_std
        in_order: slice | np.ndarray = slice(None)
        if (np.diff(total.starts) < 0).any():
            in_order = np.argsort(total.starts.repeat(total.widths), kind="stable")
        return Statistics(
            mean=total.mean[in_order],
            std=total.std[in_order],
            ess=total.ess[in_order].mean(),
            least_ess=total.least_ess.min(),
            dead=dead,
            out_of_range=out_of_range,
            innovation=innovation,
            innovation_std=std,
            sample=total.sample[:, in_order] if total.sample.size else total.sample,
            sample_weight=self.regions[0].sample.shares(),
            rescued=int(total.rescued.max()),
            log_predictive=composite_log_density(innovation, std),
        )


class _Summary(NamedTuple):
    """The results of some regions side by side, so that a thousand travel as a few arrays."""

    starts: np.ndarray
    widths: np.ndarray
    least_ess: np.ndarray
    rescued: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    ess: np.ndarray
    sample: np.ndarray
    halo: np.ndarray
    innovation: np.ndarray
    innovation_std: np.ndarray

    @classmethod
    def of(cls, region: RegionResult) -> "_Summary":
        return cls(
            np.array([region.columns.start]),
            np.array([len(region.mean)]),
            np.array([region.least_ess]),
            np.array([region.rescued]),
            region.mean,
            region.std,
            region.ess,
            region.sample.members(),
            region.halo,
            region.innovation,
            region.innovation_std,
        )

    @classmethod
    def joined(cls, summaries: Sequence["_Summary"]) -> "_Summary":
        if len(summaries) == 1:
            return summaries[0]
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*summaries, strict=True)))


# The particles that are dead, those that were out of range, and the regions.
_Gathered = tuple[int, int, list[_Summary]]


def _merged(parts: list[_Gathered]) -> _Gathered:
    dead, out_of_range, summaries = zip(*parts, strict=True)
    present = chain(list(summaries))
    return sum(dead), sum(out_of_range), [_Summary.joined(present)] if present else []


def assembled(peers: Peers, parts: list[tuple[slice, np.ndarray]]) -> np.ndarray:
    """On every rank, a value for each variable, from those that the ranks have of their regions."""

    def in_order(every: list[tuple[slice, np.ndarray]]) -> np.ndarray:
        return np.concatenate([values for _, values in sorted(every, key=lambda p: p[0].start)])

    return peers.reduce(parts, chain, in_order)
