"""The bootstrap filter: move by the model, weigh by the likelihood."""

from typing import ClassVar

from dask_hhpf.capabilities import BUILT_IN, Capabilities
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.filters.particle_filter import ParticleFilter
from dask_hhpf.filters.rescue import rescue


class Direct(ParticleFilter):
    """The paper's direct HHPF. It takes any sensor, and needs many particles."""

    method: ClassVar[str] = "direct"
    capabilities: ClassVar[Capabilities] = BUILT_IN[method]

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        ensemble.weigh(ensemble.log_likelihood())
        if self.rescue:
            rescue(ensemble)
        self.renew(ensemble)
