"""A member's restart files as a row of numbers, which goes wherever its particle does.

The row's first number counts the bytes. Each of the others is a whole number that holds six of
them. They are a line of JSON with each file's name and size, and then the files' contents.
"""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.system.folders import entries_in
from dask_hhpf.system.program import OWN_FILES

_BYTES_IN_A_NUMBER = 6  # Well within what a float64 holds exactly.


def row_size(size: int) -> int:
    """That of a row with room for so many bytes."""
    return 1 + -(-size // _BYTES_IN_A_NUMBER)


def files_named(folder: Path, name: str) -> list[Path]:
    """`name` may be a pattern, and a folder stands for all that it holds."""
    found = [folder / name] if (folder / name).exists() else sorted(folder.glob(name))
    within = [each for path in found if path.is_dir() for each in entries_in(path)]
    ours = [folder / own for own in OWN_FILES]
    return [path for path in [*found, *within] if path.is_file() and path not in ours]


def gathered(folder: Path, names: Sequence[str]) -> bytes:
    contents = {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for name in names
        for path in files_named(folder, name)
    }
    sizes = {name: len(content) for name, content in contents.items()}
    return b"".join([json.dumps(sizes).encode(), b"\n", *contents.values()])


def pack(data: bytes, row: np.ndarray) -> None:
    """Into the `row`."""
    size = row_size(len(data))
    if size > len(row):
        raise InputError(
            f"A member's restart files have grown to {len(data):,} bytes, and there is room "
            f"for {(len(row) - 1) * _BYTES_IN_A_NUMBER:,}. Give their largest sizes in "
            'bytes, as in model.restart = {"state.bin" = 5_000_000}, and start again, or carry on '
            "with the stopped run as model.prior."
        )
    padded = np.frombuffer(data.ljust((size - 1) * _BYTES_IN_A_NUMBER, b"\0"), np.uint8)
    words = np.zeros((size - 1, 8), np.uint8)
    words[:, :_BYTES_IN_A_NUMBER] = padded.reshape(-1, _BYTES_IN_A_NUMBER)
    row[0] = len(data)
    row[1:size] = words.view("<u8")[:, 0]
    row[size:] = 0


def unpack(row: np.ndarray, folder: Path) -> None:
    """Write the files. A row of zeros has none."""
    length = int(row[0])
    if not length:
        return
    words = row[1 : row_size(length)].astype("<u8").view(np.uint8).reshape(-1, 8)
    header, _, contents = words[:, :_BYTES_IN_A_NUMBER].tobytes().partition(b"\n")
    first = 0
    for name, size in json.loads(header).items():
        path = folder / name
        if not path.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"The particles have a restart file {name!r}. Their store is damaged.")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # It may be a link to the template's.
        path.write_bytes(contents[first : first + size])
        first += size
