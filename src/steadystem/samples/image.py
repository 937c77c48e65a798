"""A free-form image as the sample, for following the scan before any atom is known, or without.

The image has no unknowns in the solver's step. Between steps it becomes the frames' weighted mean
at their new places, under a Wiener filter whose spectrum is that mean's own. So it is as sharp as
the dose allows, and of a crystal it keeps the Bragg spots and drops the noise between them.

A distortion that all frames share would only be another image. These steps neither add any nor
take any away, so it stays as the alignment left it.
"""

import functools

import numpy as np
from scipy import fft, ndimage

from steadystem.density.density import Density
from steadystem.density.grid import Grid
from steadystem.model.average import Average
from steadystem.numerics.filters import blurred
from steadystem.samples.fixed import FixedSample
from steadystem.scanfit.objective.kernels import template
from steadystem.scanfit.posterior.mean_frames import coverage_of
from steadystem.scanfit.solve.system import System

_FIRST_BLUR = 0.4  # widths: the first image is smoothed this much, for want of a spectrum
_SPECTRUM_BLUR = 1.2  # frequencies over which the power is averaged, to about a quarter of itself
_NOISE_MARGIN = 1.5  # times the noise's power, which that average of noise alone seldom exceeds
_LEAST_WEIGHT = 0.1  # of the usual one: where few frames see the image, it changes slowly


def first_image(mean: Average, width: float, sign: int) -> Density:
    """The frames' average, smoothed, and carried on smoothly where no frame saw the sample."""
    values = np.nan_to_num(mean.image)
    near, far = (blurred(mean.counts, blur * width) for blur in (_FIRST_BLUR, 3))
    level = (blurred(values * mean.counts, 3 * width) + 1e-3 * np.nanmean(mean.image)) / (
        far + 1e-3
    )
    image = (blurred(values * mean.counts, _FIRST_BLUR * width) + 0.01 * level) / (near + 0.01)
    step = max(int(width / 2), 1)
    image = image[::step, ::step]
    return Density.of_image(Grid(mean.corner, step, image.shape), image, width, sign)


class FreeImage(FixedSample):
    """An image that is learnt anew after each step."""

    def renewed(self, system: System) -> FreeImage:
        grid, frames = system.problem.canvas.grid, system.frames
        weights = blurred(coverage_of(system, np.arange(len(frames)), grid), 1.0)
        usual = np.average(weights, weights=weights)
        weights = np.maximum(weights, _LEAST_WEIGHT * usual)
        # The energy's gradient by the image, once the lines have made their step.
        pull = template(functools.reduce(np.add, (frame.reduced for frame in frames)))
        shape = [fft.next_fast_len(side, True) for side in grid.shape]
        down, across = 2 * np.pi * fft.fftfreq(shape[0]), 2 * np.pi * fft.rfftfreq(shape[1])
        # Uncertain motion makes the energy stiffer at high frequencies, see `kernels`.
        blur = np.mean(system.state.covariance[:, ::7, ::2], axis=(0, 1)).max() / grid.spacing**2
        stiffness = 1 + (np.add.outer(down**2, across**2) * blur / 2) ** 2
        level = system.sample.image.mean()
        spectrum = fft.rfft2(system.sample.image - level, shape)
        spectrum -= fft.rfft2(pull / weights, shape) / stiffness
        power = ndimage.gaussian_filter(
            np.abs(spectrum) ** 2, _SPECTRUM_BLUR, mode=("wrap", "mirror")
        )
        seen = weights > _LEAST_WEIGHT * usual
        noise = _NOISE_MARGIN * np.sum(1 / weights[seen])
        spectrum *= 1 - noise / np.maximum(power, noise)
        image = level + fft.irfft2(spectrum, shape)[: grid.shape[0], : grid.shape[1]]
        return FreeImage(
            Density.of_image(grid, image, self.width, self.density.sign), (grid, image)
        )
