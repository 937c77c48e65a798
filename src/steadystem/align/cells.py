"""Frames reduced to cells of about two thirds of a column's width, on which they are aligned."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter

from steadystem.model.motion import Motion
from steadystem.model.resampling import accumulate, extent
from steadystem.model.scan import rotation, to_sample
from steadystem.numerics.parallel import Workers


def reduce(frame: np.ndarray, factor: int, width: float) -> np.ndarray:
    """The central cells without their background, scaled to unit variance; NaN where unseen.

    ``width`` is the columns', in cells.
    """
    (rows, top), (columns, left) = (divmod(side, factor) for side in frame.shape)
    frame = frame[top // 2 :, left // 2 :][: rows * factor, : columns * factor]
    valid = np.isfinite(frame)

    def blocks(image: np.ndarray) -> np.ndarray:
        lines = image.reshape(rows, factor, -1).sum(1, dtype=np.float32)
        return sum((lines[:, i::factor] for i in range(1, factor)), lines[:, ::factor])

    size = 2 * round(5 * width) + 1
    if valid.all():
        cells = blocks(frame)
        cells = gaussian_filter1d(cells - uniform_filter(cells, size), 0.4 * width)
        return cells / (cells.std() or 1)
    sums, counts = blocks(np.where(valid, frame, 0)), blocks(valid)
    level = uniform_filter(sums, size) / np.maximum(uniform_filter(counts, size), 1e-3)
    sums, counts = (gaussian_filter1d(a, 0.4 * width) for a in (sums - level * counts, counts))
    seen = counts > 0.2 * counts.mean()
    cells = sums / np.where(seen, counts, np.float32(np.nan))
    return cells / (cells[seen].std() or 1) if seen.any() else cells


class Stack:
    """Reduced frames whose scan lines are the rows, and each row's displacement, in cells.

    ``landmarks`` holds the (N, 2) bright atoms that were blanked in each frame.
    """

    def __init__(
        self,
        images: list[np.ndarray],
        angles: np.ndarray,
        width: float,
        workers: Workers,
        landmarks: list[np.ndarray],
    ) -> None:
        self.images, self.angles, self.width, self.workers = images, angles, width, workers
        self.landmarks = landmarks
        self.shape = height, columns = images[0].shape
        self.lines = np.zeros((len(images), height, 2))
        self._index = np.repeat(np.arange(height, dtype=float), columns).reshape(self.shape)

    def motion(self, angle: float, members: np.ndarray) -> Motion:
        """The motion of some frames, with the sample turned as a scan at ``angle`` sees it."""
        origins = np.zeros((len(members), 2), int)
        angles = self.angles[members] - angle
        return Motion(self.shape, angles, self.lines[members], self._index, origins)

    def places(self) -> np.ndarray:
        """(K, 2) each frame's mean displacement, along the sample's axes."""
        turns = np.array([rotation(angle) for angle in self.angles])
        return np.einsum("kij,kj->ki", turns, self.lines.mean(1))

    def landmarks_on_sample(self, angle: float, frame: int) -> np.ndarray:
        """Where a frame's landmarks are, with the sample turned as a scan at ``angle`` sees it."""
        points = self.landmarks[frame]
        rows = np.clip(points[:, 0].astype(int), 0, self.shape[0] - 1)
        return to_sample(points + self.lines[frame, rows], self.angles[frame] - angle, self.shape)

    def grid(self, angle: float, members: np.ndarray) -> tuple[tuple[int, int], tuple[int, int]]:
        """The first cell and the shape of a grid that holds these frames."""
        return extent(self.motion(angle, members), 0)

    def total(
        self, angle: float, members: np.ndarray, corner: tuple[int, int], shape: tuple[int, int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum of some frames on a grid, and their number at each cell."""
        return accumulate(
            lambda i: self.images[members[i]],
            np.arange(len(members)),
            self.motion(angle, members),
            corner,
            shape,
            self.workers,
        )

    def mean(
        self, angle: float, members: np.ndarray, corner: tuple[int, int], shape: tuple[int, int]
    ) -> np.ndarray:
        """Their mean, NaN where there are none."""
        return mean_of(*self.total(angle, members, corner, shape))


def signal_share(images: list[np.ndarray]) -> float:
    """The share of the cells' variance that is signal: noise does not carry over between rows."""
    some = [np.nan_to_num(image) for image in images[:: -(-len(images) // 4)]]
    return float(np.median([np.mean(a[1:] * a[:-1]) / max(np.mean(a * a), 1e-30) for a in some]))


def mean_of(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return (sums / np.where(counts > 0.3, counts, np.nan)).astype(np.float32)
