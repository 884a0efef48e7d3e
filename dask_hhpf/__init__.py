"""Particle and ensemble filters for chaotic slow-fast systems, sharded over Dask.

The names below and the scheduler's preload `dask_hhpf.dashboard` are the whole public interface.
They load on first use, so that the command starts without importing Dask or Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dask_hhpf import models
    from dask_hhpf.api.assimilate import assimilate
    from dask_hhpf.api.assimilation import Assimilation
    from dask_hhpf.api.check import check
    from dask_hhpf.api.fit import fit
    from dask_hhpf.api.forecast import forecast
    from dask_hhpf.api.hindcast import hindcast
    from dask_hhpf.api.lyapunov import lyapunov
    from dask_hhpf.api.read_observations import read_observations
    from dask_hhpf.api.report import report
    from dask_hhpf.api.score import score
    from dask_hhpf.api.simulate import simulate
    from dask_hhpf.api.smooth import smooth
    from dask_hhpf.api.target import target
    from dask_hhpf.api.tune import tune
    from dask_hhpf.api.update import update
    from dask_hhpf.config.building import load_config
    from dask_hhpf.diagnostics import plots
    from dask_hhpf.dynamics.closure.stepper import Closure
    from dask_hhpf.dynamics.full import Full
    from dask_hhpf.dynamics.homogenized import Homogenized
    from dask_hhpf.ensemble.filter import Filter
    from dask_hhpf.ensemble.operations import Ensemble
    from dask_hhpf.ensemble.readings import Readings
    from dask_hhpf.ensemble.regions import Region
    from dask_hhpf.errors import InputError, RunError
    from dask_hhpf.filters.block import Block
    from dask_hhpf.filters.control import Control
    from dask_hhpf.filters.direct import Direct
    from dask_hhpf.filters.enkf import EnKF
    from dask_hhpf.filters.equal_weights import EqualWeights
    from dask_hhpf.filters.esmda import ESMDA
    from dask_hhpf.filters.ienks import IEnKS
    from dask_hhpf.filters.letkf import LETKF
    from dask_hhpf.filters.local import Local
    from dask_hhpf.filters.optimal import Optimal
    from dask_hhpf.kernels.compiled import compiled
    from dask_hhpf.observations import FileFormat
    from dask_hhpf.sensors.sensor import Sensor
    from dask_hhpf.system.model import Model

_HOMES = {
    "Assimilation": "api.assimilation",
    "Block": "filters.block",
    "Closure": "dynamics.closure.stepper",
    "Control": "filters.control",
    "Direct": "filters.direct",
    "EnKF": "filters.enkf",
    "Ensemble": "ensemble.operations",
    "EqualWeights": "filters.equal_weights",
    "FileFormat": "observations",
    "Filter": "ensemble.filter",
    "Full": "dynamics.full",
    "Homogenized": "dynamics.homogenized",
    "InputError": "errors",
    "ESMDA": "filters.esmda",
    "IEnKS": "filters.ienks",
    "LETKF": "filters.letkf",
    "Local": "filters.local",
    "Model": "system.model",
    "Optimal": "filters.optimal",
    "Readings": "ensemble.readings",
    "Region": "ensemble.regions",
    "RunError": "errors",
    "Sensor": "sensors.sensor",
    "assimilate": "api.assimilate",
    "check": "api.check",
    "compiled": "kernels.compiled",
    "fit": "api.fit",
    "forecast": "api.forecast",
    "hindcast": "api.hindcast",
    "load_config": "config.building",
    "lyapunov": "api.lyapunov",
    "read_observations": "api.read_observations",
    "report": "api.report",
    "score": "api.score",
    "simulate": "api.simulate",
    "smooth": "api.smooth",
    "target": "api.target",
    "tune": "api.tune",
    "update": "api.update",
}
_MODULES = {"models": "models", "plots": "diagnostics.plots"}
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
