"""Find out whether workers can use a store's location, before anything there is touched."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from dask_hhpf.errors import InputError
from dask_hhpf.store.files import explained, partial_name
from dask_hhpf.store.folder import LocalFiles
from dask_hhpf.store.location import locate

Probe = Callable[[], str | None]  # Run on a worker: None, or why it cannot use the location.


@contextmanager
def marked(location: str | Path) -> Iterator[Probe]:
    """Put a mark at the location for the probe to find, and afterwards leave all as it was."""
    files = locate(location)
    mark = partial_name()
    new_folders = []
    if isinstance(files, LocalFiles):
        path = Path(files.location)
        new_folders = [folder for folder in (path, *path.parents) if not folder.exists()]
    try:
        with explained(files, "write to", InputError):
            files.make_folders([""])
            files.put({mark: [b"mark"]})
        yield partial(_probe, files.location, mark)
    finally:
        with suppress(OSError):
            files.delete([mark])
            for folder in new_folders:
                folder.rmdir()


def _probe(location: str, mark: str) -> str | None:
    try:
        files = locate(location)
        files.get(mark)
        trial = partial_name()
        files.put({trial: [b"probe"]}, durable=False)
        files.delete([trial])
    except (FileNotFoundError, NotADirectoryError):
        return f"it does not see what this machine writes to {location}"
    except OSError as error:
        return f"it cannot write to {location}: {error.strerror or error}"
    except InputError as error:
        return str(error).rstrip(".")
    return None
