"""A lease with a heartbeat, for S3 and for file systems without locks.

Leases are numbered and the highest rules. A successor creates the next number exclusively, so of
two successors one wins. A lease lapses when it is watched and does not change: no two machines'
clocks are ever compared.
"""

import logging
import os
import secrets
import socket
import threading
import time
from contextlib import suppress

import psutil

from dask_hhpf.errors import InputError, RunError
from dask_hhpf.store.arrays import Document, as_json
from dask_hhpf.store.files import SCRATCH, Files
from dask_hhpf.store.marker import read_document

HEARTBEAT_SECONDS = 3.0
LAPSE_SECONDS = 30.0

_PREFIX = SCRATCH + "lease."
log = logging.getLogger("dask_hhpf")


def busy(files: Files) -> InputError:
    return InputError(
        f"Another writer is active on {files.location}. Wait for it, stop it, or write elsewhere."
    )


class Lease:
    """The right to write, held for as long as a thread keeps renewing it."""

    def __init__(self, files: Files) -> None:
        self._files = files
        earlier = self._numbers()
        while earlier and not self._lapsed(max(earlier)):
            earlier = self._numbers()
        self._number = max(earlier, default=0) + 1
        self._key = f"{_PREFIX}{self._number}"
        self._record = {"token": secrets.token_hex(8), "machine": _machine(), "pid": os.getpid()}
        try:
            files.put_new(self._key, b"".join(as_json(self._record)))  # type: ignore[arg-type]
        except FileExistsError:
            # A request whose answer was lost is sent again, and then meets its own first try.
            if read_document(files, self._key) != self._record:
                raise busy(files) from None
        if set(self._numbers()) - {*earlier, self._number}:
            # We were slow, and others have taken and passed on this number meanwhile.
            files.delete([self._key])
            raise busy(files)
        files.delete(f"{_PREFIX}{number}" for number in earlier)
        # Reading a file while it is replaced can fail on NFS and on some S3 servers.
        self._renewing = threading.Lock()
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="store lease", daemon=True)
        self._heart.start()

    def confirm(self) -> None:
        """Raise unless we are still the only writer."""
        with self._renewing:
            held = self._held()
        if not held:
            raise RunError(
                f"Another writer took over {self._files.location} while this one was paused or "
                "cut off. Let that one finish, then go on with --resume."
            )

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with suppress(OSError):  # a lease that cannot be removed lapses
            if self._record["pid"] == os.getpid() and self._held():
                self._files.delete([self._key])

    def _numbers(self) -> list[int]:
        """The numbers of the leases that are in the store now."""
        endings = [name[len(_PREFIX) :] for name in self._files.names() if name.startswith(_PREFIX)]
        return [int(ending) for ending in endings if ending.isdecimal()]

    def _held(self) -> bool:
        record = read_document(self._files, self._key)
        if record is None or record.get("token") != self._record["token"]:
            return False
        return max(self._numbers(), default=0) == self._number

    def _lapsed(self, number: int) -> bool:
        """True if the holder is gone, False if it gave the lease up; InputError if it lives."""
        key = f"{_PREFIX}{number}"
        record = read_document(self._files, key)
        if record and _known_dead(record):
            return True
        log.info("Checking for up to %.0f s whether the last writer is alive.", LAPSE_SECONDS)
        deadline = time.monotonic() + LAPSE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 3)
            now = read_document(self._files, key)
            if now is None and number not in self._numbers():
                return False
            if now != record:
                raise busy(self._files)
        return True

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(HEARTBEAT_SECONDS):
            beat += 1
            try:
                with self._renewing:
                    if not self._held():
                        return
                    self._files.put({self._key: as_json(self._record | {"beat": beat})})
            except OSError as error:
                log.warning("Could not renew the lease on %s: %s", self._files.location, error)


def _machine() -> str:
    """Equal for two processes only if a process id means the same to both."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return f"{socket.gethostname()} {psutil.boot_time():.0f} {namespace}"


def _known_dead(record: Document) -> bool:
    pid = record.get("pid")
    same_machine = record.get("machine") == _machine()
    return same_machine and isinstance(pid, int) and not psutil.pid_exists(pid)
