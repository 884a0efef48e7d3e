"""The localized ES-MDA of iterative_ensemble_smoother, one pass for each call."""

from typing import Any

import numpy as np
from iterative_ensemble_smoother import LocalizedESMDA

from benchmarks.speed.peers.serving import serve


def answer(path: str, variance: float, passes: int, seed: int) -> dict[str, Any]:
    """The file has the members, their predictions, the readings and the tapers."""
    given = np.load(path)
    readings = given["readings"]
    tapers = given["tapers"]
    smoother = LocalizedESMDA(np.full(len(readings), variance), readings, alpha=passes, seed=seed)
    smoother.prepare_assimilation(Y=given["predicted"].T)
    updated = smoother.assimilate_batch(
        X=given["members"].T, localization_callback=lambda gain: gain * tapers
    )
    return {"members": updated.T.tolist()}


if __name__ == "__main__":
    serve(answer)
