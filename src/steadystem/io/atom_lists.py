"""Atom lists: ours written, and anyone's read."""

import csv
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from steadystem.errors import InputError
from steadystem.io.point_tables import PointTable, number, parse_table
from steadystem.io.safety import PathLike, atomic
from steadystem.io.text import csv_text, read_text
from steadystem.io.units import nanometres
from steadystem.model.atoms import Atoms
from steadystem.model.series import Series

_OUR_HEADER = ["id", "y", "x", "height"]
_CORNER = 0.7  # of the frame: as far as lengths reach, since atoms need pixels under 0.7 Å
_ENOUGH_POINTS = 8  # to tell from the image whether they lie on columns


def read_atoms(path: PathLike, series: Series) -> Atoms:
    """Read atom positions from a text table, in pixels of ``series``.

    Ids are kept if they are distinct whole numbers, and heights if the table is one of ours.

    Parameters
    ----------
    path : a table with a column each for y and x, in pixels or with a unit in its heading
    series : the frames that the atoms were marked on

    Returns
    -------
    `Atoms`, for the ``atoms`` of `fit`.

    Examples
    --------
    >>> import steadystem
    >>> np.savetxt("atoms.csv", [(10.5, 20), (30, 41.5)], delimiter=",", header="x,y")
    >>> steadystem.read_atoms("atoms.csv", steadystem.simulate(shape=64).series).positions.tolist()
    [[20.0, 10.5], [41.5, 30.0]]
    """
    path = Path(path).expanduser()
    text = read_text(path, "a table of atoms")
    try:
        table = parse_table(text)
        _check_one_frame(table)
        positions = _in_pixels(table, series)
        _check_inside(positions, table, series)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    columns = {}
    ids = np.array([number(cell) for cell in table.cells("id")])
    if len(np.unique(ids)) == len(positions) and np.all((ids % 1 == 0) & (abs(ids) < 2**53)):
        columns["ids"] = ids
    if table.names[:4] == _OUR_HEADER:
        columns["heights"] = np.array([number(cell) for cell in table.cells("height")])
    distinct = np.unique(positions, axis=0, return_index=True)[1]
    return Atoms(positions, **columns)[np.sort(distinct)]


def write_atoms(
    path: PathLike, atoms: Atoms, pixel_size_nm: tuple[float, float] | None = None
) -> None:
    """Write atoms as CSV, in pixels and, where the pixel size is known, in nanometres."""
    columns = dict(zip(_OUR_HEADER, (atoms.ids, *atoms.positions.T, atoms.heights), strict=True))
    columns["y_err"], columns["x_err"] = atoms.position_errors.T
    columns["height_err"] = atoms.height_errors
    if pixel_size_nm is not None:
        columns["y_nm"], columns["x_nm"] = (atoms.positions * pixel_size_nm).T
        columns["y_err_nm"], columns["x_err_nm"] = (atoms.position_errors * pixel_size_nm).T
    columns |= {"width": atoms.widths, "kind": atoms.kinds, "status": atoms.status}
    columns["probability"] = atoms.probabilities
    if any(atoms.detectors):
        columns["detector"] = np.array([csv_text(name) for name in atoms.detectors.tolist()])
        columns["first_height"] = atoms.first_heights
        columns["shift_y"], columns["shift_x"] = atoms.shifts.T
    with atomic(path) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            writer.writerow(f"{cell:.10g}" if isinstance(cell, float) else cell for cell in row)


def _check_one_frame(table: PointTable) -> None:
    for name in ("slice", "frame", "axis-0" if "axis-2" in table.names else "frame"):
        if len(set(table.cells(name))) > 1:
            raise InputError(
                f"its points lie on several frames (column {name!r}), and frames are shifted "
                "against each other. Keep the points of the first frame only."
            )


def _in_pixels(table: PointTable, series: Series) -> np.ndarray:
    positions = table.positions()
    units = (table.y.unit, table.x.unit)
    if units == ("", "") and table.names[:4] != _OUR_HEADER:
        _check_could_be_pixels(positions, series)
    elif "" in units and any(map(nanometres, units)):
        raise InputError("only one of the x and y columns names a unit. Name it for both.")
    for axis, unit in enumerate(units):
        if size := nanometres(unit):
            if series.pixel_size_nm is None:
                raise InputError(
                    f"its positions are in {unit}, but the pixel size of {series.name} is unknown. "
                    "Give the pixel size, or the positions in pixels."
                )
            positions[:, axis] *= size / series.pixel_size_nm[axis]
    return positions


def _check_could_be_pixels(positions: np.ndarray, series: Series) -> None:
    """ImageJ and others write calibrated positions under a bare X and Y."""
    shape = np.array(series.shape[1:])
    reach = np.abs(positions).max(0)
    suspect = bool(np.all(reach < shape / 8))
    if series.pixel_size_nm is not None and len(positions) > 1:
        for unit in (1.0, 0.1):  # would they fill the frame as nanometres or as ångströms?
            extent = shape * series.pixel_size_nm / unit
            fills = np.all(reach < 1.02 * extent) and np.any(reach > 0.8 * extent)
            suspect |= bool(fills and np.all(extent < _CORNER * shape))
    if suspect or (len(positions) >= _ENOUGH_POINTS and np.all(reach < _CORNER * shape)):
        on_columns = _are_on_columns(positions, series)
        suspect = suspect if on_columns is None else not on_columns
    if suspect:
        raise InputError(
            f"read as pixels, its positions only reach y = {reach[0]:.4g}, x = {reach[1]:.4g} in "
            f"a {shape[0]}×{shape[1]} px frame, so they may be lengths. Name the unit in the "
            "header: x_px and y_px, x_nm and y_nm, or x_Å and y_Å."
        )


def _are_on_columns(positions: np.ndarray, series: Series) -> bool | None:
    """Whether the points are mostly peaks, or mostly dips, of the first frame; None if unclear."""
    distinct = np.unique(positions, axis=0)
    if len(distinct) < _ENOUGH_POINTS:
        return None
    frame = series.frame(0)
    known = np.isfinite(frame)
    if not known.any() or not np.ptp(frame[known]):
        return None
    spacing = np.median(KDTree(distinct).query(distinct, 4)[0][:, -1])  # past a dumbbell's partner
    image = ndimage.gaussian_filter(np.where(known, frame, frame[known].mean()), spacing / 8)
    turns = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    ring = 0.4 * spacing * np.column_stack([np.sin(turns), np.cos(turns)])
    at, *around = (
        ndimage.map_coordinates(image, (distinct + offset).T, order=1, mode="nearest")
        for offset in ((0, 0), *ring)
    )
    contrast = at - np.mean(around, axis=0)
    # At random places the contrast averages to nothing, give or take its standard error.
    return bool(abs(contrast.mean()) > contrast.std() * max(0.5, 3 / np.sqrt(len(contrast))))


def _check_inside(positions: np.ndarray, table: PointTable, series: Series) -> None:
    shape = np.array(series.shape[1:])

    def outside(points: np.ndarray) -> np.ndarray:
        return np.any(np.abs(points - shape / 2) > shape / 2 + np.maximum(shape / 20, 8), axis=1)

    if outside(positions).any():
        row = int(outside(positions).argmax())
        hint = "Are x and y swapped?"
        if outside(positions[:, ::-1]).any():
            hint = "Is the list for another image, or in another unit?"
        raise InputError(
            f"line {list(table.rows)[row]} is at y = {positions[row, 0]:.5g}, "
            f"x = {positions[row, 1]:.5g} px, outside the {shape[0]}×{shape[1]} px frame. {hint}"
        )
