"""Particle and ensemble filters for chaotic slow-fast systems, sharded over Dask.

The names below and the scheduler's preload `dask_hhpf.dashboard` are the whole public interface.
They load on first use, so that the command starts without importing Dask or Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    pass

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
