"""Cells to numbers: decimal marks, thousands, and the spellings of "missing"."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from dask_hhpf.errors import InputError
from dask_hhpf.observations.codes import suspect_codes
from dask_hhpf.observations.format import FileFormat, toml_value
from dask_hhpf.observations.names import fold, key
from dask_hhpf.observations.table import Table, shown

MISSING_WORDS = frozenset(
    {
        *("", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "+nan", "nat"),
        *("null", "(null)", "none", "nil", "missing", "nd", "n.d.", "no data", "nodata", "\\n"),
        *("?", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "\u2212"),
    }
)
# What NetCDF returns for a value that was never written.
_NETCDF_FILL = 9.969209968386869e36


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019\u00a0\u2009\u202f]\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+\u2212]?(?:{digits})(?:[eEdD][-+\u2212]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_COMMON = {"\u2212": "-", "d": "e", "D": "e"} | dict.fromkeys(" '\u2019\u00a0\u2009\u202f", "")
_TO_PYTHON = {
    ".": str.maketrans(_COMMON | {",": ""}),
    ",": str.maketrans(_COMMON | {".": "", ",": "."}),
}


# A reading that is only a limit. The sign is its side, and 2 includes the limit itself.
LIMIT_FLAGS = {"<=": -2, ">=": 2, "<": -1, ">": 1, "\u2264": -2, "\u2265": 2}


def without_limit(text: str) -> tuple[str, int]:
    """The number in a cell such as `<0.5`, and its flag. Any other text as it is, and 0."""
    if text[:1] in "<>\u2264\u2265":
        for sign, flag in LIMIT_FLAGS.items():
            if text.startswith(sign) and is_number(rest := text[len(sign) :].strip()):
                return rest, flag
    return text, 0


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def _code_value(word: str) -> float:
    """A code from the settings, which may have either decimal mark."""
    decimal = "." if _NUMBER["."].fullmatch(word) else ","
    return float(word.translate(_TO_PYTHON[decimal]))


def as_text(cells: np.ndarray) -> list[str]:
    """Trimmed text, empty where pandas has no value."""
    return [cell.strip() if isinstance(cell, str) else _spell(cell) for cell in cells]


def _spell(cell: object) -> str:
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace").strip()
    return "" if pd.isna(cell) is True else str(cell)


class Numbers:
    """Reads the numbers of one table. All its columns share one decimal mark."""

    def __init__(
        self, table: Table, format: FileFormat, columns: Sequence[int], rows: np.ndarray | None
    ) -> None:
        """`columns` and `rows` (None for all) are the cells that decide the decimal mark."""
        self._table = table
        self._format = format
        self.limits: dict[int, np.ndarray] = {}  # The flags of each column that has any.
        self._decimal = format.decimal if format.decimal else self._find_decimal(columns, rows)
        self.suspects: dict[str, list[float]] = {}  # Codes that no setting settles, by name.
        self._first_suspect: tuple[int, float, str] | None = None  # Its row, code and name.

    def _missing(self, column: int, label: str) -> list[str] | None:
        """The words and numbers that the user lists for a column, or for one `label` in it."""
        given = self._format.missing
        if isinstance(given, dict):
            names = [name for name in (label, label.partition("@")[0]) if name]
            names += self._table.spellings(column)
            spellings = {*map(fold, names), *map(key, names)}
            listed = [codes for name, codes in given.items() if fold(name) in spellings]
            given = sum(listed, ()) if listed else None
        return None if given is None else [str(word).strip().casefold() for word in given]

    def read(
        self, column: int, rows: np.ndarray | None = None, may_censor: bool = False, label: str = ""
    ) -> np.ndarray:
        """float64 of the whole column, NaN where it is missing or outside `rows`."""
        cells = self._table.cells(column)
        rows = np.arange(len(cells)) if rows is None else rows
        values = np.full(len(cells), np.nan)
        if cells.dtype.kind in "fiu":
            values[rows] = cells[rows]
        elif cells.dtype.kind in "OUST":
            values[rows] = self._parse(cells[rows], column, rows, may_censor, label)
        else:
            raise self._table.header_error(
                f"column {shown(self._table.names[column])} holds {cells.dtype} values. "
                "Convert them to real numbers."
            )
        return values

    def measurements(
        self, column: int, rows: np.ndarray | None = None, may_censor: bool = False, label: str = ""
    ) -> np.ndarray:
        """As `read`, with the codes for "missing" applied and infinities refused.

        `label` names the series in `rows`, if the column has several.
        """
        values = self.read(column, rows, may_censor, label)
        given = self._missing(column, label)
        # A code stored in single precision is not equal to the code as it is typed.
        precision = np.float32 if self._table.columns[column].dtype == np.float32 else np.float64
        codes = [_NETCDF_FILL]
        if given is not None:
            codes += [_code_value(word) for word in given if is_number(word)]
        with np.errstate(over="ignore"):
            for code in codes:
                values[values == precision(code)] = np.nan
        name = self._table.names[column]
        infinite_rows = np.flatnonzero(np.isinf(values))
        if infinite_rows.size:
            row = infinite_rows[0]
            cell = str(self._table.cells(column)[row]).strip()
            raise self._table.error(
                row,
                f"{shown(cell)} in column {shown(name)} is not finite. Correct it or leave it "
                "empty.",
            )
        if label and key(name) == "value":
            name = label
        if given is None:
            series = values if rows is None else values[rows]
            for code in suspect_codes(series, precision):
                suspects = self.suspects.setdefault(name, [])
                if code not in suspects:
                    suspects.append(code)
                if self._first_suspect is None:
                    first_row = int(np.argmax(values == precision(code)))
                    self._first_suspect = (first_row, code, name)
        return values

    def missing_code_error(self) -> InputError | None:
        """Once all is read: the refusal that names every suspect code, if there are any."""
        if self._first_suspect is None:
            return None
        row, code, name = self._first_suspect
        given = self._format.missing
        start = f"{code:.10g} in column {shown(name)} looks like a code for a missing value"
        if (
            given is None
            and len(self.suspects) == 1
            and len(self.suspects[name]) == 1
            and len(self._table.names) == 2
        ):
            cure = (
                f"If it is, set observations.missing = [{code:.10g}]; if it is a measurement, set "
                "observations.missing = []."
            )
            return self._table.error(row, f"{start}. {cure}")
        by_column = (given if isinstance(given, dict) else {}) | self.suspects
        return self._table.error(
            row,
            f"{start}. These are all such values; take any that is a measurement out of its list, "
            f"leaving [] if need be, and set\nobservations.missing = {toml_value(by_column)}",
        )

    def _parse(
        self, cells: np.ndarray, column: int, rows: np.ndarray, may_censor: bool, label: str
    ) -> list[float]:
        texts = as_text(cells) if self._table.lines is None else cells.tolist()
        given = self._missing(column, label)
        if given is None:
            given = []
        words = MISSING_WORDS | set(given)
        # Python's float would also take 1_000, and "inf" even if that is listed as missing.
        if self._decimal == "." and all(map(is_number, given)) and "_" not in "".join(texts):
            with suppress(ValueError):
                return [float(text) if text else np.nan for text in texts]
        number = _NUMBER[self._decimal]
        to_python = _TO_PYTHON[self._decimal]
        values = []
        for row, cell, text in zip(rows, cells, map(str.strip, texts), strict=True):
            if isinstance(cell, float):
                values.append(cell)
            elif number.fullmatch(text):
                values.append(float(text.translate(to_python)))
            elif text.casefold() in words:
                values.append(np.nan)
            else:
                limit, flag = without_limit(text)
                if not (may_censor and number.fullmatch(limit)):
                    raise self._table.error(row, self._not_a_number(text, column))
                values.append(float(limit.translate(to_python)))
                if column not in self.limits:
                    self.limits[column] = np.zeros(self._table.rows, np.int8)
                self.limits[column][row] = flag
        return values

    def _not_a_number(self, text: str, column: int) -> str:
        start = f"{shown(text)} in column {shown(self._table.names[column])}"
        if is_number(text):
            origin = "observations.decimal" if self._format.decimal else "other numbers here"
            return (
                f"{start} does not fit the decimal mark {self._decimal!r} given by {origin}. "
                "Use one decimal mark throughout."
            )
        if is_number(text.strip("()").rstrip("-")):
            return f"{start} is not a plain number. If it is negative, put the minus sign first."
        given = self._format.missing
        name = self._table.names[column]
        listed: object
        if isinstance(given, dict):
            listed = {**given, name: [*given.get(name, ()), text]}
        elif given is not None:
            listed = [*given, text]
        elif len(self._table.names) > 2:  # A list would settle every column's codes.
            listed = {name: [text]}
        else:
            listed = [text]
        if len(text) > 60:
            return f"{start} is not a number. Correct it."
        return (
            f"{start} is not a number. Correct it, or if it means that there is no value, "
            f"set observations.missing = {toml_value(listed)}."
        )

    def _texts(self, columns: Sequence[int], rows: np.ndarray | None) -> Iterator[tuple[int, str]]:
        for column in columns:
            if self._table.columns[column].dtype.kind in "OUST":
                cells = self._table.cells(column)
                for row in range(len(cells)) if rows is None else rows:
                    if isinstance(cell := cells[row], str | bytes):
                        yield row, without_limit(_spell(cell).strip())[0]

    def _find_decimal(self, columns: Sequence[int], rows: np.ndarray | None) -> str:
        """The mark shown by the first number that can be read in only one way."""
        ambiguous = []
        has_hundreds = False
        for row, text in self._texts(columns, rows):
            if "." in text or "," in text:
                marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]
                if len(marks) == 1:
                    return marks[0]
                if marks:
                    ambiguous.append((row, text))
            elif len(text) == 3 and text.isdigit():
                has_hundreds = True
        # 1.234 is taken at face value unless the file hints at a locale that groups with points:
        # semicolons, or 1.120 beside 963, which no fixed or shortest format would write.
        for row, text in ambiguous:
            if "," in text or self._table.separator == ";" or (has_hundreds and text.endswith("0")):
                raise self._table.error(
                    row,
                    f"{shown(text)} may have a decimal mark or a thousands mark, and no other "
                    'number tells which. Set observations.decimal = "." or ",".',
                )
        return "."
