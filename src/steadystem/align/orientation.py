"""How a scan is turned and magnified against a picture of the same specimen.

Drift shears and stretches a slow scan, but it leaves each line straight. So the step along a line
is sought first: the lines' autocorrelation is a cut through the picture's, in that direction and
at that scale. The step from line to line is then sought near the perpendicular. Neither depends on
where the scan lies. A crystal gives one answer for each of its symmetries.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from steadystem.align.pictures import autocorrelation
from steadystem.model.scan import pixel_grid

_ALONG, _ACROSS = 40.0, 7.0  # widths over which pixels are compared; drift bends longer columns
_MOST_DRIFT = 0.35  # of a line's spacing, from one line to the next
_TRIED, _KEPT = 40, 6  # steps along the line, and pairs of steps: a hexagon has six, up to sign
_AS_GOOD = 0.85  # of the best correlation
_SAME = 0.05  # relative difference between steps that count as one


@dataclass(frozen=True, eq=False)
class Search:
    """What is known of the steps beforehand.

    Attributes
    ----------
    lengths : the least and the greatest length of the step along a line, in cells of the picture
    perpendicular : (2, 2) takes that step to the one between lines, if nothing drifts
    """

    lengths: tuple[float, float]
    perpendicular: np.ndarray


def likely_steps(
    scan: np.ndarray, picture: np.ndarray, width: float, search: Search
) -> list[np.ndarray]:
    """Matrices (2, 2) whose rows are the steps on the picture between lines and along them.

    Both images are without their background, and NaN where unseen. The scan's lines are its rows.
    ``width`` is that of the columns, in cells of the picture.
    """
    own, theirs = autocorrelation(scan), autocorrelation(picture)
    length = np.sqrt(np.prod(search.lengths))
    reach = min(_ALONG * width, min(picture.shape) / 2) / length
    columns = max(min(int(reach), scan.shape[1] // 2), 3)
    rows = int(np.clip(_ACROSS * width / length, 2, scan.shape[0] // 2))
    lags = (pixel_grid((rows + 1, 2 * columns + 1)) - (0, columns)).reshape(-1, 2)
    lags = lags[(lags[:, 0] > 0) | (lags[:, 1] > 1)]  # the nearest ones hold the noise
    in_line = lags[:, 0] == 0

    def agreement(steps: np.ndarray, lags: np.ndarray) -> np.ndarray:
        seen, expected = _at(own, lags), _at(theirs, lags @ steps)
        return expected @ seen / np.sqrt(np.sum(expected**2, -1) * (seen @ seen) + 1e-30)

    fineness = 0.7 * width / (length * columns)  # radians
    turns = np.exp(1j * np.arange(0, np.pi, fineness))
    least, most = np.log(search.lengths)
    sizes = np.exp(np.arange(least, most + fineness, fineness))
    along = np.outer(sizes, turns)[..., None].view(float)
    steps = np.stack([along @ search.perpendicular.T, along], axis=-2)
    scores = np.array([agreement(row, lags[in_line]) for row in steps])
    tops = scores == ndimage.maximum_filter(scores, 3, mode=("nearest", "wrap"))

    drifts = _MOST_DRIFT * (pixel_grid((11, 11)).reshape(-1, 2) / 5 - 1)
    few, starts = lags[:: len(lags) // 600 + 1], []
    for step in steps[tops][np.argsort(-scores[tops])[:_TRIED]]:
        trials = step + np.hypot(*step[0]) * drifts[:, None] * [[1], [0]]
        fits = agreement(trials, few)
        starts.append((fits.max(), trials[fits.argmax()]))

    def polished(start: np.ndarray) -> tuple[float, np.ndarray]:
        simplex = start.ravel() + np.eye(5, 4, -1) * np.hypot(*start[1]) * fineness
        options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-3}
        best = optimize.minimize(
            lambda s: -agreement(s.reshape(2, 2), few),
            start.ravel(),
            method="Nelder-Mead",
            options=options,
        )
        return -best.fun, best.x.reshape(2, 2)

    starts.sort(key=lambda start: -start[0])
    found = sorted((polished(start) for _, start in starts[: 2 * _KEPT]), key=lambda f: -f[0])
    kept: list[np.ndarray] = []
    for score, step in found:
        if score >= _AS_GOOD * found[0][0] and not any(is_same(step, other) for other in kept):
            kept += [step, -step]
    return kept[: 2 * _KEPT]


def is_same(steps: np.ndarray, others: np.ndarray) -> bool:
    """Whether two matrices of steps have the same one along the line."""
    return bool(np.hypot(*(steps - others)[1]) < _SAME * np.hypot(*steps[1]))


def _at(correlation: np.ndarray, lags: np.ndarray) -> np.ndarray:
    places = np.moveaxis(lags + np.array(correlation.shape) // 2, -1, 0)
    return ndimage.map_coordinates(correlation, places, order=1)
