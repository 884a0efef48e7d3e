"""The particle filter of pypomp on its own models of cholera and measles, jitted, in float64."""

import functools
import time
from typing import Any

import jax

from benchmarks.speed.peers.serving import serve


@functools.cache
def _model(name: str) -> Any:
    import pypomp
    import pypomp.models

    if name == "dacca":
        return pypomp.models.dhaka()
    measles = pypomp.models.UKMeasles
    published = measles.AK_mles()["London"].to_dict()
    return measles.pomp("London", pypomp.PompParameters(published), interp_method="linear")


def answer(name: str, particles: int, seed: int) -> dict[str, Any]:
    model = _model(name)
    started = time.perf_counter()
    model.pfilter(J=particles, key=jax.random.key(seed))
    log_likelihood = float(model.results()["logLik"].iloc[0])
    return {"seconds": time.perf_counter() - started, "log_likelihood": log_likelihood}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    serve(answer)
