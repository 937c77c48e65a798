"""Everything the user has done with one series. No Qt and no napari."""

from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from typing import Any

import dask.array
import numpy as np

from steadystem import io
from steadystem.align import Alignment
from steadystem.detect import snap
from steadystem.errors import InputError
from steadystem.gui.session.edits import AtomList, History, doubts
from steadystem.measurement.groups import Study
from steadystem.measurement.precision import MARGIN, Precision, precision
from steadystem.model.atoms import Atoms
from steadystem.model.coordinates import carried
from steadystem.model.result import Detection, Result
from steadystem.model.series import Series
from steadystem.model.settings import Settings


@dataclass
class Options:
    """Choices that change what is shown or measured, but not the fit."""

    snap: bool = True
    remove_shift: bool = True
    field_scale: float | None = None
    magnification: int | None = None
    line: int | None = None
    vectors: tuple[tuple[float, float], ...] | None = None
    kind: int | None = None
    margin: float = MARGIN
    direction: int | None = 0  # whose pairs are drawn; None for all


@dataclass(eq=False)
class Session:
    """The state of the work.

    Attributes
    ----------
    recipe : a Python expression for the frames, if they are simulated
    frames_missing : whether ``series`` only stands in for frames that could not be found again
    basis : the detection or the result, whichever is newer. The atoms are in its coordinates.
    by_hand : whether the result's atoms are other than those that a detection would give
    channel : another detector's name and corrected average, for this result
    """

    series: Series
    settings: Settings = field(default_factory=Settings)
    recipe: str | None = None
    frames_missing: bool = False
    survey: Alignment | None = None
    detection: Detection | None = None
    history: History | None = None
    result: Result | None = None
    basis: Detection | Result | None = None
    by_hand: bool = True
    energies: list[tuple[str, float]] = field(default_factory=list)
    suggestions: Atoms | None = None
    channel: tuple[str, np.ndarray] | None = None
    study: Study | None = None
    options: Options = field(default_factory=Options)

    @property
    def edits(self) -> AtomList | None:
        return self.history.current if self.history else None

    @property
    def atoms(self) -> Atoms:
        """The atoms that a refinement would fit."""
        return self.edits.atoms if self.edits else Atoms(np.empty((0, 2)))

    @property
    def average(self) -> np.ndarray:
        """The best picture of the sample so far."""
        assert self.basis
        return self.basis.corrected if isinstance(self.basis, Result) else self.basis.image

    @property
    def doubts(self) -> np.ndarray:
        """Why each of the atoms deserves a look, or ""."""
        return _doubts(self.edits, self.basis) if self.basis else np.array([], str)

    @property
    def fit_settings(self) -> Settings:
        """The settings, with the threshold where the user has moved it."""
        if self.edits and self.detection and self.edits.threshold != self.detection.threshold:
            return replace(self.settings, threshold=self.edits.threshold)
        return self.settings

    @property
    def series_settings(self) -> Settings:
        """Only those settings that bear on the alignment."""
        names = [spec.name for spec in fields(Settings) if spec.metadata["stage"] == "series"]
        return Settings(**{name: getattr(self.settings, name) for name in names})

    @property
    def aligned_with(self) -> Settings | None:
        """The settings of the basis, which fix the coordinates of the atoms."""
        return self.basis.estimate.settings if self.basis else None

    @property
    def is_aligned(self) -> bool:
        """Whether the basis has the frames aligned as the settings now ask."""
        settings = self.aligned_with
        return settings is not None and not _changes(settings, self.settings, ("series",))

    @property
    def stale_detection(self) -> str:
        """What has changed since the detection; empty if nothing has."""
        detected_with = self.detection.estimate.settings if self.detection else None
        return _changes(detected_with or self.settings, self.settings, ("series", "detect"))

    @property
    def stale_result(self) -> str:
        """What has changed since the refinement; empty if nothing has."""
        if self.result is None:
            return ""
        fitted_with = replace(self.result.settings, threshold=self.settings.threshold)
        changes = [_changes(fitted_with, self.settings, ("series", "detect", "refine"))]
        now, then = self.atoms, self.result.atoms
        if self.basis is not self.result or not np.array_equal(
            now.positions[np.argsort(now.ids)], then.positions[np.argsort(then.ids)]
        ):
            changes.append("the atoms")
        return ", ".join(filter(None, changes))

    def measure(self) -> Precision:
        """The result's precision for the chosen pairs. Raises `InputError` if there is none."""
        options = self.options
        return _measure(self.result, options.vectors, options.kind, options.margin)

    def calibrate(self, pixel_size_nm: Any) -> None:
        self.series = replace(self.series, pixel_size_nm=pixel_size_nm)
        if self.result is not None:
            result = replace(self.result, pixel_size_nm=self.series.pixel_size_nm)
            self.basis = result if self.basis is self.result else self.basis
            self.result, self.study = result, None

    def accept_detection(self, detection: Detection) -> None:
        self.detection = self.basis = detection
        self.suggestions = None
        candidates = detection.candidates
        self.history = History(AtomList(candidates, candidates.heights, detection.threshold))

    def accept_result(self, result: Result) -> Atoms:
        """Take a refinement of `atoms`, and return those that it left out as out of view."""
        assert self.history and self.basis
        before = self.history.current
        old, new = self.basis.estimate.motion, result.estimate.motion
        others = before.pool.positions
        if old.used[0] == new.used[0] and np.array_equal(old.origins, new.origins):
            self.history.push("refinement", before.fitted(result.atoms, others))
        else:  # aligned anew, so the earlier states are in other coordinates
            self.history = History(before.fitted(result.atoms, carried(others, old, new)))
        as_detected = self.detection and not (self.stale_detection or before.hand_edits)
        self.by_hand = not as_detected or any(result.atoms.status != "ok")  # `fit` drops those
        self.result = self.basis = result
        self.suggestions = self.channel = self.study = None
        if self.options.kind not in result.atoms.kinds:
            self.options.kind = None
        return before.atoms[~np.isin(before.atoms.ids, result.atoms.ids)]

    def placed(self, points: np.ndarray, *, snapping: bool = False) -> Atoms:
        """New atoms at ``points`` or the peaks beside them, with heights from the average."""
        assert self.basis
        density, image = self.basis.estimate.density, self.average
        if snapping:
            found = [snap(image, p, self.basis.atom_width, density.sign < 0) for p in points]
            return Atoms(np.array([p for p, _ in found]), np.array([h for _, h in found]))
        pixels = np.clip(np.round(points).astype(int), 0, np.array(image.shape) - 1)
        heights = density.sign * (image[tuple(pixels.T)] - density.background_at(points))
        return Atoms(points, np.maximum(heights, 0))

    def import_atoms(self, atoms: Atoms, *, instead: bool) -> None:
        """Add ``atoms`` as hand edits, in place of the present ones if ``instead``."""
        assert self.history
        edits = self.history.current
        if len(atoms) == 0:
            raise InputError("There are no points to import.")
        if instead:
            edits = replace(edits, pool=edits.pool[:0], rank=edits.rank[:0])
        measured = self.placed(atoms.positions).heights
        new = Atoms(
            atoms.positions,
            np.where(np.isnan(atoms.heights), measured, atoms.heights),
            ids=atoms.ids,
        )
        self.history.push("import", edits.added(new, keep_ids=instead))

    def to_work(self) -> io.Work:
        extras: dict[str, Any] = {"recipe": self.recipe, "by_hand": self.by_hand}
        if self.edits:
            extras["edits"] = self.edits.record()
            extras["refined_last"] = self.basis is self.result
        series = None if self.frames_missing else self.series
        atoms = self.atoms if self.edits else None
        return io.Work(series, self.settings, self.detection, atoms, self.result, extras)

    @classmethod
    def from_work(cls, work: io.Work) -> "Session":
        """The session that `to_work` saved, or one for a result from the command."""
        extras = work.extras or {}
        basis = work.result if work.result and extras.get("refined_last", True) else work.detection
        session = cls(
            work.series or _stand_in(basis),
            work.settings,
            recipe=extras.get("recipe"),
            frames_missing=work.series is None,
            detection=work.detection,
            result=work.result,
            basis=basis,
            by_hand=extras.get("by_hand", True),
        )
        if "edits" in extras:
            session.history = History(AtomList(**extras["edits"]))
        elif basis:
            session.history = History(AtomList(basis.atoms, np.zeros(len(basis.atoms)), 0.0))
        return session


def _stand_in(basis: Detection | Result | None) -> Series:
    if basis is None:
        raise InputError("The saved work has no atoms yet, and its frames have been moved.")
    motion = basis.estimate.motion
    shape = (len(motion.knots), *motion.shape)
    frames = dask.array.full(shape, np.nan, dtype=np.float32, chunks=(1, -1, -1))
    size = basis.pixel_size_nm if isinstance(basis, Result) else None
    return Series(frames, pixel_size_nm=size, name="frames not found")


def _changes(old: Settings, new: Settings, stages: tuple[str, ...]) -> str:
    return ", ".join(
        spec.metadata["label"].lower()
        for spec in fields(Settings)
        if spec.metadata["stage"] in stages
        and spec.name != "threads"
        and getattr(old, spec.name) != getattr(new, spec.name)
    )


@lru_cache(1)
def _doubts(edits: AtomList, basis: Detection | Result) -> np.ndarray:
    return doubts(edits.atoms, basis.atom_width, basis.estimate.view)


@lru_cache(1)
def _measure(result: Result, vectors: Any, kind: int | None, margin: float) -> Precision:
    return precision(result, vectors=vectors, kind=kind, margin=margin)
