"""Checks of what the fitted columns leave of the corrected image."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from steadystem.checks.wording import place_of
from steadystem.density.shape import GROUPS
from steadystem.detect import missed_atoms
from steadystem.model.finding import CHECK, DO_NOT_USE, NOTE, Finding
from steadystem.model.result import Result
from steadystem.model.scan import pixel_grid
from steadystem.numerics.filters import blurred, highest, local_mean
from steadystem.samples.columns.fitting import Picture, widened

_TALL = 0.5  # of the faint columns' height
_SOME, _MANY = 0.02, 0.2  # missed columns for each one found
_STRUCTURE = 0.07  # of a column's height: the most that the model may miss without a word
_FRAME_MISFIT = 2.5  # mean squared residual
_REACH, _MOST_COLUMNS = 9, 1000  # widths around each column that are looked at, for this many
_OWN = 2.5  # widths within which what is left belongs to the column itself
_AROUND = np.array([(0, 2), (2, 0), (2, 2), (2, -2)])  # widths
_SIGNIFICANT = 5.0  # standard errors
# What repeats must reach these shares of the tall and of the faint columns' height. Less is the
# usual misfit of a real probe.
_OF_TALL, _OF_FAINT = 0.04, 0.15
_LOPSIDED = 0.05  # the size of those terms of the shape; 2 rad of coma give at least this
_VERY_LOPSIDED = 0.15  # real frames have up to 0.11, apart from one whose columns are 2 px off
_ABERRATIONS = (
    "The columns are lopsided, so offsets between them are biased, and side lobes may have been "
    "taken for columns. Correct the probe's aberrations and the specimen's tilt."
)


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The background and the residual around each of some columns, positive like an atom.

    Attributes
    ----------
    rows : (N,) which of the result's atoms
    offsets : (n, n, 2) in widths, one apart
    values : (N, n, n) NaN where nothing was seen
    """

    rows: np.ndarray
    offsets: np.ndarray
    values: np.ndarray


def surroundings(result: Result) -> Surroundings:
    seen, width = np.isfinite(result.corrected), result.atom_width
    picture = Picture.of(result.corrected, 1.0 * seen, (0, 0), width / 1.5)
    density, grid = widened(result.estimate.density, picture.blur), picture.grid
    rest = density.sign * picture.without_columns(density)
    rest -= local_mean(rest, picture.weights, 2 * width / grid.spacing)
    rest[picture.weights == 0] = np.nan
    rows = np.random.default_rng(0).permutation(len(result.atoms))[:_MOST_COLUMNS]
    offsets = pixel_grid((2 * _REACH + 1,) * 2) - _REACH
    points = result.atoms.positions[rows, None, None] + width * offsets
    cells = np.moveaxis(grid.cells(points), -1, 0)
    return Surroundings(rows, offsets, map_coordinates(rest, cells, order=1, cval=np.nan))


def missed(result: Result) -> Finding | None:
    """A few missed columns change no number of the others, and are only noted."""
    found, atoms = missed_atoms(result), result.atoms
    if not len(found):
        return None
    share, (y, x) = found.probabilities.sum() / len(atoms), found.positions[0]
    tall = found.heights.max() > _TALL * np.percentile(atoms.heights, 25)
    which = "a column" if len(found) == 1 else f"{len(found)} columns, the clearest"
    text = (
        f"The residual shows what may be missed: {which} at y = {y:.0f}, x = {x:.0f}. Before you "
        "count columns or vacancies, use Suggest missed columns and refine again."
    )
    level = CHECK if share > _SOME else NOTE
    if share > _MANY and tall and not result.estimate.left_out:
        level = DO_NOT_USE
    return Finding(text, level, place_of(found.positions[0]), remedy="suggest")


def lopsided(result: Result) -> Finding | None:
    """A strongly lopsided shape moves the columns, even where the model draws it well."""
    return Finding(_ABERRATIONS) if _lopsidedness(result) > _VERY_LOPSIDED else None


def _lopsidedness(result: Result) -> float:
    return float(np.linalg.norm(result.estimate.density.weights[-GROUPS["lopsidedness"][0] :]))


def missed_kind(result: Result, around: Surroundings) -> Finding | None:
    """Columns too faint to be found one by one add up, at their common offset from the others."""
    (faint, tall), best, place = np.percentile(result.atoms.heights, (15, 75)), 0.0, None
    for kind in np.unique(result.atoms.kinds):
        own = result.atoms.kinds[around.rows] == kind
        values = np.ma.masked_invalid(around.values[own])
        mean, counts = values.mean(0).filled(0), values.count(0)
        error = values.std(0).filled(0) / np.sqrt(np.maximum(counts, 1))
        peaks = (mean.astype(np.float32) == highest(mean, 1)) & (mean > _SIGNIFICANT * error)
        peaks &= (np.linalg.norm(around.offsets, axis=-1) > _OWN) & (counts > own.sum() / 2)
        if own.sum() > 2 * _SIGNIFICANT and (heights := _above_ridges(mean) * peaks).max() > best:
            best, offset = heights.max(), around.offsets.reshape(-1, 2)[heights.argmax()]
            places = result.atoms.positions[around.rows[own]]
            middle = np.abs(places - places.mean(0)).sum(1).argmin()
            place = place_of(places[middle] + result.atom_width * offset)
    if not best > max(_OF_TALL * tall, _OF_FAINT * faint):
        return None
    text = f"The residual repeats with the lattice, at {best / tall:.0%} of a column's height. "
    if _lopsidedness(result) > _LOPSIDED:
        text += _ABERRATIONS
    else:
        text += (
            "A kind of column may be too faint, or too close to others, to have been found. If "
            "your structure has one at the place shown, use Seek a site in all cells."
        )
    # A smoothed image has its noise measured on the residual, so its error bars hold a mild misfit.
    is_covered = result.estimate.noise.is_smoothed and best < _STRUCTURE * tall
    return Finding(text, NOTE if is_covered else CHECK, place)


def _above_ridges(image: np.ndarray) -> np.ndarray:
    """Each cell over the highest pair that lies opposite around it. An interface has no height."""
    padded = np.pad(image, 2, mode="edge")
    pairs = [np.roll(padded, step, (0, 1)) + np.roll(padded, -step, (0, 1)) for step in _AROUND]
    return image - np.max(pairs, 0)[2:-2, 2:-2] / 2


def structure(result: Result, frame_misfit: np.ndarray) -> Finding | None:
    """Compare the residual, smoothed over half a column, with what noise would leave of it."""
    estimate, seen = result.estimate, np.isfinite(result.mean_residual)
    radius, inflation = result.atom_width / 2, estimate.noise.correlation
    if not seen.any():
        return None
    smooth, area = (
        blurred(np.where(seen, result.mean_residual, 0), radius, 4),
        4 * math.pi * radius**2,
    )
    excess = max(np.mean(smooth[seen] ** 2) * area - inflation, 0)
    noise = np.nanmean(estimate.noise.sigma(result.corrected[seen][::7]))
    height = max(np.percentile(result.atoms.heights, 75), 1e-300)
    share = math.sqrt(excess / area / len(frame_misfit)) * noise / height
    place = place_of(np.unravel_index(np.abs(smooth).argmax(), smooth.shape))
    # One frame, or a smoothed one, has its noise measured on this very residual.
    has_known_noise = len(frame_misfit) > 1 and not estimate.noise.is_smoothed
    if excess > inflation / 2 and share > _STRUCTURE:
        text = (
            f"Structure is left in the residual, about {share:.0%} of a column's height, so "
            "heights and widths are off. Rings around columns call for a width per atom, and spots "
            "between them for more columns. If the gaps are marked, switch Dark atoms."
        )
    elif has_known_noise and np.median(frame_misfit) > _FRAME_MISFIT:
        text = (
            f"Single frames differ from the model by {math.sqrt(np.median(frame_misfit)):.1f} "
            "times their noise. The error bars allow for it, but not for bias. Look at the "
            "residual for a sample that changed, or a wrong scan order or fast axis."
        )
    else:
        return None
    return Finding(text, place=place)
