"""Where each line of one scan lies on a known sample.

For each likely orientation, the lines are followed from the place that correlates best. In a
crystal they then fit at every lattice vector from there, and only what does not repeat can tell
these rivals apart. So the best rivals are fitted too, and the winner is held against each.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy  # its signal module is slow to import, and loads when it is first used
from scipy import ndimage

from steadystem.align.orientation import Search, is_same, likely_steps
from steadystem.align.pictures import in_cells, peak_fractions, without_background
from steadystem.align.tracking import best_path
from steadystem.model.scan import pixel_grid, rotation
from steadystem.numerics.filters import highest

_CELLS_PER_WIDTH = 1.5
_CALIBRATED, _UNCALIBRATED = 1.08, 2.0  # factors by which the expected pixel size may be wrong
_LEAST_OVERLAP = 0.4  # of the scan, or of the sample if that is smaller
_PATH_STEP, _PATH_REACH = 0.5, 0.15  # cells from row to row, and the window as a share of the rows
_JITTER, _SMOOTH = 0.3, 3.0  # widths: a line about its neighbours' mean, and how far those reach
_SCREENED, _FITTED = 150, 3  # lattice translations of each orientation
_NEARLY_AS_GOOD = 0.85  # of the best placing's correlation
_SAME_PLACE = 2.0  # widths
_INSIDE = 0.9  # of the greatest overlap: a place further off the sample counts only if it is sure
_TIED = 2.0  # standard deviations, within which the expected place is taken
SURE = 3.5  # standard deviations by which a placing must beat its rival
# Correlations, noise aside. Under the first, a scan shows something else. Under the second, it may
# be a false match: a lattice fits its own diagonal at another scale by about three quarters.
MATCHING, GOOD = 0.75, 0.9


@dataclass(frozen=True, eq=False)
class Placing:
    """Pixel (i, j) of a scan saw the sample at ``lines[i]`` + j × ``along``.

    Attributes
    ----------
    match : its correlation with the sample there, as it would be without noise
    margin : by how many standard deviations it fits better than its best rival
    rival : how far that rival's middle lies from ours, and the degrees by which it is turned
    """

    lines: np.ndarray
    along: np.ndarray
    match: float = 0.0
    margin: float = np.inf
    rival: tuple[float, float] = (0.0, 0.0)

    def points(self, length: int) -> np.ndarray:
        """(lines, ``length``, 2) where the pixels lie."""
        return self.lines[:, None] + np.arange(length)[:, None] * self.along

    def middle(self, length: int) -> np.ndarray:
        return self.lines.mean(0) + (length - 1) / 2 * self.along


@dataclass(frozen=True, eq=False)
class Expected:
    """What is expected of a scan. It narrows the search, and decides where the images cannot.

    Attributes
    ----------
    along : the step on the sample from one pixel of a line to the next
    perpendicular : (2, 2) takes such a step to the one between lines
    calibrated : whether the step's length is known, and not just guessed
    middle : where the scan's middle lies
    """

    along: np.ndarray
    perpendicular: np.ndarray
    calibrated: bool
    middle: np.ndarray


def place(scan: np.ndarray, sample: np.ndarray, width: float, expected: Expected) -> Placing:
    """Place a scan, whose lines are its rows, on an image of the sample with NaN where unknown.

    ``width`` is that of the sample's columns. The result's ``match`` says whether it has worked.
    """
    pair, best = _Pair(scan, sample, width, np.hypot(*expected.along)), None
    for orientations in _searches(pair, expected):
        if trials := [trial for steps in orientations if (trial := pair.followed(steps))]:
            found = _decided(pair, trials, expected)
            best = found if best is None or found.match > best.match else best
        if best is not None and best.match > GOOD:
            break
    return pair.in_pixels(best) if best else Placing(np.zeros((len(scan), 2)), expected.along)


def _searches(pair: _Pair, expected: Expected) -> Iterator[list[np.ndarray]]:
    """Ever wider sets of orientations, as steps on the sample between the scan's cells."""
    along, cell = pair.factor * expected.along, max(round(pair.width / _CELLS_PER_WIDTH), 1)

    def plain(degrees: float) -> np.ndarray:
        turned = rotation(degrees) @ along
        return np.array([expected.perpendicular @ turned, turned])

    for doubt in (_CALIBRATED, _UNCALIBRATED)[not expected.calibrated :]:
        length = np.hypot(*along) / cell
        search = Search((length / doubt, length * doubt), expected.perpendicular)
        found = likely_steps(pair.cells, pair.sample[::cell, ::cell], pair.width / cell, search)
        found = [cell * steps for steps in found]
        yield found + [plain(0)] * (not any(is_same(plain(0), steps) for steps in found))
    # Matter without order looks the same in every direction, so only its details can tell.
    fineness = np.degrees(4 * pair.width / (np.hypot(*along) * max(pair.cells.shape)))
    yield sorted(map(plain, np.arange(0, 360, fineness)), key=lambda s: -pair.rigid(s)[1])[:4]


def _decided(pair: _Pair, trials: list[Placing], expected: Expected) -> Placing:
    """The best of the trials and their lattice translations, with its margin over the others."""
    least, length = _NEARLY_AS_GOOD * max(trial.match for trial in trials), pair.cells.shape[1]
    rivals: list[Placing] = []
    for trial in trials:
        if trial.match >= least:
            # Lines that were followed at a wrong place have bent to suit it.
            moved = pair.translations(trial, _FITTED)
            moved += [pair.tracked(other) for other in moved[:1]]
            rivals += [trial, *moved, *pair.translations(trial, 1, expected.middle)]
    rivals = [rival for rival in rivals if rival.match >= least]
    models = np.array([pair.model(rival) for rival in rivals])
    # Where a rival runs off the sample, it takes what the others show: the mean crystal.
    usual = np.ma.median(np.ma.masked_invalid(models), axis=0).filled(np.nan)
    residuals = np.nan_to_num(pair.cells - np.where(np.isnan(models), usual, models))
    overlaps = np.isfinite(models).sum((1, 2))
    inside = overlaps >= _INSIDE * overlaps.max()
    if _margins(residuals, residuals[inside]).min() < SURE:
        rivals, residuals = [rivals[i] for i in np.flatnonzero(inside)], residuals[inside]
    margins = _margins(residuals, residuals)
    (over_usual,) = _margins(residuals, np.nan_to_num(pair.cells - usual)[None])

    def apart(one: Placing, along: np.ndarray, middle: np.ndarray) -> tuple[float, float]:
        turn = np.angle(complex(*one.along) / complex(*along), deg=True)
        return float(np.hypot(*(one.middle(length) - middle))), float(abs(turn))

    def surprise(number: int) -> tuple[float, float]:
        distance, turn = apart(rivals[number], expected.along, expected.middle)
        return round(turn / 10), distance

    chosen = rivals[min(np.flatnonzero(margins < _TIED).tolist(), key=surprise)]
    gaps = [apart(rival, chosen.along, chosen.middle(length)) for rival in rivals]
    others = [i for i, (far, turn) in enumerate(gaps) if far > _SAME_PLACE * pair.width or turn > 5]
    if not others:
        return chosen
    closest = min(others, key=lambda i: margins[i])
    # A scan of another part of the crystal has a best place too, but the mean crystal beats that.
    margin = min(margins[closest], over_usual if 2 * len(others) > len(rivals) else np.inf)
    return replace(chosen, margin=float(margin), rival=gaps[closest])


def _margins(residuals: np.ndarray, others: np.ndarray) -> np.ndarray:
    """By how many standard deviations the least of these residuals is less than each other one."""
    best = residuals[np.argmin(np.sum(residuals**2, axis=(1, 2)))]
    spreads = 2 * np.sqrt(np.sum((best * (others - best)) ** 2, axis=(1, 2)))
    return np.sum(others**2 - best**2, axis=(1, 2)) / np.maximum(spreads, 1e-30)


class _Pair:
    """A scan's ``cells`` of ``factor``² pixels and the ``sample``, both without their background.

    ``step`` is about how many of the sample's pixels one of the scan's spans.
    """

    def __init__(self, scan: np.ndarray, sample: np.ndarray, width: float, step: float) -> None:
        self.width, self._lines = width, len(scan)
        self.factor = factor = int(np.clip(width / step / _CELLS_PER_WIDTH + 0.55, 1, 16))
        self._cell_width = width / step / factor
        cells = in_cells(scan, factor)
        self.cells = without_background(cells, self._cell_width)
        self.sample = without_background(sample, width, step * np.sqrt((factor**2 - 1) / 12))
        self._slopes = np.gradient(self.sample)
        # A slow detector smears its noise along the line, so that is read from line to line.
        pieces = ndimage.convolve1d(scan, np.ones(factor) / factor)
        noise = np.nanmean(np.diff(pieces, 4, axis=0) ** 2) / 70 / factor
        detail = (
            np.nanmean((cells - np.nanmean(cells)) * self.cells) ** 2
        )  # its variance, before it was scaled
        self._signal = np.sqrt(np.clip(1 - noise / max(detail, 1e-30), 0.05, 1))

    def in_pixels(self, placing: Placing) -> Placing:
        """A placing of the cells, as one of the pixels."""
        half, along = (self.factor - 1) / 2, placing.along / self.factor
        rows = np.arange(len(placing.lines)) * self.factor + half
        trend = np.polynomial.polynomial.polyfit(rows, placing.lines, 1)[1]
        rest, every = placing.lines - np.outer(rows, trend), np.arange(self._lines)
        lines = np.column_stack([np.interp(every, rows, axis) for axis in rest.T])
        return replace(placing, lines=lines + np.outer(every, trend) - half * along, along=along)

    def model(self, placing: Placing) -> np.ndarray:
        """The sample at the cells' places, as bright as they are."""
        seen = _read(self.sample, placing.points(self.cells.shape[1]))
        return seen * self._gain(seen)

    def _gain(self, seen: np.ndarray) -> float:
        products = self.cells * seen
        return max(np.nansum(products), 0) / max(np.sum(seen[np.isfinite(products)] ** 2), 1e-30)

    def rigid(self, steps: np.ndarray) -> tuple[Placing, float]:
        """The best place for a scan with these steps and no other motion, and its correlation."""
        corners = (pixel_grid((2, 2)) * self.sample.shape).reshape(-1, 2) @ np.linalg.inv(steps)
        first, shape = corners.min(0), np.ptp(corners, axis=0).astype(int) + 1
        sample = _read(self.sample, (pixel_grid(tuple(shape)) + first) @ steps)
        shifts, scores = _peaks(self.cells, sample, self._cell_width)
        lines = (shifts[0] + first + np.outer(range(len(self.cells)), (1, 0))) @ steps
        return Placing(lines, steps[1]), scores[0]

    def followed(self, steps: np.ndarray) -> Placing | None:
        """The lines as they fit around the best place for these steps, if anything matches."""
        placing, score = self.rigid(steps)
        return self.tracked(self.tracked(placing)) if score > 0 else None

    def tracked(self, start: Placing) -> Placing:
        """The best whole path of the lines, in a window around the straight line through these."""
        rows, columns = self.cells.shape
        first, between = np.polynomial.polynomial.polyfit(np.arange(rows), start.lines, 1)
        steps = np.array([between, start.along])
        radius = int(np.clip(_PATH_REACH * rows, 4, 30))
        grid = pixel_grid((rows + 2 * radius + 1, columns + 2 * radius + 1)) - radius
        sample = _read(self.sample, first + grid @ steps)
        home, known = np.outer(range(rows), (1, 0)), np.isfinite(sample)
        sample *= self._signal / max(sample[known].std() if known.any() else 0, 1e-30)
        own, theirs, mask = (
            np.nan_to_num(a).astype(np.float32) for a in (self.cells, sample, known)
        )
        slip = np.zeros((rows, 2))
        path, _ = best_path(
            own, theirs, mask, home + radius, radius, slip, _PATH_STEP, self._cell_width
        )
        return self.fitted(replace(start, lines=first + (home + path) @ steps))

    def fitted(self, placing: Placing, count: int = 4) -> Placing:
        """The placing after some Gauss-Newton steps for each line and for the step along them."""
        lines, along, length = placing.lines, placing.along, self.cells.shape[1]
        reach, rows = np.arange(length) - (length - 1) / 2, np.vander(np.arange(len(lines)), 2)
        for _ in range(count):
            residual, slopes = self._linearised(Placing(lines, along))
            rest = lines - rows @ np.linalg.lstsq(rows, lines)[0]
            astray = rest - ndimage.gaussian_filter1d(
                rest, _SMOOTH * self._cell_width, 0, mode="nearest"
            )
            move = self._moves(residual, slopes, astray)
            residual = residual - np.einsum("ija,ia->ij", slopes, move)
            turn = np.linalg.lstsq((slopes * reach[:, None]).reshape(-1, 2), residual.ravel())[0]
            lines, along = lines + move + reach[0] * turn, along + turn
        model = self.model(placing := Placing(lines, along))
        both = np.isfinite(model + self.cells)
        if both.sum() < _LEAST_OVERLAP / 2 * min(self.cells.size, self._area(placing)):
            return placing
        share = np.sum(model[both] ** 2) / np.sum(self.cells[both] ** 2)
        return replace(placing, match=float(np.sqrt(share) / self._signal))

    def _area(self, placing: Placing) -> float:
        """How many of the scan's cells the sample would hold."""
        return np.isfinite(self.sample).sum() / (placing.along @ placing.along)

    def _linearised(self, placing: Placing) -> tuple[np.ndarray, np.ndarray]:
        """The residual and the model's slopes at the cells; zero where either image is unknown."""
        points = placing.points(self.cells.shape[1])
        seen, slopes = (
            _read(self.sample, points),
            np.dstack([_read(s, points) for s in self._slopes]),
        )
        gain = self._gain(seen)
        residual = self.cells - gain * seen
        known = np.isfinite(residual + slopes.sum(-1))
        return np.where(known, residual, 0), np.where(known[..., None], gain * slopes, 0)

    def _moves(self, residual: np.ndarray, slopes: np.ndarray, astray: np.ndarray) -> np.ndarray:
        """(lines, 2) the step of each line, under a prior that it is ``astray`` from."""
        prior = (np.mean(residual**2) + 1e-6) / (_JITTER * self.width) ** 2
        pulls = np.einsum("ija,ij->ia", slopes, residual) - prior * astray
        return np.linalg.solve(slopes.mT @ slopes + prior * np.eye(2), pulls[..., None])[..., 0]

    def translations(
        self, placing: Placing, count: int, near: np.ndarray | None = None
    ) -> list[Placing]:
        """The scan at the other places that fit best, or at those ``near`` a point, each fitted."""
        length, cell = self.cells.shape[1], np.hypot(*placing.along)
        points = placing.points(length)
        corner = points.min((0, 1))
        shape = tuple(np.array(self.sample.shape) // cell + 1)
        sample = _read(self.sample, cell * pixel_grid(tuple(map(int, shape))))
        scan = _gridded(self.cells, (points - corner) / cell)
        shifts, scores = _peaks(scan, sample, self._cell_width)
        shifts = cell * shifts - corner
        if near is not None:
            shifts = shifts[scores > _NEARLY_AS_GOOD * scores[0]]
            order = np.argsort(np.hypot(*(placing.middle(length) + shifts - near).T))
        else:
            shifts = shifts[np.hypot(*shifts.T) > _SAME_PLACE * self.width][:_SCREENED]
            own, slopes = self._linearised(placing)

            def misfit(shift: np.ndarray) -> float:
                """With each line free to move a little, as the sample has its own distortion."""
                seen = _read(self.sample, points + shift)
                residual = self.cells - self._gain(seen) * seen
                residual = np.where(np.isnan(residual), own, residual) * (own != 0)
                move = self._moves(residual, slopes, np.zeros(2))
                return np.sum((residual - np.einsum("ija,ia->ij", slopes, move)) ** 2)

            order = np.argsort([misfit(shift) for shift in shifts])
        return [
            self.fitted(replace(placing, lines=placing.lines + shifts[i])) for i in order[:count]
        ]


def _read(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, np.moveaxis(points, -1, 0), order=1, cval=np.nan)


def _gridded(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The mean of the values that lie nearest to each node of a grid; NaN where none do."""
    known = np.isfinite(values)
    nodes, shape = np.rint(points[known]).astype(int), np.rint(points.max((0, 1))).astype(int) + 1
    sums, counts = np.zeros((2, *shape))
    np.add.at(sums, tuple(nodes.T), values[known])
    np.add.at(counts, tuple(nodes.T), 1)
    return sums / np.where(counts, counts, np.nan)


def _peaks(scan: np.ndarray, sample: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Where on the sample the scan's first cell may lie, and the correlations, the best first."""

    def summed(of_sample: np.ndarray, of_scan: np.ndarray) -> np.ndarray:
        return scipy.signal.correlate(
            np.nan_to_num(of_sample), np.nan_to_num(of_scan), method="fft"
        )

    in_sample, in_scan = 1.0 * np.isfinite(sample), 1.0 * np.isfinite(scan)
    overlap = summed(in_sample, in_scan)
    energies = summed(sample**2, in_scan) * summed(in_sample, scan**2)
    scores = summed(sample, scan) / np.sqrt(np.maximum(energies, 1e-6))
    scores = np.where(overlap > _LEAST_OVERLAP * overlap.max(), scores, -1).astype(np.float32)
    tops = np.argwhere((scores == highest(scores, round(2 * width))) & (scores >= scores.max() / 2))
    if not len(tops):
        return np.zeros((1, 2)), np.zeros(1)
    # Near the sample's edge a few cells may match by chance, so the peaks are ranked by evidence.
    tops = tops[np.argsort(-scores[*tops.T] * np.sqrt(overlap[*tops.T].clip(0)))]
    shifts = tops - (np.array(scan.shape) - 1) + peak_fractions(scores, tops)
    return shifts, scores[*tops.T]
