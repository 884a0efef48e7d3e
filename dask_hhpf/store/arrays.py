"""Zarr v3 metadata and chunks for arrays that are cut along their first axis only.

They are encoded here rather than by zarr-python, because a commit must decide which file is
replaced when, and a particle chunk must reach the disk without being copied.
"""

import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, Zstd

from dask_hhpf.errors import InputError, RunError
from dask_hhpf.store.files import Files, Pieces

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

Document = dict[str, Any]

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_TEXT = {"name": "vlen-utf8", "configuration": {}}
_ZSTD = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
_CHECKSUM = {"name": "crc32c"}
_FILL = {"f": "NaN", "i": 0, "u": 0, "b": False, "O": ""}
_TIME_ATTRIBUTES = {
    "M": {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"},
    "m": {"units": "nanoseconds", "dtype": "timedelta64[ns]"},
}


@dataclass(frozen=True)
class Array:
    """The layout of one array. `dtype` is as stored: int64 for dates, object for text."""

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk_length: int
    compressed: bool = True
    attributes: Document = field(default_factory=dict)

    @classmethod
    def like(cls, name: Hashable, variable: "xr.Variable", chunk_length: int) -> "Array":
        """The layout for an xarray variable."""
        text = str(name)
        if not text or text.startswith((".", "__")) or "/" in text or text == "zarr.json":
            raise InputError(f"{text!r} cannot name an array in a Zarr store. Rename it.")
        dtype = stored(np.empty(0, variable.dtype)).dtype
        if dtype.kind not in _FILL:
            raise InputError(f"Cannot store {text!r} of type {dtype}. Use real numbers or text.")
        attributes = plain(variable.attrs) | _TIME_ATTRIBUTES.get(variable.dtype.kind, {})
        dims = tuple(map(str, variable.dims))
        return cls(text, dims, variable.shape, dtype, max(1, chunk_length), attributes=attributes)

    @classmethod
    def from_document(cls, path: str, document: Document) -> "Array":
        """The layout that an array's zarr.json describes."""
        chunk_shape = document["chunk_grid"]["configuration"]["chunk_shape"]
        return cls(
            path=path,
            dims=tuple(document["dimension_names"]),
            shape=tuple(document["shape"]),
            dtype=np.dtype(object if document["data_type"] == "string" else document["data_type"]),
            chunk_length=chunk_shape[0] if chunk_shape else 1,
            compressed=any(codec["name"] == "zstd" for codec in document["codecs"]),
            attributes=document["attributes"],
        )

    def document(self) -> Document:
        """The array's zarr.json."""
        is_text = self.dtype.kind == "O"
        codecs: list[Document] = [_TEXT if is_text else _BYTES]
        if self.compressed:
            codecs.append(_ZSTD)
        codecs.append(_CHECKSUM)
        chunk_shape = [max(1, size) for size in self.chunk_shape]
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": "string" if is_text else self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
            # Dots rather than slashes: a folder per chunk would triple the inodes.
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": _FILL[self.dtype.kind],
            "codecs": codecs,
            "attributes": self.attributes,
            "dimension_names": list(self.dims),
        }

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return (self.chunk_length, *self.shape[1:]) if self.shape else ()

    def key(self, index: int) -> str:
        """The file of the chunk at `index` along the first axis, such as "mean/c.3.0"."""
        if not self.shape:
            return f"{self.path}/c"
        return f"{self.path}/c.{index}" + ".0" * (len(self.shape) - 1)

    def chunk_keys(self) -> list[str]:
        """The keys of all the chunks that the shape calls for."""
        if not self.shape:
            return [self.key(0)]
        if 0 in self.shape:
            return []
        count = math.ceil(self.shape[0] / self.chunk_length)
        return [self.key(index) for index in range(count)]

    def blank(self, length: int) -> np.ndarray:
        return np.full((length, *self.shape[1:]), _FILL[self.dtype.kind], self.dtype)

    def encode(self, values: np.ndarray) -> Pieces:
        """One chunk's file. Zarr wants the last chunk padded to the full length."""
        parts = [np.asarray(values, self.dtype.newbyteorder("<"))]
        if self.shape and len(values) < self.chunk_length:
            parts.append(self.blank(self.chunk_length - len(values)))
        pieces: list[Any]
        if self.dtype.kind == "O":
            pieces = [bytes(VLenUTF8().encode(np.concatenate(parts, axis=None)))]
        else:
            pieces = [part.ravel().view(np.uint8) for part in parts]
        if self.compressed:
            pieces = [bytes(Zstd(level=1).encode(b"".join(pieces)))]
        return [*pieces, _checksum(pieces)]

    def read_chunk(self, files: Files, index: int) -> np.ndarray:
        """One chunk, padding included; never fill values in place of lost data."""
        key = self.key(index)
        cure = "Restore it from a copy, or start again with --overwrite."
        try:
            content = files.get(key)
        except FileNotFoundError:
            raise RunError(f"The chunk {key} of {files.location} is missing. {cure}") from None
        body = content[:-4]
        intact = _checksum([body]) == content[-4:].tobytes()
        if intact and self.compressed and body.size:
            body = np.frombuffer(Zstd().decode(body), np.uint8).copy()
        if intact and self.dtype.kind == "O":
            return VLenUTF8().decode(body).reshape(self.chunk_shape)
        if not intact or body.size != math.prod(self.chunk_shape) * self.dtype.itemsize:
            raise RunError(f"The chunk {key} of {files.location} is damaged. {cure}")
        return body.view(self.dtype.newbyteorder("<")).reshape(self.chunk_shape)

    def contents(self, values: np.ndarray) -> dict[str, Pieces]:
        """All the files of an array that is written at once."""
        values = stored(values)
        step = self.chunk_length
        contents = {}
        for index, key in enumerate(self.chunk_keys()):
            chunk = values[index * step : (index + 1) * step] if self.shape else values
            contents[key] = self.encode(chunk)
        contents[f"{self.path}/zarr.json"] = as_json(self.document())
        return contents


def stored(values: "ArrayLike") -> np.ndarray:
    """Values in the type that goes to disk. Dates become whole nanoseconds, which is exact."""
    array = np.asarray(values)
    if array.dtype.kind in "Mm":
        return array.astype(f"{array.dtype.kind}8[ns]").view(np.int64)
    if array.dtype.kind in "UTO":
        return np.array([str(item) for item in array.flat], object).reshape(array.shape)
    return array


def group_document(attributes: Document, members: Document | None = None) -> Document:
    """A group's zarr.json, with its members' documents consolidated into it if they are given."""
    document: Document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if members is not None:
        inline = {"kind": "inline", "must_understand": False, "metadata": members}
        document["consolidated_metadata"] = inline
    return document


def as_json(document: Document) -> Pieces:
    return [json.dumps(document, separators=(",", ":")).encode()]


def plain(attributes: Mapping[Any, Any]) -> Document:
    """A copy of attributes as JSON will give them back."""

    def convert(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            return (value.astype(str) if value.dtype.kind in "Mm" else value).tolist()
        raise InputError(
            f"Cannot store an attribute of type {type(value).__name__}. Use text, numbers or lists."
        )

    return json.loads(json.dumps(dict(attributes), default=convert))


def _checksum(pieces: Pieces) -> bytes:
    value = 0
    for piece in pieces:
        value = google_crc32c.extend(value, piece)
    return value.to_bytes(4, "little")
