"""Find the function that a configuration names as `file.py:name` or `package.module:name`."""

import ast
import hashlib
import importlib
import sys
import sysconfig
import tokenize
from pathlib import Path
from types import ModuleType
from typing import Any

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.system.functions import describe_failure

_INSTALLED = (
    *(sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]) + "/",
)
_imported_by_files: set[str] = set()
files_run: set[Path] = set()


def is_users_own(module: object) -> bool:
    """Whether `module` is a Python file that is not installed, so that workers may not have it."""
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return (
        isinstance(file, str)
        and file.endswith(".py")
        and not file.startswith(_INSTALLED)
        and "-packages" not in file
    )


def absolute(reference: str, folder: Path) -> str:
    """`reference` with its file, if it names one, taken from `folder` or else from here."""
    source, _, name = reference.rpartition(":")
    if not source.endswith(".py"):
        return reference
    path = folder / Path(source).expanduser()
    if not path.exists() and Path(source).exists():
        path = Path(source)
    return f"{path.resolve()}:{name}"


def load(reference: str, setting: str) -> Any:
    """What `reference` names. `setting` is where the user wrote it, for messages."""
    source, _, name = reference.rpartition(":")
    if not source:
        raise InputError(f'{setting} = {reference!r} needs a function: write "file.py:function".')
    if source.endswith(".py") and not Path(source).is_file():
        raise InputError(f"{setting}: there is no file {source}. Correct the path.")
    try:
        module = _run(Path(source)) if source.endswith(".py") else importlib.import_module(source)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{setting}: loading {source} failed: {describe_failure(error)}"
        ) from error
    if not hasattr(module, name):
        functions = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"{setting}: {source} defines no {name!r}. {nearest(name, functions)}")
    return getattr(module, name)


def source_hash(reference: str) -> str | None:
    """A hash of the named file that ignores comments and layout; None for a module."""
    source = reference.rpartition(":")[0]
    if not source.endswith(".py"):
        return None
    try:
        code = ast.unparse(ast.parse(Path(source).read_bytes()))
    except (OSError, SyntaxError):
        return None  # Loading it gives the better message.
    return hashlib.sha256(code.encode()).hexdigest()[:16]


def _run(path: Path) -> ModuleType:
    """Run the file's text afresh, with the files beside it: no cache may hide an edit."""
    for name in _imported_by_files:
        sys.modules.pop(name, None)
    _imported_by_files.clear()
    files_run.add(path)
    module = ModuleType("_dask_hhpf_users_file")
    module.__file__ = str(path)
    modules_before = set(sys.modules)
    path_before = sys.path[:]
    bytecode_before = sys.dont_write_bytecode
    sys.path.insert(0, str(path.resolve().parent))
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    sys.modules[module.__name__] = module  # Dataclasses look their module up while it runs.
    try:
        with tokenize.open(path) as file:
            exec(compile(file.read(), str(path), "exec"), vars(module))
    finally:
        sys.path[:] = path_before
        sys.dont_write_bytecode = bytecode_before
        del sys.modules[module.__name__]
        fresh = set(sys.modules) - modules_before
        _imported_by_files.update(name for name in fresh if is_users_own(sys.modules[name]))
    return module
