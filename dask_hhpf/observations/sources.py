"""Tell what kind of source this is, by its content, and open it as a table."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations import limits
from dask_hhpf.observations.datasets import dataset_table, frame_table
from dask_hhpf.observations.decoding import decode
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.layout import text_table
from dask_hhpf.observations.names import Names
from dask_hhpf.observations.table import Table

Source: TypeAlias = str | os.PathLike[str] | xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series

# SciPy notices a truncated classic file, where the NetCDF library would return zeros.
_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": "netcdf4", b"\x89HDF": "netcdf4"}
_UNSUPPORTED = {
    b"PK\x03\x04": "a spreadsheet workbook or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet workbook",
    b"PAR1": "a Parquet file",
    b"\x93NUM": "a NumPy file",
    b"GRIB": "a GRIB file",
    b"%PDF": "a PDF document",
}


@contextmanager
def open_table(
    source: Source, names: Names, wanted: list[str], format: FileFormat, prefer: str
) -> Iterator[Table]:
    """The source as a table, whose columns can be loaded until the context ends."""
    label = f"The {type(source).__name__}"
    if isinstance(source, pd.Series):
        long_form = source.index.nlevels > 1
        source = source.to_frame("value" if long_form else _name(source, label, wanted))
    elif isinstance(source, xr.DataArray):
        named = source.ndim == 1 or names.knows(str(source.name))
        source = source.to_dataset(name=_name(source, label, wanted) if named else prefer)
    if isinstance(source, pd.DataFrame):
        yield frame_table(source, label)
    elif isinstance(source, xr.Dataset):
        yield dataset_table(source, label, names, format, prefer)
    elif isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        opened = _open_dataset(label, label, "zarr") if "://" in label else _open_path(label)
        if isinstance(opened, bytes):
            text, advice = decode(opened, label, format.encoding, names.variables)
            yield text_table(text, label, names, advice)
        else:
            with opened:
                yield dataset_table(opened, label, names, format, prefer)
    else:
        raise InputError(
            f"Observations cannot be read from an object of type {type(source).__name__}. Give a "
            "path, an xarray Dataset or DataArray, or a pandas DataFrame or Series."
        )


def _name(series: pd.Series | xr.DataArray, label: str, wanted: list[str]) -> str:
    if series.name is not None:
        return str(series.name)
    if len(wanted) != 1:
        raise InputError(f"{label} has no name. Name it after the variable that it holds.")
    return wanted[0]


def _open_path(label: str) -> bytes | xr.Dataset:
    path = Path(os.path.expanduser(label))
    try:
        if path.is_dir():
            if not any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
                raise InputError(f"{label} is a folder but not a Zarr store. Give a file in it.")
            return _open_dataset(path, label, "zarr")
        with path.open("rb") as file:
            magic = file.peek(4)[:4]
            if magic in _ENGINES:
                return _open_dataset(path, label, _ENGINES[magic])
            raw = _read(file, label, path.stat().st_size, compressed=magic[:2] == b"\x1f\x8b")
    except FileNotFoundError:
        siblings = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
        hint = nearest(path.name, siblings)
        cure = hint if hint.endswith("?") else "Check the path."
        raise InputError(f"{label} does not exist. {cure}") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{label} cannot be read ({error}). Check the file.") from None
    if _ENGINES.get(raw[:4]):
        raise InputError(f"{label} is a compressed NetCDF file. Unpack it first.")
    if kind := _UNSUPPORTED.get(raw[:4]):
        raise InputError(f"{label} is {kind}. Save the table as CSV, NetCDF or Zarr.")
    return raw


def _read(file: io.BufferedReader, label: str, size: int, compressed: bool) -> bytes:
    """The bytes, in pieces: a pipe or a compressed file does not tell its size beforehand."""
    stream = gzip.GzipFile(fileobj=file) if compressed else file
    limits.require_memory(label, f"{size:,} bytes of text", size * limits.BYTES_PER_CHARACTER)
    pieces, total = [], 0
    while piece := stream.read(2**24):
        pieces.append(piece)
        total += len(piece)
        if total > size:
            what = f"at least {total:,} bytes of text"
            limits.require_memory(label, what, total * limits.BYTES_PER_CHARACTER)
    return b"".join(pieces)


def _open_dataset(location: str | Path, label: str, engine: str) -> xr.Dataset:
    # Consolidated metadata can be stale. Times are decoded later, and only the one that is used.
    options: dict[str, Any] = {"consolidated": False} if engine == "zarr" else {}
    try:
        return xr.open_dataset(
            location, engine=engine, decode_times=False, decode_timedelta=False, **options
        )
    except ImportError as error:
        raise InputError(
            f"{label} needs a package that is not installed ({error}). "
            "For S3, install the s3 extra: pip install s3fs"
        ) from None
    except Exception as error:  # Each storage library has exceptions of its own.
        kind = "a Zarr store" if engine == "zarr" else "NetCDF"
        cure = "Check that it is complete."
        if "://" in label:
            cure = "Check the address and your access. Download any other format first."
        raise InputError(f"{label} cannot be opened as {kind} ({error}). {cure}") from error
