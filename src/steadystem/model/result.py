"""What the two halves of the work hand on: a `Detection` to edit, and the `Result`."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from steadystem.density.density import Density
from steadystem.errors import InputError
from steadystem.model import brightness
from steadystem.model.atoms import Atoms
from steadystem.model.changes import Change, Tracks
from steadystem.model.finding import CHECK, DO_NOT_USE, NOTE, Finding, verdict_of
from steadystem.model.motion import Motion, MotionStrengths
from steadystem.model.noise import Noise
from steadystem.model.settings import Settings

SHIFTED_COLUMNS = 8  # of a kind, for its mean shift between two detectors to count


@dataclass(frozen=True, eq=False)
class FirstFit:
    """What the fit of a second detector keeps of the first one's, besides its motion.

    Attributes
    ----------
    atoms, error_draws : as in its `Result`
    name : of the second detector
    findings : what the second fit has to say of the first
    """

    atoms: Atoms
    error_draws: np.ndarray
    name: str
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state of a fit, from which another can start.

    Attributes
    ----------
    density : the model image
    helper : (N,) which of the density's columns are fitted but not reported. The others are the
        atoms, in the same order: see `rows`.
    view : (H, W) bool, the field of view: the part of the first frame, and of the region of
        interest, that most frames saw
    frame_match : (K,) correlation of each frame with the others; NaN where it is unknown
    doubtful_frames : frames that match badly or may have hopped by a lattice vector
    findings : from screening and aligning the frames, and from detection
    settings : those that it was made with
    left_out : the rows of the helpers that are in view, because the user left them out
    spreads : the standard deviation of each optional part of the model, as far as it is learnt
    lights : for each `Light` of the microscope, (K, lines or 1, 2) gains and offsets
    bends : for each `Bend`, its amplitudes. The bends are part of the motion.
    first : the fit of another detector, if the motion is that one's and is held
    """

    density: Density
    helper: np.ndarray
    motion: Motion
    strengths: MotionStrengths
    noise: Noise
    view: np.ndarray
    frame_match: np.ndarray
    doubtful_frames: tuple[int, ...] = ()
    findings: tuple[Finding, ...] = ()
    settings: Settings | None = None
    left_out: tuple[int, ...] = ()
    spreads: dict[str, float] = field(default_factory=dict)
    lights: dict[str, np.ndarray] = field(default_factory=dict)
    bends: dict[str, np.ndarray] = field(default_factory=dict)
    first: FirstFit | None = None

    @property
    def rows(self) -> np.ndarray:
        """Which of the density's columns each atom is."""
        return np.flatnonzero(~self.helper)

    @property
    def is_omitted(self) -> np.ndarray:
        """(N,) which of the density's columns the user left out."""
        return np.isin(np.arange(len(self.helper)), self.left_out)

    @property
    def shown(self) -> Density:
        """The model that the user sees, whose residual shows the omitted columns."""
        return self.density.only(~self.is_omitted)

    def rescaled(self, factor: float, level: float) -> Estimate:
        """The same in intensities that are ``factor`` × ours + ``level``."""
        density, noise = self.density.rescaled(factor, level), self.noise.rescaled(factor, level)
        lights = {name: brightness.rescaled(v, factor, level) for name, v in self.lights.items()}
        return replace(self, density=density, noise=noise, lights=lights)

    def in_frame(self, frame: int, window: np.ndarray) -> np.ndarray:
        """The density's intensities in a frame's window, as bright as that frame shows them."""
        levels = brightness.combined(light[frame] for light in self.lights.values())
        gain, offset = np.expand_dims(levels.T, 1 + self.motion.fast_axis)
        return gain * window + offset

    def centred(self) -> Estimate:
        """The same in coordinates where the first frame's mean displacement is zero."""
        if self.first is not None:  # the coordinates are that fit's
            return self
        offset = -self.motion.first_mean()
        return replace(self, density=self.density.moved(offset), motion=self.motion.moved(offset))


@dataclass(frozen=True, eq=False)
class Detection:
    """Candidate atoms on the aligned frames.

    Attributes
    ----------
    candidates : every peak in the field of view, those under the threshold too
    threshold, atom_width, sparsity, background_level : as given or estimated
    image : (H, W) the aligned average that was searched, NaN where no frame saw the sample
    measure : (H, W) its sparse deconvolution (the paper's h)
    """

    candidates: Atoms
    threshold: float
    atom_width: float
    sparsity: float
    background_level: float
    image: np.ndarray
    measure: np.ndarray
    estimate: Estimate
    seconds: float

    @property
    def atoms(self) -> Atoms:
        """The candidates that reach the threshold."""
        return self.candidates[self.candidates.heights >= self.threshold]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """A fit. These attributes and the methods are public; the other attributes are not.

    Attributes
    ----------
    atoms : the fitted columns in the field of view, with error bars
    atom_width : the median Gaussian σ, in pixels
    corrected : (H, W) the measured intensities, moved to where they were taken and averaged
    converged, reason : whether the fit came to rest, and why it ended, in words
    verdict : "fine", "check" or "do not use"
    warnings : the faults behind the verdict, each with what to try, and then the standing notes
    changes : the columns that vanished, appeared, changed their height or moved, by frame
    tracks : each column in each frame, if the setting ``tracks`` asked for them
    settings : as given
    pixel_size_nm : (y, x), or None if unknown
    seconds : aligning, detecting, refining and error bars
    """

    atoms: Atoms
    atom_width: float
    corrected: np.ndarray
    converged: bool
    reason: str
    warnings: tuple[str, ...]
    settings: Settings
    pixel_size_nm: tuple[float, float] | None
    seconds: float

    estimate: Estimate
    # (N, 2, S) draws from the posterior of the position errors; S is 0 without error bars
    error_draws: np.ndarray
    # (H, W) corrected image minus model, in standard deviations of its noise; NaN out of view
    mean_residual: np.ndarray
    # the value that the fit arrived at for each setting that was left to it, by its name
    estimated: dict[str, float | int | str | list[float] | list[int]]
    stage_seconds: dict[str, float]
    # the warnings, each with its level, place and remedy
    findings: tuple[Finding, ...] = ()
    changes: tuple[Change, ...] = ()
    tracks: Tracks | None = None
    # the files that it was made from, which no output may replace
    sources: tuple[str, ...] = ()

    def __repr__(self) -> str:
        frames = len(self.estimate.motion.used)
        return f"<Result: {len(self.atoms)} columns from {frames} frames, verdict {self.verdict!r}>"

    @property
    def verdict(self) -> str:
        """Whether the numbers can be used: "fine", "check" or "do not use"."""
        return verdict_of(self.findings)

    @property
    def frames_before_change(self) -> tuple[int, ...]:
        """The fitted frames up to the first change; all of them for a still specimen."""
        first = min((change.frame for change in self.changes), default=np.inf)
        return tuple(k for k in self.estimate.motion.used.tolist() if k < first)

    @property
    def detector_shifts(self) -> dict[int, np.ndarray]:
        """For each kind of column that two detectors saw, the mean of its `Atoms.shifts`.

        Each is (2, 2): the shift (dy, dx) in pixels, and its standard error.
        """
        atoms = self.atoms[np.isfinite(self.atoms.shifts[:, 0])]
        groups = {
            kind: atoms.shifts[atoms.kinds == kind] for kind in np.unique(atoms.kinds).tolist()
        }
        return {
            kind: np.array([shifts.mean(0), shifts.std(0, ddof=1) / np.sqrt(len(shifts))])
            for kind, shifts in groups.items()
            if len(shifts) >= SHIFTED_COLUMNS
        }

    @property
    def frame_pixel_size_nm(self) -> tuple[float, float] | None:
        """Of the frames and their motion. It differs where they were put onto another's sample."""
        motion, size = self.estimate.motion, self.pixel_size_nm
        if motion.placements is None or size is None:
            return size
        y, x = np.linalg.norm(motion.poses[motion.used[0], :, :2].T * size, axis=1).tolist()
        return y, x

    def with_findings(self, findings: Iterable[Finding]) -> Result:
        """The same fit with these findings instead, the gravest first."""
        ordered = tuple(sorted(findings, key=lambda f: (DO_NOT_USE, CHECK, NOTE).index(f.level)))
        return replace(self, findings=ordered, warnings=tuple(f.text for f in ordered))

    def displacement(self, frame: int) -> np.ndarray:
        """(H, W, 2) displacement (dy, dx) of each pixel of a frame; NaN if it was left out."""
        return self.estimate.motion.displacement(frame)

    def distance(self, first: ArrayLike, second: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The distance between atoms, given by id, and its standard deviation, in pixels.

        Neighbours share most of their error, so this is not the sum of their error bars.
        """
        one, other = np.broadcast_arrays(self._rows(first), self._rows(second))
        vector = self.atoms.positions[one] - self.atoms.positions[other]
        length = np.linalg.norm(vector, axis=-1)
        if self.error_draws.shape[-1] == 0:
            return length, length * np.nan
        draws = self.error_draws[one] - self.error_draws[other]
        along = np.einsum("...a,...as->...s", vector, draws)
        return length, np.sqrt(np.mean(along**2, axis=-1)) / np.maximum(length, 1e-12)

    def _rows(self, ids: ArrayLike) -> np.ndarray:
        unknown = np.setdiff1d(ids, self.atoms.ids)
        if unknown.size:
            raise InputError(f"The result has no atom with the id {unknown[0]}.")
        order = np.argsort(self.atoms.ids)
        return order[np.searchsorted(self.atoms.ids, np.asarray(ids), sorter=order)]
