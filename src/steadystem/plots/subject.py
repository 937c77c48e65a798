"""What figures are drawn of, and the names by which they are asked for."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from steadystem.errors import InputError
from steadystem.measurement.choices import MeasureChoices
from steadystem.measurement.measures import Measurement, measure
from steadystem.model.result import Result
from steadystem.plots.maps import SITES, map_names, title_of
from steadystem.plots.view import View

MICROGRAPH, SPECTRUM, DISPLACEMENT = "micrograph", "power_spectrum", "displacement"
LINE_PROFILE, PROFILE = "line_profile", "profile_"
PLAIN = {MICROGRAPH: "Micrograph", SPECTRUM: "Power spectrum", DISPLACEMENT: "Scan distortion"}
PLAIN_CURVES = {LINE_PROFILE: "Intensity line profile"}


@dataclass(frozen=True, eq=False)
class Subject:
    """A fit, which is measured only if a figure needs that.

    Attributes
    ----------
    earlier : a measurement of this fit, which is built on if there is one
    frame, remove_shift : of the picture of the displacement. Default: the first that was fitted.
    """

    result: Result
    choices: MeasureChoices = field(default_factory=MeasureChoices)
    earlier: Measurement | None = None
    frame: int | None = None
    remove_shift: bool = True
    _along: dict[MeasureChoices, Measurement] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, source: Result | Measurement) -> Subject:
        if isinstance(source, Measurement):
            return cls(source.result, source.choices, source)
        if not isinstance(source, Result):
            raise InputError("A figure needs a fit or a measurement, from fit, load or measure.")
        return cls(source)

    @cached_property
    def measured(self) -> Measurement:
        if self.earlier is None:
            return measure(self.result, self.choices)
        return self.earlier.with_choices(self.choices)

    def measured_along(self, line: object, width: float | None) -> Measurement:
        """The measurement with another line for its profiles. The last one is kept."""
        choices = replace(self.choices, profile=line, profile_width=width)  # type: ignore[arg-type]
        if (along := self._along.get(choices)) is None:
            along = self.measured.with_choices(choices)
            self._along.clear()
            self._along[choices] = along
        return along

    @property
    def pixel_size_nm(self) -> tuple[float, float] | None:
        """As lattice constants calibrate it, so that all figures have one scale."""
        calibrated = self.choices.constants and len(self.result.atoms)
        return (self.measured if calibrated else self.result).pixel_size_nm

    @property
    def pictures(self) -> dict[str, str]:
        """The title of each picture that can be drawn, by its name."""
        return PLAIN | self._maps

    @property
    def curves(self) -> dict[str, str]:
        """The title of each profile that can be drawn, by its name."""
        measures = {name: title for name, title in self._maps.items() if name != SITES}
        return measures | PLAIN_CURVES

    def parts_of(self, name: str) -> tuple[str | None, list[str]]:
        """The picture, if there is one, and the profiles in a figure's name: see `figure_name`."""
        picture, curves = split_name(name)
        curves = [self._known(curve, is_picture=False) for curve in curves]
        return None if picture is None else self._known(picture, is_picture=True), curves

    def cell_in(self, view: View) -> np.ndarray | None:
        """(2,) a and b of the grain that fills most of a view, as x + iy there; None for none."""
        if not len(self.result.atoms) or not (lattice := self.measured.lattice).cells:
            return None
        seen = lattice.grain[view.shows(self.result.atoms.positions)]
        grain = np.bincount(seen[seen >= 0], minlength=1).argmax()
        return view.vectors(lattice.cells[grain].vectors)

    def _known(self, name: str, *, is_picture: bool) -> str:
        if name in (PLAIN if is_picture else PLAIN_CURVES):
            return name
        offered = self.pictures if is_picture else self.curves
        if self._maps and name in self.measured:
            return self.measured.physical(name)
        if name not in offered:
            what = "picture" if is_picture else "profile"
            raise InputError(f"There is no {what} {name!r}. There are {', '.join(offered)}.")
        return name

    @property
    def _maps(self) -> dict[str, str]:
        if not len(self.result.atoms):
            return {}
        return {name: title_of(self.measured, name) for name in map_names(self.measured)}


def figure_name(picture: str | None, curves: list[str]) -> str:
    """Such as "eyy", "offset+eyy+exx" for a map with two profiles, or "profile_eyy" alone."""
    if picture is None and curves and curves[0] != LINE_PROFILE:
        return PROFILE + "+".join(curves)
    return "+".join(filter(None, [picture, *curves]))


def split_name(name: str) -> tuple[str | None, list[str]]:
    """The picture and the profiles that `figure_name` was given."""
    parts = [part.strip() for part in name.split("+")]
    picture = None if parts[0] == LINE_PROFILE or parts[0].startswith(PROFILE) else parts.pop(0)
    return picture, [part.removeprefix(PROFILE) for part in parts]
