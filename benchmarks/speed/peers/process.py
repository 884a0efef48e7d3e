"""Install a peer and keep it running, so that its imports and compilation are never timed."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from benchmarks.speed import ROOT

VERSIONS = {
    "dapper": "1.7.1",
    "iterative_ensemble_smoother": "1.2.0",
    "jax": "0.10.2",
    "particles": "0.4",
    "pypomp": "1.1.0",
}
_BESIDES = {"dapper": ["meson", "ninja"]}  # To build its Fortran model.


class PeerError(Exception):
    """A peer could not be installed, or failed."""


def python_of(name: str) -> Path:
    home = ROOT / "benchmarks" / ".peers" / name
    python, wanted = home / "bin" / "python", f"{name}=={VERSIONS[name]}"
    ask = f"import importlib.metadata as m; print(m.version({name!r}))"
    if python.exists():
        found = subprocess.run([python, "-c", ask], capture_output=True, text=True)
        if found.stdout.strip() == VERSIONS[name]:
            return python
    print(f"Installing {wanted} in {home}", file=sys.stderr)
    try:
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "--quiet", wanted, *_BESIDES.get(name, ())], check=True
        )
    except subprocess.CalledProcessError as error:
        raise PeerError(f"Cannot install {wanted}. The installer's message is above.") from error
    return python


@contextmanager
def peer(name: str, task: str = "") -> Iterator[Callable[..., dict[str, Any]]]:
    """A function that calls `answer` in `with_<name><task>.py`. The process inherits the core."""
    python, (reading, writing) = python_of(name), os.pipe()
    with (
        tempfile.TemporaryDirectory() as folder,
        tempfile.TemporaryFile("w+") as output,
        os.fdopen(reading) as replies,
        subprocess.Popen(
            [python, "-m", f"benchmarks.speed.peers.with_{name}{task}", str(writing)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"},
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            pass_fds=[writing],
            bufsize=0,
        ) as process,
    ):
        os.close(writing)

        def ask(**arguments: Any) -> dict[str, Any]:
            assert process.stdin
            with suppress(BrokenPipeError):  # The missing reply is reported below.
                process.stdin.write(json.dumps(arguments).encode() + b"\n")
            if reply := replies.readline():
                return json.loads(reply)
            process.wait()
            output.seek(0)
            raise PeerError(f"{name} failed:\n{output.read()[-2000:]}")

        try:
            yield ask
        finally:
            process.terminate()
