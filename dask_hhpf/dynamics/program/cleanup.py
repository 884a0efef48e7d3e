"""Clear up after a process that was killed while it ran external programs.

This file is also the script of the watching process. It is told of each member's folder and process
group, and when its input ends, kills and deletes those that are left.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

_lock = threading.Lock()
_watchers: dict[int, subprocess.Popen[bytes]] = {}  # By our own id, which a fork changes.


def note(folder: str, group: int | None) -> None:
    """`group` is 0 before the program starts, and None once all is cleared."""
    with _lock:
        watcher = _watchers.get(os.getpid())
        if watcher is None or watcher.poll() is not None:
            watcher = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                start_new_session=True,
            )
            _watchers[os.getpid()] = watcher
        assert watcher.stdin is not None
        with suppress(OSError):
            watcher.stdin.write(json.dumps([folder, group]).encode() + b"\n")


def kill_group(group: int) -> None:
    with suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/f", "/t", "/pid", str(group)], capture_output=True)
        else:
            os.killpg(group, signal.SIGKILL)


def _working_in(folder: str) -> list[int]:
    """The processes whose working folder it is, on systems that tell."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (process / "cwd").samefile(folder):
                found.append(int(process.name))
    return found


def _watch() -> None:
    left: dict[str, int] = {}
    for line in sys.stdin:
        folder, group = json.loads(line)
        left[folder] = group
        if group is None:
            del left[folder]
    for folder, group in left.items():
        # The kill may have come after the program began, but before its group was noted.
        for leader in [group] if group else _working_in(folder):
            kill_group(leader)
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch()
