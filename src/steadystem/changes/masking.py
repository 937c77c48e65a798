"""Frames without the columns that have changed, so that those do not pull the motion."""

import numpy as np

from steadystem.changes.survey import Site
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion

_RADIUS = 3.0  # widths: a column has fallen to a hundredth there, and its neighbours' cores remain


def masks_of(sites: list[Site], count: int) -> np.ndarray:
    """(``count`` frames, sites) where a site is not as first seen."""
    masks = np.zeros((count, len(sites)), bool)
    for i, site in enumerate(sites):
        # Where no column is marked, the model shows the site empty.
        masks[:, i] = site.present[site.states] if site.id is None else site.states != site.first
    return masks


class MaskedFrames(Frames):
    """The same frames, with NaN around each site in those that its column of ``masks`` names."""

    def __init__(
        self, frames: Frames, motion: Motion, sites: list[Site], masks: np.ndarray, width: float
    ) -> None:
        vars(self).update(vars(frames))  # and so the frames that have been read already
        self._radius, self._centres = _RADIUS * width, {}
        for k in np.flatnonzero(masks.any(1)):
            places = [
                site.positions[state]
                for site, masked in zip(sites, masks[k], strict=True)
                for state in (site.first, site.states[k])
                if masked and site.present[state]
            ]
            self._centres[frames.used[k]] = motion.frame_positions(frames.used[k], np.array(places))

    def window(self, number: int, motion: Motion) -> np.ndarray:
        """The part of a frame that is fitted."""
        window = super().window(number, motion)
        if number not in self._centres:
            return window
        window = window.copy()
        for centre in self._centres[number] - motion.origins[number]:
            low, high = (
                np.clip(centre + r, 0, window.shape) for r in (-self._radius, self._radius + 1)
            )
            box = tuple(map(slice, low.astype(int), high.astype(int), strict=False))
            rows, columns = np.ogrid[box]
            window[box][np.hypot(rows - centre[0], columns - centre[1]) < self._radius] = np.nan
        return window
