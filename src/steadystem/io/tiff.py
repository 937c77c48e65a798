"""TIFF files in."""

import json
import math
import re
import struct
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from steadystem.errors import InputError
from steadystem.io.channel import LOSSY, Channel, check_values, grey, is_grey, not_frames
from steadystem.io.tiff_metadata import MOST_CHANNELS, channel_names, numbered_channels, tiff_facts
from steadystem.model.likeness import Traits, all_unlike, are_unlike, share_noise, traits_of
from steadystem.model.screening import check_size

_IN_COLOUR = (2, 3, 6)  # the photometric interpretations RGB, palette and YCbCr
_WHITE_IS_ZERO, _PALETTE = 0, 3
_JPEG = (6, 7)  # among the compressions
_DESCRIBING_TAGS = {270, 282, 283}  # the description and the two resolutions


def read_tiff(path: Path) -> list[Channel]:
    """The channels of a TIFF file, without its thumbnails."""
    with tifffile.TiffFile(path) as file:
        # Each file of an OME set would bring in all the others.
        is_one_of_a_set = len(set(re.findall(r'FileName="([^"]*)"', file.ome_metadata or ""))) > 1
        facts = tiff_facts(file, file.pages.first) if is_one_of_a_set else {}
    with tifffile.TiffFile(path, is_ome=False if is_one_of_a_set else None) as file:
        parts, notes = _without_thumbnails(path, list(file.series))
        check_size((1, *_frame_shape(parts[0])), str(path))
        _check_whole(file)
        parts, more = _without_display_pages(path, file, parts)
        facts = facts or tiff_facts(file, parts[0].keyframe)
        facts["notes"] = notes + more + (LOSSY,) * (parts[0].keyframe.compression in _JPEG)
        groups = [_channels(path, file, part) for part in parts]
    if len(groups) == 1:
        name = facts.pop("name", None)
        return [replace(channel, name=channel.name or name, **facts) for channel in groups[0]]
    if any(len(group) > 1 for group in groups):
        raise InputError(f"{path} holds several stacks of several channels. Save one as a file.")
    if parts[0].kind == "ome" and all(channel.shape[0] > 1 for (channel,) in groups):
        facts.pop("name", None)
        return [
            replace(c, name=part.name, **facts) for part, (c,) in zip(parts, groups, strict=True)
        ]
    # Pages that were appended one by one, or that differ in type or compression.
    frames = sorted(
        (
            (part[min(k, len(part) - 1)].index, k, c)
            for part, (c,) in zip(parts, groups, strict=True)
            for k in range(c.shape[0])
        ),
        key=lambda frame: frame[:2],
    )
    shape = (len(frames), *_frame_shape(parts[0]))
    dtype = np.result_type(*(part.dtype for part in parts))
    return [Channel(shape, dtype, lambda k: frames[k][2].read(frames[k][1]), **facts)]


def _frame_shape(part: Any) -> tuple[int, int]:
    return part.keyframe.imagelength, part.keyframe.imagewidth


def _without_thumbnails(path: Path, parts: list[Any]) -> tuple[list[Any], tuple[str, ...]]:
    if not parts:
        raise EOFError("it has no image")
    parts = [part for part in parts if not part.keyframe.is_reduced] or parts
    main = max(parts, key=lambda part: math.prod(_frame_shape(part)))
    size = _frame_shape(main)
    others = [part for part in parts if _frame_shape(part) != size]
    if not others:
        return parts, ()
    other = _frame_shape(others[0])
    shrunk = max(np.divide(other, size)) <= (0.5 if others[0].dtype == main.dtype else 1)
    if len(others) > 1 or len(others[0]) > 1 or not shrunk:
        raise InputError(
            "{} has frames of different sizes, {}×{} and {}×{} px. Save those of one series as "
            "their own file.".format(path, *size, *other)
        )
    note = "{}: a page of {}×{} px was taken for a thumbnail, and left out.".format(
        path.name, *other
    )
    return [part for part in parts if part is not others[0]], (note,)


def _without_display_pages(
    path: Path, file: Any, parts: list[Any]
) -> tuple[list[Any], tuple[str, ...]]:
    """Leave out the 8-bit pictures of the screen that some programs save beside the data."""
    data = [part for part in parts if part.dtype.itemsize > 1] or [
        part for part in parts if part.keyframe.photometric not in _IN_COLOUR
    ]
    if len(data) in (0, len(parts)):
        return parts, ()

    def look(part: Any) -> Traits:
        shape = (*_frame_shape(part), part.keyframe.samplesperpixel)
        return traits_of(_block_reader(file, part, shape)(0)[..., 0])

    scans = [look(part) for part in data]

    def is_display(part: Any) -> bool:
        if part.keyframe.photometric in _IN_COLOUR:
            return True
        picture = look(part)
        return are_unlike(picture, scans[0]) or any(share_noise(picture, s) for s in scans)

    kept = [part for part in parts if any(part is d for d in data) or not is_display(part)]
    note = f"{path.name}: an 8-bit page was taken for a picture of the data, and left out."
    return kept, (note,) * (len(kept) < len(parts))


def _check_whole(file: Any) -> None:
    """tifffile reads what it can of a truncated file, which would shorten the series unseen."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset)
    (next_page,) = struct.unpack(file.tiff.offsetformat, handle.read(file.tiff.offsetsize))
    first = file.pages.first
    handle.seek(first.offset)
    (count,) = struct.unpack(file.tiff.tagnoformat, handle.read(file.tiff.tagnosize))
    codes = {
        struct.unpack_from(f"{file.byteorder}H", handle.read(file.tiff.tagsize))[0]
        for _ in range(count)
    }
    if any(code not in first.tags for code in codes & _DESCRIBING_TAGS):
        raise EOFError("its description is missing")
    promised = (file.imagej_metadata or {}).get("images", 0) * first.size
    if file.is_shaped and first.shaped_description.startswith("{"):
        promised = math.prod(json.loads(first.shaped_description)["shape"])
    if next_page or promised > sum(part.size for part in file.series):
        raise EOFError("frames are missing at its end")
    for part in file.series:
        if part.dataoffset is not None:
            ends = [part.dataoffset + part.nbytes]
        elif any(page is None for page in part):
            raise EOFError("frames are missing")
        else:
            ends = [max(np.add(page.dataoffsets, page.databytecounts)) for page in part]
        if max(ends) > handle.size:
            raise EOFError("it is shorter than its header says")


def _channels(path: Path, file: Any, part: Any) -> list[Channel]:
    check_values(path, part.dtype)
    page = part.keyframe
    size = _frame_shape(part)
    if min(size) == 1:
        raise not_frames(path, (max(size),))
    samples = page.samplesperpixel
    block = _block_reader(file, part, (*size, samples))
    leading = [(axis, n) for axis, n in zip(part.axes, part.shape, strict=True) if n > 1]
    leading = leading[: -2 - (samples > 1)] if page.planarconfig == 1 else leading[:-2]
    count = part.size // (math.prod(size) * samples)

    # tifffile stores a stack of 3 or 4 frames as the colour planes of one page, unless told not to.
    planes_are_frames = samples > 1 and (page.planarconfig == 2 or file.is_shaped)
    if planes_are_frames and (not is_grey(block(0)) or page.photometric != 2):
        if count > 1 and page.planarconfig == 2:
            raise not_frames(path, part.shape)
        if count == 1 and (page.planarconfig == 2 or part.dtype != np.uint8):
            return [Channel((samples, *size), part.dtype, lambda k: block(0)[..., k])]
    if page.planarconfig == 2 and samples > 1:
        leading = leading[:-1]

    numbers = np.arange(count).reshape([n for _, n in leading] or [1])
    axes = [axis for axis, _ in leading]
    stacks: dict[str | None, np.ndarray] = {None: numbers}
    if "C" in axes:
        by_channel = np.moveaxis(numbers, axes.index("C"), 0)
        names = channel_names(file, len(by_channel))
        if names is None and len(by_channel) <= MOST_CHANNELS:
            traits = (traits_of(block(number)[..., 0]) for number in range(count))
            if len(axes) > 1 or all_unlike(traits):
                names = numbered_channels(len(by_channel))
        if names is not None:
            stacks = dict(zip(names, map(np.atleast_1d, by_channel), strict=True))
    if any(stack.ndim > 1 for stack in stacks.values()):
        raise not_frames(path, part.shape)

    shown = _as_shown(file, part)

    def reader(stack: np.ndarray) -> Callable[[int], np.ndarray]:
        return lambda k: grey(path, shown(int(stack[k]), block(int(stack[k]))))

    return [
        Channel((len(stack), *size), part.dtype, reader(stack), name=name)
        for name, stack in stacks.items()
    ]


def _as_shown(file: Any, part: Any) -> Callable[[int, np.ndarray], np.ndarray]:
    """Turns the n-th image's stored values into its brightness, as the file's tags ask."""
    page = part.keyframe
    if page.photometric == _WHITE_IS_ZERO and part.dtype.kind == "u":
        return lambda _, values: (2**page.bitspersample - 1 - values).astype(part.dtype)
    if page.photometric == _WHITE_IS_ZERO:
        return lambda _, values: -values if values.dtype.kind == "f" else ~values
    # ImageJ's palettes are its look-up tables, which only display the values.
    if page.photometric != _PALETTE or file.is_imagej or part.dtype != np.uint8:
        return lambda _, values: values
    palettes = [each.aspage().colormap.T for each in part]

    def through_palette(number: int, values: np.ndarray) -> np.ndarray:
        palette = palettes[min(number, len(palettes) - 1)]
        colours = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)[
            values[..., 0]
        ]
        is_false_colour = np.mean(np.ptp(colours, axis=-1) > 0) > 0.5
        return values if is_false_colour else colours

    return through_palette


def _block_reader(file: Any, part: Any, shape: tuple[int, ...]) -> Callable[[int], np.ndarray]:
    """Reads the n-th (H, W, samples) image of a TIFF series, and holds no file open meanwhile."""
    count, planar = math.prod(shape), part.keyframe.planarconfig == 2
    start, dtype = part.dataoffset, part.dtype.newbyteorder(file.byteorder)
    pages = list(part) if start is None else []

    def read(number: int) -> np.ndarray:
        if start is not None:
            offset = start + number * count * dtype.itemsize
            flat = np.fromfile(file.filehandle.path, dtype, count, offset=offset)
        else:
            index, within = divmod(number, part.keyframe.size // count)
            handle = file.filehandle
            was_closed = handle.closed
            handle.open()
            try:
                flat = pages[index].asarray(maxworkers=1).reshape(-1, count)[within]
            finally:
                if was_closed:
                    handle.close()
        return np.moveaxis(flat.reshape(-1, *shape[:2]), 0, -1) if planar else flat.reshape(shape)

    return read
