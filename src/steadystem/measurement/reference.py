"""The unstrained cell of each grain, and the calibration that known lattice constants give."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from steadystem.errors import InputError
from steadystem.measurement.choices import MeasureChoices, inside
from steadystem.measurement.geometry import Geometry, LinearMap
from steadystem.measurement.quantity import spread
from steadystem.model.result import Result

_SAME_SHAPE = 0.08  # |β/α|: two cells are one crystal's if their shapes differ by under 16 %
_SAME_SIZE = 0.15  # and their sizes by under this
_AS_GOOD = 0.01  # |β/α| by which drift and noise can make the right match look worse than another
_STEPS = np.array(list(product(range(-3, 4), repeat=4))).reshape(-1, 2, 2)
_SIZES = np.abs(np.linalg.det(_STEPS)).round().astype(int)
_CENTRED = _STEPS[np.isin(_SIZES, (1, 2)) & (np.abs(_STEPS).max(axis=(1, 2)) < 3)]


@dataclass(frozen=True, eq=False)
class Reference:
    """What strain is measured against.

    Attributes
    ----------
    to_length : from pixels to ``unit``, for the fit and each draw
    unit : "pm", or "px" without a calibration
    cells : (G, 2, 1 + S) each grain's unstrained a and b, in ``unit``
    turns : (G, 1 + S) the radians by which those are turned against the reference's, clockwise
    region : (N,) which columns are in the reference
    calibrated : whether lattice constants gave ``to_length``
    unlike : the grains of another crystal, each of which is its own reference
    """

    to_length: LinearMap
    unit: str
    cells: np.ndarray
    turns: np.ndarray
    region: np.ndarray
    calibrated: bool = False
    unlike: tuple[int, ...] = ()

    def in_each_unit(self, pixels: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
        """The end of a measure's name, its unit and these vectors: in px, and in pm if known."""
        yield "", "px", pixels
        if self.unit == "pm":
            yield "_pm", "pm", self.to_length(pixels)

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


def pixel_map(pixel_size_nm: tuple[float, float] | None, samples: int = 1) -> LinearMap:
    """From pixels to pm, or to pixels without a size, for so many samples."""
    down, right = 1000 * np.array(pixel_size_nm) if pixel_size_nm else (1.0, 1.0)
    ones = np.ones(samples, np.complex64)
    return LinearMap(ones * float(right + down) / 2, ones * float(right - down) / 2)


def reference_of(result: Result, geometry: Geometry, choices: MeasureChoices) -> Reference:
    """The reference: the mean cell of the grain that has most of the region, or the known one."""
    size, lattice, local = result.pixel_size_nm, geometry.lattice, geometry.local_cells
    ones = np.ones(local.shape[-1], np.complex64)
    scale = pixel_map(size, len(ones))
    unit, defined = "pm" if size else "px", np.isfinite(local[0, :, 0])

    def mean_cell(grain: int, chosen: np.ndarray) -> np.ndarray:
        cells = local[:, chosen & (lattice.grain == grain)]
        if not cells.size:
            return np.full((2, len(ones)), np.nan, np.complex64)
        mean = cells.mean(axis=1, dtype=complex)
        # The mean of cells that are turned against each other is smaller than they are.
        sizes = np.abs(LinearMap.taking(mean[:, 0], cells[..., 0]).alpha)
        return (mean * sizes.mean()).astype(np.complex64)

    means = np.array([mean_cell(grain, defined) for grain in range(len(lattice.cells))])
    means, region = means.reshape(-1, 2, len(ones)), inside(choices.reference, geometry.positions)
    turns, chosen = np.zeros((len(means), len(ones)), np.float32), defined & region
    if not chosen.any() and choices.reference is None and choices.constants is None:
        return Reference(scale, unit, scale(means), turns, region)
    if not chosen.any():
        raise InputError(
            "The reference region holds no column of site 0 that has neighbours on a "
            "lattice. Draw it over a few unit cells of the crystal, or correct the lattice."
        )
    main = int(np.bincount(lattice.grain[chosen]).argmax())
    measured, unlike = mean_cell(main, chosen), []
    target = scale(measured)
    calibrated = choices.constants is not None and (choices.reference is not None or not size)
    if choices.constants is not None:
        sites = len(lattice.cells[main].sites)
        target = _known_cell(target, sites, choices.constants, unit, any_size=calibrated)
    if calibrated:
        scale = _calibration(measured, target, result.estimate.motion.fast_axis)
        target, unit = scale(measured), "pm"
    cells = scale(means)
    for grain, own in enumerate(cells):
        if grain == main:
            cells[grain] = target
        elif match := _matched(own, [target], _CENTRED):
            cells[grain], turns[grain] = match
        else:
            unlike.append(grain)
    return Reference(scale, unit, cells, turns, region, calibrated, tuple(unlike))


def misorientations(reference: Reference) -> dict[tuple[int, int], tuple[float, float]]:
    """The least turn that takes one grain's lattice onto another's, and its error, in degrees."""
    found = {}
    for (one, first), (other, second) in combinations(enumerate(reference.cells), 2):
        if match := _matched(second, [first], _CENTRED):
            turn = np.degrees(match[1])
            found[one, other] = float(turn[0]), float(spread(turn[1:]))
    return found


def shear_between(cell: np.ndarray, other: np.ndarray) -> np.ndarray | None:
    """The β by which a (2, n) cell differs from a turned ``other``; None for another crystal."""
    match = _matched(cell, [other], _CENTRED)
    return None if match is None else LinearMap.taking(match[0], cell).beta


def _known_cell(
    measured: np.ndarray, sites: int, constants: tuple[float, ...], unit: str, any_size: bool
) -> np.ndarray:
    """The ``measured`` cell as the constants say that it should be, in pm."""
    a, b = 1000 * constants[0], 1000 * constants[:2][-1]
    angles = constants[2:] or (90, 60)
    targets = [np.array([[a], [b * np.exp(1j * np.radians(angle))]]) for angle in angles]
    # They may describe a centred cell, or the subcell of an ordered crystal, such as a pseudocubic.
    parts = np.linalg.inv(_STEPS[np.isin(_SIZES, [n for n in range(2, sites) if sites % n == 0])])
    known = _matched(measured, targets, np.vstack([_CENTRED, parts]), any_size, as_good=np.inf)
    if known is None:
        first, second = measured[:, 0]
        raise InputError(
            f"The lattice constants do not fit the cell that was found: {abs(first):.4g} by "
            f"{abs(second):.4g} {unit} at {abs(np.degrees(np.angle(second / first))):.1f}°. Give "
            "a, b and their angle as seen in this projection, in nm. If the pixel size is wrong, "
            "also choose a reference region, which calibrates it."
        )
    return known[0]


def _matched(
    cell: np.ndarray,
    targets: list[np.ndarray],
    multiples: np.ndarray,
    any_size: bool = False,
    as_good: float = _AS_GOOD,
) -> tuple[np.ndarray, np.ndarray] | None:
    """A (2, 1 + S) cell made congruent with one of the targets but not turned, and its turn.

    A target may be mirrored, or be one of (C, 2, 2) ``multiples`` of the cell. Of those that fit
    ``as_good`` as the best, the right size comes first, then the simplest cell and the least turn.
    """
    options = []
    for mirrored, target in product((False, True), targets):
        if mirrored:  # about its vector a
            target = target.conj() * np.exp(2j * np.angle(target[0]))
        with np.errstate(invalid="ignore"):  # a grain may have no whole cell
            change = LinearMap.taking((multiples @ cell[:, 0]).T, target[:, 0])
        size = np.abs(change.alpha)
        wrong_size, misfit = np.abs(size - 1) > _SAME_SIZE, np.abs(change.beta) / size
        for m in np.flatnonzero((misfit < _SAME_SHAPE) & (any_size | ~wrong_size)):
            area = round(np.log(abs(np.linalg.det(multiples[m]))), 3)
            rank = (
                wrong_size[m],
                abs(area),
                area,
                mirrored and as_good < 1,
                abs(np.angle(change.alpha[m])),
            )
            options.append((misfit[m], rank, multiples[m], target))
    if not options:
        return None
    good = 1.5 * min(option[0] for option in options) + as_good
    *_, steps, target = min((o for o in options if o[0] <= good), key=lambda option: option[1])
    change = LinearMap.taking(steps @ cell, target)
    unturned = change(cell) * np.abs(change.alpha) / change.alpha
    return unturned.astype(np.complex64), -np.angle(change.alpha)


def _calibration(measured: np.ndarray, known: np.ndarray, fast_axis: int) -> LinearMap:
    """The map from one cell to the other that leaves the direction of the scan lines alone."""
    change = LinearMap.taking(measured, known)
    line = change.alpha + (change.beta if fast_axis == 1 else -change.beta)
    turn = np.abs(line) / line
    return LinearMap(turn * change.alpha, turn * change.beta)
