"""Stores in a bucket, against a real S3 server on loopback."""

import pickle
import subprocess
import sys
import traceback

import pytest

from dask_hhpf.errors import InputError, RunError
from dask_hhpf.store import RunStore, check_writable, exists, lease, open_run, write_dataset
from tests.support.s3 import ACCESS_KEY, SECRET_KEY, s3_bucket, s3_server  # noqa: F401
from tests.support.stores import (
    assert_same_particles,
    assert_same_rows,
    columns,
    fill_checkpoint,
    made_up_particles,
    made_up_run,
    open_plainly,
)

pytestmark = pytest.mark.system


@pytest.fixture
def url(s3_bucket):  # noqa: F811
    return f"{s3_bucket}/runs/one.zarr"


@pytest.fixture
def bucket(url):
    import s3fs

    return s3fs.S3FileSystem(use_listings_cache=False)


def test_a_run_is_written_resumed_and_read_and_holds_no_credentials(url, bucket):
    run = made_up_run(9, calendar=True)
    check_writable(url, overwrite=False)
    assert not exists(url)
    with RunStore.create(url, run.isel(time=[]), overwrite=False) as store:
        store.write(0, columns(run, 0, 6), checkpoint=fill_checkpoint(store, 4))
    with RunStore.resume(url + "/") as store:
        assert_same_particles(store.checkpoint.read(0, 7), made_up_particles(4))
        store.write(4, columns(run, 4), checkpoint=fill_checkpoint(store, 9))
        written = b"".join(map(bucket.cat_file, bucket.find(url)))
        written += pickle.dumps(store.checkpoint)
        assert store.checkpoint.signature()["rows"] == 9
    assert ACCESS_KEY.encode() not in written
    assert SECRET_KEY.encode() not in written
    assert_same_rows(open_plainly(url), run)
    assert_same_rows(open_run(url), run)
    assert open_run(url).encoding["source"] == url
    assert open_plainly(url, group="particles/00000009").sizes["particle"] == 7
    assert not bucket.find(f"{url}/particles/00000004")
    bucket.rm_file(f"{url}/particles/00000009/log_weight/c.0")
    with pytest.raises(RunError, match="missing"):
        store.checkpoint.read(0, 1)


def test_overwriting_spares_neighbours_and_the_users_objects(url, bucket):
    twin = made_up_run(3)[["mean"]]
    write_dataset(twin, url, overwrite=False, kind="twin")
    for overwrite in (False, True):
        write_dataset(twin[["time"]], url.replace("one", "o*"), overwrite=overwrite, kind="twin")
    bucket.pipe(f"{url}/notes.txt", b"mine")
    for location, message in [
        (url, "notes.txt"),
        (f"{url}/notes.txt", "is a file"),
        (url.rpartition("/")[0], "not a dask-hhpf store"),
    ]:
        with pytest.raises(InputError, match=message):
            write_dataset(twin, location, overwrite=True, kind="twin")
    assert_same_rows(open_run(url), twin)


def test_a_live_writer_blocks_others_and_a_killed_one_does_not(url, monkeypatch):
    RunStore.create(url, made_up_run(0), overwrite=False).close()
    hold = (
        "import sys; from dask_hhpf.store import RunStore, lease;"
        "lease.HEARTBEAT_SECONDS = 0.1; s = RunStore.resume(sys.argv[1]);"
        "print('held', flush=True); sys.stdin.read()"
    )
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.3)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, url], **pipes) as writer:
        assert writer.stdout.readline() == b"held\n"
        with pytest.raises(InputError, match="Another writer"):
            RunStore.resume(url)
        writer.kill()
    with RunStore.resume(url) as store:
        store.write(0, columns(made_up_run(2)))
    assert open_run(url).sizes["time"] == 2


def test_only_one_writer_can_create_a_lease(url):
    from dask_hhpf.store.location import locate

    locate(url).put_new("lease", b"first")
    with pytest.raises(FileExistsError):
        locate(url).put_new("lease", b"second")


def test_a_missing_bucket_is_bad_input(url):
    with pytest.raises(InputError, match="no such bucket"):
        check_writable("s3://absent/run.zarr", overwrite=False)


def test_a_failure_that_quotes_a_credential_is_reworded(url, bucket, monkeypatch):
    # The line break makes the HTTP client refuse the header that holds the key.
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", ACCESS_KEY + "\nx")
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    bucket.clear_instance_cache()
    with pytest.raises(InputError, match="S3 request failed") as caught:
        exists(url)
    assert ACCESS_KEY not in "".join(traceback.format_exception(caught.value))
