"""Bytes to text: byte-order marks, UTF-16 and legacy code pages."""

import codecs
import logging
from collections.abc import Sequence
from contextlib import suppress

from dask_hhpf.errors import InputError

log = logging.getLogger("dask_hhpf")

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac-roman"),
    *("cp932", "gb18030", "cp949", "cp950"),
)
_SAMPLE = 2**20


def decode(
    raw: bytes, source: str, encoding: str | None, variables: Sequence[str]
) -> tuple[str, str]:
    """The text with `\\n` line ends, and advice for later messages if the encoding is a guess."""
    advice = ""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if marked:
        encoding = marked
    elif not encoding:
        encoding = _unmarked_utf16(raw)
    try:
        text = raw.decode("utf-8" if encoding is None else encoding)
    except UnicodeDecodeError as error:
        if encoding:
            line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
            cure = "Save it again as UTF-8." if marked else "Correct observations.encoding."
            raise InputError(f"{source}, line {line}: the text is not {encoding}. {cure}") from None
        encoding = _code_page(raw[:_SAMPLE], variables)
        text = raw.decode(encoding, "replace")
        log.info("%s is not UTF-8; reading it as %s.", source, encoding)
        advice = f" The file was read as {encoding}; if that is wrong, set observations.encoding."
    # DOS tools end a file with Ctrl-Z, and joined files keep their byte-order marks.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{source}, line {line}: the file holds binary data. "
            "Give a text table (CSV, TSV, whitespace), NetCDF or Zarr."
        )
    return text, advice


def _unmarked_utf16(raw: bytes) -> str | None:
    """A table is mostly ASCII, so in UTF-16 every other byte is zero."""
    even = raw[0:4096:2]
    odd = raw[1:4096:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _code_page(sample: bytes, variables: Sequence[str]) -> str:
    """The code page that spells most of the variables' names.

    Digits and separators are the same in all of them, so the choice cannot change a number.
    """
    names = [name.casefold() for name in variables if not name.isascii()]
    best = _CODE_PAGES[0]
    if not names:
        return best
    most = 0
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            text = codecs.getincrementaldecoder(page)().decode(sample).casefold()
            found = sum(name in text for name in names)
            if found > most:
                best = page
                most = found
    return best
