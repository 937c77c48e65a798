"""Fits of the sample to the frames' average, which come before any motion is fitted.

Here the background's structure is learnt, and found columns must prove themselves against it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from steadystem.density import background
from steadystem.density.density import Density
from steadystem.detect.leftover import leftover
from steadystem.detect.order import beside, in_order
from steadystem.detect.start import as_known
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.resampling import LEAST_COUNT, accumulate, average, extent, within
from steadystem.model.result import Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.samples.columns.fitting import (
    Picture,
    PictureFit,
    fitted,
    relearnt,
    widened,
    without,
)
from steadystem.samples.columns.kinds import width_groups
from steadystem.samples.columns.parameters import Freedom, Parameters, held

# Standard deviations of its height that a column needs: in a crystal, beside one, alone, alone on
# texture, whose peaks have longer tails than noise, and at most.
_IN_CRYSTAL, _ON_RIM, _ALONE, _ON_TEXTURE, _BEYOND_DOUBT = 2.0, 3.5, 4.5, 6.5, 9.0
_ABOVE_TEXTURE = 3.0  # median deviations of the background, for a peak of it to be a candidate
_AMONG, _FEW, _ABOVE_LESSER = 15.0, 4, 2.0  # widths, peaks and a factor: see `_Fitter._real`
_FAINT, _TALLEST = 0.35, 98  # share of that percentile of the heights: less may be texture
_APART = 2.2  # widths from a column, beyond which a candidate is another one
# For each round of learning the background, the share of the full significance that a column needs
# to stay. The first rounds still take the misfit of the start for texture.
_GRADUALLY, _KEEPING_ALL = (0.5, 1.0, 1.0, 1.0), (0.0, 0.0)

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


def refitted(estimate: Estimate, mean: Average, settings: Settings, workers: Workers) -> Estimate:
    """The estimate with its columns fitted to the average, on the background that this shows."""
    fitter = _Fitter(estimate, mean, settings, workers)
    fit = fitter.settled(fitter(fitter.start(estimate.density), _FREE), _FREE, _KEEPING_ALL)
    return replace(estimate, density=widened(fit.density, -fitter.picture.blur))


def outlined(estimate: Estimate, mean: Average, settings: Settings, workers: Workers) -> Estimate:
    """A first sample, good enough to follow the lines by. Doubtful columns go to its background.

    False columns would spoil the shape, so that is free only without them.
    """
    fitter, found = _Fitter(estimate, mean, settings, workers), estimate.density
    tall = found.heights >= _FAINT * np.percentile(found.heights, _TALLEST)
    density = fitter.start(found.only(tall | in_order(found.positions, found.width)))
    if not background.is_smooth(density):
        density = relearnt(fitter.pruned(fitter(density, _HELD), 1.0), fitter.picture)
    fit = fitter(density, _FREE)
    return fitter.in_estimate(fit, estimate)


def confirmed(
    estimate: Estimate, found: Density, mean: Average, settings: Settings, workers: Workers
) -> Estimate:
    """The sample with those columns that stand out from its background.

    The candidates are the ones ``found`` by a search, and the peaks that a fit of them leaves.
    """
    fitter, known = _Fitter(estimate, mean, settings, workers), estimate.density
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

    def __init__(
        self, estimate: Estimate, mean: Average, settings: Settings, workers: Workers
    ) -> None:
        self._mean, self._settings, self._view = mean, settings, estimate.view
        self.picture, self._learnt = _picture(estimate, mean), estimate.spreads
        # One frame shows its noise only in a residual: the start's, and then the first fit's.
        self._unweighed = self.picture if mean.noise is None else None
        self._rejected, self._workers = np.zeros((0, 3)), workers

    def __call__(self, density: Density, spreads: _Spreads) -> PictureFit:
        groups = width_groups(density, within(self._view, density.positions), self._settings)
        anchors, plain = held(density, self._is_outer(density)), not self._settings.has_rich_sample
        freedom = Freedom(groups, anchors, *spreads, plain)
        fit = fitted(Parameters(density, freedom, self._learnt), self.picture, self._workers)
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
        for bar in bars if learns else ():
            density = relearnt(fit, self.picture)
            smooth = background.is_smooth(density) and background.is_smooth(fit.density)
            if not smooth or len(density.heights) < len(fit.information.unknowns.marks):
                fit = self(density, spreads)
            if bar and self._real(fit, 1.0).all():
                break
            fit = self.pruned(fit, bar)
        return fit

    def pruned(self, fit: PictureFit, bar: float) -> PictureFit:
        """The fit without the columns that lack this share of the significance they need."""
        if not bar or (real := self._real(fit, bar)).all() or not real.any():
            return fit
        self._rejected = np.vstack([self._rejected, _scored(fit)[~real]])
        return without(fit, ~real, self.picture)

    def _real(self, fit: PictureFit, bar: float) -> np.ndarray:
        """Which columns stay.

        Texture has the odd peak that is significant by itself, but never without many lesser ones.
        So a column that is no part of a crystal must be far clearer than a few such peaks nearby.
        """
        density, width, scored = fit.density, fit.density.width, _scored(fit)
        z, ordered, outer = scored[:, 2], in_order(scored[:, :2], width), self._is_outer(density)
        on_rim = beside(density.positions, density.positions[ordered])
        places = [ordered, on_rim, background.has_detail(density, density.positions)]
        needed = bar * np.select(places, [_IN_CRYSTAL, _ON_RIM, _ON_TEXTURE], _ALONE)
        lesser = np.vstack([self._rejected, scored[~outer & (z < _BEYOND_DOUBT)]])
        lesser = lesser[~beside(lesser[:, :2], density.positions[ordered])]
        tree = KDTree(lesser[:, :2])
        nearest = tree.query(density.positions, 3 * _FEW, distance_upper_bound=_AMONG * width)[1]
        level = np.sort(np.append(lesser[:, 2], 0)[nearest], axis=1)[:, -_FEW] * ~ordered
        return outer | (z > np.clip(_ABOVE_LESSER * level, needed, bar * _BEYOND_DOUBT))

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


def _scored(fit: PictureFit) -> np.ndarray:
    """(N, 3) each column's y, x and significance."""
    return np.column_stack([fit.density.positions, fit.density.heights / fit.height_errors])
