"""A few atoms that outshine all others, such as dopants.

They would rule every correlation, and they are what the beam moves. So they are blanked, and the
frames are aligned on the other columns. They only help to choose among that lattice's peaks.
"""

import numpy as np

from steadystem.numerics.filters import blurred, highest

NONE = np.zeros((0, 2))
_FEW = 8  # more of them outvote the one that moves
_MAJORITY = 4  # ordinary peaks to each, or they are the sample itself
_OUTSHINING = 1.5  # times the next brightest peak: more than noise or thickness makes of equals
_MET = 1.5  # widths: two sightings of one atom, each on whole cells of a jittered frame
_BLANKED = 3.5  # widths around each: at four times its neighbours' height, it has faded there
# Log odds that one stays put rather than jumps to a given site nearby. A lone atom must not
# outweigh the coincidence that the sample would have jumped by just a lattice vector.
_STAYS = 4.0
_NEARBY = 10.0  # widths, about a lattice vector
_STEADY = 2.0  # widths a frame: steps spread evenly over a unit cell are longer


def find(cells: np.ndarray, width: float) -> np.ndarray:
    """(N, 2) the few peaks of a reduced frame that are far higher than all others, if any."""
    smooth = blurred(np.nan_to_num(cells), width / 2)
    tops = np.argwhere((smooth == highest(smooth, max(round(width), 1))) & (smooth > 0))
    if not len(tops):
        return NONE
    heights = smooth[*tops.T]
    ordinary = np.sort(heights)[::-1][min(_FEW, len(tops) // (_MAJORITY + 1))]
    return tops[heights > _OUTSHINING * ordinary].astype(float)


def blanked(frame: np.ndarray, points: np.ndarray, width: float) -> np.ndarray:
    """A copy of a frame with NaN around these points."""
    frame, (rows, columns) = frame.copy(), np.ogrid[: frame.shape[0], : frame.shape[1]]
    for y, x in points:
        frame[(rows - y) ** 2 + (columns - x) ** 2 < (_BLANKED * width) ** 2] = np.nan
    return frame


def agreeing(known: np.ndarray, seen: np.ndarray, shifts: np.ndarray, width: float) -> np.ndarray:
    """How many of the ``seen`` points each of the ``shifts`` takes onto a ``known`` one.

    Each that finds no partner shows that they move, and cancels two that do.
    """
    misses = np.linalg.norm(seen[:, None] + shifts[:, None, None] - known, axis=-1)
    met = np.sum(misses.min(-1, initial=np.inf) < _MET * width, axis=-1)
    return np.maximum(met - 2 * (min(len(known), len(seen)) - met), 0)


def odds_of_staying(distances: np.ndarray, spread: float, width: float) -> np.ndarray:
    """Log odds against one's jumping this far, on a stage whose steps have this ``spread``.

    They grow with the distance as fast as those against a stage's jump. They also grow on a
    restless stage, where a step that ends near a lattice vector is no coincidence.
    """
    far, restless = distances / (_NEARBY * width), spread / (_STEADY * width)
    return _STAYS + 4 * np.log(np.maximum(far, 1) * max(restless, 1) ** 2)
