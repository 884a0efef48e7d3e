"""The command of a model that is an external program."""

import hashlib
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.system.fields import Fields
from dask_hhpf.system.forcing import Forcing

PLACEHOLDER = re.compile(r"\{(\w+)\}")
_TOLD = ("input", "output", "time", "interval", "seed", "member")


class Program:
    def __init__(
        self, words: Sequence[str], timeout: float | None, names: Sequence[str], forcing: Forcing
    ) -> None:
        command, *others = map(os.fspath, words)
        found = shutil.which(command)
        if found is None:
            raise InputError(
                f"model.program: there is no program {command!r} that can be run. Build it, or "
                "correct its path. Give each word of the command as an item of its own."
            )
        # The program runs in another folder.
        others = [os.path.abspath(word) if is_file_name(word) else word for word in others]
        self.words = [os.path.abspath(found) if os.sep in command else command, *others]
        self.timeout = timeout
        self.names = names
        for name in PLACEHOLDER.findall(" ".join(others)):
            known = [*_TOLD, *forcing.parameters]
            if name not in known and not forcing.has_input(name, False, "model.program"):
                raise InputError(f"model.program: {{{name}}} is not known. {nearest(name, known)}")
        for name in (name for name, array in forcing.arrays.items() if not array.is_series):
            raise InputError(
                f"model.program: {{{name}}} is an array, not a word. Read it from input.nc."
            )
        in_state = {*names.by_name, *names.coords} if isinstance(names, Fields) else {"state"}
        # Nothing tells which inputs it reads from its file, so it is given them all.
        self.forcing = forcing.with_every_input(_TOLD, in_state)

    def arguments(self) -> str:
        """Those that are no files, which may move."""
        return " ".join(["", *(word for word in self.words[1:] if not os.path.isfile(word))])

    def digest(self) -> str:
        """Of the program and the files among its arguments."""
        hashes = []
        for path in filter(os.path.isfile, self.words):
            with open(path, "rb") as file:
                hashes.append(hashlib.file_digest(file, "sha256").hexdigest()[:12])
        return " ".join(hashes)


def is_file_name(word: str, folder: Path = Path()) -> bool:
    """Whether a word of a command names a file. The member's own two are in its scratch folder."""
    return word not in ("input.nc", "output.nc") and os.path.isfile(folder / word)
