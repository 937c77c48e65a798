"""Fits of the sample to the frames' average, which come before any motion is fitted.

Here the background's structure is learnt, and found columns must prove themselves against it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from steadystem.detect.leftover import leftover
from steadystem.detect.order import in_order
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.resampling import LEAST_COUNT, accumulate, average, extent, within
from steadystem.model.result import Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.refine.start import as_known, width_groups
from steadystem.sample import background
from steadystem.sample.density import Density
from steadystem.sample.fitting import Picture, PictureFit, fitted, relearnt, widened, without
from steadystem.sample.parameters import Freedom, Parameters, held

# Standard deviations of its height that a column needs: anywhere, amid detail, and at the most.
_FADED, _AMID_DETAIL, _BEYOND_DOUBT = 2.0, 3.0, 9.0
_ABOVE_TEXTURE = 3.0  # median deviations of the background, for a peak of it to be a candidate
_AMONG, _FEW, _ABOVE_REJECTED = 15.0, 4, 2.0  # widths, peaks and a factor: see `_judged`
_APART = 2.2  # widths from a column, beyond which a candidate is another one
# For each round of learning the background, the share of the full significance that a column needs
# to stay. The first rounds still take the misfit of the start for texture.
_QUICKLY, _GRADUALLY, _KEEPING_ALL = (0.7, 1.0), (0.3, 0.6, 1.0, 1.0, 1.0), (0.0, 0.0, 0.0)

# The standard deviations of the log widths and of the shape about their start.
_Spreads = tuple[float, float]
_FREE, _HELD = (0.25, np.inf), (1e-4, 1e-4)


@dataclass(frozen=True, eq=False)
class Average:
    """The mean of all that the frames saw, on pixels of the sample from ``corner`` on.

    Attributes
    ----------
    image, counts : NaN and 0 where nothing was seen
    noise : an image of the noise alone, from two halves of the frames; None for one frame
    """

    corner: tuple[int, int]
    image: np.ndarray
    counts: np.ndarray
    noise: np.ndarray | None

    @classmethod
    def of(cls, frames: Frames, motion: Motion, workers: Workers) -> "Average":
        corner, shape = extent(motion, 0)
        # The order A B B A gives both halves each scan direction and the same mean time.
        half = (np.arange(len(frames)) + 1) // 2 % 2
        sums, counts = np.swapaxes(
            [
                accumulate(lambda k: frames.window(k, motion), some, motion, corner, shape, workers)
                for some in (frames.used[half == 0], frames.used[half == 1])
                if len(some)
            ],
            0,
            1,
        )
        image, total, noise = average(sums.sum(0), counts.sum(0)), counts.sum(0), None
        if len(sums) == 2:
            first, second = map(average, sums, counts)
            noise = (first - second) * np.sqrt(counts.prod(0)) / np.maximum(total, LEAST_COUNT)
        return cls(
            corner, image, np.where(np.isfinite(image), np.maximum(total, LEAST_COUNT), 0), noise
        )


def suits(density: Density, settings: Settings) -> bool:
    """Whether a density is of the form that the settings ask for."""
    constant, rich = density.background.size == 1, bool(density.weights)
    asked = settings.background == "constant", settings.has_rich_sample
    return density.order == 2 and (constant, rich) == asked


def refitted(estimate: Estimate, mean: Average, settings: Settings) -> Estimate:
    """The estimate with its columns fitted to the average, on the background that this shows."""
    fitter = _Fitter(estimate, mean, settings)
    fit = fitter.settled(fitter(fitter.start(estimate.density), _FREE), _FREE, _KEEPING_ALL)
    return replace(estimate, density=widened(fit.density, -fitter.picture.blur))


def outlined(estimate: Estimate, mean: Average, settings: Settings) -> Estimate:
    """A first sample, good enough to follow the lines by. Doubtful columns go to its background.

    False columns would spoil the shape, so that is free only without them.
    """
    fitter = _Fitter(estimate, mean, settings)
    density = fitter.start(estimate.density)
    if not background.is_smooth(density):
        fit = fitter.settled(fitter(density, _HELD), _HELD, _QUICKLY)
        density = relearnt(fit, fitter.picture)
    fit = fitter(density, _FREE)
    return fitter.in_estimate(fit, estimate)


def confirmed(estimate: Estimate, found: Density, mean: Average, settings: Settings) -> Estimate:
    """The sample with those columns that stand out from its background.

    The candidates are the ones ``found`` by a search, and the peaks that a fit of them leaves.
    """
    fitter, known = _Fitter(estimate, mean, settings), estimate.density
    found = as_known(found, known)
    # Where the background has detail, the search is no judge, so its finds join later.
    doubtful = background.has_detail(known, found.positions)
    known = known.only(background.has_detail(known, known.positions))
    start = known.joined(found.only(~doubtful).apart_from(known, _APART * found.width))
    fit = fitter(fitter.start(start if len(start.heights) else found), _FREE)
    gap, picture = _APART * fit.density.width, fitter.picture
    more = leftover(fit.density, picture, fit.residual, _ABOVE_TEXTURE)
    others = widened(found.only(doubtful), picture.blur).apart_from(fit.density.joined(more), gap)
    if len((more := more.joined(others)).heights):
        fit = fitter(fit.density.joined(more), _HELD)
    return fitter.in_estimate(fitter.settled(fit, _HELD, _GRADUALLY), estimate)


class _Fitter:
    """Fits densities to an average. From `start` on, they are as blurred as it is."""

    def __init__(self, estimate: Estimate, mean: Average, settings: Settings) -> None:
        self._mean, self._settings, self._view = mean, settings, estimate.view
        self.picture, self._learnt = _picture(estimate, mean), estimate.spreads
        # One frame shows its noise only in a residual: the start's, and then the first fit's.
        self._unweighed = self.picture if mean.noise is None else None

    def __call__(self, density: Density, spreads: _Spreads) -> PictureFit:
        groups = width_groups(density, within(self._view, density.positions), self._settings)
        anchors, plain = held(density, self._is_outer(density)), not self._settings.has_rich_sample
        freedom = Freedom(groups, anchors, *spreads, plain)
        fit = fitted(Parameters(density, freedom, self._learnt), self.picture)
        if self._unweighed is not None:
            self.picture, self._unweighed = self._unweighed.weighed_by(fit.residual), None
        return fit

    def start(self, density: Density) -> Density:
        """The density as blurred as the picture, with a background that is ready to be fitted."""
        picture, rich = self.picture, self._settings.has_rich_sample
        density = widened(density, picture.blur)
        residual = (picture.values - density.at(picture.grid.points())) * (picture.weights > 0)
        if self._unweighed is not None:
            self.picture = picture = picture.weighed_by(residual)
        if self._settings.background == "constant":
            return background.constant(density)
        if density.stiffness is not None and rich:
            return density
        return background.learnt(density, picture.grid, residual, picture.weights, smooth=not rich)

    def settled(self, fit: PictureFit, spreads: _Spreads, bars: tuple[float, ...]) -> PictureFit:
        """Learn the background and fit again in turn, dropping the columns that fall to it."""
        learns = self._settings.has_rich_sample and self._settings.background != "constant"
        rejected = np.zeros((0, 3))
        for bar in bars if learns else ():
            density = relearnt(fit, self.picture)
            stale = not (background.is_smooth(density) and background.is_smooth(fit.density))
            if stale or len(fit.density.heights) < fit.information.parameters.count:
                fit = self(density, spreads)
            else:
                bar = bars[-1]
            real = np.ones(len(fit.density.heights), bool)
            if bar:
                real, rejected = _judged(fit, bar, rejected, ~self._is_outer(fit.density))
            if (real.all() and (not stale or bar == 1)) or not real.any():
                break
            fit = without(fit, ~real, self.picture)
        return fit

    def in_estimate(self, fit: PictureFit, estimate: Estimate) -> Estimate:
        density = widened(fit.density, -self.picture.blur)
        return replace(estimate, density=density, helper=~within(self._view, density.positions))

    def _is_outer(self, density: Density) -> np.ndarray:
        return ~within(self._mean.counts > 0, density.positions - self._mean.corner)


def _picture(estimate: Estimate, mean: Average) -> Picture:
    seen, width = mean.counts > 0, estimate.density.width
    picture = Picture.of(mean.image, mean.counts, mean.corner, width)
    picture = replace(picture, weights=picture.weights / estimate.noise.sigma(picture.values) ** 2)
    if mean.noise is None:
        return picture
    noise = Picture.of(np.nan_to_num(mean.noise), mean.counts * seen, mean.corner, width).values
    return picture.weighed_by(noise)


def _judged(
    fit: PictureFit, bar: float, rejected: np.ndarray, inner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which columns stay, and the (y, x, significance) of all that have been ``rejected``.

    Texture has the odd peak that is significant by itself, but never without many lesser ones. So
    a column that is no part of a crystal must be far clearer than a few such peaks around it.
    """
    density, width = fit.density, fit.density.width
    z, ordered = density.heights / fit.height_errors, in_order(density.positions, width)
    scored = np.column_stack([density.positions, z])
    amid_detail = background.has_detail(density, density.positions) & ~ordered
    needed = bar * np.where(amid_detail, _AMID_DETAIL, _FADED)
    lesser = np.vstack([rejected, scored[inner & ~ordered & (z < _BEYOND_DOUBT)]])
    tree = KDTree(lesser[:, :2])
    nearest = tree.query(density.positions, 3 * _FEW, distance_upper_bound=_AMONG * width)[1]
    level = np.sort(np.append(lesser[:, 2], 0)[nearest], axis=1)[:, -_FEW] * ~ordered
    real = ~inner | (z > np.clip(_ABOVE_REJECTED * level, needed, bar * _BEYOND_DOUBT))
    return real, np.vstack([rejected, scored[~real]])
