"""A table of atom columns."""

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from steadystem.errors import InputError

STATUS = ("ok", "faded", "ran away")
NAME_LENGTH = 32  # of a detector's name


@dataclass(frozen=True, eq=False)
class Atoms:
    """Atom columns, one row each. Only ``positions`` is needed; unknown numbers are NaN.

    Attributes
    ----------
    positions : (N, 2) row and column in pixels of the first frame
    heights : (N,) peak above the background (below it for dark atoms), in the input's units
    ids : (N,) distinct integers that follow an atom through edits and refinement
    widths : (N,) Gaussian σ in pixels
    kinds : (N,) group by height, 0 for the strongest columns
    position_errors, height_errors : (N, 2) and (N,), one standard deviation
    status : (N,) "ok", "faded" (no significant height is left) or "ran away" (from its start)
    probabilities : (N,) how likely each is to be a real column, from 0 to 1
    detectors : (N,) in the fit of a second detector, the name of the one that placed each column
    first_heights : (N,) there, the height in the first detector; NaN if that did not see it
    shifts : (N, 2) there, where the second detector saw a column, less where the first did
    """

    positions: np.ndarray
    heights: np.ndarray = None  # type: ignore[assignment]
    _: KW_ONLY
    ids: np.ndarray = None  # type: ignore[assignment]
    widths: np.ndarray = None  # type: ignore[assignment]
    kinds: np.ndarray = None  # type: ignore[assignment]
    position_errors: np.ndarray = None  # type: ignore[assignment]
    height_errors: np.ndarray = None  # type: ignore[assignment]
    status: np.ndarray = None  # type: ignore[assignment]
    probabilities: np.ndarray = None  # type: ignore[assignment]
    detectors: np.ndarray = None  # type: ignore[assignment]
    first_heights: np.ndarray = None  # type: ignore[assignment]
    shifts: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        positions = np.array(self.positions, float)
        if positions.size == 0:
            positions = positions.reshape(0, 2)
        if positions.ndim != 2 or positions.shape[1] != 2 or not np.isfinite(positions).all():
            raise InputError("Atom positions must be finite (y, x) pairs, one row per atom.")
        count = len(positions)
        columns: dict[str, np.ndarray] = {
            "positions": positions,
            "heights": np.full(count, np.nan),
            "ids": np.arange(count, dtype=np.int64),
            "widths": np.full(count, np.nan),
            "kinds": np.zeros(count, np.int64),
            "position_errors": np.full((count, 2), np.nan),
            "height_errors": np.full(count, np.nan),
            "status": np.full(count, STATUS[0], "U8"),
            "probabilities": np.full(count, np.nan),
            "detectors": np.full(count, "", f"U{NAME_LENGTH}"),
            "first_heights": np.full(count, np.nan),
            "shifts": np.full((count, 2), np.nan),
        }
        for name, column in columns.items():
            given = getattr(self, name)
            if given is not None and name != "positions":
                try:
                    column[...] = given
                except ValueError:
                    raise InputError(f"There are {count} atoms but not as many {name}.") from None
            object.__setattr__(self, name, column)
        if len(np.unique(self.ids)) != count:
            raise InputError("Two atoms have the same id.")

    @property
    def brightness(self) -> np.ndarray:
        """(N,) what tells species apart: the heights, or those in the first of two detectors.

        Columns that only the second saw are lighter than all others, and are ranked below them.
        """
        seen = np.isfinite(self.first_heights)
        if not seen.any():
            return self.heights
        own = np.maximum(self.heights, 1e-3 * np.nanmax(self.heights))
        scale = np.quantile(self.first_heights[seen], 0.02) / 3 / np.max(own[~seen], initial=1e-30)
        return np.where(seen, self.first_heights, scale * own)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: Any) -> Atoms:
        """The atoms picked by a mask, slice or list of rows."""
        rows = np.atleast_1d(np.arange(len(self))[rows])
        return Atoms(**{f.name: getattr(self, f.name)[rows] for f in fields(self)})
