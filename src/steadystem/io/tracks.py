"""tracks.csv: each column in each frame that saw it."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from steadystem.io.safety import PathLike, atomic
from steadystem.model.changes import Tracks

_HEADER = "frame,id,y,x,height,y_err,x_err,height_err"


def write_tracks(
    path: PathLike, tracks: Tracks, pixel_size_nm: tuple[float, float] | None = None
) -> None:
    """Write tracks as CSV, in pixels and, where the pixel size is known, in nanometres."""
    seen = np.isfinite(tracks.heights)
    frames, rows = np.nonzero(seen)
    positions, errors = tracks.positions[seen], tracks.position_errors[seen]
    parts = [positions, tracks.heights[seen], errors, tracks.height_errors[seen]]
    header = _HEADER
    if pixel_size_nm is not None:
        parts += [positions * pixel_size_nm, errors * pixel_size_nm]
        header += ",y_nm,x_nm,y_err_nm,x_err_nm"
    with atomic(path) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        file.write(header + "\n")
        for frame, atom, values in zip(
            frames, tracks.ids[rows], np.column_stack(parts), strict=True
        ):
            file.write(f"{frame},{atom},{','.join(f'{value:.8g}' for value in values)}\n")


def remove_tracks(path: Path) -> None:
    """Remove the tracks of a fit that has been replaced: their ids would name other atoms."""
    with suppress(OSError):
        with open(path, "rb") as file:
            ours = file.readline().startswith(_HEADER.encode())
        if ours:
            path.unlink()
