"""The command of a model that is an external program, and the files that it works among."""

import os
import re
import shutil
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path, PurePath

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.system.fields import Fields
from dask_hhpf.system.folders import file_digest, folder_digest, glanced_digest
from dask_hhpf.system.forcing import Forcing
from dask_hhpf.system.model_settings import ModelSettings

PLACEHOLDER = re.compile(r"\{(\w+)\}")
#: Those that each call has to itself in its working folder.
OWN_FILES = ("input.nc", "output.nc", "log.txt")
_TOLD = ("input", "output", "time", "interval", "seed", "member")


class Program:
    """`restart_bytes` is the room that the user asks for its `restart` files together, or 0."""

    def __init__(self, model: ModelSettings, names: Sequence[str], forcing: Forcing) -> None:
        assert model.program
        command, *self._given = map(os.fspath, model.program)
        self.template = _template(model.template)
        self.restart = _restart_names(model.restart)
        self.restart_bytes = sum(model.restart.values()) if isinstance(model.restart, dict) else 0
        # The program runs in another folder.
        is_outside = partial(names_a_path, template=self.template, restart=self.restart)
        others = [os.path.abspath(w) if is_outside(w, Path()) else w for w in self._given]
        self.words = [self._command(command), *others]
        self.timeout = model.timeout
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

    def _command(self, command: str) -> str:
        if self.template and os.sep in command and shutil.which(self.template / command):
            return os.path.normpath(self.template / command)
        found = shutil.which(command)
        if found is None:
            raise InputError(
                f"model.program: there is no program {command!r} that can be run. Build it, or "
                "correct its path. Give each word of the command as an item of its own."
            )
        return os.path.abspath(found) if os.sep in command else command

    def arguments(self) -> str:
        """Those that are no files, which may move."""
        pairs = zip(self._given, self.words[1:], strict=True)
        return " ".join(["", *(given for given, word in pairs if not _is_outside_file(word))])

    def digests(self) -> dict[str, str]:
        """Of the files among its words, of the folders among them, and of the template."""
        paths = [Path(word) for word in self.words if os.path.isabs(word)]
        found = {"program": " ".join(file_digest(path) for path in paths if os.path.isfile(path))}
        if folders := [glanced_digest(path) for path in paths if os.path.isdir(path)]:
            found["program_folders"] = " ".join(folders)
        if self.template:
            found["template"] = folder_digest(self.template)
        return found


def _is_outside_file(word: str) -> bool:
    return os.path.isabs(word) and os.path.isfile(word)


def names_a_path(word: str, folder: Path, template: Path | None, restart: Collection[str]) -> bool:
    """Whether a word of a command names a file or folder that lies in or near `folder`.

    One that the program finds in its own working folder does not.
    """
    if os.path.isabs(word):
        return os.path.exists(word)
    inside = PurePath(os.path.normpath(word))
    if not inside.parts or str(inside) in ("..", *OWN_FILES[:2]):
        return False
    if any(inside.match(name) or inside.is_relative_to(name) for name in restart):
        return False
    if template and inside.parts[0] != ".." and os.path.exists(template / inside):
        return False
    return os.path.exists(folder / word)


def _template(given: str | None) -> Path | None:
    if given is None:
        return None
    folder = Path(os.path.abspath(os.path.expanduser(given)))
    if not folder.is_dir():
        raise InputError(f"model.template: there is no folder {given}. Correct the path.")
    return folder


def _restart_names(given: str | Collection[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        path = PurePath(name)
        if not path.parts or path.is_absolute() or ".." in path.parts or str(path) in OWN_FILES:
            raise InputError(
                f"model.restart cannot be {name!r}. Name what the program leaves within its "
                f"working folder, other than {', '.join(OWN_FILES)}."
            )
    return names
