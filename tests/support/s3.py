"""A local S3 server for tests marked `system`.

Import both fixtures: `from tests.support.s3 import s3_bucket, s3_server  # noqa: F401`.
"""

import os
import secrets

import pytest
from zarr.core.sync import sync

ACCESS_KEY = "dummy-access-key-for-tests"
SECRET_KEY = "dummy-secret-key-for-tests"


@pytest.fixture(scope="module")
def s3_server():
    """The endpoint of moto's server, which listens on loopback in a thread of this process."""
    pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3_bucket(s3_server, monkeypatch):
    """The s3:// URL of an empty bucket. Processes started during the test can reach it too."""
    import s3fs

    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_")):
            monkeypatch.delenv(name)
    environment = {
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_ENDPOINT_URL": s3_server,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    bucket = f"test-{secrets.token_hex(6)}"
    s3fs.S3FileSystem(endpoint_url=s3_server).call_s3("create_bucket", Bucket=bucket)
    yield f"s3://{bucket}"
    # s3fs closes only its blocking sessions. The others were opened by Zarr, on Zarr's loop.
    for system in s3fs.S3FileSystem._cache.values():
        if system.asynchronous and system._s3 is not None:
            sync(system._s3.close())
    s3fs.S3FileSystem.clear_instance_cache()
