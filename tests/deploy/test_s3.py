"""A run and its resumption on s3://, written by worker processes."""

import os
import re

import pytest
import xarray as xr
from distributed import Client

from tests.deploy.harness import COMMAND, ROWS, package
from tests.support.s3 import ACCESS_KEY, SECRET_KEY, s3_bucket, s3_server  # noqa: F401

pytestmark = pytest.mark.system


@pytest.fixture(scope="module", autouse=True)
def _packages():
    package("moto"), package("s3fs")


def test_run_and_resume(s3_bucket, programs, tiny, tmp_path, caplog):  # noqa: F811
    import s3fs

    caplog.set_level("DEBUG", "dask_hhpf")
    out, file = f"{s3_bucket}/run.zarr", tmp_path / "scheduler.json"
    bucket = s3fs.S3FileSystem(use_listings_cache=False)
    where = "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={file}"
    worker = "dask", "worker", "--nthreads=1", "--no-nanny", "--no-dashboard", *where
    programs.start("dask", "scheduler", "--port=0", "--no-dashboard", *where)
    programs.start(*worker)
    programs.start(*worker)
    programs.start(*worker, "--name=keyless", AWS_ACCESS_KEY_ID="", AWS_SECRET_ACCESS_KEY="")
    programs.until(file.exists)

    with Client(scheduler_file=str(file), set_as_default=False) as client:
        # The client does not hand its credentials over, but writes that worker's particles itself.
        # With larger chunks, that worker might get none.
        tiny.assimilate(out=f"{s3_bucket}/mixed.zarr", scheduler=client, workers=3, chunk_size=10)
        tiny.assert_result(f"{s3_bucket}/mixed.zarr")
        assert re.search("cannot use the store.*NoCredentialsError", caplog.text)
        keys = client.run(lambda: os.environ.get("AWS_SECRET_ACCESS_KEY"))
        assert list(keys.values()).count(SECRET_KEY) == 2
        client.retire_workers(names=["keyless"], close_workers=True)

        half = tmp_path / "half.csv"
        half.write_text("".join(tiny.observations.read_text().splitlines(True)[: 1 + ROWS // 2]))
        assert (
            tiny.assimilate(observations=half, out=out, scheduler=client).sizes["time"] == ROWS // 2
        )
        programs.run(*COMMAND, *tiny.words(out, "--resume", "--scheduler-file", file))
        events = repr(client.get_events())

    tiny.assert_result(out)
    particles = xr.open_zarr(out, group=f"particles/{ROWS:08d}", chunks=None)
    assert particles["slow_state"].values.tobytes() == tiny.unbroken["slow_state"].values.tobytes()
    stored = b"".join(bucket.cat(bucket.find(s3_bucket)).values()).decode("latin-1")
    assert "format_version" in stored
    for text in (stored, programs.logs(), caplog.text, events):
        assert ACCESS_KEY not in text
        assert SECRET_KEY not in text
