"""Other scans of a fitted specimen, put onto its sample. Only their motion is fitted.

Each scan is placed by itself, and its lines are then fitted in its own pixels, on the sample as
it would look there: turned, magnified, and with the scan's brightness and focus.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from steadystem.align import directions
from steadystem.align.placing import MATCHING, Expected, Placing, place
from steadystem.checks import placed
from steadystem.correct.images import residual_frame
from steadystem.density.density import Density
from steadystem.density.grid import Grid
from steadystem.detect import estimate_width
from steadystem.errors import InputError
from steadystem.model.contrast import Contrast, contrast_of
from steadystem.model.finding import Finding
from steadystem.model.fourier import middle
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.noise import CALIBRATION_PIXELS
from steadystem.model.progress import Progress, Steps, mapped, part
from steadystem.model.resampling import accumulate, average, within
from steadystem.model.result import Estimate, Result
from steadystem.model.scan import pixel_grid, rotation
from steadystem.model.screening import usable_frames
from steadystem.model.series import Series
from steadystem.model.settings import Settings
from steadystem.numerics.filters import local_mean
from steadystem.numerics.parallel import Workers
from steadystem.pipeline.following import first_strengths
from steadystem.samples.fixed import FixedSample
from steadystem.scanfit.calibration import calibrate
from steadystem.scanfit.memory import check_least_memory
from steadystem.scanfit.solve.trust_region import Outcome
from steadystem.scanfit.stages import ON_SAMPLE, Fit

_FOLLOWING = "Following the scan's lines on the sample"
_UNEVEN = 8.0  # widths, over which the scan's background may differ from the sample's
_ROOM = 6.0  # widths around the scan, in which the sample is drawn for it


def fit_onto_sample(
    series: Series, settings: Settings, held: Result, workers: Workers
) -> Steps[Result]:
    """A result with the ``held`` one's columns and coordinates, and these scans' motion."""
    began = time.perf_counter()
    if settings.roi is not None:
        raise InputError(
            "A scan is put onto a sample as a whole. Crop it, or leave out the region."
        )
    check_least_memory(series, settings)
    used, findings = usable_frames(series, settings)
    frames, sample = Frames(series, used), held.estimate
    first, width = frames[used[0]], sample.density.width
    fast = {"x": 1, "y": 0}.get(settings.fast_axis, directions.fast_axis(first))
    fast = next(axis for axis in (fast, series.fast_axis, 1) if axis is not None)
    sign = _sign(first, settings, sample.density.sign)
    picture = sample.density.sign * sample.density.at(pixel_grid(sample.view.shape))
    picture[~sample.view] = np.nan
    angles = np.resize(np.array(settings.angles or series.angles or [0.0], float), series.shape[0])
    expected = _expected(series, held, sign * first, fast, angles[used[0]])

    fits: list[tuple[Estimate, Outcome]] = []
    placings: list[Placing] = []
    placements = np.tile(np.eye(2, 3), (len(angles), 1, 1))
    for done, k in enumerate(used):
        yield Progress("Finding where the scan lies", done / len(used))
        workers.check()
        if done:  # the next scan is expected where the last one was
            along = rotation(angles[k] - angles[used[done - 1]]) @ placings[-1].along
            centre = placings[-1].middle(frames.shape[fast])
            expected = replace(expected, along=along, middle=centre, calibrated=True)
        placing = place(sign * (frames[k] if fast else frames[k].T), picture, width, expected)
        if placing.match < MATCHING:
            raise InputError(placed.mismatch(series, int(k), placing.match))
        placings.append(placing)
        motion, placements[k] = _motion(frames, k, placing, expected.perpendicular, fast)
        own_width = width / np.hypot(*placings[0].along)
        scan = _Scan(frames, k, placements[k], sample, own_width)
        shares = (done + 0.5) / len(used), (done + 1) / len(used)
        fits.append((yield from part(scan.fitted(motion, settings, workers), *shares)))

    estimate = _together([each for each, _ in fits], frames, sample, placements, angles, settings)
    matches = np.full(len(angles), np.nan)
    matches[used] = [min(placing.match, 1.0) for placing in placings]
    result = _result(frames, held, replace(estimate, frame_match=matches), workers)
    outcome = next((each for _, each in fits if not each.converged), fits[0][1])
    result = replace(result, converged=outcome.converged, reason=outcome.reason)
    findings += placed.check(result, series, placings)
    if held.verdict != "fine":
        findings.append(Finding("The fit whose sample is held has warnings.", held.verdict))
    estimated: dict[str, Any] = {
        "invert": sign < 0,
        "fast_axis": "yx"[fast],
        "threads": workers.threads,
    }
    seconds = time.perf_counter() - began
    return replace(
        result.with_findings(findings),
        estimated={k: v for k, v in estimated.items() if getattr(settings, k) in (None, "auto")}
        | {"angles": estimate.motion.angles.tolist()},
        seconds=seconds,
        stage_seconds={"refine": seconds},
    )


def _sign(frame: np.ndarray, settings: Settings, of_sample: int) -> int:
    if settings.invert is not None:
        return -1 if settings.invert else 1
    return {Contrast.BRIGHT: 1, Contrast.DARK: -1}.get(contrast_of(frame), of_sample)


def _expected(series: Series, held: Result, frame: np.ndarray, fast: int, angle: float) -> Expected:
    """The files' pixel sizes give the scale. Without them, the columns' widths suggest it."""
    own, theirs = (np.array(each.pixel_size_nm or (1.0, 1.0)) for each in (series, held))
    calibrated = bool(series.pixel_size_nm and held.pixel_size_nm)
    steps = rotation(angle) * own / theirs[:, None]  # on the sample, for a step in y and in x
    if not calibrated:
        scale = held.atom_width / estimate_width(middle(frame, 384))
        steps *= scale / np.sqrt(np.linalg.det(steps))
    quarter = rotation(-90 if fast else 90) * own[1 - fast] / own[fast]
    centre = np.argwhere(held.estimate.view).mean(0)
    return Expected(steps[:, fast], quarter * theirs / theirs[:, None], calibrated, centre)


def _motion(
    frames: Frames, k: int, placing: Placing, perpendicular: np.ndarray, fast: int
) -> tuple[Motion, np.ndarray]:
    """The lines' displacements in the scan's own pixels, and its placement on the sample."""
    count, rows = frames.series.shape[0], np.arange(len(placing.lines))
    between = perpendicular @ placing.along
    steps = np.column_stack([between, placing.along][:: 1 if fast else -1])
    starts = placing.lines - np.outer(rows, between)
    knots = np.full((count, len(rows), 2), np.nan, np.float32)
    knots[k] = (starts - starts.mean(0)) @ np.linalg.inv(steps).T
    index = np.indices(frames.shape, float)[1 - fast].copy()
    motion = Motion(frames.shape, np.zeros(count), knots, index, np.zeros((count, 2), int), fast)
    return motion, np.column_stack([steps, starts.mean(0)])


class _Scan(Frames):
    """One of the frames, without its pixels off the sample, and the fit of its motion.

    ``width`` is that of the sample's columns in the frame's pixels.
    """

    def __init__(
        self, frames: Frames, k: int, placement: np.ndarray, sample: Estimate, width: float
    ) -> None:
        vars(self).update(vars(frames))  # and so the frames that have been read already
        self.used, self._sample, self._width = np.array([k]), sample, width
        self._placement, self._known = placement, np.ones(frames.shape, bool)

    def window(self, number: int, motion: Motion) -> np.ndarray:
        return np.where(self._known, self[number], np.float32("nan"))

    def fitted(
        self, motion: Motion, settings: Settings, workers: Workers
    ) -> Steps[tuple[Estimate, Outcome]]:
        """The fit, in the frame's own pixels and in the intensities of `Frames`."""
        strengths = first_strengths(motion, self._width)
        for stage in ON_SAMPLE:
            density, light = self._as_seen(motion)
            noise = calibrate(self, motion, density, settings, CALIBRATION_PIXELS, workers)
            start = Estimate(
                density, np.zeros(0, bool), motion, strengths, noise, self._known, np.zeros(0)
            )
            plain = replace(settings, method="default", solver="structured", row_sums=False)
            fit = Fit(self, plain, start, FixedSample.of, workers)
            outcome = yield from mapped(fit.run(stage), lambda _: Progress(_FOLLOWING, 0.5))
            estimate = replace(fit.estimate(), lights={"sample": light})
            motion, strengths = estimate.motion, estimate.strengths
        return estimate, outcome

    def _on_sample(self, pixels: np.ndarray) -> np.ndarray:
        return pixels @ self._placement[:, :2].T + self._placement[:, 2]

    def _as_seen(self, motion: Motion) -> tuple[Density, np.ndarray]:
        """The sample as this scan shows it, and the gain and offset that make it as bright."""
        (k,), width, sample = self.used, self._width, self._sample
        pixels = motion.sample_positions(k)
        points = self._on_sample(pixels).reshape(-1, 2)
        self._known = within(sample.view, points).reshape(self.shape) & np.isfinite(self[k])
        box = np.array([pixels.min((0, 1)), pixels.max((0, 1))])
        grid = Grid.covering(box, width / 3, _ROOM * width)
        image = sample.density.at(self._on_sample(grid.points()))
        # To first order, another focus adds a multiple of the Laplacian.
        terms = [image, np.ones_like(image), ndimage.laplace(image, mode="nearest")]
        design = np.column_stack([grid.at(term, pixels[self._known]) for term in terms])
        weights = np.linalg.lstsq(design, self[k][self._known])[0]
        rest = np.zeros(self.shape)
        rest[self._known] = self[k][self._known] - design @ weights
        uneven = local_mean(rest, 1.0 * self._known, _UNEVEN * width)
        nodes = np.moveaxis(grid.points(), -1, 0)
        image = np.tensordot(weights, terms, 1)
        image += ndimage.map_coordinates(uneven, nodes, order=1, mode="nearest")
        return Density.of_image(grid, image, width), weights[:2]


def _together(
    fits: list[Estimate],
    frames: Frames,
    sample: Estimate,
    placements: np.ndarray,
    angles: np.ndarray,
    settings: Settings,
) -> Estimate:
    """The sample's estimate with all scans' motion, and the noise and strengths of the first."""
    first, used = fits[0], frames.used
    arrays = {n: getattr(first.motion, n).copy() for n in ("knots", "covariance", "states")}
    light = np.tile([1.0, 0.0], (len(angles), 1, 1))
    for k, fit in zip(used, fits, strict=True):
        light[k] = fit.lights["sample"] * frames.scale + (0, frames.level)
        for name, array in arrays.items():
            array[k] = getattr(fit.motion, name)[k]
    motion = replace(
        first.motion,
        angles=angles - angles[used[0]],
        placements=placements,
        sample_shape=sample.motion.shape,
        **arrays,
    )
    return replace(
        sample,
        motion=motion,
        strengths=first.strengths,
        noise=first.noise.rescaled(frames.scale, frames.level),
        doubtful_frames=(),
        findings=(),
        settings=settings,
        lights={"frame gains": light},
        bends={},
        first=None,
    )


def _result(frames: Frames, held: Result, estimate: Estimate, workers: Workers) -> Result:
    motion, series = estimate.motion, frames.series
    corrected, scale = frames.corrected(motion, workers), _scale(motion)

    def residual(k: int) -> np.ndarray:
        return np.ascontiguousarray(residual_frame(series, estimate, k), np.float32)

    sums, counts = accumulate(residual, frames.used, motion, (0, 0), motion.image_shape, workers)
    parts = len(motion.pixel_parts(frames.used[0]))
    mean_residual = average(sums, counts) * np.sqrt(counts / parts) * max(scale, 1)
    view = estimate.view & np.isfinite(corrected)
    size = series.pixel_size_nm and (series.pixel_size_nm[motion.fast_axis] / scale,) * 2
    return replace(
        held,
        corrected=corrected,
        settings=estimate.settings or Settings(),
        pixel_size_nm=held.pixel_size_nm or size,
        estimate=replace(estimate, view=view),
        mean_residual=np.where(view, mean_residual, np.nan).astype(np.float32),
        changes=(),
        tracks=None,
        sources=(*series.sources, *held.sources),
    )


def _scale(motion: Motion) -> float:
    """How many of the sample's pixels one step along a line spans."""
    return float(np.hypot(*motion.poses[motion.used[0], :, motion.fast_axis]))
