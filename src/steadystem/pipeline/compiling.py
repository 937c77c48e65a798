"""Numba compiles the kernels once per install, and loads them once per process."""

from threading import Event, Lock

import numpy as np

from steadystem.compiled import are_all_cached, cache_folder, note_all_cached
from steadystem.model.frames import Frames
from steadystem.model.progress import finish
from steadystem.model.screening import usable_frames
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.pipeline.detection import detect
from steadystem.pipeline.refinement import refine
from steadystem.simulation.presets import simulate

_lock, _loaded = Lock(), Event()


def warm_up(workers: Workers | None = None) -> None:
    """Load the kernels of a default fit, and compile those that are not in the cache."""
    with _lock:
        if _loaded.is_set():
            return
        # Once it has freed a block this large, glibc keeps smaller ones instead of mapping them
        # anew for each frame, which costs a tenth of a fit.
        np.empty(2**25 - 2**16, np.uint8)
        stoppable = Workers(1, workers.stop if workers else None)
        _fit_a_tiny_series(stoppable)
        stoppable.check()  # a fit that was stopped returns early, and has not used every kernel
        note_all_cached()
        _loaded.set()


def _fit_a_tiny_series(workers: Workers) -> None:
    series, settings = simulate(frames=2, shape=48).series, Settings(max_iterations=1)
    frames = Frames(series, usable_frames(series, settings)[0])
    detection, _ = finish(detect(frames, settings, [], workers))
    finish(refine(frames, settings, detection, detection.atoms, workers))


def is_compiled() -> bool:
    """Whether the kernels are in Numba's cache, so that `warm_up` takes only a moment."""
    return _loaded.is_set() or are_all_cached()


def compiling_stage() -> str:
    """What to tell the user who waits for the compiler."""
    if cache_folder():
        return "Compiling, once per install"
    return "Compiling, on every start until NUMBA_CACHE_DIR names a writable folder"
