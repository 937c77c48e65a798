"""What the user should know about a measurement: its faults, and the limits that always apply.

The first sentence of each says what is so, and goes into the methods text. The rest advises.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import binary_closing

from steadystem.measurement.bonds import BondSets, find_bonds
from steadystem.measurement.grains import NONE
from steadystem.measurement.intensity import DETECTOR, GAPS
from steadystem.measurement.lattice import pairing_radius
from steadystem.measurement.quantity import SIGNIFICANT
from steadystem.measurement.species import merged_with, species_of
from steadystem.measurement.words import value_text
from steadystem.model.finding import CHECK, DO_NOT_USE, FINE, NOTE, Finding

if TYPE_CHECKING:
    from steadystem.measurement.measures import Measurement

_MOST_STRAYS = _MOST_EMPTY = 0.2  # of all columns, and of all cells
_FEWEST_CELLS, _FEWEST_BONDS = 9, 4
_HALF_EMPTY = 0.6  # of the fullest site's columns
_RECALIBRATED = 0.03  # a microscope's own calibration is usually better than this
_NEIGHBOURS_PM = 40, 1500  # from the closest columns ever resolved to those of open frameworks
_LEAST_STRAIN = 0.005  # that is worth a warning
_LINE_START = 0.1  # of a line, within which the flyback has mostly settled


def findings(measured: Measurement, names: tuple[str, ...]) -> tuple[Finding, ...]:
    """Those that bear on the measures with these names, the gravest first."""
    found = [
        finding
        for stems, source in _SOURCES
        if any(name.startswith(stems) for name in names)
        for finding in source(measured)
    ]
    return tuple(sorted(found, key=lambda finding: (DO_NOT_USE, CHECK, NOTE).index(finding.level)))


def _of_the_fit(measured: Measurement) -> Iterator[Finding]:
    result, size = measured.result, measured.pixel_size_nm
    if result.verdict != FINE:
        yield Finding(
            f'The verdict on the fit is "{result.verdict}". Read its warnings first.', NOTE
        )
    if not result.error_draws.shape[-1]:
        yield Finding("The fit has no error bars, so strain and offsets have none. Refine again.")
    if size and measured.lattice.cells:
        apart = 4000 * pairing_radius(result.atoms.positions * size)
        if not _NEIGHBOURS_PM[0] < apart < _NEIGHBOURS_PM[1]:
            yield Finding(
                f"The pixel size puts neighbouring columns {apart:.3g} pm apart, which no crystal "
                "has. Correct the pixel size, which is in nm, or give lattice constants and a "
                "reference region.",
                DO_NOT_USE,
            )
    if measured.reference.calibrated and size and result.pixel_size_nm:
        change = max(np.divide(size, result.pixel_size_nm) - 1, key=abs)
        if abs(change) > _RECALIBRATED:
            yield Finding(
                f"The lattice constants change the pixel size by {100 * change:+.1f} %. Check that "
                "they are in nm, and are those of the cell that was found."
            )


def _of_the_cell(measured: Measurement) -> Iterator[Finding]:
    lattice = measured.lattice
    if not lattice.cells:
        yield Finding(
            "No lattice was found, so there is no strain, spacing or offset. If there is one, "
            "give a lattice hint: a column and its nearest equivalents in two directions."
        )
        return
    look = "Look at the mean cell, and choose another if it is wrong."
    if (strays := np.mean(lattice.grain == NONE)) > _MOST_STRAYS:
        yield Finding(f"Of all columns, {100 * strays:.0f} % are on no lattice. {look}")
    counts = np.bincount(lattice.sublattice[lattice.grain == 0])
    if counts.max() < _FEWEST_CELLS:
        yield Finding(f"The cell is doubtful, as it repeats only {counts.max()} times. {look}")
    elif (empty := _empty_share(lattice.indices[lattice.members(0)])) > _MOST_EMPTY:
        yield Finding(
            f"The cell is doubtful, as {100 * empty:.0f} % of the cells are empty. {look}"
        )
    if len(few := np.flatnonzero(counts < _HALF_EMPTY * counts.max()).tolist()):
        yield Finding(
            f"Many places of {', '.join(map(lattice.label, few))} hold no column. Faint columns "
            f"may have been missed, or the cell may be too large. {look}",
            CHECK if 0 in few or 2 * len(few) > len(counts) else NOTE,
        )
    for other in lattice.candidates:
        sites = len(lattice.cells[other.grain].sites)
        hint = _listed(other.hint)
        choose = f"the cell of {other.sites} site{'s' * (other.sites > 1)} (lattice hint {hint})"
        place = tuple(other.hint[0].tolist())
        repeat = max(sites // other.sites, other.sites // sites)
        if other.in_doubt:
            now, then = ("structure", "strain") if other.sites < sites else ("strain", "structure")
            text = (
                f"The cell is doubtful: the spacings repeat every {repeat} subcells, which is "
                f"taken as {now}. Only you know whether that is right. To take it as {then}"
            )
        elif other.sites > sites:
            text = f"The columns also repeat every {repeat} cells. To tell those apart"
        else:
            text = f"The cell is made of {repeat} subcells, whose columns differ. To ignore that"
        yield Finding(f"{text}, choose {choose}.", CHECK if other.in_doubt else NOTE, place)


def _empty_share(indices: np.ndarray) -> float:
    """The share of the cells between those with these (n, 2) indices that hold no column."""
    filled = np.zeros(np.ptp(indices, axis=0) + 3, bool)
    filled[tuple((indices - indices.min(axis=0) + 1).T)] = True
    return 1 - filled.sum() / binary_closing(filled, np.ones((3, 3))).sum()


def _of_the_reference(measured: Measurement) -> Iterator[Finding]:
    if unlike := measured.reference.unlike:
        numbers = ", ".join(map(str, unlike))
        yield Finding(
            f"A grain whose cell is unlike the reference's is its own reference (grain {numbers}). "
            "If it is the same crystal, give it a lattice hint."
        )


def _of_the_scan(measured: Measurement) -> Iterator[Finding]:
    motion, uneven, choices = measured.result.estimate.motion, measured.unevenness, measured.choices
    if not measured.lattice.cells or (motion.slow_axis is None and not uneven):
        return
    if not uneven:
        yield Finding(
            "The reference is too small to show how uneven the scan is, so the error bars leave "
            "that out. Choose a larger one, or alternate 0° and 90° scans."
        )
        return
    along_y, along_x = (f"{100 * size:.2g} %" for size in uneven.size)
    bands = f"bands of {along_x} rms along x and {along_y} along y"
    draw = "Draw a reference over unstrained crystal, as long as the scan lines."
    if choices.reference is None and choices.straighten:
        yield Finding(f"Straightening by the whole image also takes out real {bands}. {draw}")
    elif choices.straighten:
        yield Finding(
            "The scan is straightened only at the x and y that the reference spans. It showed "
            f"{bands}, and elsewhere the error bars allow for as much.",
            NOTE,
        )
    elif uneven.size.any():
        advice = (
            "Straighten the scan" if choices.reference else "If they are real, draw a reference"
        )
        yield Finding(
            f"With one scan direction, the reference's {bands} count as the scan's error, and are "
            f"in the error bars. {advice}. Alternating 0° and 90° scans have none.",
            NOTE,
        )
    if uneven.interface:
        yield Finding(
            "The lattice changes from one part of the image to another, by an interface or by "
            f"drift, so the whole image is a poor reference. {draw}"
        )
    if uneven.stretch > _LEAST_STRAIN and not measured.reference.calibrated:
        yield Finding(
            f"The grains' cells differ as if drift had stretched the image by "
            f"{100 * uneven.stretch:.2g} %, which is in the error bars. Lattice constants in a "
            "reference region take it out.",
            CHECK if uneven.stretch > _RECALIBRATED else NOTE,
        )
    yield from _of_the_flyback(measured, uneven.spans[motion.fast_axis])
    if motion.slow_axis is not None and not measured.reference.calibrated:
        yield Finding(
            "All scans ran one way, so steady drift adds an unknown stretch along "
            f"{'xy'[motion.fast_axis]} and a shear to absolute spacings, angles and c/a. "
            "Lattice constants in a reference region take them out.",
            NOTE,
        )


def _of_the_flyback(measured: Measurement, span: np.ndarray) -> Iterator[Finding]:
    """Strain at either end of the lines, where the reference does not reach."""
    axis = measured.result.estimate.motion.fast_axis
    strain = measured[("eyy", "exx")[axis]]
    along = measured.result.atoms.positions[:, axis] / measured.result.corrected.shape[axis]
    first, last = span / measured.result.corrected.shape[axis]
    for inwards, unseen in ((along, along < first), (1 - along, along > last)):
        edge, error = strain.mean(unseen & (inwards < _LINE_START))
        inner, other = strain.mean((inwards > _LINE_START) & (inwards < 3 * _LINE_START))
        if abs(edge - inner) > max(3 * np.hypot(error, other), _LEAST_STRAIN):
            yield Finding(
                f"The strain of {100 * (edge - inner):.1f} % at one end of the scan lines may be "
                "the flyback's, and is not in the error bars. Extend the reference to that edge."
            )


def _of_offsets(measured: Measurement) -> Iterator[Finding]:
    lattice, choices = measured.lattice, measured.choices
    if not lattice.cells:
        return
    cell, caged = lattice.cells[0], {cage.site for cage in measured.cages if cage.grain == 0}
    wanted = (
        cell.called(choices.offset_sites)
        if choices.offset_sites
        else cell.species != cell.species[0]
    )
    without = ", ".join(
        cell.label(site) for site in np.flatnonzero(wanted).tolist() if site not in caged
    )
    polarity = ""
    if measured.dumbbell is not None:
        example = _listed(measured.dumbbell)
        polarity = f" The polarity is the dumbbells' direction: measure the bond {example}."
    level = CHECK if choices.offset_sites or choices.cage else NOTE
    if not measured.cages:
        text = "No site has a symmetric cage of heavier columns, so there are no offsets."
        yield Finding(text + (polarity or " You can choose another site and cage."), level)
        return
    if without and not (choices.cage and not choices.offset_sites):
        yield Finding(
            f"There is no symmetric cage, and so no offset, for {without}.{polarity}", level
        )
    y, x = (measured.physical(f"offset_{axis}") for axis in "yx")
    unit = measured[y].unit
    text = "Specimen tilt and coma offset all columns of a site alike, beyond the error bars."
    means = [measured.mean(name, choices.reference) for name in (y, x)]
    if choices.subtract_offset:
        text = "Offsets are differences from the reference's mean, which takes out tilt and coma."
    elif any(abs(mean) > SIGNIFICANT * error for mean, error in means):
        down, right = (value_text(*mean, unit) for mean in means)
        text += (
            f" The mean offset in the reference is {down} down and {right} to the right. If that "
            "region is not polar, subtract it."
        )
    yield Finding(text, NOTE)
    for species in np.unique(cell.species[sorted(caged)]):
        sites = [site for site in sorted(caged) if cell.species[site] == species]
        each = np.array(
            [[measured[n].mean(lattice.members(0, site)) for n in (y, x)] for site in sites]
        )
        amplitude, error = (
            np.sqrt(np.sum(each[..., 0].var(axis=0))),
            np.hypot(*each[..., 1].mean(0)),
        )
        if amplitude > 2 * error:
            yield Finding(
                f"The offsets of {' and '.join(map(cell.label, sites))} alternate by "
                f"±{amplitude:.3g} {unit} about their mean, which is no net polarity.",
                NOTE,
            )


def _of_bonds(measured: Measurement) -> Iterator[Finding]:
    for bond in measured.bonds:
        if len(bond.rows) < _FEWEST_BONDS:
            yield Finding(
                f"Only {len(bond.rows)} of the sets of columns are like the example of "
                f"{bond.label}. If you expected more, choose a typical example."
            )
        if (missed := _nearly_alike(measured, bond)) > len(bond.rows) / 3:
            yield Finding(
                f"Another {missed} sets stand as those of {bond.label} do, but with a column that "
                "is a little brighter or fainter. Name the sites, to say which are of one species."
            )
        mean, error = measured.mean(f"{bond.name}_angle", measured.choices.reference)
        if bond.straight and abs(mean - 180) > 3 * error:
            yield Finding(
                f"The sets of {bond.label} bend one way, to {value_text(mean, error, '°')} on "
                "average. Specimen tilt does that, and so does polarity, but octahedral tilts "
                "alternate.",
                NOTE,
            )
    yield Finding(
        "Bonds are seen in projection, and specimen tilt and coma shift light columns against "
        "heavy ones, beyond the error bars. Compare with a region that you know.",
        NOTE,
    )


def _nearly_alike(measured: Measurement, bond: BondSets) -> int:
    """How many more sets there would be if species of nearly one brightness were one."""
    if measured.choices.site_names:
        return 0
    atoms, lattice = measured.result.atoms, measured.lattice
    species = merged_with(bond.example[:, 2], species_of(atoms, lattice), atoms)
    rest = lattice.names, measured.pixel_size_nm, measured.choices.parallel_bonds
    return len(find_bonds(0, bond.example, atoms, species, *rest).rows) - len(bond.rows)


def _listed(points: np.ndarray) -> str:
    return ",".join(f"{number:.0f}" for number in points.ravel())


def _of_shapes(measured: Measurement) -> Iterator[Finding]:
    yield Finding(
        "Ellipticity is that of the image: astigmatism, tilt and a slow detector add to it in "
        "every column alike. Compare columns with each other.",
        NOTE,
    )


def _of_intensities(measured: Measurement) -> Iterator[Finding]:
    level = measured.level
    value = value_text(level.value, level.error, " ")
    text = (
        f"A bias in the level under the intensities ({value}, {level.source}) would shift them "
        "all, beyond the error bars."
    )
    if level.source in (DETECTOR, GAPS):
        text += " No vacuum or bare support is in view, so give its level if you know it."
    absolute = measured.choices.beam_level is not None
    yield Finding(text, CHECK if absolute and level.source == GAPS else NOTE)


def _of_counts(measured: Measurement) -> Iterator[Finding]:
    yield from map(Finding, measured.counts.notes)
    if measured.lattice.species.max() > 0:
        yield Finding("Counting assumes one element, but this crystal has several species.")


_OF_STRAIN = ("exx", "eyy", "exy", "rotation", "spacing", "cell_angle", "c_over_a")
# The beginnings of the names of the measures that each source of findings bears on.
_SOURCES: list[tuple[tuple[str, ...], Callable[[Measurement], Iterator[Finding]]]] = [
    (("",), _of_the_fit),
    ((*_OF_STRAIN, "offset", "sublattice", "intensity_ratio"), _of_the_cell),
    (_OF_STRAIN, _of_the_reference),
    ((*_OF_STRAIN, "bond"), _of_the_scan),
    (("offset",), _of_offsets),
    (("bond",), _of_bonds),
    (("ellip",), _of_shapes),
    (("intensity", "cross_section", "count"), _of_intensities),
    (("count",), _of_counts),
]
