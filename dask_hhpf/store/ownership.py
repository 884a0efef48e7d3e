"""Which files are ours to delete, and how a location is taken for a new store."""

import re
from collections.abc import Collection, Iterable

from dask_hhpf.errors import InputError
from dask_hhpf.store.files import SCRATCH, Files
from dask_hhpf.store.lock import Lock, acquire
from dask_hhpf.store.marker import ARRAYS, ROOT, UNFINISHED, find_root, write_root
from dask_hhpf.store.particles import DIMENSIONS, LABELS

_PARTICLE_ARRAYS = (LABELS, *DIMENSIONS)
_PARTICLE_FOLDER = re.compile(rf"particles(/-?\d+(/({'|'.join(_PARTICLE_ARRAYS)}))?)?")
_ZARR_FILE = re.compile(r"zarr\.json|c(\.\d+)*")


def is_ours(key: str, arrays: Collection[str] = ()) -> bool:
    """Whether we write a file of this name in a store with these root arrays."""
    folder, _, name = key.rpartition("/")
    if name.startswith(SCRATCH) or key == ROOT:
        return True
    in_our_folder = folder in arrays or _PARTICLE_FOLDER.fullmatch(folder)
    return bool(in_our_folder and _ZARR_FILE.fullmatch(name))


def remove(files: Files, keys: Iterable[str], arrays: Collection[str] = ()) -> None:
    """Delete those of these files that are ours."""
    files.delete(key for key in keys if is_ours(key, arrays))


def remove_group(files: Files, group: str) -> None:
    """Delete a particle group, leaving whatever a user has put inside it."""
    remove(files, files.walk(group))
    files.prune([group, *(f"{group}/{name}" for name in _PARTICLE_ARRAYS)])


def remove_litter(files: Files, committed: Collection[str] = ()) -> None:
    """Delete half-written files, and all particle groups but the committed ones."""
    for name in files.names("particles"):
        if name.removeprefix("-").isdecimal() and f"particles/{name}" not in committed:
            remove_group(files, f"particles/{name}")
    remove(files, (key for key in files.walk() if key.endswith(".partial")))


def check_vacant(files: Files, *, overwrite: bool) -> list[str]:
    """Refuse a location that a new store may not take. Returns the old store's arrays."""
    root = find_root(files)
    if root is None:
        try:
            vacant = all(name.startswith(SCRATCH) for name in files.names())
        except NotADirectoryError:
            raise InputError(
                f"{files.location} is a file, or lies under one. Choose another location."
            ) from None
        if vacant:
            return []
        raise InputError(
            f"{files.location} exists and is not a dask-hhpf store, so not even --overwrite "
            "replaces it. Choose another location, or remove it yourself."
        )
    kind, arrays = root["attributes"]["kind"], root["attributes"][ARRAYS]
    if kind != UNFINISHED and not overwrite:
        resume = "--resume to continue it, " if kind == "run" else ""
        raise InputError(
            f"{files.location} already holds a {kind}. Pass {resume}--overwrite to replace it, "
            "or choose another location."
        )
    foreign = sorted(key.removesuffix("@") for key in files.walk() if not is_ours(key, arrays))
    if foreign:
        more = f" and {len(foreign) - 3} more" if len(foreign) > 3 else ""
        raise InputError(
            f"{files.location} holds files that dask-hhpf did not write: "
            f"{', '.join(map(repr, foreign[:3]))}{more}. Move them out, or choose another location."
        )
    return arrays


def claim(files: Files, arrays: Collection[str], *, overwrite: bool) -> Lock:
    """Lock a location and leave it empty, marked as unfinished, with folders for `arrays`."""
    check_vacant(files, overwrite=overwrite)  # first, to put no lock in a stranger's folder
    files.make_folders([""])
    lock = acquire(files)
    try:
        old = check_vacant(files, overwrite=overwrite)
        # Marked before anything is deleted, so that a kill leaves no half of a store on show.
        write_root(files, UNFINISHED, {*old, *arrays}, {}, {})
        remove(files, (key for key in files.walk() if "/" in key), old)
        remove_litter(files)
        files.prune([*old, "particles"])
        files.make_folders(arrays)
    except BaseException:
        lock.release()
        raise
    return lock
