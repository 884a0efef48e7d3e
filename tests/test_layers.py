"""The package's shape: imports point one way, and layers keep to themselves."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import dask_hhpf

ROOT = Path(dask_hhpf.__file__).parent
# From the bottom. Those that share a line do not know each other.
LEVELS = [
    "release errors memo",
    "settings capabilities",
    "sections",
    "kernels observations store diagnostics dashboard",
    "analysis tracing",
    "system",
    "sensors models",
    "dynamics",
    "ensemble",
    "extensions engine",
    "filters",
    "config",
    "run",
    "api",
    "__init__",
    "paper starters",
    "cli",
    "__main__",
]
LEVEL = {layer: level for level, line in enumerate(LEVELS) for layer in line.split()}
FILES = {path: ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}


def layer_of(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def nodes(*kinds):
    for path, tree in FILES.items():
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kinds))


def imports():
    for path, node in nodes(ast.Import, ast.ImportFrom):
        module = [node.module] if isinstance(node, ast.ImportFrom) else []
        yield from ((path, ".".join([*module, alias.name]).split(".")) for alias in node.names)


def test_imports_point_one_way():
    for path, (package, *rest) in imports():
        own, other = layer_of(path), rest[0] if rest else "__init__"
        if package == "dask_hhpf" and other != own:
            assert LEVEL[other] < LEVEL[own], (path, other)
        assert package not in ("dask", "distributed") or own in ("engine", "dashboard")
        assert package != "unittest", path


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def test_there_is_no_circle_of_imports():
    """Those inside functions and those for type checkers count too."""
    modules = {module_name(path) for path in FILES}
    graph = {module: set() for module in modules}
    for path, parts in imports():
        for length in (len(parts), len(parts) - 1):
            if (imported := ".".join(parts[:length])) in modules:
                graph[module_name(path)].add(imported)
                break
    assert graph["dask_hhpf.ensemble.cycle"] >= {"dask_hhpf.ensemble.operations"}
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("layer", ["engine", "ensemble", "store"])
def test_the_core_does_not_know_the_extensions_by_name(layer):
    for path in (ROOT / layer).rglob("*.py"):
        assert not re.findall(r"\blags?\b|smooth|\btrack", path.read_text(), re.IGNORECASE), path


def test_no_layer_uses_anothers_underscored_names():
    def is_private(name):
        return name.startswith("_") and not name.startswith("__")

    owners = {}
    for path, node in nodes(ast.FunctionDef, ast.Attribute, ast.Name):
        if isinstance(node, ast.FunctionDef) or isinstance(node.ctx, ast.Store):
            name = getattr(node, "name", None) or getattr(node, "attr", None) or node.id
            owners.setdefault(name, set()).add(layer_of(path))
    for path, node in nodes(ast.Attribute):
        if is_private(node.attr):
            assert layer_of(path) in owners.get(node.attr, [layer_of(path)]), (path, node.attr)
    for path, parts in imports():
        assert parts[0] != "dask_hhpf" or not is_private(parts[-1]), (path, parts)


@pytest.mark.parametrize("name", dask_hhpf.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(dask_hhpf, name).__doc__
    assert f"::: dask_hhpf.{name}\n" in (ROOT.parent / "docs/api.md").read_text()
    assert f"`{name}" in (ROOT.parent / "docs/reference.md").read_text()
