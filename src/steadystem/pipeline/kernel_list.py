"""The kernels of a default fit with their argument types, so that they can be compiled unrun.

``scripts/list_kernels.py`` writes the list. Whatever it lacks is compiled on first use.
"""

import json
import sys
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from numba import types
from numba.extending import is_jitted

LIST = Path(__file__).with_name("kernels.jsonl")

Kernel = tuple[Any, tuple[Any, ...]]  # a jitted function, and the types of its arguments


@cache
def listed() -> dict[str, list[list[Any]]]:
    """The names and argument types for each module, with the slowest module first."""
    modules: dict[str, list[list[Any]]] = {}
    for module, *entry in map(json.loads, LIST.read_text("utf-8").splitlines()):
        modules.setdefault(f"steadystem.{module}", []).append(entry)
    return modules


def listed_in(module: str) -> list[Kernel]:
    """The listed kernels of one module."""
    names = vars(import_module(module))
    return [
        (names[name], tuple(map(_decoded, arguments)))
        for name, *arguments in listed()[module]
        if name in names
    ]


def loaded() -> dict[str, Kernel]:
    """The cached kernels that this process has used, each by its line of the list."""
    lines = {}
    for kernel in defined():
        names = [kernel.__module__.partition(".")[2], kernel.__name__]
        for kinds in kernel.signatures if kernel.stats.cache_path else ():
            lines[json.dumps([*names, *map(_encoded, kinds)])] = kernel, kinds
    return lines


def defined() -> set[Any]:
    """The jitted functions of our modules that have been imported."""
    ours = [module for name, module in list(sys.modules.items()) if name.startswith("steadystem.")]
    return {item for module in ours for item in vars(module).values() if is_jitted(item)}


def _encoded(kind: Any) -> Any:
    if hasattr(kind, "types"):  # a tuple
        parts, owner = list(map(_encoded, kind.types)), getattr(kind, "instance_class", None)
        return {f"{owner.__module__}.{owner.__name__}": parts} if owner else parts
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}{'' if kind.mutable else ' readonly'}"
    return str(kind)


def _decoded(code: Any) -> Any:
    if isinstance(code, dict):
        ((path, parts),) = code.items()
        module, _, name = path.rpartition(".")
        owner = getattr(import_module(module), name)
        return types.BaseTuple.from_types(list(map(_decoded, parts)), owner)
    if isinstance(code, list):
        return types.BaseTuple.from_types(list(map(_decoded, code)))
    name, *array = code.split()
    number = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(number, int(array[0]), array[1], "readonly" in array) if array else number
