"""Put a template's files into a member's working folder, without copying them for each call.

A call gets hard links to a private copy, which no other call uses meanwhile. So a program that
writes to one of them harms neither the user's file nor another member, and only that one file is
copied again.
"""

import os
import shutil
import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dask_hhpf.dynamics.program import cleanup
from dask_hhpf.system.folders import entries_in
from dask_hhpf.system.program import OWN_FILES

_lock = threading.Lock()
# By our own id, which a fork changes, and the template. They last as long as this process does.
_idle_copies: dict[tuple[int, Path], list[Path]] = defaultdict(list)


@contextmanager
def furnished(folder: Path, template: Path | None) -> Iterator[None]:
    """The `folder` has the template's contents while this lasts."""
    if template is None:
        yield
        return
    with _lock:
        idle = _idle_copies[os.getpid(), template]
        copy = idle.pop() if idle else None
    if copy is None or not copy.is_dir():
        copy = Path(tempfile.mkdtemp(prefix="dask-hhpf-template-"))
        cleanup.note(str(copy), 0)
    try:
        for original in entries_in(template):
            name = original.relative_to(template)
            if original.is_dir():
                (copy / name).mkdir(exist_ok=True)
                (folder / name).mkdir()
            elif str(name) not in OWN_FILES:
                _refresh(copy / name, original)
                _link(folder / name, copy / name)
        yield
    finally:
        with _lock:
            idle.append(copy)


def _refresh(copy: Path, original: Path) -> None:
    if not copy.exists() or _version(copy) != _version(original):
        copy.unlink(missing_ok=True)
        shutil.copy2(original, copy)


def _version(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_mode


def _link(link: Path, target: Path) -> None:
    try:
        link.hardlink_to(target)
    except OSError:  # Not every file system has them.
        shutil.copy2(target, link)
