"""One call of an external program, which advances a member from one NetCDF file to another."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.dynamics.program import cleanup, restart
from dask_hhpf.dynamics.program.state_file import (
    Labelled,
    MemberFailed,
    read_state,
    write_arrays,
    write_state,
)
from dask_hhpf.dynamics.program.template import furnished
from dask_hhpf.observations.frames import NETCDF_LOCK
from dask_hhpf.system.fields import Fields
from dask_hhpf.system.forcing import span_in
from dask_hhpf.system.program import PLACEHOLDER, Program

_LAST_LINES = 10
_LAST_BYTES = 2000
_POLL_SECONDS = 0.1


class Call(NamedTuple):
    """What one call is for. `now` is a row of the forcing's clock."""

    state: np.ndarray
    now: np.ndarray
    seed: int
    member: int
    input_member: int
    parameters: dict[str, float]  # The member's values of any that differ.


class Caller:
    """Runs a model's program for one member at a time. It is killed if `require_wanted` raises."""

    def __init__(self, program: Program, require_wanted: Callable[[], None]) -> None:
        self.words = program.words
        self.timeout = program.timeout
        self.names = program.names
        self.forcing = program.forcing
        self._template = program.template
        self._restart_names = program.restart
        self._require_wanted = require_wanted

    def advance(self, call: Call, restart_row: np.ndarray | None) -> np.ndarray:
        """The new state. The member's restart files are replaced in their row."""
        with self.working_folder() as folder:
            if restart_row is not None:
                restart.unpack(restart_row, folder)
            state = self.advance_in(folder, call)
            if restart_row is not None:
                restart.pack(restart.gathered(folder, self._restart_names), restart_row)
            return state

    @contextmanager
    def working_folder(self) -> Iterator[Path]:
        folder = Path(tempfile.mkdtemp(prefix="dask-hhpf-member-"))
        try:
            cleanup.note(str(folder), 0)
            with furnished(folder, self._template):
                yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            cleanup.note(str(folder), None)

    def advance_in(self, folder: Path, call: Call) -> np.ndarray:
        values, arrays = self._inputs(call.now, call.input_member)
        told: dict[str, object] = {**self.forcing.parameters, **call.parameters, **values}
        told |= {"seed": call.seed, "member": call.member}
        self._write(folder / "input.nc", call.state, told, arrays)
        told |= {"input": folder / "input.nc", "output": folder / "output.nc"}
        words = [PLACEHOLDER.sub(lambda name: str(told[name[1]]), w) for w in self.words[1:]]
        try:
            self._run([self.words[0], *words], folder)
            return self._read(folder / "output.nc")
        except MemberFailed as failure:
            raise MemberFailed(f"{failure}. {_last_lines(folder / 'log.txt')}") from None

    def _inputs(self, now: np.ndarray, member: int) -> tuple[dict[str, float], dict[str, Labelled]]:
        """The single numbers, and the arrays."""
        forcing = self.forcing
        columns = {"time": 0, "interval": 1} | {
            name: forcing.columns[name] for name in forcing.inputs
        }
        numbers = {name: float(now[column]) for name, column in columns.items()}
        arrays: dict[str, Labelled] = {}
        for name, array in forcing.arrays.items():
            span = span_in(now, forcing.columns[name])
            value = (
                array.of_members(span, np.array([member])) if array.members else array.shared(span)
            )
            if array.is_series:
                numbers[name] = value.item()
            else:
                dims = [dim for dim, size in array.frames.sizes.items() if size > 1]
                arrays[name] = dims, value.squeeze()
        return numbers, arrays

    def _run(self, words: list[str], folder: Path) -> None:
        with open(folder / "log.txt", "wb") as log:
            try:
                # A session of its own: Ctrl-C does not reach it, and its children die with it.
                child = subprocess.Popen(
                    words,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            except OSError as error:
                raise MemberFailed(f"could not be started: {error}") from None
        try:
            cleanup.note(str(folder), child.pid)
            deadline = time.monotonic() + self.timeout if self.timeout else np.inf
            while child.poll() is None:
                self._require_wanted()
                if time.monotonic() > deadline:
                    raise MemberFailed(f"was stopped after model.timeout = {self.timeout:g} s")
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_POLL_SECONDS)
        finally:
            cleanup.kill_group(child.pid)
            child.wait()
        if child.returncode < 0:
            raise MemberFailed(f"was ended by signal {-child.returncode}")
        if child.returncode:
            raise MemberFailed(f"exited with code {child.returncode}")

    def _write(
        self, path: Path, state: np.ndarray, told: Mapping[str, Any], arrays: Mapping[str, Labelled]
    ) -> None:
        from netCDF4 import Dataset

        with NETCDF_LOCK, Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
            attributes = {
                name: np.int32(value) if type(value) is int else np.ravel(value)
                for name, value in told.items()
            }
            file.setncatts(attributes)
            write_state(file, self.names, state)
            write_arrays(file, arrays)

    def _read(self, path: Path) -> np.ndarray:
        from netCDF4 import Dataset

        wanted = list(self.names.by_name) if isinstance(self.names, Fields) else ["state"]
        if not path.is_file():
            raise MemberFailed("wrote no output.nc")
        try:
            if path.read_bytes()[:4] in (b"CDF\x01", b"CDF\x02"):
                from scipy.io import netcdf_file

                netcdf_file(path, mmap=False).close()  # NetCDF itself reads a cut file as zeros.
            with NETCDF_LOCK, Dataset(path) as file:
                state = read_state(file, self.names)
        except MemberFailed:
            raise
        except Exception as error:  # Each library has exceptions of its own.
            raise MemberFailed(
                f"wrote an output.nc with no readable `{'`, `'.join(wanted)}` ({error})"
            ) from None
        if state.size != len(self.names) or not np.isfinite(state).all():
            raise MemberFailed(f"wrote a state that is not {len(self.names)} finite numbers")
        return state


def _last_lines(log: Path) -> str:
    try:
        with open(log, "rb") as file:
            file.seek(max(log.stat().st_size - _LAST_BYTES, 0))
            lines = file.read().decode(errors="replace").splitlines()[-_LAST_LINES:]
    except OSError:
        lines = []
    if not lines:
        return "It printed nothing."
    shown = ("".join(c if c.isprintable() else " " for c in line) for line in lines)
    return "\n    ".join(["Its last lines were:", *shown])
