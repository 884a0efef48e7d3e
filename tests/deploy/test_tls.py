"""A scheduler and workers started by hand with TLS."""

import json
import socket
import ssl

import dask
import pytest
import yaml

import dask_hhpf as hh
from tests.deploy.harness import COMMAND, DEPLOY, Programs, assert_loopback, listening, program

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    program("openssl")
    with Programs(tmp_path_factory.mktemp("tls")) as cluster:
        cluster.keys, start = cluster.folder / "it's $here", DEPLOY / "tls" / "start.sh"
        cluster.file = cluster.keys / "scheduler.json"
        cluster.start(
            start, "scheduler", cluster.keys, "127.0.0.1", "--dashboard-address=127.0.0.1:0"
        )
        cluster.until((cluster.keys / "dask.yaml").exists)
        workers = [cluster.start(start, "worker", cluster.keys) for _ in range(2)]
        cluster.until(lambda: all("Registered to:" in worker.output() for worker in workers))
        yield cluster


def test_a_client_with_the_certificate_runs(cluster, programs, tiny, tmp_path):
    words = tiny.words("run.zarr", "--scheduler-file", cluster.file)
    output = programs.run(*COMMAND, *words, DASK_CONFIG=cluster.keys / "dask.yaml")
    assert "Scheduler: tls://127.0.0.1:" in output
    assert "/filter" in output
    tiny.assert_result(tmp_path / "run.zarr")


def test_it_listens_on_loopback_and_keeps_its_keys_private(cluster):
    assert_loopback(listening(*(process.pid for process in cluster.started)), at_least=2 + 2 * 3)
    modes = {key.name: key.stat().st_mode & 0o777 for key in cluster.keys.glob("*.key")}
    assert modes == {"scheduler.key": 0o600, "worker.key": 0o600, "client.key": 0o600}


def test_a_client_without_a_certificate_is_told_so(cluster, tiny, tmp_path):
    with pytest.raises(hh.InputError, match="only clients with a TLS certificate.*DASK_CONFIG"):
        tiny.assimilate(scheduler=cluster.file, out=tmp_path / "run.zarr")
    assert not (tmp_path / "run.zarr").exists()


def test_the_scheduler_itself_refuses_a_client_without_one(cluster):
    """Dask greets whoever it admits."""
    port = int(json.loads(cluster.file.read_text())["address"].rpartition(":")[2])

    def greeting(context):
        context.check_hostname = False
        with context.wrap_socket(socket.create_connection(("127.0.0.1", port), 30)) as stream:
            try:
                return stream.recv(1)
            except (ssl.SSLError, ConnectionError):
                return b""

    context = ssl.create_default_context(cafile=cluster.keys / "ca.pem")
    context.verify_flags |= ssl.VERIFY_X509_STRICT  # The default from Python 3.13 on.
    assert not greeting(context)
    context.load_cert_chain(cluster.keys / "client.pem", cluster.keys / "client.key")
    assert greeting(context)


def test_another_clusters_certificate_is_refused(cluster, programs, tiny, tmp_path):
    programs.run(DEPLOY / "tls" / "certificates.sh", "other")
    tls = yaml.safe_load((tmp_path / "other" / "dask.yaml").read_text())["distributed"]["comm"][
        "tls"
    ]
    with (
        dask.config.set({"distributed.comm.tls": dask.config.get("distributed.comm.tls") | tls}),
        pytest.raises(hh.InputError, match="CERTIFICATE_VERIFY_FAILED.*signed your certificate"),
    ):
        tiny.assimilate(scheduler=cluster.file)


def test_certificates_are_never_replaced(cluster, programs):
    before = (cluster.keys / "ca.pem").read_bytes()
    assert "exists" in programs.run(DEPLOY / "tls" / "certificates.sh", cluster.keys, code=2)
    assert (cluster.keys / "ca.pem").read_bytes() == before
