"""Numba compiles the kernels once per install, and loads them once per process."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from steadystem.model.frames import Frames
from steadystem.model.progress import finish
from steadystem.model.screening import usable_frames
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.pipeline.detection import detect
from steadystem.pipeline.refinement import refine
from steadystem.refine.objective import kernels
from steadystem.refine.solve import relaxation
from steadystem.simulation.presets import simulate

_SLOWEST_AND_LAST: tuple[Any, ...] = (kernels.read, relaxation._relaxed)


@cache
def warm_up() -> None:
    """Compile or load the kernels, by fitting a tiny series."""
    # Once it has freed a block this large, glibc keeps smaller ones instead of mapping them anew
    # for each frame, which costs a tenth of a fit.
    np.empty(2**25 - 2**16, np.uint8)
    series, settings = simulate(frames=2, shape=48).series, Settings(max_iterations=1)
    frames, workers = Frames(series, usable_frames(series, settings)[0]), Workers(1)
    detection, _ = finish(detect(frames, settings, [], workers))
    finish(refine(frames, settings, detection, detection.atoms, workers))


def is_compiled() -> bool:
    """Whether the kernels are in Numba's cache, so that `warm_up` takes only a moment."""
    if not _can_be_kept():
        return warm_up.cache_info().currsize > 0
    for kernel in _SLOWEST_AND_LAST:
        source = Path(kernel.py_func.__code__.co_filename)
        found = Path(kernel.stats.cache_path).glob(f"{source.stem}.{kernel.__name__}-*.nbi")
        if not any(index.stat().st_mtime >= source.stat().st_mtime for index in found):
            return False
    return True


def compiling_stage() -> str:
    """What to tell the user who waits for the compiler."""
    if _can_be_kept():
        return "Compiling, once per install"
    return "Compiling, on every start until NUMBA_CACHE_DIR names a writable folder"


def _can_be_kept() -> bool:
    return _SLOWEST_AND_LAST[0].stats.cache_path is not None
