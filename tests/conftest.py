import gc
import importlib
import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

import dask_hhpf as hh

# Idle BLAS threads spin, which starves the other test process.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure():
    # Pytest hangs its handlers on loggers that do not propagate, and a LocalCluster would then
    # silence them for every logger. Whether these do depends on when Dask is first imported.
    importlib.import_module("distributed")
    for name in ("distributed", "bokeh"):
        logging.getLogger(name).propagate = True


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item, nextitem):
    """Where warnings are errors, a test must not fail on what an earlier one left unclosed."""
    yield

    def is_strict(test):
        return any(mark.args == ("error",) for mark in test.iter_markers("filterwarnings"))

    if nextitem is not None and is_strict(nextitem) and not is_strict(item):
        gc.collect()


@pytest.fixture(scope="session")
def shared():
    """Public data sets with known answers, which are not a part of the repository."""
    if not (folder := os.environ.get("DASK_HHPF_TEST_DATA")):
        pytest.skip("DASK_HHPF_TEST_DATA does not name the data with known answers")
    return Path(folder)


@pytest.fixture(scope="session")
def paper_model():
    return hh.models.lorenz96_two_scale()


@pytest.fixture(scope="session")
def paper_twin(paper_model):
    return hh.simulate(paper_model, hh.Sensor(variance=1.0), seed=7)


@pytest.fixture
def _ranks_on_threads(monkeypatch):
    """Give even a small ensemble a rank for each thread, as it has on a cluster."""
    monkeypatch.setattr("dask_hhpf.engine.threads._LEAST_VALUES_FOR_RANKS", 0)
