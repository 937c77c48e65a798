"""napari's writers, for its File menu and Ctrl+S: atoms as fitted, and images with their scale.

napari offers a writer for every layer of a type, so what these have nothing to add to goes on to
napari's own.
"""

import os
import re
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZipFile

import napari
import npe2
import numpy as np
from napari_builtins.io import napari_write_image, napari_write_points

from steadystem import io
from steadystem.errors import InputError
from steadystem.gui import PLUGIN
from steadystem.gui.layers.sources import FITTED, INPUTS, KEY, NUMBERS, opened_session, pixel_size

_TABLES = (".csv", ".txt")


def write_points(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """The Atoms layer as the table that ``steadystem fit`` writes, and marks as their numbers."""
    if numbers := meta["metadata"].get(NUMBERS):
        numbers.write(target := _target(path, _TABLES, meta))
        return [str(target)]
    atoms = meta["metadata"].get(FITTED)
    if atoms is None or not np.array_equal(atoms.positions, data):  # a duplicate may be edited
        return _listed(napari_write_points(path, data, meta))
    target = _target(path, _TABLES, meta)
    io.write_atoms(target, atoms, pixel_size(meta["scale"], meta["units"]))
    return [str(target)]


def write_image(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """A calibrated image or stack as a TIFF whose scale ImageJ reads."""
    tiffs, others = (".tif", ".tiff"), (".png", ".jpg", ".jpeg", ".bmp", ".gif")
    target, size = _target(path, tiffs + others, meta), pixel_size(meta["scale"], meta["units"])
    # Our pictures may be rounded to what ImageJ reads. Any other layer must keep its very values.
    is_picture = INPUTS in meta["metadata"] and KEY not in meta["metadata"]
    if size is None or target.suffix.lower() in others or not _is_image_or_stack(data, meta):
        return _listed(napari_write_image(str(target), data, meta))
    io.write_tiff(target, data, size, derived=is_picture)
    return [str(target)]


def write_layers(path: str, layers: list[tuple[Any, dict[str, Any], str]]) -> list[str]:
    """Several layers in one archive, each as it would be saved alone.

    napari would offer SVG first, which fails on any stack.
    """
    target = _target(path, (".zip",), layers[0][1])
    with TemporaryDirectory() as folder, io.atomic(target) as draft, ZipFile(draft, "w") as archive:
        for number, (data, meta, kind) in enumerate(layers):
            stem = os.path.join(folder, f"{number} " + re.sub(r"[^\w ()-]", "_", meta["name"]))
            for file in _write_layer(stem, data, meta, kind):
                archive.write(file, os.path.basename(file))
    return [str(target)]


def _write_layer(stem: str, data: Any, meta: dict[str, Any], kind: str) -> list[str]:
    if kind == "vectors":  # napari has no writer for them
        np.save(f"{stem}.npy", data)
        return [f"{stem}.npy"]
    ours = {"image": write_image, "points": write_points}
    return ours[kind](stem, data, meta) if kind in ours else npe2.write(stem, [(data, meta, kind)])


def offer_writers_first() -> None:
    """Make ours the Save dialog's first choice, so that Ctrl+S and Enter keep the calibration.

    napari lists writers in the order in which it happened to find their plugins, and has no
    public way to prefer one.
    """
    with suppress(AttributeError, TypeError, IndexError):
        writers = npe2.PluginManager.instance()._contrib._writers
        writers.sort(key=lambda entry: not entry[-1].command.startswith(PLUGIN))


def _is_image_or_stack(data: Any, meta: dict[str, Any]) -> bool:
    if meta["multiscale"] or data.dtype == bool:
        return False
    if meta["rgb"]:
        return data.ndim <= 4 and data.dtype == np.uint8
    return data.ndim <= 3 and data.shape[-1] > 4  # or `write_tiff` would see channels


def _target(path: str, suffixes: tuple[str, ...], meta: dict[str, Any]) -> Path:
    """The path, with the first suffix added if it has none of them."""
    target = Path(path if path.lower().endswith(suffixes) else path + suffixes[0])
    viewer = napari.current_viewer()
    sessions = filter(None, map(opened_session, viewer.layers if viewer else ()))
    inputs = set(meta["metadata"].get(INPUTS, ())).union(*(each.inputs for each in sessions))
    io.protect_inputs([target], inputs)
    if str(target) != path and target.exists():  # the dialog asked about the name as typed
        raise InputError(f"{target} exists. To replace it, type its whole name.")
    return target


def _listed(path: str | None) -> list[str]:
    return [path] if path else []
