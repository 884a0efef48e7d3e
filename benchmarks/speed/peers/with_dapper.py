"""DAPPER's filters on the paper's twin, given the full model or our closure.

One DAPPER step is a whole macro-step with the noise inside, so DAPPER's own bookkeeping runs once
a row, and its statistics are cut to the mean alone.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed import numpy_model as model
from benchmarks.speed.peers.serving import serve

# DAPPER reads this from the working directory when it is imported.
CONFIGURATION = """
data_root: "$cwd"
liveplotting: no
field_summaries: []
comps: {error_only: true, max_spectral: 0}
"""


def _full(random: np.random.Generator) -> Callable[..., np.ndarray]:
    def step(ensemble: np.ndarray, *_: float) -> np.ndarray:
        state = np.ascontiguousarray(ensemble.T, np.float32)  # Ours runs in float32 too.
        return model.advance_full(state, random).T.astype(np.float64)

    return step


def _closure(path: str, random: np.random.Generator) -> Callable[..., np.ndarray]:
    """The fit's polynomials in NumPy. Outside the fitted range the state is clipped for them."""
    fit = dict(np.load(path))
    middle, half = (fit["high"] + fit["low"])[:, None] / 2, (fit["high"] - fit["low"])[:, None] / 2

    def step(ensemble: np.ndarray, *_: float) -> np.ndarray:
        x = np.ascontiguousarray(ensemble.T)
        inputs = ((x - middle) / half).clip(-1, 1)[fit["stencils"].T]
        terms = [np.ones_like(x)]
        for parent, factor in zip(fit["parents"][1:], fit["factors"][1:], strict=True):
            terms.append(terms[parent] * inputs[factor])
        push = np.einsum("it,tin->in", fit["coefficients"], terms)
        x = model.runge_kutta(lambda x: model.slow_drift(x, push), x, model.MACRO_STEP)
        return (x + model.noise(x, model.MACRO_STEP, random)()).T

    return step


def _localizer(batch: int) -> Any:
    """Update `batch` neighbouring slow variables at once. The fast ones follow by themselves."""
    from dapper.tools.localization import localization_setup

    sites = np.arange(model.SLOW)
    gaps = np.abs(sites[:, None] - sites)
    distances = np.minimum(gaps, model.SLOW - gaps).astype(float)
    return localization_setup(lambda: distances, list(sites.reshape(-1, batch)))


def answer(
    observations: str, closure: str | None, method: str, settings: dict[str, Any], seed: int
) -> dict[str, Any]:
    import dapper
    import dapper.da_methods
    import dapper.mods
    import dapper.tools.progressbar

    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(seed)
    observed, random = np.load(observations), model.generator(seed)
    variances = [model.SLOW_PRIOR_VARIANCE] * model.SLOW
    variances += [] if closure else [model.FAST_PRIOR_VARIANCE] * model.FAST
    size, step = len(variances), _closure(closure, random) if closure else _full(random)
    sensor = dapper.mods.partial_Id_Obs(size, np.arange(model.SLOW))
    system = dapper.mods.HiddenMarkovModel(
        {"M": size, "model": step, "noise": 0},
        sensor | {"noise": 1.0, "localizer": _localizer(settings.pop("batch", 1))},
        dapper.mods.Chronology(model.MACRO_STEP, dko=1, Ko=len(observed) - 1, BurnIn=0),
        dapper.mods.GaussRV(C=np.array(variances), M=size),
    )
    run = getattr(dapper.da_methods, method)(**settings)
    no_truth = np.zeros((len(observed) + 1, size))
    started = time.perf_counter()
    run.assimilate(system, no_truth, observed)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "mean": run.stats.mu.a[:, : model.SLOW].tolist()}


if __name__ == "__main__":
    Path("dpr_config.yaml").write_text(CONFIGURATION)
    serve(answer)
