"""The job-queue launcher: on a real one-node SLURM, and on stand-ins for PBS's two commands."""

import getpass
import os
import runpy
import secrets
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from distributed import LocalCluster, Worker

from tests.deploy.harness import DEPLOY, Programs, assert_loopback, listening, package, program

pytestmark = pytest.mark.system

LAUNCH = sys.executable, DEPLOY / "jobqueue" / "launch.py"
OPTIONS = "--interface=lo", "--cores=1", "--memory=1GB", "--dashboard-address=127.0.0.1:0"

SLURM_CONF = """
ClusterName=test
SlurmctldHost=localhost({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=1
NodeName=node NodeHostname=localhost NodeAddr={address} CPUs=4 RealMemory=4000
PartitionName=main Nodes=node Default=YES State=UP
"""


@pytest.fixture(autouse=True)
def _packages():
    package("dask-jobqueue"), package("cryptography")


class Slurm:
    """munged, slurmctld and slurmd with a configuration, a key and ports of their own."""

    def __init__(self, daemons):
        self.daemons, folder = daemons, daemons.folder
        munged, controller, node, _ = map(program, ("munged", "slurmctld", "slurmd", "sbatch"))
        # SLURM listens on every interface or at its host's name, so that must mean loopback.
        address, renamed = socket.gethostbyname(socket.gethostname()), ()
        if not address.startswith("127."):
            address, script = "127.0.0.1", 'hostname localhost && exec "$@"'
            renamed = program("unshare"), "--uts", "sh", "-c", script, "sh"
        with socket.create_server((address, 0)) as one, socket.create_server((address, 0)) as two:
            ports = one.getsockname()[1], two.getsockname()[1]
        conf = SLURM_CONF.format(
            address=address, ports=ports, user=getpass.getuser(), folder=folder
        )
        (folder / "slurm.conf").write_text(conf)
        self.variables = {"SLURM_CONF": str(folder / "slurm.conf")}
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(secrets.token_bytes(128))
        files = (f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed"))
        daemons.start(munged, "--foreground", f"--socket={folder}/munge.socket", *files)
        daemons.until((folder / "munge.socket").exists)
        daemons.start(*renamed, controller, "-D", **self.variables)
        daemons.until(lambda: listening(daemons.started[-1].pid))
        daemons.start(*renamed, node, "-D", "-N", "node", **self.variables)
        daemons.until(lambda: self.ask("sinfo", "-ho%t") == ["idle"])

    def ask(self, *words):
        environment = os.environ | self.variables
        return subprocess.check_output(words, env=environment, text=True, timeout=30).split()

    def job_processes(self):
        return [int(word) for word in self.ask("scontrol", "listpids")[5::5]]


@pytest.fixture
def slurm():
    # Not tmp_path: munged wants a short path that every user may enter.
    with tempfile.TemporaryDirectory() as folder, Programs(Path(folder)) as daemons:
        os.chmod(folder, 0o755)
        slurm = Slurm(daemons)
        yield slurm
        if jobs := slurm.ask("squeue", "-ho%i"):
            slurm.ask("scancel", "--signal=KILL", "--full", *jobs)
            daemons.until(lambda: not slurm.ask("squeue", "-ho%i"))


def test_a_run_on_slurm_outlives_its_first_jobs(slurm, programs, tiny, tmp_path):
    # The command cannot start until the test has written its configuration to this pipe.
    os.mkfifo(tmp_path / "held.toml")
    words = "run", "held.toml", *tiny.words("run.zarr", "--workers=2")[2:]
    # Dask's delayed clean-up after a lost worker must fall within the test, and spare new jobs.
    variables = slurm.variables | {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "2s"}
    launcher = programs.start(*LAUNCH, "slurm", *OPTIONS, "--jobs=2", "--", *words, **variables)

    def registered():
        return sum("Registered to:" in log.read_text() for log in tmp_path.glob("slurm-*.out"))

    programs.until(lambda: registered() == 2)
    servers = [process.pid for process in (launcher, *slurm.daemons.started)]
    assert_loopback(listening(*servers, *slurm.job_processes()), at_least=2 + 2 + 2 * 3)
    slurm.ask("scancel", "1", "2")  # As at the time limit.
    programs.until(lambda: registered() == 4)
    (tmp_path / "held.toml").write_text(tiny.config.read_text())

    output = programs.finish(launcher)
    assert "Scheduler: tls://127.0.0.1:" in output
    assert "with 2 workers" in output
    assert "/filter" in output
    tiny.assert_result(tmp_path / "run.zarr")
    programs.until(lambda: not slurm.ask("squeue", "-ho%i"))
    assert not list(tmp_path.glob(".dask-jobqueue*")), "The workers' keys were left behind."


def test_jobs_are_renewed_even_if_their_worker_stayed_for_a_moment_only(programs):
    launcher, submitted = runpy.run_path(LAUNCH[1]), []
    renewing = launcher["renewing"]
    renewing.__wrapped__.__globals__["submit"] = lambda _, jobs: not submitted.append(jobs)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

    async def come_and_go():
        async with Worker(cluster.scheduler_address, nthreads=1, **loopback):
            pass

    with LocalCluster(n_workers=0, **loopback) as cluster, renewing(cluster, 3):
        for count in (1, 2):
            cluster.sync(come_and_go)
            programs.until(lambda count=count: submitted == [3] * count)


def commands(folder, monkeypatch, **scripts):
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)


def test_the_pbs_job_script_starts_a_worker(programs, tiny, tmp_path, monkeypatch):
    qsub = 'cp "$1" job.sh; bash job.sh > job.log 2>&1 & echo 17.server'
    commands(tmp_path, monkeypatch, qsub=qsub, qdel='echo "$1" > deleted')
    monkeypatch.setenv("DASK_JOBQUEUE__PBS__WORKER_EXTRA_ARGS", "['--resources', 'GPU=1']")
    monkeypatch.setenv("DASK_JOBQUEUE__PBS__SCHEDULER_OPTIONS", "{'idle_timeout': '1h'}")
    resources = "--queue=short", "--walltime=00:05:00"
    programs.run(*LAUNCH, "pbs", *OPTIONS, *resources, "--", *tiny.words("run.zarr"))
    tiny.assert_result(tmp_path / "run.zarr")
    script = (tmp_path / "job.sh").read_text().splitlines()
    assert "#PBS -q short" in script
    assert "#PBS -l walltime=00:05:00" in script
    assert "#PBS -l select=1:ncpus=1:mem=954MB" in script
    assert any("--resources GPU=1" in line for line in script)
    assert (tmp_path / "deleted").read_text() == "17\n"


@pytest.mark.parametrize("refused", [False, True])
def test_keys_are_private_and_go_with_the_launcher(programs, tiny, tmp_path, monkeypatch, refused):
    shared = tmp_path / "it's $shared"
    shared.mkdir()
    monkeypatch.setenv("DASK_JOBQUEUE__PBS__SHARED_TEMP_DIRECTORY", shared.name)
    modes = "stat -c %a it*/.dask-jobqueue* > modes"
    # PBS starts a job in the home folder, not where it was submitted.
    job = 'cp "$1" job.sh; mkdir home; cd home; bash ../job.sh > job.log 2>&1 & echo 17.server'
    commands(tmp_path, monkeypatch, qsub=f"{modes}; {'exit 1' if refused else job}", qdel="true")
    # Python does not promise to finalise what is alive at its exit. Here it finalises nothing.
    abrupt = "import atexit, os, runpy, sys; atexit.register(os._exit, 7); del sys.argv[0]; "
    launch = sys.executable, "-c", abrupt + "runpy.run_path(sys.argv[0], run_name='__main__')"
    programs.run(*launch, LAUNCH[1], "pbs", *OPTIONS, "--", *tiny.words("run.zarr"), code=7)
    assert not list(shared.iterdir())
    assert (tmp_path / "modes").read_text() == "700\n"
    if not refused:
        tiny.assert_result(tmp_path / "run.zarr")


def test_a_missing_folder_for_the_keys_is_named(programs, tiny, monkeypatch):
    monkeypatch.setenv("DASK_JOBQUEUE__PBS__SHARED_TEMP_DIRECTORY", "absent")
    output = programs.run(*LAUNCH, "pbs", *OPTIONS, "--", *tiny.words("run.zarr"), code=2)
    assert "'absent'" in output
    assert "jobqueue.pbs.shared-temp-directory" in output
    assert "Traceback" not in output


def test_a_refused_job_is_reported_rather_than_waited_for(programs, tiny, tmp_path, monkeypatch):
    commands(tmp_path, monkeypatch, qsub="echo 'qsub: Unknown queue' >&2; exit 1")
    output = programs.run(*LAUNCH, "pbs", *OPTIONS, "--", *tiny.words("run.zarr"), code=1)
    assert "qsub: Unknown queue" in output
    assert "Traceback" not in output
