"""Tell what kind of source this is, by its content, and open it as a table."""

import gzip
import os
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations import limits
from dask_hhpf.observations.containers import read_parquet, sheet_as_text
from dask_hhpf.observations.dart import dart_table, is_obs_seq
from dask_hhpf.observations.datasets import dataset_table, frame_table
from dask_hhpf.observations.decoding import decode
from dask_hhpf.observations.flags import require_known, with_flags_linked
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.layout import text_table
from dask_hhpf.observations.names import Names
from dask_hhpf.observations.rearranging import merged_groups, with_places_along_time
from dask_hhpf.observations.table import Table

Source: TypeAlias = str | os.PathLike[str] | xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series
Opened: TypeAlias = xr.Dataset | pd.DataFrame | Iterator[bytes]

_BLOCK_BYTES = 2**22
_GZIP = b"\x1f\x8b"
# SciPy notices a truncated classic file, where the NetCDF library would return zeros.
_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": "netcdf4", b"\x89HDF": "netcdf4"}
_UNSUPPORTED = {
    b"\x93NUM": "a NumPy file",
    b"GRIB": "a GRIB file",
    b"%PDF": "a PDF document",
}


@contextmanager
def open_table(
    source: Source, names: Names, wanted: list[str], format: FileFormat, prefer: str
) -> Iterator[Table]:
    """The source as one table, whose columns can be loaded until the context ends."""
    label, opened = open_source(source, names, wanted, format, prefer)
    if not isinstance(opened, xr.Dataset):
        yield next(
            tables_of(opened, label, names, format, is_whole=True, is_truth=prefer == "truth")
        )
        return
    with opened if isinstance(source, str | os.PathLike) else nullcontext():
        yield dataset_table(opened, label, names, format, prefer)


def open_source(
    source: Source, names: Names, wanted: list[str], format: FileFormat, prefer: str
) -> tuple[str, Opened]:
    """What messages call it, and its contents."""
    label, opened = _open(source, names, wanted, format, prefer)
    if isinstance(opened, xr.Dataset | pd.DataFrame):
        text_settings = {
            "columns": format.columns,
            "header_line": format.header_line,
            "first_line": format.first_line,
            "last_line": format.last_line,
            "layout": format.layout,
        }
        for name, value in text_settings.items():
            if value is not None:
                raise InputError(
                    f"{label} is no text or workbook, so observations.{name} has no use. Remove it."
                )
    if not isinstance(opened, xr.Dataset):
        return label, opened
    if prefer != "truth":  # That is read with the settings of the observations.
        require_known(format, map(str, opened.variables), label)
    dataset = with_flags_linked(with_places_along_time(opened), format)
    if format.rename:
        dataset = _renamed_dataset(dataset, names, label)
    if dataset is not opened:
        dataset.set_close(opened.close)
    return label, dataset


def _renamed_dataset(dataset: xr.Dataset, names: Names, label: str) -> xr.Dataset:
    renames = {old: new for old in dataset.variables if (new := names.renamed(str(old))) != old}
    taken = set(renames.values()) & (dataset.variables.keys() - renames.keys())
    if taken:
        name = next(iter(taken))
        raise InputError(
            f"{label} already has {name!r}. Give that another name in observations.rename too."
        )
    renamed = dataset.rename(renames)
    for variable in renamed.variables.values():
        if listed := str(variable.attrs.get("ancillary_variables", "")).split():
            links = " ".join(renames.get(name, name) for name in listed)
            variable.attrs = variable.attrs | {"ancillary_variables": links}
    return renamed


def _open(
    source: Source, names: Names, wanted: list[str], format: FileFormat, prefer: str
) -> tuple[str, Opened]:
    label = f"The {type(source).__name__}"
    if isinstance(source, pd.Series):
        long_form = source.index.nlevels > 1
        source = source.to_frame("value" if long_form else _name(source, label, wanted))
    elif isinstance(source, xr.DataArray):
        named = source.ndim == 1 or names.knows(str(source.name))
        source = source.to_dataset(name=_name(source, label, wanted) if named else prefer)
    if isinstance(source, pd.DataFrame | xr.Dataset):
        return label, source
    if isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        if "://" in label:
            return label, _open_dataset(label, label, "zarr")
        return label, _open_path(label, format)
    raise InputError(
        f"Observations cannot be read from an object of type {type(source).__name__}. Give a "
        "path, an xarray Dataset or DataArray, or a pandas DataFrame or Series."
    )


def tables_of(
    opened: pd.DataFrame | Iterator[bytes],
    label: str,
    names: Names,
    format: FileFormat,
    is_whole: bool = False,
    is_truth: bool = False,
) -> Iterator[Table]:
    """Unless `is_whole`, long text comes in chunks, each read below the file's own header."""
    if isinstance(opened, pd.DataFrame):
        if not is_truth:
            require_known(format, (), label)
        yield _renamed(frame_table(opened, label), names)
        return
    head = b""  # The lines above the data, once the first chunk has shown which they are.
    skipped = 0  # Lines of data in earlier chunks.
    if format.last_line or format.layout:
        is_whole = True
    blocks: list[bytes] = []
    for block in opened:
        is_first = not head and not blocks
        # UTF-16 has zeros, and cannot be cut at a byte.
        if is_first and (b"\0" in block or b"\n" not in block or b"obs_sequence" in block[:40]):
            is_whole = True
        blocks.append(block)
        if is_whole:
            size = sum(map(len, blocks))
            limits.require_memory(
                label, f"at least {size:,} bytes of text", size * limits.BYTES_PER_CHARACTER
            )
        elif len(blocks) > 1:
            raw, _, rest = blocks[0].rpartition(b"\n")
            table = _text_table(head + raw, label, names, format, skipped)
            yield table
            skipped += raw.count(b"\n") + 1
            if not head:
                head_lines = table.lines[0] - 1 if table.lines else 0
                head = b"".join(raw.splitlines(keepends=True)[:head_lines])
                skipped -= head.count(b"\n")
            blocks = [rest + block]
    yield _text_table(head + b"".join(blocks), label, names, format, skipped, is_truth)


def _text_table(
    raw: bytes, label: str, names: Names, format: FileFormat, skipped: int, is_truth: bool = False
) -> Table:
    text, advice = decode(raw, label, format.encoding, names.variables)
    if is_obs_seq(text):
        return dart_table(text, label, is_truth, names.axes, format)
    if not is_truth:
        require_known(format, (), label)
    return _renamed(text_table(text, label, names, format, advice, skipped), names)


def _renamed(table: Table, names: Names) -> Table:
    return replace(table, names=list(map(names.renamed, table.names)), former_names=table.names)


def _name(series: pd.Series | xr.DataArray, label: str, wanted: list[str]) -> str:
    if series.name is not None:
        return str(series.name)
    if len(wanted) != 1:
        raise InputError(f"{label} has no name. Name it after the variable that it holds.")
    return wanted[0]


def is_store(path: Path) -> bool:
    return any((path / marker).exists() for marker in ("zarr.json", ".zgroup"))


def _open_path(label: str, format: FileFormat) -> Opened:
    path = Path(os.path.expanduser(label))
    if path.is_dir():
        if not is_store(path):
            raise InputError(f"{label} is a folder but not a Zarr store. Give a file in it.")
        return _open_dataset(path, label, "zarr")
    blocks = _blocks(path, label)
    first = next(blocks, b"")
    if engine := _ENGINES.get(first[:4]):
        blocks.close()
        with path.open("rb") as file:
            if file.read(2) == _GZIP:
                raise InputError(f"{label} is a compressed NetCDF file. Unpack it first.")
        return _open_dataset(path, label, engine)
    if first[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return iter([sheet_as_text(path, label, format.sheet)])
    if first[:4] == b"PAR1":
        return read_parquet(path, label)
    if kind := _UNSUPPORTED.get(first[:4]):
        raise InputError(f"{label} is {kind}. Save the table as CSV, NetCDF or Zarr.")
    return chain([first], blocks)


def _blocks(path: Path, label: str) -> Generator[bytes, None, None]:
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP else file
            while block := stream.read(_BLOCK_BYTES):
                yield block
    except FileNotFoundError:
        siblings = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
        hint = nearest(path.name, siblings)
        cure = hint if hint.endswith("?") else "Check the path."
        raise InputError(f"{label} does not exist. {cure}") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{label} cannot be read ({error}). Check the file.") from None


def _open_dataset(location: str | Path, label: str, engine: str) -> xr.Dataset:
    # Consolidated metadata can be stale. Times are decoded later, and only the one that is used.
    options: dict[str, Any] = {"consolidated": False} if engine == "zarr" else {}
    try:
        dataset = xr.open_dataset(
            location, engine=engine, decode_times=False, decode_timedelta=False, **options
        )
        if engine == "netcdf4" and not dataset.data_vars:
            dataset.close()
            dataset = _open_groups(location)
        lost = _lost_array(location, dataset) if engine == "zarr" else None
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
    if lost:
        raise InputError(
            f"{label} has lost a chunk of {lost!r}. Restore it from a copy, or make it again."
        )
    return dataset


def _open_groups(location: str | Path) -> xr.Dataset:
    groups = xr.open_groups(location, engine="netcdf4", decode_times=False, decode_timedelta=False)
    dataset = merged_groups(groups) if len(groups) > 1 else groups["/"].copy()
    dataset.set_close(groups["/"].close)
    return dataset


def _lost_array(location: str | Path, dataset: xr.Dataset) -> str | None:
    """Our own stores have every chunk. Zarr would read a lost one as fill values."""
    import zarr

    for name in dataset.attrs.get("dask_hhpf_arrays", ()):
        array = zarr.open_array(str(location), path=name, mode="r")
        if array.size and array.nchunks_initialized < array.nchunks:
            return name
    return None
