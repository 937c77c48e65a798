"""Imports point one way, and the core knows nothing of napari."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import steadystem

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "src" / "steadystem"
# A part may import those before it, and none beside it.
LAYERS = [
    "writable",
    "__init__",
    "errors compiled",
    "numerics",
    "density",
    "model",
    "simulation",
    "align scanfit",
    "samples",
    "detect",
    "correct changes",
    "checks measurement",
    "plots",
    "io",
    "pipeline",
    "batch",
    "gui",
    "cli",
    "__main__",
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts.split()}
GUI_ONLY = {"napari", "qtpy", "magicgui", "superqt", "PyQt6", "PySide6"}


def imports():
    """(file, the part that it belongs to, what it imports), within functions too."""
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path.name, part, (prefix + n.name).split(".")) for n in node.names)


def test_imports_point_one_way():
    wrong = [
        f"{part}/{file} imports {'.'.join(name)}"
        for file, part, name in imports()
        if name[0] == "steadystem" and name[1:] and name[1] not in (part, "__version__")
        if RANK[name[1]] >= RANK[part]
    ]
    assert wrong == []


def test_only_the_gui_imports_qt_and_napari():
    assert {part for _, part, name in imports() if name[0] in GUI_ONLY} == {"gui"}


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]} | {"distributed"}
    libraries = {name[0] for _, _, name in imports()} - {*sys.stdlib_module_names}
    homes = packages_distributions()
    for library in libraries - {"steadystem", "sksparse"}:
        assert declared & {home.lower() for home in homes[library]}, library


@pytest.mark.parametrize("name", steadystem.__all__)
def test_public_name_loads_and_is_documented(name):
    assert getattr(steadystem, name).__doc__
    assert f"`{name}" in (ROOT / "docs" / "python.md").read_text("utf-8")
