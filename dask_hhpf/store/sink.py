"""Let a worker write a row's large arrays itself, so that they never pass through the client."""

from dataclasses import dataclass
from typing import Any

from dask_hhpf.errors import InputError, RunError
from dask_hhpf.store.arrays import Array
from dask_hhpf.store.files import explained
from dask_hhpf.store.location import locate
from dask_hhpf.store.marker import read_document


@dataclass(frozen=True)
class Sink:
    """Each row is a chunk of its own, so a worker that writes one late does no harm."""

    location: str
    arrays: dict[str, Array]
    writer: str

    def __call__(self, row: int, values: dict[str, Any]) -> dict[str, Any]:
        """Write the row's values of our arrays if we see the store, and return the rest."""
        if not self.arrays.keys() & values.keys():
            return values
        try:
            files = locate(self.location)
            group = read_document(files, "particles/zarr.json") or {}
            if group.get("attributes", {}).get("writer") == self.writer:
                return self.write(row, values)
        except (OSError, InputError, RunError):
            pass  # The client will write them, or meet the same fault and report it.
        return values

    def write(self, row: int, values: dict[str, Any]) -> dict[str, Any]:
        """The same, for the process that holds the store."""
        chunks = {
            array.key(row): array.encode(values[name][None])
            for name, array in self.arrays.items()
            if name in values
        }
        if chunks:
            files = locate(self.location)
            with explained(files, "write fields to"):
                files.put(chunks)
        return {name: value for name, value in values.items() if name not in self.arrays}
