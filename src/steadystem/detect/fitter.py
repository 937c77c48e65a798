"""Fits of columns to the frames' average, which come before they are fitted with the motion.

Here the background's structure is learnt.
"""

from dataclasses import replace

import numpy as np

from steadystem.density import background, shape
from steadystem.density.density import Density
from steadystem.detect.accept import RIPPLE
from steadystem.detect.order import is_crystal
from steadystem.model.average import Average
from steadystem.model.resampling import within
from steadystem.model.result import Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.samples.columns.fitting import Picture, PictureFit, fitted, widened
from steadystem.samples.columns.kinds import width_groups
from steadystem.samples.columns.parameters import Freedom, Parameters, held

_NONE = 1e-4  # a spread that holds its unknowns
_LEASH = 0.25  # widths in one fit; the next starts from where it ended
_ROUNDS = 2  # of learning the background anew


def suits(density: Density, settings: Settings) -> bool:
    """Whether a density is of the form that the settings ask for."""
    constant, rich = density.background.size == 1, bool(density.weights)
    asked = settings.background == "constant", settings.has_rich_sample
    return density.order == 2 and (constant, rich) == asked


def refitted(estimate: Estimate, mean: Average, settings: Settings, workers: Workers) -> Estimate:
    """The estimate with its columns fitted to the average, on the background that this shows."""
    fitter = Fitter(estimate, mean, estimate.density.width, settings, workers)
    density, rich = widened(estimate.density, fitter.picture.blur), settings.has_rich_sample
    fitter.weigh(density)
    if settings.background == "constant":
        density, rich = background.constant(density), False
    elif density.stiffness is None or not rich:
        density = relearnt(density, fitter.picture, smooth=not rich)
    fit = fitter(density)
    for _ in range(_ROUNDS * rich):
        density = relearnt(fit.density, fitter.picture)
        if not (background.is_smooth(density) and background.is_smooth(fit.density)):
            fit = fitter(density)
    return replace(estimate, density=widened(fit.density, -fitter.picture.blur))


def relearnt(density: Density, picture: Picture, smooth: bool = False) -> Density:
    """The density with the background that a picture calls for, or with a ``smooth`` one.

    What lies under most single atoms is their support. Under most of a crystal, it may be misfit.
    """
    misfit = RIPPLE * np.median(density.heights) if not smooth and is_crystal(density) else 0.0
    residual = picture.residual(density)
    return background.learnt(density, picture.grid, residual, picture.weights, smooth, misfit)


class Fitter:
    """Fits densities, as blurred as its ``picture``, to an average with columns of this width."""

    def __init__(
        self, estimate: Estimate, mean: Average, width: float, settings: Settings, workers: Workers
    ) -> None:
        self._estimate, self._mean, self._settings, self._workers = (
            estimate,
            mean,
            settings,
            workers,
        )
        picture = Picture.of(mean.image, mean.counts, mean.corner, width)
        self.picture = self._unweighed = replace(
            picture, weights=picture.weights / estimate.noise.sigma(picture.values) ** 2
        )
        if mean.noise is not None:
            noise = Picture.of(np.nan_to_num(mean.noise), mean.counts, mean.corner, width)
            self.picture = self.picture.weighed_by(noise.values)

    def weigh(self, density: Density) -> None:
        """One frame shows its noise only in a residual, so take the picture's weights from that."""
        if self._mean.noise is None:
            self.picture = self._unweighed.weighed_by(self.picture.residual(density))

    def __call__(
        self, density: Density, shapes: str = "free", known: np.ndarray | float = 0.0
    ) -> PictureFit:
        """The fit to the picture, less a ``known`` part of it.

        The ``shapes`` are "free", "held" as they are, or "gaussian": all one oval without tails.
        """
        groups = width_groups(
            density, within(self._estimate.view, density.positions), self._settings
        )
        anchors, spreads = held(density, self._is_outer(density)), self._estimate.spreads
        freedom = Freedom(
            groups, anchors, gaussian=not self._settings.has_rich_sample, leash=_LEASH
        )
        if shapes == "held":
            freedom = replace(freedom, width_spread=_NONE, shape_spread=_NONE)
        elif shapes == "gaussian":
            freedom = replace(freedom, groups=0 * groups)
            spreads = dict.fromkeys(shape.GROUPS, _NONE)
        picture = replace(self.picture, values=self.picture.values - known)
        return fitted(Parameters(density, freedom, spreads), picture, self._workers)

    def _is_outer(self, density: Density) -> np.ndarray:
        """Which columns are centred where no frame looked."""
        return ~within(self._mean.counts > 0, density.positions - self._mean.corner)
