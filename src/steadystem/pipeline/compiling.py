"""Numba compiles the kernels once per install, and loads them once per process."""

from functools import cache
from threading import Lock
from typing import Any

import numpy as np

from steadystem.model.frames import Frames
from steadystem.model.progress import finish
from steadystem.model.screening import usable_frames
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.pipeline.compilers import compile_modules
from steadystem.pipeline.detection import detect
from steadystem.pipeline.kernel_list import listed, listed_in
from steadystem.pipeline.refinement import refine
from steadystem.refine.objective import kernels
from steadystem.simulation.presets import simulate

_lock = Lock()


def warm_up(workers: Workers | None = None) -> None:
    """Load the kernels. Any that are missing are compiled first, in a process for each worker."""
    with _lock:
        if _can_be_kept() and not is_compiled():
            compile_modules(_missing(), workers or Workers())
        fit_a_tiny_series()


@cache
def fit_a_tiny_series() -> None:
    """Load the kernels of a default fit, and compile those that are not in the cache."""
    # Once it has freed a block this large, glibc keeps smaller ones instead of mapping them anew
    # for each frame, which costs a tenth of a fit.
    np.empty(2**25 - 2**16, np.uint8)
    series, settings = simulate(frames=2, shape=48).series, Settings(max_iterations=1)
    frames, workers = Frames(series, usable_frames(series, settings)[0]), Workers(1)
    detection, _ = finish(detect(frames, settings, [], workers))
    finish(refine(frames, settings, detection, detection.atoms, workers))


def is_compiled() -> bool:
    """Whether the kernels are in Numba's cache, so that `warm_up` takes only a moment."""
    return fit_a_tiny_series.cache_info().currsize > 0 or (_can_be_kept() and not _missing())


def compiling_stage() -> str:
    """What to tell the user who waits for the compiler."""
    if _can_be_kept():
        return "Compiling, once per install"
    return "Compiling, on every start until NUMBA_CACHE_DIR names a writable folder"


def _can_be_kept() -> bool:
    return kernels.read.stats.cache_path is not None


def _missing() -> list[str]:
    """The modules that have a kernel to compile."""
    return [name for name in listed() if not all(_is_kept(*each) for each in listed_in(name))]


def _is_kept(kernel: Any, kinds: tuple[Any, ...]) -> bool:
    # Nothing public looks into the cache without compiling what it lacks.
    key = kernel._cache._index_key(kinds, kernel.targetctx.codegen())
    return key in kernel._cache._cache_file._load_index()
