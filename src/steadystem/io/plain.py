"""NumPy's arrays, alone or in an archive as Nion Swift keeps them, and PNG and JPEG pictures."""

import json
import math
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from steadystem.errors import InputError
from steadystem.io.channel import LOSSY, Channel, array_channel, check_values, grey, not_frames
from steadystem.io.metadata import branch
from steadystem.model.screening import MIN_SIDE, check_size


def read_npy(path: Path) -> list[Channel]:
    """The array in an .npy file, mapped and not yet read. Pickled objects are never loaded."""
    with open(path, "rb") as file:
        shape, dtype = _header(file)
        length = file.tell() + math.prod(shape) * dtype.itemsize
    check_values(path, dtype)
    if len(shape) < 2 or 0 in shape:
        raise not_frames(path, shape)
    if path.stat().st_size < length:
        check_size((1, *shape[-2:]), str(path))
        raise EOFError("it is shorter than its header says")
    return [array_channel(path, np.load(path, mmap_mode="r", allow_pickle=False))]


def read_npz(path: Path) -> list[Channel]:
    """The stacks in an .npz file or, if it has none, its images, each by its name."""
    with ZipFile(path) as archive:
        images = {}
        for name in archive.namelist():
            with archive.open(name) as file:
                shape, dtype = _header(file) if name.endswith(".npy") else ((), np.dtype(object))
            if dtype.kind in "buifc" and sum(size >= MIN_SIDE for size in shape) >= 2:
                images[name] = sum(size > 1 for size in shape)
        names = [name for name, axes in images.items() if axes == 3] or list(images)
        if not names:
            raise InputError(
                f"{path} holds no array of images. Python objects are never loaded from it, since "
                "they can run code. Save the frames as a plain array."
            )
        titles = [name.removesuffix(".npy") if len(names) > 1 else None for name in names]
        return [
            array_channel(path, _member(path, archive, name), name=title)
            for name, title in zip(names, titles, strict=True)
        ]


def ndata_signal(path: Path) -> dict[str, Any]:
    """An item of a Nion Swift library, in the form in which RosettaSciIO gives a signal."""
    with ZipFile(path) as archive:
        data, record = _member(path, archive, "data.npy"), json.loads(archive.read("metadata.json"))
    axes = record.get("dimensional_calibrations") or [{}] * data.ndim
    first_of_datum = len(axes) - record.get("datum_dimension_count", 2)
    return {
        "data": data,
        "axes": [axis | {"navigate": i < first_of_datum} for i, axis in enumerate(axes)],
        "metadata": {
            "General": {"title": (branch(record, "hardware_source") or {}).get("channel_name")}
        },
        "original_metadata": record,
    }


def read_picture(path: Path) -> list[Channel]:
    """The image in a PNG or JPEG file."""
    from PIL import JpegImagePlugin, PngImagePlugin

    is_png = path.suffix.lower() == ".png"
    with (PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile)(path) as image:
        check_size((1, image.height, image.width), str(path))
        pixels = np.asarray(image.convert("RGB") if image.mode in ("P", "CMYK") else image)
    return [
        array_channel(path, grey(path, np.atleast_3d(pixels)), notes=() if is_png else (LOSSY,))
    ]


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = npy.read_magic(file) == (1, 0)
    header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = header(file)
    return shape, dtype


def _member(path: Path, archive: ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as file:
        check_values(path, _header(file)[1])
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
