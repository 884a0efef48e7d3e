"""The order in which a worker takes its tasks, which decides how long the others wait."""

import pytest
from distributed import Client, get_task_stream

import dask_hhpf as hh
from tests.support.processes import Cluster, Processes


@pytest.mark.parametrize("chunks", [2, 6])
def test_ancestors_are_packed_before_their_worker_starts_on_the_next_row(tmp_path, chunks):
    model, sensor = hh.models.lorenz63(), hh.Sensor(variance=1.0)
    twin = hh.simulate(model, sensor, duration=40 * model.macro_step)
    method = hh.Direct(particles=24, resample_below=1.0)
    with (
        Processes(tmp_path) as processes,
        Client(Cluster(processes, workers=2).address, set_as_default=False) as client,
        get_task_stream(client) as stream,
    ):
        client.amm.stop()  # It may drop a worker's copy of the model, and all tasks wait for that.
        where = {"scheduler": client, "workers": 2, "chunk_size": 24 // chunks}
        hh.assimilate(model, sensor, twin, filter=method, **where)

    # Tasks are numbered as they are made, so a row's parcels come before the next row's moves.
    newest, packed = {}, 0
    for task in stream.data:
        name, number, _ = task["key"]
        if name.startswith("propagate"):
            newest[task["worker"]] = number
        elif name.startswith("resample"):
            assert number > newest[task["worker"]]
            packed += 1
    assert len(newest) == 2
    assert packed >= 10
