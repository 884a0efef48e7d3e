"""A problem with the filter and the extensions that are to solve it: all that a worker needs."""

from dataclasses import dataclass

import numpy as np

from dask_hhpf.capabilities import Demand
from dask_hhpf.dynamics.parameters import ParticleValues
from dask_hhpf.ensemble.extension import Extension, Inheritance, Output, StateOutput
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import RESTART, split
from dask_hhpf.store import ParticleArrays
from dask_hhpf.system.priors import Members

_DRAWN_AT_ONCE = 2**23  # Values of the prior.


@dataclass
class FilterProblem(Problem):
    filter: Filter
    extensions: tuple[Extension, ...] = ()
    #: The blocks in the `extra_state` of the earlier run that is the prior.
    inherited_blocks: dict[str, int] | None = None

    def demands(self) -> set[Demand]:
        return super().demands().union(*(extension.demands() for extension in self.extensions))

    def outputs(self) -> list[Output | StateOutput]:
        """Those of the extensions."""
        return [output for extension in self.extensions for output in extension.outputs()]

    def state_kinds(self) -> list[str]:
        """The run's variables that have a value for each slow variable."""
        added = [output.name for output in self.outputs() if isinstance(output, StateOutput)]
        return ["mean", "std", *added]

    def particle_values(self, shard: Shard) -> ParticleValues | None:
        found = None
        for extension in self.extensions:
            if (values := extension.particle_values(shard)) is not None:
                found = values if found is None else found.besides(values)
        return found

    def prior_mean(self) -> np.ndarray:
        """The mean before the first row."""
        continued = self.system.continues
        if continued is not None and continued.mean is not None:
            return continued.mean
        return self.system.slow.prior_mean

    def prior(self, first: int, stop: int) -> Shard:
        """The particles in these slots before the first row."""
        stepper = self.stepper
        count = stop - first
        given = (extension.prior_parameters(self) for extension in self.extensions)
        parameters = next(filter(None, given), None)
        slow = np.empty((count, self.system.slow.size), stepper.dtype)
        fast = np.empty((count, *stepper.fast_shape), stepper.dtype)
        at_once = max(8 * _DRAWN_AT_ONCE // self.particle_bytes, 1)
        for start in range(0, count, at_once):
            rows = slice(start, start + at_once)
            stream = self.stream("prior", 0, first + start)
            slow[rows], fast[rows] = stepper.prior(stream, len(slow[rows]), parameters)
        log_weight = self._prior_log_weight(first, stop)
        return Shard(first, slow, fast, log_weight, self._prior_blocks(first, slow))

    def restored(self, first: int, arrays: ParticleArrays) -> Shard:
        """The particles from slot `first` on, as a run has left them."""
        slow, fast, log_weight, extra = arrays
        return Shard(first, slow, fast, log_weight, self.state.unpacked(extra, self.stored_blocks))

    def _prior_log_weight(self, first: int, stop: int) -> np.ndarray:
        members = self.system.slow.members
        if (
            isinstance(members, Members)
            and members.log_weight is not None
            and len(members.slow) == self.filter.particles
        ):
            return members.log_weight[first:stop]
        return np.full(stop - first, -np.log(self.filter.particles))

    def _prior_blocks(self, first: int, slow: np.ndarray) -> dict[str, np.ndarray]:
        if not self.state.blocks:
            return {}
        count = len(slow)
        inherited = self._inheritance(first, count)
        extra = np.zeros((count, self.state.size))
        columns = split(extra, self.state.sizes)
        for total in self.totals:
            columns[total.name][:] = total.initial(slow, self.system.clock.t_at_start)
        if inherited and inherited.is_unbroken:
            for name, values in inherited.blocks.items():
                if name in columns and values.shape == columns[name].shape:
                    columns[name][:] = values
        if inherited and self.restart and RESTART in inherited.blocks:
            files = inherited.blocks[RESTART]
            columns[RESTART][:, : files.shape[1]] = files
        for extension in self.extensions:
            for name, values in extension.initial(self, first, count, inherited).items():
                columns[name][:] = values
        return self.state.unpacked(extra)

    def _inheritance(self, first: int, count: int) -> Inheritance | None:
        members = self.system.slow.members
        if not isinstance(members, Members) or members.run is None:
            return None
        chosen = self.stepper.members_of(members, self.stream("prior", 0, first), count)
        return Inheritance(
            split(members.run.extra[chosen], self.inherited_blocks or {}),
            members.run.record.settings,
            is_unbroken=self.system.continues is not None and members.run.mean is not None,
        )
