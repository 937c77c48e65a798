"""From atoms to answers: `measure`, and the `Measurement` that it gives."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from steadystem.errors import InputError
from steadystem.measurement import words
from steadystem.measurement.bonds import Bonds
from steadystem.measurement.choices import MeasureChoices, inside
from steadystem.measurement.counts import Counts, count_atoms
from steadystem.measurement.ellipticity import ellipticities
from steadystem.measurement.grains import NONE, Lattice, find_lattice
from steadystem.measurement.intensity import Level, intensities
from steadystem.measurement.light import DRAWS, Light, light_of
from steadystem.measurement.offsets import offsets
from steadystem.measurement.profiles import Planes, Profile, planes_along
from steadystem.measurement.quantity import Quantity, from_samples
from steadystem.measurement.reference import reference_of
from steadystem.measurement.strain import spacings, strains
from steadystem.model.result import Result

# The measures in measures.csv's order, each with the cached property that works it out.
_GROUPS = {
    **dict.fromkeys(("exx", "eyy", "exy", "rotation"), "_strains"),
    **dict.fromkeys(("offset_y", "offset_x"), "_offsets"),
    "intensity": "_intensities",
    **dict.fromkeys(("ellipticity", "ellipse_angle"), "_ellipticities"),
    "count": "_counted",
    **dict.fromkeys(("spacing_a", "spacing_b", "cell_angle"), "_spacings"),
    **dict.fromkeys(("offset", "offset_y_pm", "offset_x_pm", "offset_pm"), "_offsets"),
    **dict.fromkeys(("spacing_a_pm", "spacing_b_pm"), "_spacings"),
    "cross_section": "_intensities",
}
AXES_COLUMN = "x_right_y_down"  # a column of ones, by which a table of numbers states its axes


def measure(result: Result, choices: MeasureChoices | None = None, **options: Any) -> "Measurement":
    """Measure strain, offsets, intensities and more, each with its error bar.

    Parameters
    ----------
    result : a fit. Its frames are not needed.
    choices : the reference region, lattice constants and so on
    **options : any of the fields of `MeasureChoices`, which override ``choices``

    Returns
    -------
    Measurement
        It has a row for each of ``result.atoms``.

    Examples
    --------
    >>> import steadystem
    >>> result = steadystem.fit(steadystem.simulate(shape=112).series)
    >>> measured = steadystem.measure(result, reference=(56, 0, 112, 112))
    >>> strain, error = measured.mean("eyy", region=(0, 0, 56, 112))
    >>> bool(abs(strain) < 4 * error)
    True
    """
    if not isinstance(result, Result):
        raise InputError("Measuring needs the result of a fit, from steadystem.fit or .load.")
    if not len(result.atoms):
        raise InputError("This result has no atoms to measure.")
    names = [spec.name for spec in fields(MeasureChoices)]
    if unknown := set(options) - set(names):
        raise InputError(f"There is no choice {min(unknown)!r}. Use {', '.join(names)}.")
    return Measurement(result, replace(choices or MeasureChoices(), **options))


class Measurement(Mapping[str, Quantity]):
    """The measures of a fit by name, as in ``measured["exx"].values``. Print it for a summary.

    Each is worked out when it is first asked for, so a strain map does not wait for intensities.

    Attributes
    ----------
    result, choices : what was measured, and how
    lattice : each column's ``grain``, ``sublattice`` and cell ``indices``, and the unit ``cells``
    reference : the unstrained cells, and the calibration
    """

    def __init__(
        self, result: Result, choices: MeasureChoices, lattice: Lattice | None = None
    ) -> None:
        self.result, self.choices = result, choices
        self.lattice = lattice or find_lattice(result.atoms, np.array(choices.lattice_hints))
        self._bonds = Bonds(result, self.lattice)
        local = self._bonds.local_cells()
        self.reference = reference_of(result, self.lattice, local, choices)
        self._usual = inside(choices.reference, result.atoms.positions)
        # One frame has no other to check its scan against. Only the reference can show its faults.
        self._control = self._usual & (len(result.estimate.motion.used) == 1)
        self._strains = strains(self._bonds, local, self.reference, self._control)
        if choices.beam_level is not None and self.pixel_size_nm is None:
            raise InputError("Cross-sections need a pixel size. Give one, or lattice constants.")

    __eq__, __hash__ = object.__eq__, object.__hash__  # a Mapping would compare every measure

    def __iter__(self) -> Iterator[str]:
        choices, calibrated = self.choices, self.pixel_size_nm is not None
        has = {"count": choices.count, "cross_section": choices.beam_level is not None}
        return (name for name in _GROUPS if has.get(name, calibrated or "_pm" not in name))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return name in tuple(iter(self))

    def __getitem__(self, name: str) -> Quantity:
        if name not in self:
            raise KeyError(f"There is no measure {name!r}. There are {', '.join(self)}.")
        return getattr(self, _GROUPS[name])[name]

    def __str__(self) -> str:
        return words.summary(self)

    @property
    def pixel_size_nm(self) -> tuple[float, float] | None:
        """(y, x), as the lattice constants calibrate it or else as the result has it."""
        return self.reference.pixel_size_nm

    @property
    def level(self) -> Level:
        """The vacuum or support that intensities are measured from."""
        return self._photometry[1]

    @cached_property
    def counts(self) -> Counts:
        """The atoms in each column, with the mixture and the criterion behind them."""
        return count_atoms(self["intensity"], self.choices.components, self.choices.first_count)

    def with_choices(self, choices: MeasureChoices) -> "Measurement":
        """The same fit with other choices. What does not depend on them is not worked out again."""
        if choices == self.choices:
            return self
        same_lattice = choices.lattice_hints == self.choices.lattice_hints
        other = Measurement(self.result, choices, self.lattice if same_lattice else None)
        kept = ["_light", "_ellipticities"]
        kept += ["_photometry"] * (choices.vacuum_level == self.choices.vacuum_level)
        vars(other).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return other

    def notes(self, name: str | None = None) -> tuple[str, ...]:
        """Limits and reasons for caution, in words: of one measure, or of all."""
        return words.notes(self, list(self) if name is None else [name])

    def methods(self) -> str:
        """A paragraph for a paper, with the settings and the citation."""
        return words.methods(self)

    def physical(self, name: str) -> str:
        """The name of the same measure in physical units where there is one, or else ``name``."""
        other = "cross_section" if name == "intensity" else f"{name}_pm"
        return other if other in self else name

    def mean(
        self, name: str, region: ArrayLike | None = None, sublattice: int | None = None
    ) -> tuple[float, float]:
        """A measure's mean and the mean's error, in a rectangle or polygon or everywhere."""
        chosen = inside(region, self.result.atoms.positions)
        if sublattice is not None:
            chosen &= self.lattice.sublattice == sublattice
        return self[name].mean(chosen)

    def profile(self, name: str) -> Profile:
        """A measure plane by plane, along the line of ``choices.profile``."""
        return self._planes.profile(self[name])

    def describe(self, atom_id: int) -> str:
        """The values of the column with this id, a line for each."""
        rows = np.flatnonzero(self.result.atoms.ids == atom_id)
        if not len(rows):
            raise InputError(f"The result has no atom with the id {atom_id}.")
        return words.column(self, int(rows[0]), [n for n in self if self.physical(n) == n])

    def table(self) -> dict[str, np.ndarray]:
        """The columns of measures.csv by heading, NaN where a value is undefined."""
        atoms, lattice = self.result.atoms, self.lattice
        labels = np.vstack([lattice.sublattice, lattice.grain, lattice.indices.T])
        sublattice, *place = np.where(lattice.grain == NONE, np.nan, labels)
        y, x = atoms.positions.T
        table = {"id": atoms.ids, "y": y, "x": x, "sublattice": sublattice}
        for name, quantity in self.items():
            table[name] = quantity.values
            if name == "count":
                table["count_probability"] = self.counts.probability
            else:
                table[f"{name}_err"] = quantity.errors
        table |= dict(zip(("grain", "cell_a", "cell_b"), place, strict=True))
        return table | {AXES_COLUMN: np.ones(len(atoms), int)}

    @cached_property
    def _planes(self) -> Planes:
        choices, positions = self.choices, self.result.atoms.positions
        if choices.profile is None:
            raise InputError("A profile needs a line. Draw one across the planes to compare.")
        line, width = np.array(choices.profile), choices.profile_width
        return planes_along(positions, self.lattice, line, width, self.pixel_size_nm)

    @cached_property
    def _spacings(self) -> dict[str, Quantity]:
        return spacings(self._bonds, self.reference, self._control)

    @cached_property
    def _offsets(self) -> dict[str, Quantity]:
        return offsets(self._bonds, self.reference, self._usual, self._control)

    @cached_property
    def _light(self) -> Light:
        return light_of(self.result)

    @cached_property
    def _photometry(self) -> tuple[Quantity, Level]:
        return intensities(self._light, self.choices.vacuum_level)

    @cached_property
    def _intensities(self) -> dict[str, Quantity]:
        intensity, level = self._photometry
        beam, size = self.choices.beam_level, self.pixel_size_nm
        if beam is None or size is None:
            return {"intensity": intensity}
        # In bright field the vacuum is the beam, and the detector's zero is taken as 0.
        incident = beam - level.value if self._light.sign > 0 else beam
        if incident <= 0:
            raise InputError(f"The beam level must be above the vacuum's, {level.value:.4g}.")
        section = intensity.scaled(100 * size[0] * size[1] / incident, "cross-section", "Å²")
        return {"intensity": intensity, "cross_section": section}

    @cached_property
    def _ellipticities(self) -> dict[str, Quantity]:
        return dict(zip(("ellipticity", "ellipse_angle"), ellipticities(self._light), strict=True))

    @cached_property
    def _counted(self) -> dict[str, Quantity]:
        counts = self.counts
        count = from_samples("count", "atoms", counts.samples(DRAWS))
        return {"count": replace(count, significant=counts.is_certain)}
