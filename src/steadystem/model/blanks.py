"""The pixels of a frame that were drawn and not scanned: padding, data bars, scale bars, masks.

A scan has noise, so its neighbouring pixels differ. Drawn areas repeat one value, and meet the
scan at a sharp edge. Vacuum at a low dose and a frame without noise are flat too, but have no such
edge, and are kept.
"""

import numpy as np
from scipy import ndimage

from steadystem.numerics.filters import percentiles

BORDER, DATA_BAR, SCALE_BAR, AREA = "border", "data bar", "scale bar", "area"

_SAME = 1e-3  # of the frame's range: values closer than this are one value
_WIDEST_BAND = 0.4  # of the frame; microscopes' data bars take up to a quarter
# The share of a line's pixels that repeat the one before: in a band's innermost line, in a line
# of text, and at most in a scanned line, where it reaches 0.7 at 0.2 electrons a pixel.
_PLAIN_LINE, _TEXT_LINE, _SCANNED_LINE = 0.95, 0.3, 0.7
_FEWEST_LEVELS = 8  # with fewer values in a frame, single electrons would pass for lettering
_SHORTEST_BAR = 16  # px
_MOST_MASKS = 5  # separate areas that someone would paint white
_AREA_SIDE = 7  # px; a square of one value that noise does not make


def without_blanks(frame: np.ndarray) -> np.ndarray:
    """The frame, with NaN in place of what was not scanned."""
    mask_blanks(frame)
    return frame


def mask_blanks(frame: np.ndarray) -> set[str]:
    """Set to NaN what was not scanned, and return the kinds of thing that were found."""
    step = max(min(frame.shape) // 128, 1)
    low, high = percentiles(frame[::step, ::step], (1, 99))
    found: set[str] = set()
    if not high > low:
        return found
    for lines in (frame, frame[::-1], frame.T, frame.T[::-1]):
        count, kind = _band(lines, high - low)
        lines[:count] = np.nan
        found |= {kind} if count else set()
    for kind, find in ((BORDER, _ragged_border), (SCALE_BAR, _scale_bar), (AREA, _flat_area)):
        if (mask := find(frame)) is not None:
            frame[mask] = np.nan
            found.add(kind)
    return found


def _band(lines: np.ndarray, spread: float) -> tuple[int, str]:
    """How many of the first lines are padding or a data bar, and which of the two."""
    repeats: list[float] = []
    for line in lines[: int(_WIDEST_BAND * len(lines)) + 1]:
        steps = np.abs(np.diff(line[np.isfinite(line)]))
        repeats.append(float(np.mean(steps <= _SAME * spread)) if len(steps) else 1.0)
        if repeats[-1] < _TEXT_LINE:
            break
    shares = np.array(repeats)
    ends = np.flatnonzero((shares[:-1] >= _PLAIN_LINE) & (shares[1:] <= _SCANNED_LINE)) + 1
    for count in ends[::-1].tolist():
        band = lines[:count][np.isfinite(lines[:count])]
        if not len(band):
            continue
        fill = float(np.median(band))
        ink = np.abs(band - fill)[np.abs(band - fill) > _SAME * spread]
        if not len(ink):
            return count + _is_blended(lines[count:], fill), BORDER
        if _is_lettering(ink, lines[count:]):
            return count, DATA_BAR
    return 0, ""


def _is_lettering(ink: np.ndarray, scan: np.ndarray) -> bool:
    """Whether what stands out from a band's ground does so as starkly as print."""
    sample = scan[:: max(len(scan) // 64, 1)]
    low, high = percentiles(sample, (1, 99))
    levels = len(np.unique(sample[np.isfinite(sample)]))
    return levels > _FEWEST_LEVELS and np.percentile(ink, 75) > (high - low) / 2


def _is_blended(scan: np.ndarray, fill: float) -> bool:
    """Whether a shift by part of a pixel has mixed the padding into the scan's first line."""
    known = np.isfinite(scan[:4]).all(0)
    if len(scan) < 4 or not known.any():
        return False
    levels = scan[:4, known].mean(1) - fill
    steps = np.abs(np.diff(levels))
    return bool(abs(levels[0]) < 0.9 * abs(levels[1]) and steps[0] > 3 * steps[1:].max())


def _ragged_border(frame: np.ndarray) -> np.ndarray | None:
    """The wedges and fringes that rotating or warping a frame leaves along its edges."""
    rim = np.concatenate([frame[0], frame[-1], frame[:, 0], frame[:, -1]])
    values, counts = np.unique(rim[np.isfinite(rim)], return_counts=True)
    if counts.max(initial=0) < _SHORTEST_BAR:
        return None
    value, (height, width) = values[counts.argmax()], frame.shape
    if np.mean(frame[height // 4 : -height // 4, width // 4 : -width // 4] == value) > 1e-3:
        return None  # the scan itself takes this value
    same = frame == value
    outside = ndimage.label(np.pad(same | np.isnan(frame), 1, constant_values=True))[0] == 1
    border = outside[1:-1, 1:-1] & same
    is_whole = ndimage.label(~outside, np.ones((3, 3)))[1] == 1  # vacuum holds stray counts
    is_alone = border.sum() > 0.95 * same.sum()
    return border if is_whole and is_alone and _is_sharp(frame, border, value) else None


def _scale_bar(frame: np.ndarray) -> np.ndarray | None:
    """A white or black bar burnt into the image, with its label."""
    for value in (np.fmax.reduce(frame, None), np.fmin.reduce(frame, None)):
        ink = frame == value
        if not 2 * _SHORTEST_BAR <= ink.sum() < ink.size / 10:
            continue
        solid = ndimage.minimum_filter(ink, (2, _SHORTEST_BAR), mode="constant")
        for rows, columns in ndimage.find_objects(ndimage.label(solid)[0]):
            length = columns.stop - columns.start + _SHORTEST_BAR - 1
            thickness = rows.stop - rows.start + 1
            if length >= 4 * thickness and solid[rows, columns].mean() > 0.9:
                near, reach = np.zeros_like(ink), max(length // 2, _SHORTEST_BAR)
                around = (slice(max(s.start - reach, 0), s.stop + reach) for s in (rows, columns))
                near[tuple(around)] = True
                drawn = ink & near
                # Saturated columns and vacuum have pixels of their value elsewhere too.
                if drawn.sum() > ink.sum() / 3 and _is_sharp(frame, drawn, value):
                    return ndimage.maximum_filter(drawn, 3)  # letters have soft edges
    return None


def _flat_area(frame: np.ndarray) -> np.ndarray | None:
    """Areas of one value anywhere in the frame, such as a mask drawn by hand."""
    coarse = frame[::4, ::4]
    if np.mean((coarse[1:, 1:] == coarse[:-1, 1:]) & (coarse[1:, 1:] == coarse[1:, :-1])) < 0.01:
        return None
    filled = np.nan_to_num(frame)
    flat = ndimage.maximum_filter(filled, _AREA_SIDE) == ndimage.minimum_filter(filled, _AREA_SIDE)
    flat &= np.isfinite(frame)
    if not flat.any():
        return None
    value = percentiles(frame[flat], (50,))[0]
    area = ndimage.maximum_filter(flat, _AREA_SIDE) & (frame == value)
    if value == np.nanmax(frame) and ndimage.label(frame == value)[1] > _MOST_MASKS:
        return None  # saturated columns, of which the fit must warn
    return area if _is_sharp(frame, area, value) else None


def _is_sharp(frame: np.ndarray, area: np.ndarray, value: float) -> bool:
    """Whether most pixels around an area of one value clearly have another."""
    rim = frame[ndimage.maximum_filter(area, 5) & ~area & np.isfinite(frame)]
    spread = np.nanmax(frame) - np.nanmin(frame)
    return bool(len(rim) and np.mean(np.abs(rim - value) > _SAME * spread) > 0.7)
