"""What the fork server of `processes` loads once, for all its children."""

import distributed.dashboard.scheduler  # noqa: F401
import distributed.dashboard.worker  # noqa: F401
import pytest  # noqa: F401
import zarr  # noqa: F401

import dask_hhpf as hh
import dask_hhpf.cli.commands
import dask_hhpf.config.building  # noqa: F401
import tests.support.processes  # noqa: F401

_sensor = hh.Sensor(variance=1.0)
for _model in (hh.models.lorenz63(), hh.models.lorenz96_two_scale()):
    _twin = hh.simulate(_model, _sensor, duration=0.125)
    hh.assimilate(_model, _sensor, _twin, filter=hh.Optimal(particles=13), scheduler="sync")
