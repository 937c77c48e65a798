"""Everything the user has done with one series. No Qt and no napari."""

import uuid
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

from steadystem.align import Alignment
from steadystem.detect import snap
from steadystem.errors import InputError
from steadystem.gui.session.edits import AtomList, History, doubts
from steadystem.gui.session.measuring import moved_choices
from steadystem.gui.session.options import Options
from steadystem.gui.session.regions import excused
from steadystem.gui.session.spectra import OpenSpectra
from steadystem.measurement.choices import MeasureChoices
from steadystem.measurement.groups import Study
from steadystem.measurement.measures import Measurement
from steadystem.measurement.precision import Precision, precision
from steadystem.model.atoms import Atoms
from steadystem.model.changes import Tracks
from steadystem.model.coordinates import carried
from steadystem.model.finding import Finding
from steadystem.model.motion import Motion
from steadystem.model.result import Detection, Estimate, Result
from steadystem.model.series import Series
from steadystem.model.settings import Settings
from steadystem.pipeline.earlier import Earlier
from steadystem.plots.style import DEFAULT_STYLE, FigureStyle
from steadystem.plots.units import PIXELS, LengthUnit

_FIT, _EDITS, _CURVE = "the fit", "your hand edits", "the precision curve"
_CHOICES, _STYLE, _SCAN = "your choices under Measure", "your figure style", "the slow scan"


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
    spectra : a spectrum image of the same scans, once the user has opened one
    energy_map : a range of its energies in words, and their corrected map, for this result
    tracks, followed : each of the result's columns in each frame, and the row of the plotted one
    suggested : atoms that the residual suggests and the user has not yet answered for
    place : the point of the sample that a finding was last shown at
    precisions : the last `precision` that was worked out, by its `pairing`
    choices, measurement : of the Measure step. The measurement is of this result, or None.
    style : of the figures, and of the map on the canvas
    identity : names the autosave
    saved : the `valuables` as they were when the user last saved them
    other_sources : the files of the other channels that were corrected
    earlier : the first detector's fit, if this series was added to it as a second one
    first_script : the lines of Python that make that fit
    scan, scan_fit : a slow scan of the same place, and its fit onto this result's sample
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
    suggested: Atoms | None = None
    place: tuple[float, float] | None = None
    channel: tuple[str, np.ndarray] | None = None
    spectra: OpenSpectra | None = None
    energy_map: tuple[str, np.ndarray] | None = None
    tracks: Tracks | None = None
    followed: int | None = None
    precisions: dict[tuple, Precision | str] = field(default_factory=dict)
    study: Study | None = None
    choices: MeasureChoices = field(default_factory=MeasureChoices)
    measurement: Measurement | None = None
    style: FigureStyle = DEFAULT_STYLE
    options: Options = field(default_factory=Options)
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)
    saved: dict[str, Any] = field(default_factory=dict)
    other_sources: set[str] = field(default_factory=set)
    earlier: Earlier | None = None
    first_script: tuple[str, ...] = ()
    scan: Series | None = None
    scan_fit: Result | None = None

    @property
    def inputs(self) -> set[str]:
        """The files that this work was made from, which nothing that it saves may replace."""
        holders: list[Any] = [self.series, self.result, self.spectra and self.spectra.spectra]
        return self.other_sources.union(*(each.sources for each in (*holders, self.scan) if each))

    @property
    def first(self) -> Earlier | Estimate | None:
        """For a second detector, what holds the first one's motion."""
        estimate = self.basis and self.basis.estimate
        return self.earlier or (estimate if estimate and estimate.first else None)

    @property
    def spectra_fit(self) -> Result | None:
        """The fit that corrects the open spectra: the slow scan's, if they are of its size."""
        if self.spectra and self.scan and self.spectra.spectra.data.shape[:3] == self.scan.shape:
            return self.scan_fit
        return self.result

    @property
    def scan_findings(self) -> tuple[Finding, ...]:
        """Those of the slow scan. They name its frames, not the series', so they offer none."""
        findings = self.scan_fit.findings if self.scan_fit else ()
        return tuple(replace(finding, frames=(), remedy=None) for finding in findings)

    @property
    def unit(self) -> LengthUnit:
        """The unit for every length that is shown: what the px/pm switch says."""
        size = self.series.pixel_size_nm
        return LengthUnit.picometres(size) if self.options.picometres else PIXELS

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Those of the result, if there is one."""
        return self.result.findings if self.result else ()

    @property
    def valuables(self) -> dict[str, Any]:
        """What it would take time or care to make again, by name. A change replaces the value."""
        parts = {
            _FIT: self.result and self.result.estimate,
            _EDITS: self.edits if self.edits and self.edits.hand_edits else None,
            _SCAN: self.scan_fit,
            _CURVE: self.study and self.study.precision,
            _CHOICES: None if self.choices == MeasureChoices() else self.choices,
            _STYLE: None if self.style == DEFAULT_STYLE else self.style,
        }
        return {name: part for name, part in parts.items() if part is not None}

    @property
    def valuables_in_result(self) -> dict[str, Any]:
        """Those that an exported result holds."""
        whole = self.edits and not self.edits.empty_regions and not self.stale_result
        names = (_FIT, _EDITS) if whole else (_FIT,)
        return {name: part for name, part in self.valuables.items() if name in names}

    @property
    def unsaved(self) -> str:
        """Which of those are in no file of the user's, in words; empty if all are."""
        names = [name for name, part in self.valuables.items() if part is not self.saved.get(name)]
        return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))

    @property
    def suggestions(self) -> Atoms | None:
        """The suggested atoms outside the regions with no columns."""
        return self.suggested and _outside_empty_regions(self.edits, self.suggested)

    @property
    def edits(self) -> AtomList | None:
        return self.history.current if self.history else None

    @property
    def atoms(self) -> Atoms:
        """The atoms that a refinement would fit."""
        return self.edits.atoms if self.edits else Atoms(np.empty((0, 2)))

    @property
    def basis_has_atoms(self) -> bool:
        """Whether the basis is made of columns, which can be edited, and not of a free image."""
        return self.basis is not None and (self.aligned_with or self.settings).has_atoms

    @property
    def is_without_atoms(self) -> bool:
        """Whether the series is being corrected without atoms, or was so last."""
        return not self.settings.has_atoms or (self.basis is not None and not self.basis_has_atoms)

    @property
    def found_nothing(self) -> bool:
        """Whether the newest thing is a detection that leaves no atoms to refine."""
        return self.basis is not None and self.basis is self.detection and not len(self.atoms)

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
    def has_dark_atoms(self) -> bool:
        """As the user has set it, or else as the last detection found it."""
        if self.settings.invert is None and self.basis:
            return self.basis.estimate.density.sign < 0
        return bool(self.settings.invert)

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
            changes.append("the columns")
        return ", ".join(filter(None, changes))

    @property
    def pairing(self) -> tuple:
        """What the precision depends on: the arguments of `precision_of`."""
        return self.result, self.options.vectors, self.options.kind, self.options.margin

    @property
    def precision(self) -> Precision | str | None:
        """Of the chosen pairs; or why there is none; or None until it has been worked out."""
        return self.precisions.get(self.pairing)

    def measure(self) -> Precision:
        """The `precision`, worked out now if need be. Raises `InputError` if there is none."""
        found = self.precision or precision_of(*self.pairing)
        self.precisions = {self.pairing: found}
        if isinstance(found, str):
            raise InputError(found)
        return found

    def mark_saved(self, valuables: dict[str, Any]) -> None:
        self.saved = self.saved | valuables

    def calibrate(self, pixel_size_nm: Any) -> None:
        self.series = replace(self.series, pixel_size_nm=pixel_size_nm)
        if self.result is not None:
            result = replace(self.result, pixel_size_nm=self.series.pixel_size_nm)
            self.basis = result if self.basis is self.result else self.basis
            self.result, self.measurement = result, None
            self.study = self.study and replace(self.study, whole=self.measure())

    def take_scan(self, scan: Series | None) -> None:
        """Make this the slow scan, and drop what was made from the one before."""
        if self.scan is not None:
            self.channel = self.energy_map = self.spectra = None
        self.scan, self.scan_fit = scan, None

    def choose_atoms(self, wanted: bool) -> None:
        """Fit atoms from now on, or only correct the scan."""
        if wanted != self.settings.has_atoms:
            self.settings = replace(self.settings, method="default" if wanted else "image")

    def accept_detection(self, detection: Detection) -> None:
        """Start afresh from its atoms. The regions with no columns stay."""
        regions = self._regions_for(detection.estimate.motion)
        self.detection = self.basis = detection
        self.suggested = self.place = None
        candidates = detection.candidates
        self.history = History(AtomList(candidates, candidates.heights, detection.threshold))
        for outline in regions:
            self.add_empty_region(outline)

    def add_empty_region(self, outline: np.ndarray) -> None:
        """Declare that an (n, 2) outline on the sample holds no columns."""
        assert self.history
        self.history.push("region", self.history.current.with_empty_region(outline))

    def _regions_for(self, new: Motion) -> tuple[np.ndarray, ...]:
        """The regions with no columns, in the coordinates of another alignment."""
        if self.basis is None or self.edits is None:
            return ()
        old, regions = self.basis.estimate.motion, self.edits.empty_regions
        if _same_coordinates(old, new) or not np.isin(old.used, new.used).any():
            return regions
        return tuple(carried(outline, old, new) for outline in regions)

    def excusing_regions(self, result: Result) -> Result:
        """A refinement of `atoms`, whose findings allow for the regions with no columns."""
        assert self.edits
        regions = self._regions_for(result.estimate.motion)
        return excused(result, replace(self.edits, empty_regions=regions))

    def accept_result(self, result: Result) -> Atoms:
        """Take a refinement of `atoms`, and return those that it left out."""
        assert self.history and self.basis
        before = self.history.current
        old, new = self.basis.estimate.motion, result.estimate.motion
        others = before.pool.positions
        if _same_coordinates(old, new):
            self.history.push("refinement", before.fitted(result.atoms, others))
        else:  # aligned anew, so the earlier states are in other coordinates
            after = before.fitted(result.atoms, carried(others, old, new))
            self.history = History(replace(after, empty_regions=self._regions_for(new)))
        as_detected = self.detection and not (self.stale_detection or before.hand_edits)
        self.by_hand = not as_detected or any(result.atoms.status != "ok")  # `fit` drops those
        self._take(result)
        return before.atoms[~np.isin(before.atoms.ids, result.atoms.ids)]

    def accept_image(self, result: Result) -> None:
        """Take a correction without atoms, in place of any detection and edits."""
        self.detection, self.by_hand = None, False
        self.history = History(AtomList(result.atoms, np.zeros(0), 0.0))
        self._take(result)

    def _take(self, result: Result) -> None:
        """Make it the result and the basis, and drop what was made from the one before."""
        new = result.estimate.motion
        was = self.result.estimate.motion if self.result else new
        if not _same_coordinates(was, new) and np.isin(was.used, new.used).any():
            self.choices = moved_choices(self.choices, lambda points: carried(points, was, new))
        self.result = self.basis = result
        self.suggested = self.place = self.channel = self.energy_map = self.study = None
        self.measurement, self.precisions, self.scan_fit = None, {}, None
        self.tracks, self.followed = result.tracks, None
        self.options.measured_frames = ()
        if self.options.kind not in result.atoms.kinds:
            self.options.kind = None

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
            edits = replace(
                edits, pool=edits.pool[:0], rank=edits.rank[:0], excluded=edits.excluded[:0]
            )
        measured = self.placed(atoms.positions).heights
        new = Atoms(
            atoms.positions,
            np.where(np.isnan(atoms.heights), measured, atoms.heights),
            ids=atoms.ids,
        )
        self.history.push("import", edits.added(new, keep_ids=instead))


def _same_coordinates(old: Motion, new: Motion) -> bool:
    return bool(old.used[0] == new.used[0] and np.array_equal(old.origins, new.origins))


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
def _outside_empty_regions(edits: AtomList, atoms: Atoms) -> Atoms:
    return edits.outside_empty_regions(atoms)


def precision_of(result: Result, vectors: Any, kind: int | None, margin: float) -> Precision | str:
    """The precision, or why there is none."""
    try:
        return precision(result, vectors=vectors, kind=kind, margin=margin)
    except InputError as error:
        return str(error)
