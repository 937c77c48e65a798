"""What a scan in one direction leaves in the positions, as an unstrained region shows it.

A scanner's error is nearly a function of x alone (the flyback, the same in every line) plus one of
y alone (drift), and no fit can tell either from the specimen. But the reference is unstrained, so
both are fitted to the steps between its columns, as piecewise linear functions.

The draws of the positions' errors then get what they do not already explain. Where the reference
spans a function, that is the function itself, times a random number. Elsewhere it is a random
function of the same size and smoothness. Straightening subtracts the fitted functions instead.

A uniform stretch shows only as unlike cells in turned grains, and is added where they show it.

In one frame the columns also scatter singly, by more than noise explains, and nothing tells that
from the specimen's disorder. It is added too. In a series the fit has compared the frames for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from steadystem.measurement.geometry import Geometry, LinearMap
from steadystem.measurement.grains import NONE
from steadystem.measurement.reference import shear_between

FEWEST_STEPS = 12  # between a reference's columns, for it to show anything
_MOST_PIECES = 120  # of each function
_LARGE_SLOPE = 0.05  # the prior of a slope and of its change. It only fills the gaps between rows.
_OUTLYING = 4.0  # standard deviations, beyond which a step is a defect's or a wrong column's
_BEYOND_CHANCE = 90  # the percentile of the draws that a function must exceed to count
_SPANS = (1, 3)  # pieces, over which it is judged
# The priors of the stretch that steady drift leaves, and of a grain's true shear against another.
_USUAL_STRETCH, _USUAL_SHEAR = 0.01, 0.003
# One jump in strain is taken for an interface if it is this large, explains this share of the
# function, and has this share of the image on either side.
_INTERFACE, _EXPLAINED, _EITHER_SIDE = 0.008, 0.75, 0.2


@dataclass(frozen=True, eq=False)
class Unevenness:
    """The scan's part in the positions and their errors.

    Attributes
    ----------
    noise, total : the columns with their errors from noise alone, and with the scan's too
    size : (2,) the rms strain that the functions of y and of x make, beyond noise
    spans : (2, 2) the first and last y, and x, that the reference covers
    interface : whether no reference was chosen, and the strain jumps as at an interface
    stretch : by how much one direction is longer than another, as turned grains show it
    """

    noise: Geometry
    total: Geometry
    size: np.ndarray
    spans: np.ndarray
    interface: bool
    stretch: float


def unevenness_of(
    geometry: Geometry,
    region: np.ndarray,
    to_length: LinearMap,
    *,
    chosen: bool,
    one_frame: bool,
    fast_axis: int,
    straighten: bool,
) -> Unevenness | None:
    """What the (N,) columns of a ``region`` show; None if they are too few.

    ``chosen`` says that the user chose the region, and so vouches that it is unstrained.
    """
    steps = _Steps.among(geometry, region, sublattice=0, reach=1)
    if len(steps.starts) < FEWEST_STEPS:
        return None
    rng, model = np.random.default_rng(4), _Model(geometry, steps)
    slopes = model.slopes(_parts(geometry.points[:, None]))[..., 0]
    noise, count = _parts(geometry.errors[:, 1:]), geometry.errors.shape[1] - 1
    noise_slopes = model.slopes(noise)
    left = _parts(geometry.points[:, None]) - model.moves(slopes[..., None])
    singly = _single_scatter(geometry, region, left, noise - model.moves(noise_slopes))
    singly = singly[..., None] * rng.standard_normal(noise.shape, np.float32)
    singly_slopes = model.slopes(singly)
    by_chance = noise_slopes + singly_slopes

    drawn, size, interface = np.zeros_like(noise_slopes), np.zeros((2, 2)), False
    for axis, (pieces, spanned) in enumerate(zip(model.pieces, model.spanned, strict=True)):
        for part in range(2):
            own, chance = slopes[spanned, part], by_chance[spanned, part]
            # A piece at the reference's edge holds few steps, and says little of the scan.
            variances = np.mean(chance**2, axis=1) if count else np.zeros(len(own))
            weights = 1 / np.maximum(variances, max(np.median(variances), 1e-18))
            weights /= weights.sum()
            jump = None if chosen else _interface(own)
            if jump is not None and jump.var() > 2 * weights @ variances:
                # In one frame, a drift that changes its rate looks just the same.
                own, interface = own if one_frame else own - jump, True
            share, power = np.max([_beyond_chance(own, chance, weights, n) for n in _SPANS], axis=0)
            size[axis, part] = np.sqrt(power)
            like = _random_like(own * np.sqrt(weights), pieces.sum(), count, rng)
            drawn[pieces, part] = size[axis, part] * like
            drawn[pieces, part] -= weights @ drawn[spanned, part]
            # The flyback stretches only the start of a line, so the usual slope is the true one.
            slopes[spanned, part] = own = own - np.median(own) * (axis == fast_axis)
            known = np.sqrt(share) * np.outer(own, _signs(count, rng))
            drawn[spanned, part] = 0 if straighten else known

    points = geometry.points
    if straighten:
        moves = _vectors(model.moves(slopes[..., None]))[:, 0]
        points = points - (moves - np.median(moves.real) - 1j * np.median(moves.imag))
        noise = noise - model.moves(noise_slopes)
        drawn -= singly_slopes
    total = noise + model.moves(drawn)
    if one_frame:
        total += singly
    stretch = _stretch_between_grains(geometry, to_length)
    total += _parts(np.outer(stretch * (points - points.mean()).conj(), _signs(count, rng)))
    return Unevenness(
        geometry.moved(points, _vectors(noise)),
        geometry.moved(points, _vectors(total)),
        np.hypot(*size.T),
        model.spans,
        interface,
        2 * abs(stretch),
    )


@dataclass(frozen=True, eq=False)
class _Steps:
    """The two ends of steps along a and b, and a number for each kind that should be equal."""

    starts: np.ndarray
    ends: np.ndarray
    kinds: np.ndarray

    @classmethod
    def among(cls, geometry: Geometry, region: np.ndarray, sublattice: int, reach: int) -> _Steps:
        def each_kind() -> Iterator[np.ndarray]:
            yield np.empty((3, 0), int)
            for grain in range(len(geometry.lattice.cells)):
                rows = geometry.lattice.members(grain, sublattice)
                rows = rows[region[rows]]
                for axis, ends in enumerate(
                    geometry.neighbours(grain, rows, reach * np.eye(2), sublattice).T
                ):
                    whole = (ends != NONE) & region[ends]
                    yield np.array([rows, ends, np.full(len(rows), 2 * grain + axis)])[:, whole]

        return cls(*np.hstack(list(each_kind())))

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """(n, ...) the change of (N, ...) values over each step, less the mean of its kind."""
        changes = values[self.ends] - values[self.starts]
        for kind in np.split(changes, np.flatnonzero(np.diff(self.kinds)) + 1):
            kind -= kind.mean(axis=0)
        return changes


class _Model:
    """A displacement that is a function of y plus one of x, given by the slopes of K pieces."""

    def __init__(self, geometry: Geometry, steps: _Steps) -> None:
        positions, self._steps = geometry.positions, steps
        covered = positions[np.append(steps.starts, steps.ends)]
        self.spans = np.column_stack([covered.min(axis=0), covered.max(axis=0)])
        # A piece is a cell long and ends on a plane of columns. Shorter ones could make a function
        # with the lattice's own period, which would pull each column onto its site, noise and all.
        main = np.bincount(steps.kinds // 2).argmax()
        periods = np.abs(geometry.lattice.cells[main].vectors).max(axis=0)
        ramps, axes, spanned = [], [], []
        for axis, (along, (first, last)) in enumerate(zip(positions.T, self.spans, strict=True)):
            length = max(periods[axis], np.ptp(along) / _MOST_PIECES)
            plane = np.angle(np.exp(2j * np.pi * covered[:, axis] / length).sum()) / (2 * np.pi)
            knots = length * (
                plane + np.arange(along.min() // length - 1, along.max() / length + 1)
            )
            knots = knots[(knots + length > along.min()) & (knots < along.max())]
            ramps.append(np.clip(along[:, None] - knots, 0, length))
            axes.append(np.full(len(knots), axis))
            spanned.append((knots + 0.9 * length > first) & (knots + 0.1 * length < last))
        self._ramps = np.hstack(ramps).astype(np.float32)
        self.pieces = np.concatenate(axes) == np.arange(2)[:, None]
        self.spanned = self.pieces & np.concatenate(spanned)

        known = self.spanned.any(axis=0)
        design = steps.deviations(self._ramps[:, known]).astype(float)
        changes = np.diff(np.eye(known.sum()), axis=0)[np.diff(self.pieces[0, known]) == 0]
        prior = (np.eye(known.sum()) + changes.T @ changes) / _LARGE_SLOPE**2
        # A uniform stretch is the reference's own cell, so each function's mean slope is held at 0.
        covers = np.abs(self._ramps[steps.ends] - self._ramps[steps.starts]).sum(axis=0)
        means = (self.pieces * covers)[:, known].astype(float)
        held = 100 * means.T @ means / len(design)
        seen = left = steps.deviations(positions)
        for _ in range(3):
            lengths = np.hypot(*left.T)
            scatter = max(np.median(lengths) / 1.18, 1e-3)  # the median of Rayleigh's distribution
            weighted = design.T / np.maximum(lengths / (_OUTLYING * scatter), 1) ** 2
            normal = weighted @ design + scatter**2 * prior + held
            left = seen - design @ np.linalg.solve(normal, weighted @ seen)
        self._solver = np.zeros((len(known), len(design)), np.float32)
        self._solver[known] = np.linalg.inv(normal) @ weighted

    def slopes(self, displacements: np.ndarray) -> np.ndarray:
        """(K, 2, S) the slopes that best explain (N, 2, S) displacements."""
        return np.tensordot(self._solver, self._steps.deviations(displacements), 1)

    def moves(self, slopes: np.ndarray) -> np.ndarray:
        """(N, 2, S) the displacements that these slopes make."""
        return np.tensordot(self._ramps, slopes, 1)


def _beyond_chance(
    slopes: np.ndarray, chance: np.ndarray, weights: np.ndarray, span: int
) -> tuple[float, float]:
    """The share of the slopes' mean square that (K, S) draws do not explain, and that part.

    The slopes are first averaged over ``span`` pieces, since jitter can hide a slow drift.
    """
    power, drawn = (weights @ uniform_filter1d(each, span, 0) ** 2 for each in (slopes, chance))
    if not drawn.size:
        return 1.0, power
    beyond = power > max(np.percentile(drawn, _BEYOND_CHANCE), drawn.mean())
    return (1 - drawn.mean() / power, power - drawn.mean()) if beyond else (0.0, 0.0)


def _stretch_between_grains(geometry: Geometry, to_length: LinearMap) -> complex:
    """The β of the map z → z + βz̄ that best explains why turned grains have unlike cells.

    Steady drift stretches and shears the whole image. In one grain that cannot be seen.
    """
    cells = [cell.vectors @ np.array([1j, 1]) for cell in geometry.lattice.cells]
    tried = np.array([0, _USUAL_STRETCH, 1j * _USUAL_STRETCH])
    cells = [to_length(cell[:, None] + tried * cell[:, None].conj()) for cell in cells]
    found = (shear_between(cell, cells[0]) for cell in cells[1:])
    shears = np.reshape([shear for shear in found if shear is not None], (-1, 3))
    shears = np.vstack([shears.real, shears.imag])
    design = shears[:, 1:] - shears[:, :1]
    normal = design.T @ design + _USUAL_SHEAR**2 * np.eye(2)
    return complex(np.linalg.solve(normal, design.T @ shears[:, 0]) @ tried[1:])


def _single_scatter(
    geometry: Geometry, region: np.ndarray, left: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """(N, 2) how far each site's columns scatter in y and x beyond their ``noise``.

    It is read over two cells, as strain is.
    """
    sublattices, scatter = geometry.lattice.sublattice, np.zeros((len(left), 2), np.float32)
    for sublattice in range(sublattices.max() + 1 if noise.size else 0):
        steps = _Steps.among(geometry, region, sublattice, reach=2)
        if len(steps.starts) >= FEWEST_STEPS:
            squares = steps.deviations(left)[..., 0] ** 2
            usual = (
                np.median(squares, axis=0) / 0.455
            )  # the median of χ² with one degree of freedom
            seen = np.minimum(squares, _OUTLYING**2 * usual).mean(axis=0)
            expected = np.median(np.mean(steps.deviations(noise[..., :64]) ** 2, axis=-1), axis=0)
            scatter[sublattices == sublattice] = np.sqrt(np.maximum(seen - expected, 0) / 2)
    return scatter


def _interface(slopes: np.ndarray) -> np.ndarray | None:
    """The two levels that the slopes keep to on either side of an interface, if they do."""
    count, least = len(slopes), max(round(_EITHER_SIDE * len(slopes)), 3)
    levels = [
        np.repeat([slopes[:cut].mean(), slopes[cut:].mean()], [cut, count - cut])
        for cut in range(least, count - least + 1)
    ]
    best = max(levels, key=np.var, default=np.zeros(count))
    return best if np.ptp(best) > _INTERFACE and best.var() > _EXPLAINED * slopes.var() else None


def _random_like(
    slopes: np.ndarray, length: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(length, count) random slopes of unit variance, whose neighbours correlate as these do."""
    kept = np.clip(slopes[1:] @ slopes[:-1] / (slopes @ slopes or 1), 0, 0.95)
    series = rng.standard_normal((length, count))
    for k in range(1, length):
        series[k] = kept * series[k - 1] + np.sqrt(1 - kept**2) * series[k]
    return series


def _signs(count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws for an error of known size and form, which may as well be the specimen's."""
    return rng.permutation(np.resize([1, -1], count))


def _parts(vectors: np.ndarray) -> np.ndarray:
    """(N, S) vectors x + iy as (N, 2, S) y and x."""
    return np.stack([vectors.imag, vectors.real], axis=1)


def _vectors(parts: np.ndarray) -> np.ndarray:
    return parts[:, 1] + 1j * parts[:, 0]
