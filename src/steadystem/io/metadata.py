"""Nested metadata that travels in several formats."""

import math
import re
import unicodedata
from contextlib import suppress
from copy import deepcopy
from functools import reduce
from operator import getitem
from typing import Any

from steadystem.io.channel import finite, positive

Tree = dict[str, Any]


def branch(tree: Tree, key: str) -> Tree | None:
    """The first branch of this name, at any depth."""
    for name, inner in tree.items():
        if isinstance(inner, dict) and (found := inner if name == key else branch(inner, key)):
            return found
    return None


def nion_scan(tree: Tree) -> dict[str, float]:
    """Those of a `Channel`'s timing and rotation that Nion Swift has recorded in ``tree``.

    Swift keeps the timing under ``hardware_source``, which its TIFFs call ``properties``, and the
    rotation in radians under ``scan``. Older versions have it beside the timing.
    """
    record: Tree = {}
    for key in ("properties", "hardware_source", "scan"):
        record |= branch(tree, key) or {}
    facts = {
        "dwell_time": positive(record.get("pixel_time_us"), 1e-6),
        "line_time": positive(record.get("line_time_us"), 1e-6),
        "angle": finite(record.get("rotation"), 180 / math.pi),
    }
    return {name: value for name, value in facts.items() if value is not None}


def mapped_metadata(signal: Tree) -> Tree:
    """A signal's metadata, with what its reader leaves to HyperSpy to copy from the vendor's."""
    metadata, original = deepcopy(signal.get("metadata", {})), signal.get("original_metadata", {})
    for source, (target, convert) in signal.get("mapping", {}).items():
        with suppress(LookupError, TypeError, ValueError, AttributeError):  # most are absent
            value: Any = reduce(getitem, source.split("."), _HyperSpyTree(original))  # type: ignore[arg-type]
            value = convert(value) if convert else value
            *branches, leaf = target.split(".")
            if not isinstance(value, _HyperSpyTree | None) and branches[0] != "General":
                reduce(lambda tree, key: tree.setdefault(key, {}), branches, metadata)[leaf] = value
    return metadata


class _HyperSpyTree:
    """A tree as RosettaSciIO's mappings expect it, where "Live time (s)" is also Live_time_s."""

    def __init__(self, tree: Tree) -> None:
        self._items = {_as_name(key): item for key, item in tree.items()}

    def __getitem__(self, key: str) -> Any:
        item = self._items[_as_name(key)]
        return _HyperSpyTree(item) if isinstance(item, dict) else item

    def __contains__(self, key: str) -> bool:
        return _as_name(key) in self._items

    __getattr__ = __getitem__

    def keys(self) -> list[str]:
        return sorted(self._items)


def _as_name(key: object) -> str:
    plain = unicodedata.normalize("NFKD", str(key)).encode("ascii", "ignore").decode()
    return re.sub(r"\W", "", plain.strip().replace(" ", "_"))
