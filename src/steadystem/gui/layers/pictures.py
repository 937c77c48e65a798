"""The images that can be shown or exported. Frames are computed when they are looked at."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import dask.array
import numpy as np
from scipy.ndimage import gaussian_filter

from steadystem.correct.images import corrected_stack, model_frame, model_image, residual_frame
from steadystem.gui.layers.sources import grey_limits
from steadystem.gui.session.state import Session
from steadystem.model.motion import Motion
from steadystem.plots.wheel import field_scale, field_to_rgb, shown_field

FRAMES, AVERAGE, WHEEL = "Frames", "Corrected average", "Colour wheel"
CHANNEL, ENERGY_MAP, SMOOTH_MAP = "Other channel", "Energy map", "Energy map, smoothed"
MOVIE = "Corrected frames"
_NAN = np.float32("nan")
Built = tuple[Any, dict[str, Any]]  # a layer's data and style


@dataclass(frozen=True)
class Picture:
    """An image layer.

    Attributes
    ----------
    source : the part of the session that it shows; while that is None, there is no picture
    as_recorded : whether its pixels are a frame's, and not the corrected sample's
    of_field : whether it depends on the options for showing displacements
    needs_kernels : whether drawing it runs compiled code, which must not compile in the window
    quantity : what its colours stand for, as the title of its key
    length_axis : if its values are pixels along y (0) or x (1), which, for the px/pm switch
    """

    help: str
    source: str
    build: Callable[[Any], Built]
    as_recorded: bool = False
    of_field: bool = False
    needs_frames: bool = False
    needs_kernels: bool = False
    quantity: str = "intensity"
    length_axis: int | None = None

    def inputs(self, session: Session) -> tuple | None:
        """What the picture depends on, or None if it cannot be made."""
        source = getattr(session, self.source)
        if source is None or (self.needs_frames and session.frames_missing):
            return None
        options = session.options
        source = (source[0], id(source[1])) if isinstance(source, tuple) else source.estimate
        return (source, options.remove_shift, options.field_scale) if self.of_field else (source,)


@lru_cache(1)  # the map, its plotted line and the read-out all want the frame that is shown
def fitted_field(motion: Motion, frame: int, remove_shift: bool) -> np.ndarray:
    """(H, W, 2) a frame's displacement, NaN outside the window in which it was fitted."""
    top, left = motion.origins[frame]
    height, width = motion.knot_index.shape
    window = np.s_[max(top, 0) : top + height, max(left, 0) : left + width]
    field = np.full((*motion.shape, 2), np.nan, np.float32)
    field[window] = shown_field(motion, frame, remove_shift)[window]
    return field


def wheel_scale(session: Session) -> float:
    """The displacement in pixels at which colours saturate, the same in all frames."""
    assert session.result
    options = session.options
    return options.field_scale or field_scale(session.result.estimate.motion, options.remove_shift)


def _lazy(
    count: int, compute: Callable[[int], np.ndarray], shape: tuple[int, ...], dtype: Any = float
) -> dask.array.Array:
    name = f"steadystem-{uuid.uuid4().hex}"
    graph: dict[Any, Any] = {
        (name, k, *(0,) * len(shape)): (lambda k=k: np.asarray(compute(k), dtype)[None],)
        for k in range(count)
    }
    return dask.array.Array(graph, name, ((1,) * count, *((size,) for size in shape)), dtype)


def _stack(
    motion: Motion, compute: Callable[[int], np.ndarray], blank: Any = _NAN
) -> dask.array.Array:
    """A lazy stack over all input frames, with pixels like ``blank`` in those left out."""
    shape = (*motion.shape, *np.shape(blank))
    return _lazy(
        len(motion.knots),
        lambda k: compute(k) if k in motion.used else np.broadcast_to(blank, shape),
        shape,
        blank.dtype,
    )


def _grey(session: Session) -> dict[str, Any]:
    return {"contrast_limits": grey_limits(session.average)}


def _signed(limit: float) -> dict[str, Any]:
    return {"contrast_limits": (-limit, limit), "colormap": "coolwarm"}


def _model(part: str) -> Callable[[Any], Built]:
    def build(session: Any) -> Built:
        estimate = getattr(session, part).estimate
        lazy = _lazy(1, lambda _: model_image(estimate), estimate.motion.shape)
        return lazy[0], _grey(session)

    return build


def _measure(session: Any) -> Built:
    measure = np.nan_to_num(session.detection.measure)
    return measure, {"contrast_limits": (0, 0.5 * measure.max() or 1), "colormap": "magma"}


def _wheel(session: Any) -> Built:
    motion, remove = session.result.estimate.motion, session.options.remove_shift
    scale = wheel_scale(session)
    grey = field_to_rgb(np.full(2, np.nan), scale)
    stack = _stack(motion, lambda k: field_to_rgb(fitted_field(motion, k, remove), scale), grey)
    return stack, {"rgb": True, "contrast_limits": (0, 255)}


def _component(axis: int) -> Callable[[Any], Built]:
    def build(session: Any) -> Built:
        motion, remove = session.result.estimate.motion, session.options.remove_shift
        stack = _stack(motion, lambda k: fitted_field(motion, k, remove)[..., axis])
        return stack, _signed(wheel_scale(session))

    return build


def _warped(session: Any) -> Built:
    estimate = session.result.estimate
    stack = _stack(estimate.motion, lambda k: model_frame(estimate, k), np.float64("nan"))
    return stack, _grey(session)


def _residuals(session: Any) -> Built:
    series, estimate = session.series, session.result.estimate
    return _stack(estimate.motion, lambda k: residual_frame(series, estimate, k)), _signed(4)


def _corrected(session: Any) -> Built:
    series, estimate = session.series, session.result.estimate
    limits = grey_limits(series.frame(estimate.motion.used[0]))
    return corrected_stack(series, estimate.motion), {"contrast_limits": limits}


def _smooth_map(session: Any) -> Built:
    image, width = session.energy_map[1], session.result.atom_width / 2
    seen = np.isfinite(image)
    sums, weights = (gaussian_filter(part, width) for part in (np.nan_to_num(image), 1.0 * seen))
    return _as_it_is(sums / np.where(seen, weights, np.nan))


def _as_it_is(image: np.ndarray) -> Built:
    return image, {"contrast_limits": grey_limits(image)}


PICTURES = {
    AVERAGE: Picture(
        "The measured intensities, moved to where they were taken and averaged. No model.",
        "basis",
        lambda s: (s.average, _grey(s)),
    ),
    "Deconvolved image": Picture(
        "The average with each column shrunk to a point: what the detection sees.",
        "detection",
        _measure,
        quantity="deconvolved intensity",
    ),
    "Initial model": Picture(
        "The detected columns drawn as Gaussians, before any refinement.",
        "detection",
        _model("detection"),
        needs_kernels=True,
    ),
    WHEEL: Picture(
        "The scan distortion: the hue is each pixel's direction, and its strength the distance.",
        "result",
        _wheel,
        as_recorded=True,
        of_field=True,
    ),
    "Scan distortion dy": Picture(
        "Vertical scan distortion: red is down, blue is up.",
        "result",
        _component(0),
        quantity="dy",
        length_axis=0,
        as_recorded=True,
        of_field=True,
    ),
    "Scan distortion dx": Picture(
        "Horizontal scan distortion: red is right, blue is left.",
        "result",
        _component(1),
        quantity="dx",
        length_axis=1,
        as_recorded=True,
        of_field=True,
    ),
    "Denoised model": Picture(
        "The fitted model of the specimen, without noise or distortion.",
        "result",
        _model("result"),
        needs_kernels=True,
    ),
    "Model per frame": Picture(
        "The model warped to each frame. It should look like the frame without its noise.",
        "result",
        _warped,
        needs_kernels=True,
        as_recorded=True,
    ),
    "Residuals": Picture(
        "Each frame minus its model, in standard deviations of the noise. "
        "A good fit leaves plain noise.",
        "result",
        _residuals,
        needs_kernels=True,
        quantity="misfit / noise",
        as_recorded=True,
        needs_frames=True,
    ),
    "Mean residual": Picture(
        "The corrected average minus the model, in standard deviations of its noise. "
        "A missed column is a round spot.",
        "result",
        lambda s: (s.result.mean_residual, _signed(4)),
        quantity="misfit / noise",
    ),
    MOVIE: Picture(
        "Each frame with its pixels moved to where they were really taken.",
        "result",
        _corrected,
        needs_kernels=True,
        needs_frames=True,
    ),
    CHANNEL: Picture(
        "Another detector's frames, corrected for the fitted scan distortion and averaged.",
        "channel",
        lambda s: _as_it_is(s.channel[1]),
    ),
    ENERGY_MAP: Picture(
        "The spectra summed over the chosen energies, corrected and averaged.",
        "energy_map",
        lambda s: _as_it_is(s.energy_map[1]),
        quantity="counts per frame",
    ),
    SMOOTH_MAP: Picture(
        "That map blurred over half a column width σ, which brings out sparse counts.",
        "energy_map",
        _smooth_map,
        quantity="counts per frame",
    ),
}
