"""How much memory a fit needs, known before it starts."""

from steadystem.errors import InputError
from steadystem.model.frames import Frames
from steadystem.model.series import Series
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.numerics.resources import free_memory
from steadystem.scanfit.layout.readings import resolution

# Bytes, measured on simulated series. A segment is the piece of a line between two knots.
_PER_SEGMENT, _PER_READING, _PER_FRAME_PIXEL, _PER_THREAD_PIXEL = 450, 14, 310, 30
_CHOLESKY_FACTOR = 42
_COARSEST = (64, 8)  # that `resolution` gives


def needed_bytes(frames: int, pixels: int, spacing: int, binning: int, settings: Settings) -> float:
    """The peak of a fit of this many frames, each with this many ``pixels`` in its window."""
    segments = frames * pixels / spacing * _PER_SEGMENT
    if settings.solver == "cholesky" or settings.row_sums:
        segments *= _CHOLESKY_FACTOR
    threads = min(Workers(settings.threads).threads, frames)
    per_pixel = frames / binning * _PER_READING + _PER_FRAME_PIXEL + threads * _PER_THREAD_PIXEL
    return segments + pixels * per_pixel


def check_memory(frames: Frames, pixels: int, width: float, settings: Settings) -> None:
    """Refuse a fit that would not fit, in windows of this many pixels and columns this wide."""
    layout = resolution(frames, settings, width, fine=True)
    _require(frames.series.name, needed_bytes(len(frames), pixels, *layout, settings), settings)


def check_least_memory(series: Series, settings: Settings) -> None:
    """Refuse, without reading a frame, a series that is too large even for the widest columns."""
    count, height, width = series.shape
    top, left, bottom, right = settings.roi or (0, 0, height, width)
    pixels = int(min(bottom - top, height) * min(right - left, width))
    spacing, binning = settings.knot_spacing or _COARSEST[0], _COARSEST[1]
    needed = needed_bytes(count - len(set(settings.leave_out)), pixels, spacing, binning, settings)
    _require(series.name, needed, settings, "at least")


def _require(name: str, needed: float, settings: Settings, about: str = "about") -> None:
    available, remedy = free_memory()
    if needed <= available:
        return
    advice = ["choose a region of interest", "leave frames out", remedy]
    if settings.solver == "cholesky":
        advice.insert(0, "use the structured solver")
    if settings.knot_spacing or settings.method == "paper":
        advice.insert(0, "use a coarser motion resolution")
    raise InputError(
        f"{name} needs {about} {needed / 2**30:.1f} GiB of memory, and {available / 2**30:.1f} "
        f"GiB is free. To fit it, {', '.join(advice[:-1])} or {advice[-1]}."
    )
