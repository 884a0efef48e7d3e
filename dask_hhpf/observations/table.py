"""The form that every source takes before it is interpreted, and where its cells came from."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations.vertical import Vertical

if TYPE_CHECKING:
    import xarray as xr

# One column. A variable may still be on disk, and may have more dimensions than a column can.
Cells: TypeAlias = "np.ndarray | xr.Variable"


class LineBounds(NamedTuple):
    """The bounds of each line's time, and the `columns` that are means between them."""

    earlier: np.ndarray
    later: np.ndarray
    columns: Container[int]


@dataclass(frozen=True)
class Table:
    """Named columns of equal length: text, numbers or dates, possibly still on disk."""

    source: str
    names: list[str]
    columns: Sequence[Cells]
    rows: int
    # Only a dataset knows which column is its time.
    time_column: int | None = None
    # Only text has lines and a separator.
    lines: Sequence[int] | None = None
    header_line: int | None = None
    separator: str | None = None
    # Added to messages about names, which a wrongly guessed encoding garbles.
    advice: str = ""
    station_column: int | None = None  # Only a dataset knows this too.
    former_names: Sequence[str] = ()  # Before observations.rename.
    first_row: int = 0  # Of a chunk, within its source.
    bounds: LineBounds | None = None  # Only a dataset has them.
    # The kinds of vertical coordinate and each line's, if the source says more than a name does.
    verticals: tuple[list[Vertical], np.ndarray] | None = None

    def cells(self, column: int) -> np.ndarray:
        """One column, loaded."""
        name = self.names[column]
        cells = self.columns[column]
        if cells.ndim != 1:
            assert not isinstance(cells, np.ndarray)
            raise self.header_error(
                f"{name!r} has dimensions {dict(cells.sizes)}. Select or average "
                "it to one value per time, or label its second dimension with variable names."
            )
        try:
            return np.asarray(cells)
        except Exception as error:  # Each storage library and codec has exceptions of its own.
            raise self.header_error(f"{name!r} cannot be read ({error}). Save it again.") from error

    def spellings(self, column: int) -> list[str]:
        """A setting may call a column by the file's name for it, or by its new one."""
        return [self.names[column], *self.former_names[column : column + 1]]

    def if_it_ends(self, row: int) -> str:
        """The advice for a faulty row, which in a text file may lie beyond the table's end."""
        if self.lines is None or not row:
            return "Correct it."
        return (
            "Correct it, or if the table ends before it, set observations.last_line = "
            f"{self.lines[row - 1]}."
        )

    def place(self, row: int) -> str:
        """Where a message says that a row is."""
        if self.lines is None:
            return f"row {self.first_row + row + 1}"
        return f"line {self.lines[row]}"

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.source}, {self.place(row)}: {message}")

    def header_error(self, message: str) -> InputError:
        line = "" if self.header_line is None else f", line {self.header_line}"
        return InputError(f"{self.source}{line}: {message}{self.advice}")


def shown(cell: object) -> str:
    """A cell as a message quotes it: short, and with control characters escaped."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
