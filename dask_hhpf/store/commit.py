"""What one commit of a run says, as held in the root zarr.json."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dask_hhpf.errors import InputError
from dask_hhpf.store.arrays import Array, Document, group_document
from dask_hhpf.store.files import Files
from dask_hhpf.store.marker import ARRAYS, members, require_root
from dask_hhpf.store.particles import Checkpoint, describe, group_path

# Each adds 2 kB to every commit. Older groups open by their own path.
LISTED_GROUPS = 500


@dataclass(frozen=True)
class Commit:
    """The committed state of a run. `kept` gives the time of each saved group, by its rows."""

    rows: int
    attributes: Document
    checkpoint: Checkpoint | None = None
    kept: dict[int, float | str | None] = field(default_factory=dict)
    readings: int = 0  # Of fields, in all the rows.

    @property
    def groups(self) -> dict[int, float | str | None]:
        """The time of every committed group of particles, the checkpoint's too, by its rows."""
        if self.checkpoint is None:
            return self.kept
        return self.kept | {self.checkpoint.rows: self.checkpoint.time}

    def particles_document(self, writer: str) -> Document:
        current = describe(self.checkpoint) if self.checkpoint else None
        return group_document({"current": current, "kept": [*self.kept.items()], "writer": writer})

    def group_documents(self, arrays_of: Callable[[int], Document]) -> Document:
        """The newest groups and their arrays. Readers look for a member nowhere but in the root."""
        documents: Document = {}
        for rows in sorted(self.groups)[-LISTED_GROUPS:]:
            path = group_path(rows)
            documents[path] = group_document({"rows": rows, "time": self.groups[rows]})
            documents |= {f"{path}/{name}": array for name, array in arrays_of(rows).items()}
        return documents


def load(files: Files) -> tuple[Commit, dict[str, Array]]:
    """The last commit of a run, and the layouts of its root arrays."""
    root = require_root(files)
    attributes = root["attributes"]
    documents = members(root)
    if attributes["kind"] != "run":
        raise InputError(
            f"{files.location} holds a {attributes['kind']}, not a run. Give the store that "
            "`dask-hhpf run` wrote."
        )
    try:
        arrays = {name: Array.from_document(name, documents[name]) for name in attributes[ARRAYS]}
        record = documents["particles"]["attributes"]
        checkpoint = Checkpoint(files.location, **record["current"]) if record["current"] else None
        rows = arrays["time"].shape[0]
        readings = arrays["reading_time"].shape[0] if "reading_time" in arrays else 0
        return Commit(rows, attributes, checkpoint, dict(record["kept"]), readings), arrays
    except (KeyError, TypeError, IndexError):
        raise InputError(
            f"{files.location} has no record of its particles: it is a partial copy of a run, or "
            "another program rewrote it. Use the original store."
        ) from None
