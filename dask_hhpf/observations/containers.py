"""Workbooks and Parquet files, which pandas reads."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from dask_hhpf.errors import InputError, nearest


@contextmanager
def _explained(label: str, kind: str, package: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ImportError:
        raise InputError(
            f"{label} is {kind}, which needs a package: pip install {package}"
        ) from None
    except Exception as error:  # Each library has exceptions of its own.
        raise InputError(
            f"{label} is {kind} that cannot be read ({error}). Save the table as CSV."
        ) from error


def read_parquet(path: Path, label: str) -> pd.DataFrame:
    with _explained(label, "a Parquet file", "pyarrow"):
        return pd.read_parquet(path)


def sheet_as_text(path: Path, label: str, sheet: str | None) -> bytes:
    """As CSV, a line for each row, so that titles, units and footers are found as in any text."""
    with path.open("rb") as file:
        is_old = file.read(2) != b"PK"
        file.seek(0)
        with _explained(
            label, "a spreadsheet workbook or archive", "xlrd" if is_old else "openpyxl"
        ):
            sheets = pd.read_excel(file, None, header=None, dtype=object, keep_default_na=False)
    filled = [name for name, cells in sheets.items() if cells.size]
    if not filled:
        filled = list(sheets)
    if sheet is None and len(filled) > 1:
        largest = max(filled, key=lambda name: len(sheets[name]))
        raise InputError(
            f"{label} has the sheets {filled}. Choose one, as in observations.sheet = {largest!r}."
        )
    if sheet is not None and sheet not in sheets:
        raise InputError(f"{label} has no sheet {sheet!r}. {nearest(sheet, sheets)}")
    if sheet is None:
        sheet = filled[0]
    text = io.StringIO()
    for row in sheets[sheet].itertuples(index=False):
        csv.writer(text).writerow(" ".join(str(cell).splitlines()) for cell in row)
    return text.getvalue().encode("utf-8-sig")
