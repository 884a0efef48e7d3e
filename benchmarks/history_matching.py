"""ES-MDA at its defaults on an aquifer, beside that of iterative_ensemble_smoother.

python -m benchmarks.history_matching

Both have 100 members and four passes, for 2,500 log-permeabilities and 160 heads. The peer is
localized by distance, with each of several half-widths.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.peers.process import peer
from dask_hhpf.kernels.neighbours import gaspari_cohn
from tests.support.groundwater import ERROR, TIMES, Aquifer

SEEDS = range(21, 25)
HALF_WIDTHS = 15, 20, 30
PASSES = 4


def of_peer(ask: Callable[..., dict[str, Any]], aquifer: Aquifer, half_width: float) -> np.ndarray:
    cells = np.indices(aquifer.truth.shape).reshape(2, -1).T
    distances = np.linalg.norm(cells[:, None] - aquifer.wells, axis=2)
    tapers = np.tile(gaspari_cohn(distances.ravel() / half_width).reshape(distances.shape), TIMES)
    members = aquifer.members
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pass.npz")
        for done in range(PASSES):
            np.savez(
                path,
                members=members.reshape(len(members), -1),
                predicted=np.array([aquifer.heads(member) for member in members]),
                readings=aquifer.readings,
                tapers=tapers,
            )
            reply = ask(path=str(path), variance=ERROR**2, passes=PASSES, seed=done)
            members = np.reshape(reply["members"], members.shape)
    return members


def main() -> None:
    aquifers = [Aquifer(50, 100, seed) for seed in SEEDS]

    def show(label: str, members_of: Callable[[Aquifer], np.ndarray]) -> None:
        pairs = [(aquifer, members_of(aquifer)) for aquifer in aquifers]
        error = np.mean([aquifer.error(members) for aquifer, members in pairs])
        misfit = np.mean([aquifer.misfit(members) for aquifer, members in pairs])
        print(f"{label:<28} RMSE {error:.3f}  misfit {misfit:.2f}", flush=True)

    show("The prior", lambda aquifer: aquifer.members)
    show("es-mda", lambda aquifer: aquifer.run()[0])
    with peer("iterative_ensemble_smoother") as ask:
        for width in HALF_WIDTHS:
            show(f"The peer, half-width {width}", lambda each, w=width: of_peer(ask, each, w))


if __name__ == "__main__":
    main()
