"""A fit's displacement fields, applied to what was recorded together with its frames."""

from typing import Any

import numpy as np

from steadystem.correct.images import corrected_average
from steadystem.errors import InputError
from steadystem.model.result import Result
from steadystem.pipeline.whole import _as_series


def apply_fields(result: Result, data: Any) -> np.ndarray:
    """Correct and average another channel that was recorded together with the fitted one.

    ``data`` is as for `fit`. Returns an (H, W) image like ``result.corrected``.
    """
    series, motion = _as_series(data), result.estimate.motion
    if series.shape != (len(motion.angles), *motion.shape):
        sizes = ("×".join(map(str, s)) for s in (series.shape, (len(motion.angles), *motion.shape)))
        raise InputError(
            "{} is {}, but the fitted series is {}. The fields fit only a channel of the same "
            "scans.".format(series.name, *sizes)
        )
    return corrected_average(series, motion)
