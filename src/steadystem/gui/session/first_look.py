"""A quick detection in the middle of large frames, to show while the whole one runs. No Qt."""

from dataclasses import replace
from threading import Event

import numpy as np

from steadystem import pipeline
from steadystem.errors import InputError
from steadystem.model.progress import Progress, Steps, mapped
from steadystem.model.result import Detection
from steadystem.model.series import Series
from steadystem.model.settings import Settings

SIDE = 256  # px
_LARGE = 8  # times that area, for the first look to add little to the whole time
_PART, _FEWEST = 5, 4  # it takes a fifth of the frames, since each is aligned whole


def middle(series: Series, settings: Settings) -> tuple[int, ...] | None:
    """The region to look at first, or None if the whole is quick enough."""
    shape = series.shape[1:]
    low, high = np.clip(np.reshape(settings.roi or (0, 0, *shape), (2, 2)), 0, shape)
    if np.prod(high - low) < _LARGE * SIDE**2:
        return None
    margin = np.maximum(high - low - SIDE, 0) // 2
    return tuple(np.concatenate([low + margin, high - margin]).tolist())


def steps(series: Series, settings: Settings, stop: Event) -> Steps[Detection | None]:
    """The detection there, in the first frames. None if it fails: the atoms may be elsewhere."""
    frames = [k for k in range(series.shape[0]) if k not in settings.leave_out]
    left_out = (*settings.leave_out, *frames[max(_FEWEST, len(frames) // _PART) :])
    quick = replace(settings, roi=middle(series, settings), leave_out=left_out)
    work = pipeline.detect_steps(series, quick, stop)
    try:
        return (yield from mapped(work, lambda _: Progress("Taking a first look", 0.0)))
    except InputError:
        return None
