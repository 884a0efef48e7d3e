"""The root zarr.json: it marks a store as ours, and replacing it is what commits a change."""

import json
from collections.abc import Iterable

from dask_hhpf.errors import InputError
from dask_hhpf.store.arrays import Document, as_json, group_document
from dask_hhpf.store.files import Files

FORMAT_VERSION = 2  # The newest. A store that needs none of it is still written as 1.
ROOT = "zarr.json"
#: The attribute that marks a store as ours. It lists the arrays that we wrote.
ARRAYS = "dask_hhpf_arrays"
#: The kind of a store while it is being created or cleared, when it holds nothing of value.
UNFINISHED = "unfinished"


def read_document(files: Files, key: str) -> Document | None:
    """A JSON object, or None if the file is absent or holds anything else."""
    try:
        document = json.loads(files.get(key).tobytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    return document if isinstance(document, dict) else None


def find_root(files: Files) -> Document | None:
    """The root document of a store of ours, else None. A newer format is refused."""
    root = read_document(files, ROOT)
    if root is None:
        return None
    attributes = root.get("attributes")
    if not isinstance(attributes, dict) or ARRAYS not in attributes:
        return None
    version = attributes.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{files.location} has format_version {version}, and this release knows only up to "
            f"{FORMAT_VERSION}. Upgrade dask-hhpf."
        )
    marked = isinstance(attributes[ARRAYS], list) and "kind" in attributes
    return root if marked and isinstance(version, int) else None


def require_root(files: Files) -> Document:
    """The root document of a finished store of ours."""
    root = find_root(files)
    if root is None:
        raise InputError(
            f"There is no dask-hhpf store at {files.location}. Give the location that was passed "
            "to --out."
        )
    if root["attributes"]["kind"] == UNFINISHED:
        raise InputError(
            f"{files.location} holds nothing yet: its writer has only just begun, or was stopped "
            "while creating it. If it was stopped, start it again without --resume."
        )
    return root


def members(root: Document) -> Document:
    """The documents of the committed arrays and groups, by path."""
    consolidated = root.get("consolidated_metadata")
    return consolidated.get("metadata", {}) if consolidated else {}


def write_root(
    files: Files, kind: str, arrays: Iterable[str], attributes: Document, committed: Document
) -> None:
    """Commit: from now on readers see these members, and only these."""
    version = FORMAT_VERSION if "fields" in attributes else attributes.get("format_version", 1)
    marks = {"kind": kind, "format_version": version, ARRAYS: sorted(arrays)}
    files.put({ROOT: as_json(group_document(attributes | marks, committed))})
