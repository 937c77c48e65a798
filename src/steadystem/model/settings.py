"""Every setting of a fit, with its default, unit and help. The command and widgets read them here.

This module imports nothing heavy.
"""

import math
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from steadystem.errors import InputError


def _setting(default: Any, label: str, text: str, stage: str, **more: Any) -> Any:
    """Declare a setting.

    ``stage`` is the first step that it affects: "series", "detect" or "refine". ``more`` may hold
    ``unit``, ``choices``, ``limits`` (inclusive), ``integer``, ``sequence``, ``switch`` (true or
    false), ``basic`` (not folded away in the GUI) and ``python_only``.
    """
    more.setdefault("switch", isinstance(default, bool))
    return field(default=default, metadata={"label": label, "help": text, "stage": stage, **more})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to fit a series. ``None`` means: estimate it from the data."""

    invert: bool | None = _setting(
        None,
        "Dark atoms",
        "Atoms are darker than their surroundings, as in bright field. If this is not set, it is "
        "found from the frames.",
        "series",
        switch=True,
        basic=True,
    )
    angles: tuple[float, ...] | None = _setting(
        None,
        "Scan angles",
        "Scan rotation of each frame, repeated if the list is short: 0,90 for alternating scans. "
        "90 means that the frame is upright after a quarter turn anticlockwise.",
        "series",
        unit="°",
        sequence=True,
        limits=(-3600, 3600),
        basic=True,
    )
    leave_out: tuple[int, ...] = _setting(
        (),
        "Frames left out",
        "Frames to ignore, counted from 0.",
        "series",
        sequence=True,
        integer=True,
        limits=(0, 10**6),
        basic=True,
    )
    roi: tuple[int, ...] | None = _setting(
        None,
        "Region of interest",
        "Fit only this rectangle of the first frame: top, left, bottom, right.",
        "series",
        unit="px",
        sequence=True,
        integer=True,
        limits=(0, 10**6),
        basic=True,
    )
    fast_axis: str = _setting(
        "auto",
        "Fast scan axis",
        "The direction of the scan lines in the image: x is along the rows. "
        "auto reads it from the streaks in the noise.",
        "series",
        choices=("auto", "x", "y"),
    )
    scan: str = _setting(
        "raster",
        "Scan order",
        "raster starts every line on the left; snake runs every second line backwards.",
        "series",
        choices=("raster", "snake"),
    )
    atom_width: float | None = _setting(
        None,
        "Column width",
        "Gaussian σ of a column (its full width at half maximum / 2.355), as the start of the fit.",
        "detect",
        unit="px",
        limits=(0.5, 100),
        basic=True,
    )
    background_level: float | None = _setting(
        None,
        "Background level",
        "The intensity between the atoms, for finding them.",
        "detect",
        unit="intensity",
    )
    sparsity: float | None = _setting(
        None,
        "Sparsity",
        "Peaks lower than this are taken for noise while finding atoms. Raise it if noise is "
        "marked as atoms, lower it if faint columns are not offered at all.",
        "detect",
        unit="intensity",
        limits=(0, math.inf),
    )
    threshold: float | None = _setting(
        None,
        "Intensity threshold",
        "Peaks lower than this above the background are not atoms.",
        "detect",
        unit="intensity",
        limits=(0, math.inf),
    )
    method: str = _setting(
        "default",
        "Estimate",
        "default averages over the uncertain motion, which keeps heights true. paper is the plain "
        "joint minimum of Berkels and Wirth, with their weights. image seeks no atoms, and only "
        "corrects the frames.",
        "refine",
        choices=("default", "paper", "image"),
    )
    widths: str = _setting(
        "kind",
        "Column widths",
        "One width for all columns (shared), for each kind of column, or for each atom.",
        "refine",
        choices=("shared", "kind", "atom"),
    )
    background: str = _setting(
        "smooth",
        "Background",
        "smooth follows supports, contamination and vacuum; constant is one level everywhere.",
        "refine",
        choices=("smooth", "constant"),
    )
    noise: str = _setting(
        "poisson",
        "Noise model",
        "poisson: counting noise. gaussian: the same noise in every pixel. poisson-gaussian: "
        "counting plus read noise, slower, and better at a few electrons per pixel.",
        "refine",
        choices=("poisson", "gaussian", "poisson-gaussian"),
    )
    gain: float | None = _setting(
        None,
        "Detector gain",
        "The signal of one electron.",
        "refine",
        unit="intensity",
        limits=(1e-300, math.inf),
    )
    offset: float | None = _setting(
        None, "Detector offset", "The signal with no electrons.", "refine", unit="intensity"
    )
    read_noise: float | None = _setting(
        None,
        "Read noise",
        "Standard deviation of the signal with no electrons.",
        "refine",
        unit="intensity",
        limits=(0, math.inf),
    )
    line_walk: float | None = _setting(
        None,
        "Walk along a line",
        "Typical step of the sample from one pixel to the next.",
        "refine",
        unit="px",
        limits=(0, 10),
    )
    line_drift: float | None = _setting(
        None,
        "Drift between lines",
        "Typical lasting step of the sample from line to line.",
        "refine",
        unit="px",
        limits=(0, 100),
    )
    line_jitter: float | None = _setting(
        None,
        "Line jitter",
        "Typical offset of a single line, gone again in the next.",
        "refine",
        unit="px",
        limits=(0, 100),
    )
    knot_spacing: int | None = _setting(
        None,
        "Motion resolution",
        "Distance along a line between the points where the motion is free. 1 frees every pixel.",
        "refine",
        unit="px",
        integer=True,
        limits=(1, 10**5),
    )
    solver: str = _setting(
        "structured",
        "Solver",
        "structured is fast; cholesky is the paper's, much slower, and finds the same answer.",
        "refine",
        choices=("structured", "cholesky"),
    )
    max_iterations: int = _setting(
        100,
        "Most steps",
        "A stage of the fit gives up after this many steps.",
        "refine",
        integer=True,
        limits=(1, 10**5),
    )
    tracks: bool = _setting(
        False,
        "Tracks",
        "Also measure each column's height and position in each frame.",
        "refine",
    )
    threads: int | None = _setting(
        None,
        "Threads",
        "Processor cores to use. All of them if not set.",
        "refine",
        integer=True,
        limits=(1, 1024),
    )
    dwell_motion: bool = _setting(
        False,
        "Motion during the dwell time",
        "Allow for the sample's motion while one pixel is recorded.",
        "refine",
        python_only=True,
    )
    row_sums: bool = _setting(
        False,
        "Row sums only",
        "Compare only each scan line's total with the model, as in tomography.",
        "refine",
        python_only=True,
    )

    @property
    def has_atoms(self) -> bool:
        """Whether the sample is made of columns, and not a free-form image."""
        return self.method != "image"

    @property
    def has_rich_sample(self) -> bool:
        """Whether columns may differ from round Gaussians, and the background from a smooth one."""
        return self.method != "paper" and not self.row_sums

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            if value is not None or spec.default is not None:
                object.__setattr__(self, spec.name, _checked(spec, value))
        if self.angles == ():
            raise InputError("angles is empty. Give one angle per frame, such as 0,90.")
        if self.roi is not None and (
            len(self.roi) != 4 or self.roi[2] <= self.roi[0] or self.roi[3] <= self.roi[1]
        ):
            raise InputError(f"roi must be top, left, bottom, right in pixels, not {self.roi}.")


def _checked(spec: Any, value: Any) -> Any:
    """Return ``value`` as the plain Python type of its setting, or say what is wrong with it."""
    rules = spec.metadata
    if rules["switch"]:
        if value not in (True, False):
            raise InputError(f"{spec.name} must be true or false, not {value!r}.")
        return bool(value)
    if "choices" in rules:
        if value not in rules["choices"]:
            choices = ", ".join(rules["choices"])
            raise InputError(f"{spec.name} must be one of {choices}, not {value!r}.")
        return value
    if not rules.get("sequence"):
        return _number(spec, value)
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        raise InputError(f"{spec.name} must be a list of numbers, not {value!r}.")
    return tuple(_number(spec, item) for item in value)


def _number(spec: Any, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{spec.name} must be a number, not {value!r}.")
    number = float(value)
    low, high = spec.metadata.get("limits", (-math.inf, math.inf))
    if not low <= number <= high:
        allowed = f"between {low:g} and {high:g}" if high < math.inf else "positive"
        raise InputError(f"{spec.name} must be {allowed}, not {number:g}.")
    if not spec.metadata.get("integer"):
        return number
    if not number.is_integer():
        raise InputError(f"{spec.name} must be a whole number, not {number:g}.")
    return int(number)
