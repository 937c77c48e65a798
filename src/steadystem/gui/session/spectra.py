"""A spectrum image that was recorded with the frames, and the maps made of it. No Qt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from steadystem.correct.spectra import summed_spectrum
from steadystem.io.safety import PathLike
from steadystem.io.spectra import Spectra, read_spectra
from steadystem.model.motion import Motion
from steadystem.model.series import check_same_scans

_MOST_VALUES = 2**29  # summed for the spectrum on show: a few seconds of reading


@dataclass(frozen=True, eq=False)
class OpenSpectra:
    """``counts`` is (E,), the sum over a frame's pixels, averaged over the first few frames."""

    spectra: Spectra
    counts: np.ndarray

    def label(self, low: float, high: float) -> str:
        """What a map of this range is of, with the energies of the channels really in it."""
        energies = self.spectra.energies[self.spectra.channels(low, high)]
        span, unit = f"{energies[0]:.5g} to {energies[-1]:.5g}", self.spectra.unit
        return f"{span} {unit}" if unit else f"channels {span}"


def open_spectra(paths: Sequence[PathLike], title: str | None, *motions: Motion) -> OpenSpectra:
    """Open the spectra of one of these fits' scans, and sum enough of them to show their peaks."""
    spectra = read_spectra(paths, detector=title)
    motion = next((m for m in motions if m.series_shape == spectra.data.shape[:3]), motions[0])
    check_same_scans(spectra.name, spectra.data.shape[:3], motion.series_shape)
    count = max(_MOST_VALUES // math.prod(spectra.data.shape[1:]), 1)
    frames = slice(motion.used[0], min(motion.used[0] + count, len(spectra.data)))
    return OpenSpectra(
        spectra, summed_spectrum(spectra.data, frames) / (frames.stop - frames.start)
    )
