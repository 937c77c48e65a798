"""The unstrained cell of each grain, and the calibration that known lattice constants give."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from steadystem.errors import InputError
from steadystem.measurement.bonds import LinearMap
from steadystem.measurement.choices import MeasureChoices, inside
from steadystem.measurement.grains import Lattice
from steadystem.model.result import Result

_SAME_SHAPE = 0.06  # |β/α|: two cells are one crystal's if their shapes differ by under 12 %
_SAME_SIZE = 0.15  # and their sizes by under this
# The cells, in multiples of a and b, that constants may describe: primitive or centred.
_MULTIPLES = np.array(list(product(range(-2, 3), repeat=4))).reshape(-1, 2, 2)
_AREAS = np.abs(np.linalg.det(_MULTIPLES)).round()
_MULTIPLES, _AREAS = _MULTIPLES[np.isin(_AREAS, (1, 2))], _AREAS[np.isin(_AREAS, (1, 2))]


@dataclass(frozen=True, eq=False)
class Reference:
    """What strain is measured against.

    Attributes
    ----------
    to_length : from pixels to ``unit``, for the fit and each draw
    unit : "pm", or "px" without a calibration
    cells : (G, 2, 1 + S) each grain's unstrained a and b, in ``unit``
    calibrated : whether lattice constants gave ``to_length``
    notes : reasons for caution, in words
    """

    to_length: LinearMap
    unit: str
    cells: np.ndarray
    calibrated: bool = False
    notes: tuple[str, ...] = ()

    @property
    def pixel_size_nm(self) -> tuple[float, float] | None:
        """A pixel's height and width."""
        if self.unit == "px":
            return None
        down, right = (abs(self.to_length(np.array(step))[0]) / 1000 for step in (1j, 1))
        return float(down), float(right)

    @property
    def shear(self) -> float:
        """The degrees by which the calibration widens the angle between the x and y axes."""
        down, right = (self.to_length(np.array(step))[0] for step in (1j, 1))
        return float(np.degrees(np.angle(down / right))) - 90


def reference_of(
    result: Result, lattice: Lattice, local: np.ndarray, choices: MeasureChoices
) -> Reference:
    """The reference for (2, N, 1 + S) ``local`` cells in pixels."""
    size = result.pixel_size_nm
    down, right = 1000 * np.array(size) if size else (1.0, 1.0)
    ones = np.ones(local.shape[-1], np.complex64)
    scale = LinearMap(ones * float(right + down) / 2, ones * float(right - down) / 2)
    unit, defined = "pm" if size else "px", np.isfinite(local[0, :, 0])

    def mean_cell(grain: int, chosen: np.ndarray) -> np.ndarray:
        rows = chosen & (lattice.grain == grain)
        total = local[:, rows].sum(axis=1, dtype=complex)
        return (total / rows.sum() if rows.any() else total * np.nan).astype(np.complex64)

    means = np.array([mean_cell(grain, defined) for grain in range(len(lattice.cells))])
    means = means.reshape(-1, 2, len(ones))
    if choices.reference is None and choices.constants is None:
        return Reference(scale, unit, scale(means))
    chosen = defined & inside(choices.reference, result.atoms.positions)
    if not chosen.any():
        raise InputError(
            "The reference region holds no column of sublattice 0 that has neighbours on a "
            "lattice. Draw it over a few unit cells of the crystal, or correct the lattice."
        )
    main = int(np.bincount(lattice.grain[chosen]).argmax())
    measured, notes = mean_cell(main, chosen), []
    target = scale(measured)
    calibrated = choices.constants is not None and (choices.reference is not None or not size)
    if choices.constants is not None:
        target = _known_cell(target, choices.constants, unit, any_size=calibrated)
    if calibrated:
        scale = _calibration(measured, target, result.estimate.motion.fast_axis)
        target, unit = scale(measured), "pm"
        change = np.abs(scale.alpha[0]) / np.sqrt(down * right) - 1
        if size and abs(change) > _SAME_SIZE:
            notes.append(
                f"The lattice constants change the pixel size by {change:+.0%}. Check that they "
                "are in nm, and are those of the cell that was found."
            )
    cells = scale(means)
    for grain, own in enumerate(cells):
        shared = target if grain == main else _matched(own, [target], any_size=False)
        if shared is None:
            notes.append(f"Grain {grain} is unlike the reference, so it is its own reference.")
        else:
            cells[grain] = shared
    return Reference(scale, unit, cells, calibrated, tuple(notes))


def _known_cell(
    measured: np.ndarray, constants: tuple[float, ...], unit: str, any_size: bool
) -> np.ndarray:
    """The ``measured`` cell as the constants say that it should be, in pm."""
    a, b = 1000 * constants[0], 1000 * constants[:2][-1]
    angles = constants[2:] or (90, 60)
    targets = [np.array([[a], [b * np.exp(1j * np.radians(angle))]]) for angle in angles]
    known = _matched(measured, targets, any_size)
    if known is None:
        first, second = measured[:, 0]
        raise InputError(
            f"The lattice constants do not fit the cell that was found: {abs(first):.4g} by "
            f"{abs(second):.4g} {unit} at {abs(np.degrees(np.angle(second / first))):.1f}°. Give "
            "a, b and their angle as seen in this projection, in nm. If the pixel size is wrong, "
            "also choose a reference region, which calibrates it."
        )
    return known


def _matched(cell: np.ndarray, targets: list[np.ndarray], any_size: bool) -> np.ndarray | None:
    """A (2, 1 + S) cell made congruent with one of the targets, but not turned; None if unlike.

    A target may be mirrored, or describe the same lattice by other vectors. Of those that fit,
    the right size comes first, then the smaller cell, then the least turn.
    """
    options = []
    for target in (*targets, *map(np.conj, targets)):
        change = LinearMap.taking((_MULTIPLES @ cell[:, 0]).T, target[:, 0])
        size = np.abs(change.alpha)
        wrong_size = np.abs(size - 1) > _SAME_SIZE
        fits = (np.abs(change.beta) < _SAME_SHAPE * size) & (any_size | ~wrong_size)
        for m in np.flatnonzero(fits):
            rank = (wrong_size[m], _AREAS[m], abs(np.angle(change.alpha[m])))
            options.append((rank, _MULTIPLES[m], target))
    if not options:
        return None
    _, multiples, target = min(options, key=lambda option: option[0])
    change = LinearMap.taking(multiples @ cell, target)
    return (change(cell) * np.abs(change.alpha) / change.alpha).astype(np.complex64)


def _calibration(measured: np.ndarray, known: np.ndarray, fast_axis: int) -> LinearMap:
    """The map from one cell to the other that leaves the direction of the scan lines alone."""
    change = LinearMap.taking(measured, known)
    line = change.alpha + (change.beta if fast_axis == 1 else -change.beta)
    turn = np.abs(line) / line
    return LinearMap(turn * change.alpha, turn * change.beta)
