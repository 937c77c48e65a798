"""Dataclasses in HDF5, without pickle.

An array is a dataset. A dataclass, or a dict or list with arrays in it, is a group whose
attribute ``.type`` says which. Any other value is an attribute of its parent, as JSON.
"""

import json
from dataclasses import fields, is_dataclass
from typing import Any

import h5py
import numpy as np

from steadystem.density.density import Density
from steadystem.model.atoms import Atoms
from steadystem.model.changes import Change, Tracks
from steadystem.model.finding import Finding
from steadystem.model.motion import Motion, MotionStrengths
from steadystem.model.noise import Noise
from steadystem.model.result import Detection, Estimate, FirstFit, Result
from steadystem.model.scan import ScanPath
from steadystem.model.settings import Settings

# The only classes that a file can ask for.
_CLASSES = {
    kind.__name__: kind
    for kind in (
        Atoms,
        Change,
        Density,
        Detection,
        Estimate,
        Finding,
        FirstFit,
        Motion,
        MotionStrengths,
        Noise,
        Result,
        ScanPath,
        Settings,
        Tracks,
    )
}
_TYPE = ".type"


def store(parent: h5py.Group, name: str, value: Any) -> None:
    """Write ``value`` under ``name``."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "UT":
            parent.create_dataset(name, data=value.astype(object), dtype=h5py.string_dtype())
        else:
            parent.create_dataset(name, data=value, fletcher32=value.size > 1)
    elif _is_plain(value):
        parent.attrs[name] = json.dumps(value, default=np.generic.item)
    else:
        group = parent.create_group(name, track_order=True)
        group.attrs[_TYPE], members = _members(value)
        for key, member in members.items():
            store(group, key, member)


def restore(parent: h5py.Group, name: str) -> Any:
    """Read what `store` wrote. Fields that a class lacks are skipped; missing ones default."""
    if name in parent.attrs:
        return json.loads(parent.attrs[name])
    node = parent[name]
    if isinstance(node, h5py.Dataset):
        is_text = h5py.check_string_dtype(node.dtype)
        return np.array(node.asstr()[...], str) if is_text else node[...]
    kind = node.attrs[_TYPE]
    names = [key for key in (*node, *node.attrs) if key != _TYPE]
    if kind == "dict":
        return {key: restore(node, key) for key in names}
    if kind == "list":
        return [restore(node, key) for key in sorted(names, key=int)]
    known = {spec.name for spec in fields(_CLASSES[kind])}
    return _CLASSES[kind](**{key: frozen(restore(node, key)) for key in names if key in known})


def frozen(value: Any) -> Any:
    """JSON's lists as the tuples that the frozen dataclasses hold."""
    return tuple(map(frozen, value)) if isinstance(value, list) else value


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.generic)


def _members(value: Any) -> tuple[str, dict[str, Any]]:
    kind = type(value).__name__
    if is_dataclass(value) and kind in _CLASSES:
        return kind, {spec.name: getattr(value, spec.name) for spec in fields(value)}
    if isinstance(value, dict) and all(isinstance(key, str) and "/" not in key for key in value):
        return "dict", value
    if isinstance(value, list | tuple):
        return "list", {str(index): item for index, item in enumerate(value)}
    raise TypeError(f"This {kind} cannot be saved.")
