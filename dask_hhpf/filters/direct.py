"""The bootstrap filter: move by the model, weigh by the likelihood."""

from typing import ClassVar

from dask_hhpf.capabilities import BUILT_IN, Capabilities
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Bootstrap
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.filters.particle_filter import ParticleFilter
from dask_hhpf.filters.rescue import VAGUE, rescue, thin_below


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

    def as_bootstrap(self) -> Bootstrap | None:
        if type(self) is not Direct or self.jitter or self.resampling != "systematic":
            return None
        # With room to spare, so that `rescue` itself decides wherever rounding could.
        doubt_below = thin_below(self.particles) if self.rescue else 0.0
        return Bootstrap(self.degenerate_below(), float(doubt_below), VAGUE - 2)
