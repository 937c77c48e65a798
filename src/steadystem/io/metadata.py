"""Nested metadata that travels in several formats."""

import math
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
