"""Tables that follow from where each pixel was taken: column sums and probe positions."""

from pathlib import Path

import numpy as np

from steadystem.correct.sums import ColumnSums
from steadystem.errors import InputError
from steadystem.io.safety import atomic
from steadystem.model.result import Result
from steadystem.plots.export import table_csv


def write_sums(path: Path, result: Result, sums: ColumnSums) -> None:
    """A row for each of the result's atoms."""
    atoms = result.atoms
    table = {"id": atoms.ids, "y": atoms.positions[:, 0], "x": atoms.positions[:, 1]}
    table |= {"sum": sums.sums, "sum_err": sums.errors, "pixels": sums.pixels, "kind": atoms.kinds}
    with atomic(path) as draft:
        draft.write_text(table_csv(table, "nan"), "utf-8")


def write_positions(path: Path, result: Result) -> None:
    """Each pixel's place: an array in ångströms along the scan's own axes, or a table."""
    motion, size = result.estimate.motion, result.pixel_size_nm
    if path.suffix.lower() == ".npy" and size is None:
        raise InputError(
            f"{path.name} would hold ångströms, but the pixel size is unknown. Fit with a pixel "
            "size, or write a .csv file, which has the positions in pixels."
        )

    def along_scan(frame: int) -> np.ndarray:
        """Diffraction patterns are oriented to the scan, so the scan's rotation is left out."""
        lengths = 10 * np.array(size)
        axes = lengths[:, None] * motion.poses[frame, :, :2]
        return lengths * motion.sample_positions(frame) @ (axes / np.linalg.norm(axes, axis=0))

    with atomic(path) as draft, open(draft, "wb") as file:
        if path.suffix.lower() == ".npy":
            shape = (*motion.series_shape, 2)
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for frame in range(shape[0]):
                file.write(along_scan(frame).astype("<f4").tobytes())
            return
        file.write(b"frame,row,column,y,x" + b",y_nm,x_nm,scan_y_A,scan_x_A" * bool(size) + b"\n")
        for frame in motion.used:
            points = motion.sample_positions(frame)
            parts = [np.full(motion.shape, frame), *np.indices(motion.shape), points]
            table = np.dstack([*parts, points * size, along_scan(frame)] if size else parts)
            np.savetxt(file, table.reshape(-1, table.shape[-1]), "%.7g", ",")
