"""From atoms to answers: `measure`, and the `Measurement` that it gives.

To add a measure, write a function that returns it as a `Quantity`, call that from a cached property
of `Measurement`, and give it a line in `MEASURES`. The table, the means, the profile, the map and
the workbench follow from that line. What it takes from `geometry` has the scan's errors too.
"""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from steadystem.errors import InputError
from steadystem.measurement import findings, words
from steadystem.measurement.bonds import BondSets, find_bonds
from steadystem.measurement.choices import MeasureChoices, inside
from steadystem.measurement.counts import Counts, count_atoms
from steadystem.measurement.ellipticity import ellipticities
from steadystem.measurement.geometry import Geometry
from steadystem.measurement.grains import NONE, Candidate, Lattice, find_lattice
from steadystem.measurement.intensity import Level, intensities, ratios_to_first_site
from steadystem.measurement.light import DRAWS, Light, light_of
from steadystem.measurement.offsets import Cage, cages_of, dumbbell_in, offsets
from steadystem.measurement.profiles import Planes, Profile, planes_along
from steadystem.measurement.quantity import Quantity, from_samples
from steadystem.measurement.reference import misorientations, pixel_map, reference_of
from steadystem.measurement.species import species_of
from steadystem.measurement.strain import spacings, strains
from steadystem.measurement.unevenness import Unevenness, unevenness_of
from steadystem.measurement.without_atoms import check_has_atoms
from steadystem.model.finding import Finding, verdict_of
from steadystem.model.result import Result


class Measure(NamedTuple):
    """The cached property that works a measure out, and when there is one.

    A length also has a twin whose name ends in "_pm", if the pixel size is known.
    """

    group: str
    is_length: bool = False
    applies: Callable[[Any], object] = lambda _: True


MEASURES = {
    "exx": Measure("_strains"),
    "eyy": Measure("_strains"),
    "exy": Measure("_strains"),
    "rotation": Measure("_strains"),
    "spacing_a": Measure("_spacings", True),
    "spacing_b": Measure("_spacings", True),
    "c_over_a": Measure("_spacings"),
    "cell_angle": Measure("_spacings"),
    "offset": Measure("_offsets", True),
    "offset_y": Measure("_offsets", True),
    "offset_x": Measure("_offsets", True),
    "ellipticity": Measure("_ellipticities"),
    "ellipse_angle": Measure("_ellipticities"),
    "intensity": Measure("_intensities"),
    "intensity_ratio": Measure("_ratios", False, lambda m: m.lattice.sublattice.max() > 0),
    "cross_section": Measure("_intensities", False, lambda m: m.choices.beam_level is not None),
    "count": Measure("_counted", False, lambda m: m.choices.count),
}
_OF_POSITIONS = ("_strains", "_spacings", "_offsets", "_bond_geometry")
# Programs rely on the order of these columns of measures.csv. Other measures come at its end.
FIRST_MEASURES = (
    *("exx", "eyy", "exy", "rotation", "offset_y", "offset_x", "intensity", "ellipticity"),
    *("ellipse_angle", "count", "spacing_a", "spacing_b", "cell_angle", "offset", "offset_y_pm"),
    *("offset_x_pm", "offset_pm", "spacing_a_pm", "spacing_b_pm", "cross_section"),
)
AXES_COLUMN = "x_right_y_down"  # a column of ones, by which a table of numbers states its axes


def measure(result: Result, choices: MeasureChoices | None = None, **options: Any) -> Measurement:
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
    check_has_atoms(result, "measure")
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
    unevenness : what the reference shows of a scan in one direction; None if nothing
    geometry : the positions that are measured, with draws of their errors
    cages : the sites that have offsets, with the sites around them
    bonds : the sets of columns that are like each example. Their measures, such as "bond0_length",
        have a row for each set.
    """

    def __init__(
        self, result: Result, choices: MeasureChoices, lattice: Lattice | None = None
    ) -> None:
        self.result, self.choices = result, choices
        self._unnamed = lattice or find_lattice(result.atoms, np.array(choices.lattice_hints))
        self.lattice = self._unnamed.named(choices.site_names or ())
        self.geometry, motion = Geometry.of(result, self.lattice), result.estimate.motion
        self.unevenness: Unevenness | None = None
        if motion.slow_axis is not None or choices.straighten:
            self.unevenness = unevenness_of(
                self.geometry,
                inside(choices.reference, result.atoms.positions),
                pixel_map(result.pixel_size_nm),
                chosen=choices.reference is not None,
                one_frame=len(motion.used) == 1,
                fast_axis=motion.fast_axis,
                straighten=choices.straighten,
            )
        if self.unevenness:
            self.geometry = self.unevenness.total
        self.reference = reference_of(result, self.geometry, choices)
        self.cages: list[Cage] = cages_of(self.lattice, self.reference, choices)
        self.bonds: list[BondSets] = self._find_bonds()
        self._planes: dict[BondSets | None, Planes] = {}
        if choices.straighten and not self.unevenness:
            raise InputError(
                "Straightening needs a reference of at least three by three unit cells."
            )
        if choices.beam_level is not None and self.pixel_size_nm is None:
            raise InputError("Cross-sections need a pixel size. Give one, or lattice constants.")
        if choices.subtract_offset:
            self.get("offset")  # so that a reference without offsets is refused at once

    __eq__, __hash__ = object.__eq__, object.__hash__  # a Mapping would compare every measure

    def __iter__(self) -> Iterator[str]:
        names = [name for name, each in MEASURES.items() if each.applies(self)]
        names += [f"{name}_pm" for name in names if MEASURES[name].is_length and self.pixel_size_nm]
        yield from (name for name in dict.fromkeys([*FIRST_MEASURES, *names]) if name in names)
        for bond in self.bonds:
            yield from bond.measures
            yield from [f"{bond.name}_length_pm"] * bool(self.pixel_size_nm)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return name in tuple(iter(self))

    def __getitem__(self, name: str) -> Quantity:
        if name not in self:
            raise KeyError(f"There is no measure {name!r}. There are {', '.join(self)}.")
        return getattr(self, _group(name))[name]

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

    @cached_property
    def misorientations(self) -> dict[tuple[int, int], tuple[float, float]]:
        """For each pair of grains of one crystal, the least turn from first to second in degrees.

        It is clockwise, and comes with its error.
        """
        return misorientations(self.reference)

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        """Other cells that the crystal could be said to have, with the hints that choose them."""
        return self.lattice.candidates

    @cached_property
    def dumbbell(self) -> np.ndarray | None:
        """(2, 2) an example for `bonds`, if the crystal's columns stand in close pairs."""
        return dumbbell_in(self.geometry, self.reference)

    @property
    def portable_choices(self) -> MeasureChoices:
        """The choices with each bond's species, so that they suit other images of the crystal."""
        return replace(self.choices, bonds=tuple(bond.example.tolist() for bond in self.bonds))

    @property
    def verdict(self) -> str:
        """Whether these numbers can be used, if the fit's can: "fine", "check" or "do not use"."""
        return verdict_of(self.findings())

    def findings(self, *names: str) -> tuple[Finding, ...]:
        """Faults and limits, the gravest first: of the measures with these names, or of all."""
        return findings.findings(self, names or tuple(self))

    def with_choices(self, choices: MeasureChoices) -> Measurement:
        """The same fit with other choices. What does not depend on them is not worked out again."""
        if choices == self.choices:
            return self
        same_lattice = choices.lattice_hints == self.choices.lattice_hints
        other = Measurement(self.result, choices, self._unnamed if same_lattice else None)
        kept = ["_light"]
        kept += ["_ellipticities"] * (other.pixel_size_nm == self.pixel_size_nm)
        kept += ["_photometry"] * (
            same_lattice and choices.vacuum_level == self.choices.vacuum_level
        )
        vars(other).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return other

    def notes(self, name: str | None = None) -> tuple[str, ...]:
        """The texts of the `findings`: of one measure, or of all."""
        return tuple(finding.text for finding in (self.findings(name) if name else self.findings()))

    def methods(self) -> str:
        """A paragraph for a paper, with the settings, the verdicts, the limits and the citation."""
        return words.methods(self)

    def physical(self, name: str) -> str:
        """The name of the same measure in physical units where there is one, or else ``name``."""
        other = "cross_section" if name == "intensity" else f"{name}_pm"
        return other if other in self else name

    def bond_of(self, name: str) -> BondSets | None:
        """The sets that a measure is of; None for a measure of single columns."""
        return next((bond for bond in self.bonds if name.startswith(f"{bond.name}_")), None)

    def places(self, name: str) -> np.ndarray:
        """(n, 2) where each of a measure's values belongs: a column, or a set's centre."""
        return bond.places if (bond := self.bond_of(name)) else self.result.atoms.positions

    def noise_errors(self, name: str) -> np.ndarray:
        """(N,) the part of a measure's errors that the fit gives, without the scan's unevenness."""
        return (self._from_noise if _group(name) in _OF_POSITIONS else self)[name].errors

    def mean(
        self, name: str, region: ArrayLike | None = None, sublattice: int | str | None = None
    ) -> tuple[float, float]:
        """A measure's mean and the mean's error, in a rectangle or polygon or everywhere.

        ``sublattice`` is a site's number or name. Offsets and ellipticities are averaged as
        vectors, and the sites of a cell count equally towards its mean offset.
        """
        chosen, bond = inside(region, self.places(name)), self.bond_of(name)
        if sublattice is not None:
            called = self.lattice.called(str(sublattice))
            chosen &= called[bond.rows].any(axis=1) if bond else called
        return self[name].mean(chosen)

    def site_means(
        self, name: str, region: ArrayLike | None = None
    ) -> dict[str, tuple[float, float]]:
        """The `mean` of each site that has the measure, by the site's label."""
        if self.bond_of(name):
            return {}
        chosen = inside(region, self.result.atoms.positions) & np.isfinite(self[name].values)
        sublattices = self.lattice.sublattice
        return {
            self.lattice.label(site): self[name].mean(chosen & (sublattices == site))
            for site in np.setdiff1d(sublattices[chosen], NONE).tolist()
        }

    def profile(self, name: str) -> Profile:
        """A measure plane by plane, along the line of ``choices.profile``."""
        choices, bond = self.choices, self.bond_of(name)
        if choices.profile is None:
            raise InputError("A profile needs a line. Draw one across the planes to compare.")
        if bond not in self._planes:
            lattice = self.lattice
            if bond:
                lattice = bond.on_lattice(lattice, self.result.atoms.positions)
            line, width = np.array(choices.profile), choices.profile_width
            size = self.pixel_size_nm
            self._planes[bond] = planes_along(self.places(name), lattice, line, width, size)
        if not (bond or self._planes[bond].rows):
            raise InputError("The profile's line crosses no columns. Draw it longer, or wider.")
        return self._planes[bond].profile(self[name])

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
        y, x = self.geometry.points.imag, self.geometry.points.real
        first = {"id": atoms.ids, "y": y, "x": x, "sublattice": sublattice}
        last = dict(zip(("grain", "cell_a", "cell_b"), place, strict=True))
        last[AXES_COLUMN] = np.ones(len(atoms), int)
        of_columns = {name: self[name] for name in self if not self.bond_of(name)}
        for name, quantity in of_columns.items():
            table = first if name in FIRST_MEASURES else last
            table[name] = quantity.values
            if name == "count":
                table["count_probability"] = self.counts.probability
                last["count_low"], last["count_high"] = self.counts.range
            else:
                table[f"{name}_err"] = quantity.errors
        for name in of_columns:
            if _group(name) in _OF_POSITIONS:
                last[f"{name}_noise_err"] = self.noise_errors(name)
        if self.choices.site_names:
            last["site"] = lattice.names
        return first | last

    def bond_table(self) -> dict[str, np.ndarray]:
        """The columns of bonds.csv by heading, with a row for each set of each example."""
        tables = [self._table_of(number, bond) for number, bond in enumerate(self.bonds)]
        return {
            heading: np.concatenate([t.get(heading, np.nan * t["y"]) for t in tables])
            for heading in dict.fromkeys(heading for table in tables for heading in table)
        }

    def _table_of(self, number: int, bond: BondSets) -> dict[str, np.ndarray]:
        points, ids = self.geometry.points[bond.rows], self.result.atoms.ids[bond.rows]
        place = points.mean(axis=1) if len(bond.example) == 2 else points[:, 1]
        table = {"bond": np.full(len(place), number), "y": place.imag, "x": place.real}
        names = {n.removeprefix(f"{bond.name}_"): n for n in self if self.bond_of(n) is bond}
        for heading, name in names.items():
            table |= {heading: self[name].values, f"{heading}_err": self[name].errors}
            if heading == "angle":
                for column, own in enumerate([*ids.T, np.nan * place.real][:3]):
                    table[f"id_{column + 1}"] = own
        for heading in ("length", "angle"):
            table[f"{heading}_noise_err"] = self.noise_errors(names[heading])
        table[AXES_COLUMN] = np.ones(len(place), int)
        if self.choices.site_names:
            table["sites"] = np.full(len(place), bond.label)
        return table

    def _find_bonds(self) -> list[BondSets]:
        if not self.choices.bonds:
            return []
        atoms, parallel = self.result.atoms, self.choices.parallel_bonds
        species = species_of(atoms, self.lattice)
        names = np.where(species == self.lattice.species, self.lattice.names, "")
        return [
            find_bonds(number, np.array(each), atoms, species, names, self.pixel_size_nm, parallel)
            for number, each in enumerate(self.choices.bonds)
        ]

    @cached_property
    def _from_noise(self) -> Measurement:
        if not self.unevenness:
            return self
        other = copy(self)
        for group in _OF_POSITIONS:
            vars(other).pop(group, None)
        other.geometry = self.unevenness.noise
        other.reference = reference_of(self.result, other.geometry, self.choices)
        return other

    @cached_property
    def _strains(self) -> dict[str, Quantity]:
        return strains(self.geometry, self.reference)

    @cached_property
    def _spacings(self) -> dict[str, Quantity]:
        return spacings(self.geometry, self.reference)

    @cached_property
    def _offsets(self) -> dict[str, Quantity]:
        return offsets(self.geometry, self.reference, self.cages, self.choices)

    @cached_property
    def _bond_geometry(self) -> dict[str, Quantity]:
        each = (bond.geometry(self.geometry, self.reference) for bond in self.bonds)
        return {name: quantity for found in each for name, quantity in found.items()}

    @cached_property
    def _bond_ratios(self) -> dict[str, Quantity]:
        return {bond.measures[-1]: bond.intensity_ratio(self["intensity"]) for bond in self.bonds}

    @cached_property
    def _light(self) -> Light:
        return light_of(self.result)

    @cached_property
    def _photometry(self) -> tuple[Quantity, Level]:
        return intensities(self._light, self.lattice.sublattice, self.choices.vacuum_level)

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
    def _ratios(self) -> dict[str, Quantity]:
        positions = self.result.atoms.positions
        return {"intensity_ratio": ratios_to_first_site(self["intensity"], positions, self.lattice)}

    @cached_property
    def _ellipticities(self) -> dict[str, Quantity]:
        return ellipticities(self._light, self.pixel_size_nm or (1.0, 1.0))

    @cached_property
    def _counted(self) -> dict[str, Quantity]:
        counts = self.counts
        count = from_samples("count", "atoms", counts.samples(DRAWS))
        return {"count": replace(count, significant=counts.is_certain)}


def _group(name: str) -> str:
    if name.startswith("bond"):
        return "_bond_ratios" if name.endswith("ratio") else "_bond_geometry"
    return MEASURES[name.removesuffix("_pm")].group
