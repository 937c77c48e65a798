"""The stages in order: align, detect, refine. Each is a generator of `Progress` states."""

from steadystem.pipeline.compiling import is_compiled, warm_up
from steadystem.pipeline.earlier import Earlier
from steadystem.pipeline.whole import (
    detect_steps,
    fit,
    fit_steps,
    refine_steps,
    survey_steps,
)

__all__ = [
    "Earlier",
    "detect_steps",
    "fit",
    "fit_steps",
    "is_compiled",
    "refine_steps",
    "survey_steps",
    "warm_up",
]
