"""What a specimen did during the series: its changes, and each column's history."""

from dataclasses import dataclass, replace

import numpy as np

from steadystem.errors import InputError

VANISHED, APPEARED, MOVED = "vanished", "appeared", "moved"
ROSE, FELL = "height rose", "height fell"


@dataclass(frozen=True)
class Change:
    """One column going from one state to another.

    Attributes
    ----------
    id : the column's, in `Result.atoms`
    frame : the first that shows the new state, counted from 0
    kind : "vanished", "appeared", "height rose", "height fell" or "moved"
    place : (y, x) of the column, in pixels
    heights : before and after, in the input's units
    shift : (dy, dx) in pixels; zero if it vanished or appeared
    """

    id: int
    frame: int
    kind: str
    place: tuple[float, float]
    heights: tuple[float, float]
    shift: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Tracks:
    """Each column in each frame, without the scan distortion. NaN where a frame did not see it.

    Attributes
    ----------
    ids : (N,) as in `Result.atoms`, and in the same order
    positions : (K, N, 2) in the coordinates of `Result.atoms`; K counts every frame of the input
    heights : (K, N) at the series' mean brightness
    position_errors, height_errors : (K, N, 2) and (K, N), one standard deviation
    shared_errors : (N, 2) the part of the position errors that is the same in every frame
    """

    ids: np.ndarray
    positions: np.ndarray
    heights: np.ndarray
    position_errors: np.ndarray
    height_errors: np.ndarray
    shared_errors: np.ndarray

    def only(self, columns: np.ndarray | list[int]) -> Tracks:
        """The tracks of some columns, picked by a mask or by their rows."""
        per_frame = (self.positions, self.heights, self.position_errors, self.height_errors)
        positions, heights, errors, height_errors = (values[:, columns] for values in per_frame)
        shared = self.shared_errors[columns]
        return Tracks(self.ids[columns], positions, heights, errors, height_errors, shared)

    def averaged(self, window: int) -> Tracks:
        """The tracks with each frame replaced by the mean of the ``window`` frames around it."""
        if window < 1 or window != int(window):
            raise InputError(f"A window is a whole number of frames from 1 up, not {window}.")
        numbers = np.arange(len(self.heights))
        ahead = numbers - numbers[:, None]
        means = self.combined((-window / 2 < ahead) & (ahead <= window / 2))
        for values in (means.positions, means.heights, means.position_errors, means.height_errors):
            values[np.isnan(self.heights)] = np.nan
        return means

    def combined(self, members: np.ndarray) -> Tracks:
        """The means over sets of frames, each given by one row of a (sets, K) mask.

        A position counts by its precision, so frames in which a column is gone hardly do.
        """

        def total(values: np.ndarray) -> np.ndarray:
            return np.tensordot(members.astype(float), np.nan_to_num(values), 1)

        weights = 1 / (self.position_errors**2 - self.shared_errors**2)
        counts, precision = total(np.isfinite(self.heights)), total(weights)
        counts[counts == 0], precision[precision == 0] = np.nan, np.nan
        return replace(
            self,
            positions=total(weights * self.positions) / precision,
            heights=total(self.heights) / counts,
            position_errors=np.sqrt(1 / precision + self.shared_errors**2),
            height_errors=np.sqrt(total(self.height_errors**2)) / counts,
        )
