"""Imports point one way, and only the engine knows Dask."""

import ast
from pathlib import Path

import pytest

import dask_hhpf

ROOT = Path(dask_hhpf.__file__).parent
LAYERS = [
    *("release", "errors", "settings", "sections", "kernels", "models", "dynamics"),
    *("observations", "store", "diagnostics", "dashboard", "ensemble", "filters", "engine"),
    *("cluster", "config", "experiment", "jobs", "paper", "cli", "__main__", "__init__"),
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_imports_point_one_way():
    for path in ROOT.rglob("*.py"):
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for package, *rest in (name.split(".") for name in imports(path)):
            if package == "dask_hhpf":
                assert LAYERS.index(rest[0] if rest else "jobs") <= LAYERS.index(layer), path
            assert package not in ("dask", "distributed") or layer in ("engine", "dashboard"), path


@pytest.mark.parametrize("name", dask_hhpf.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(dask_hhpf, name).__doc__
    assert f"`{name}" in (ROOT.parent / "docs/reference.md").read_text()
