"""Spectrum images as lists of the X-rays that were counted, which are far fewer than the zeros."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np

_BLOCK_BYTES = 2**25


@dataclass(frozen=True, eq=False)
class Events:
    """Counts of a (K, H, W, E) ``shape``.

    Attributes
    ----------
    pixels, channels : for each frame, an entry for each X-ray. Pixels are numbered row by row.
    """

    shape: tuple[int, ...]
    pixels: Sequence[np.ndarray]
    channels: Sequence[np.ndarray]

    @classmethod
    def of(cls, shape: tuple[int, ...], places: np.ndarray, channels: np.ndarray) -> Events:
        """From each X-ray's pixel, numbered through all frames. Those past the end are dropped."""
        count, height, width, depth = shape = tuple(map(int, shape))
        places, channels = places[channels < depth], channels[channels < depth]
        order = np.argsort(places, kind="stable")
        places, channels = places[order], channels[order].astype(np.uint16)
        ends = np.searchsorted(places, height * width * np.arange(1, count + 1))
        pixels = (places % (height * width)).astype(np.int32)
        return cls(shape, np.split(pixels, ends)[:-1], np.split(channels, ends)[:-1])

    @staticmethod
    def behind(data: Any) -> Events | None:
        """The events of an array that `as_array` gave; None for any other, or a part of one."""
        return data.dask.get(f"all-{data.name}") if isinstance(data, dask.array.Array) else None

    def as_array(self) -> dask.array.Array:
        """The counts as a lazy array."""
        count, height, width, depth = self.shape
        rows = min(max(_BLOCK_BYTES // (2 * width * depth), 1), height)
        name, tops = f"events-{uuid4().hex}", range(0, height, rows)
        graph: dict[Any, Any] = {f"all-{name}": self}
        for k, (i, top) in itertools.product(range(count), enumerate(tops)):
            graph[name, k, i, 0, 0] = (
                Events._block,
                f"all-{name}",
                k,
                top,
                min(top + rows, height),
            )
        chunks = ((1,) * count, tuple(min(rows, height - top) for top in tops), (width,), (depth,))
        return dask.array.Array(graph, name, chunks, np.uint16)

    def frame_map(self, frame: int, channels: slice) -> np.ndarray:
        """(H, W) a frame's counts in a range of channels."""
        _, height, width, _ = self.shape
        found = self.channels[frame]
        pixels = self.pixels[frame][(found >= channels.start) & (found < channels.stop)]
        return np.bincount(pixels, minlength=height * width).reshape(height, width)

    def _block(self, frame: int, top: int, bottom: int) -> np.ndarray:
        _, _, width, depth = self.shape
        first, last = np.searchsorted(self.pixels[frame], (top * width, bottom * width))
        block = np.zeros(((bottom - top) * width, depth), np.uint16)
        pixels, channels = self.pixels[frame][first:last], self.channels[frame][first:last]
        np.add.at(block, (pixels - top * width, channels), 1)
        return block.reshape(1, bottom - top, width, depth)
