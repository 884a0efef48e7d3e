"""The particle filter of pypomp on its own model of cholera in Dacca, jitted, in float64."""

import functools
import time
from typing import Any

import jax

from benchmarks.speed.peers.serving import serve


@functools.cache
def _model() -> Any:
    import pypomp.models

    return pypomp.models.dhaka()


def answer(particles: int, seed: int) -> dict[str, Any]:
    model, started = _model(), time.perf_counter()
    model.pfilter(J=particles, key=jax.random.key(seed))
    log_likelihood = float(model.results()["logLik"].iloc[0])
    return {"seconds": time.perf_counter() - started, "log_likelihood": log_likelihood}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    serve(answer)
