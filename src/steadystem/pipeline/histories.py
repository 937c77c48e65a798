"""A finished fit, frame by frame: the columns' tracks, and the result for some of the frames."""

from collections.abc import Iterable
from threading import Event

import numpy as np

from steadystem.changes.report import changes_found, is_about_changes
from steadystem.changes.windows import all_tracks, result_in
from steadystem.errors import InputError
from steadystem.measurement.without_atoms import check_has_atoms
from steadystem.model.changes import Tracks
from steadystem.model.finding import NOTE, Finding
from steadystem.model.frames import Frames
from steadystem.model.result import Result
from steadystem.model.series import Series, check_same_scans
from steadystem.numerics.parallel import Workers


def track(result: Result, series: Series, *, window: int = 1, stop: Event | None = None) -> Tracks:
    """Measure each column's position and height in each frame, with the distortion taken out.

    Parameters
    ----------
    result : the fit. If it holds tracks already, those are used.
    series : the frames that were fitted
    window : average over this many frames around each, for smaller error bars
    stop : an event that cancels the work when it is set

    Returns
    -------
    An object with ``ids`` (N,), ``positions`` and ``position_errors`` (K, N, 2), and ``heights``
    and ``height_errors`` (K, N). They are NaN where a frame did not see a column.

    Examples
    --------
    >>> import steadystem
    >>> series = steadystem.simulate(frames=3, shape=64).series
    >>> result = steadystem.fit(series)
    >>> steadystem.track(result, series).heights.shape == (3, len(result.atoms))
    True
    """
    check_has_atoms(result, "follow")
    motion = result.estimate.motion
    check_same_scans(series.name, series.shape, motion.series_shape)
    if motion.placements is not None:
        raise InputError("The columns of a held sample are not followed. Track them in its fit.")
    workers = Workers(result.settings.threads, stop)
    tracks = result.tracks or all_tracks(Frames(series, motion.used), result, workers)
    return tracks if window == 1 else tracks.averaged(window)


def in_frames(result: Result, series: Series, frames: Iterable[int]) -> Result:
    """The specimen as some of the frames show it, to be measured like any other result.

    The motion, ids and coordinates stay those of the whole fit, so windows can be compared.

    Parameters
    ----------
    result : the fit. If it holds tracks, this takes only a moment.
    series : the frames that were fitted
    frames : their numbers, counted from 0, such as ``range(4, 8)``

    Returns
    -------
    A `Result`, without the columns that these frames do not hold.

    Examples
    --------
    >>> import steadystem
    >>> series = steadystem.simulate(frames=3, shape=64).series
    >>> result = steadystem.fit(series, tracks=True)
    >>> late = steadystem.in_frames(result, series, range(1, 3))
    >>> late.corrected.shape, set(late.atoms.ids) <= set(result.atoms.ids)
    ((64, 64), True)
    """
    wanted, used = np.array(list(frames)), result.estimate.motion.used
    beyond = np.setdiff1d(wanted, np.arange(series.shape[0]))
    if len(beyond):
        raise InputError(
            f"{series.name} has the frames 0 to {series.shape[0] - 1}, and no {beyond[0]}."
        )
    chosen = used[np.isin(used, wanted)]
    if not len(chosen):
        raise InputError(f"{series.name}: none of these frames was fitted.")
    workers = Workers(result.settings.threads)
    window = result_in(Frames(series, chosen), result, track(result, series), workers)
    if not len(window.atoms):
        raise InputError(f"{series.name}: no column stands out in so few frames. Take more.")
    others = [finding for finding in result.findings if not is_about_changes(finding)]
    listed = ", ".join(map(str, chosen))
    others.append(Finding(f"The columns and the image are those of frames {listed} only.", NOTE))
    return window.with_findings([*changes_found(window.changes, chosen, masked=False), *others])
