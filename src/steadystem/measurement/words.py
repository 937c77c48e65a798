"""A measurement in words: its summary, its limits, one column's values and a methods paragraph."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from steadystem import __version__
from steadystem.measurement.cells import Cell
from steadystem.measurement.choices import inside
from steadystem.measurement.grains import NONE
from steadystem.measurement.quantity import Quantity
from steadystem.model.finding import NOTE

if TYPE_CHECKING:
    from steadystem.measurement.measures import Measurement

AXES = "x to the right, y down; angles from +x towards +y, clockwise"
CITATION = (
    "B. Berkels and B. Wirth, Joint denoising and distortion correction of atomic scale scanning "
    "transmission electron microscopy images, arXiv:1612.08170"
)
_MOST_SETS = 4  # of those that a column belongs to
_MOST_LINES = 10  # of grains, and of their pairs


def as_shown(unit: str) -> tuple[float, str]:
    """The factor and unit in which people read a measure: % for a fraction, ° for radians."""
    return {"": (100.0, "%"), "rad": (180 / np.pi, "°"), "ratio": (1.0, "")}.get(unit, (1.0, unit))


def value_text(value: float, error: float, unit: str) -> str:
    """Such as "1.23 ± 0.15 %", with two digits of the error."""
    factor, unit = as_shown(unit)
    value, error = factor * value, factor * error
    if not error > 1e-9 * abs(value):
        return f"{value:.5g} {unit}".strip()
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 12))
    return f"{value:z.{digits}f} ± {error:.{digits}f} {unit}".replace(" °", "°").strip()


def column(measured: Measurement, row: int, names: list[str]) -> str:
    """These measures of one column."""
    lattice = measured.lattice
    grain, place = lattice.grain[row], "on no lattice"
    if grain != NONE:
        place = f"{lattice.cells[grain].label(lattice.sublattice[row])} of grain {grain}"
    lines = [f"Column {measured.result.atoms.ids[row]}, {place}"]
    for name in names:
        quantity = measured[name]
        if bond := measured.bond_of(name):
            own = np.flatnonzero((bond.rows == row).any(axis=1) & np.isfinite(quantity.values))
            each = (
                value_text(quantity.values[k], quantity.errors[k], " ") for k in own[:_MOST_SETS]
            )
            if values := ", ".join(each):
                lines.append(f"{quantity.label}: {values} {as_shown(quantity.unit)[1]}".strip())
            continue
        value = quantity.values[row]
        if name == "count" and np.isfinite(value):
            counts = measured.counts
            text = f"{value:.0f}, probability {counts.probability[row]:.0%}"
            if not counts.resolved:
                text = "{:.0f} to {:.0f}".format(*counts.range[:, row])
            lines.append(f"atoms: {text}")
        elif np.isfinite(value):
            text = value_text(value, quantity.errors[row], quantity.unit)
            doubt = "" if quantity.significant[row] else " (not significant)"
            lines.append(f"{quantity.label}: {text}{doubt}")
    return "\n".join(lines)


def means(measured: Measurement, region: Sequence[float], names: list[str]) -> str:
    """The means of these measures in a rectangle, and of each site apart if there are several."""
    rows = inside(region, measured.result.atoms.positions)
    lines = [f"Means over {rows.sum()} columns"]
    for name in names:
        quantity, sites = measured[name], measured.site_means(name, region)
        mean, error = measured.mean(name, region)
        if np.isfinite(mean):
            lines.append(f"{quantity.label}: {value_text(mean, error, quantity.unit)}")
        if len(sites) > 1:
            lines += [
                f"    {site}: {value_text(*own, quantity.unit)}" for site, own in sites.items()
            ]
    return "\n".join(lines)


def summary(measured: Measurement) -> str:
    """The lattice, each measure's range, the notes and the verdicts."""
    lines = [*lattice_lines(measured), *bond_lines(measured)]
    for name, quantity in _physical(measured).items():
        known = np.isfinite(quantity.values)
        if known.any() and quantity.period is None:
            factor, unit = as_shown(quantity.unit)
            counted = "sets" if measured.bond_of(name) else "columns"
            low, high = factor * np.percentile(quantity.values[known], [5, 95])
            lines.append(
                f"{quantity.label}: {low:.4g} to {high:.4g} {unit} in 90 % of {known.sum()} "
                f"{counted}, typical error {factor * np.median(quantity.errors[known]):.2g}"
            )
    if measured.choices.count and measured.counts.given:
        counts = measured.counts
        lines.append(
            f"{counts.total} atoms in all, from {len(counts.means)} components "
            f"(the criterion proposes {counts.proposed})."
        )
    verdicts = (
        f"Verdict on the measurement: {measured.verdict}. On the fit: {measured.result.verdict}."
    )
    return "\n".join([*lines, *measured.notes(), verdicts])


def lattice_lines(measured: Measurement) -> list[str]:
    """Each grain's reference cell, the misorientations, and the calibration."""
    lattice, reference, lines = measured.lattice, measured.reference, []
    for grain, (cell, (a, b)) in enumerate(
        zip(lattice.cells[:_MOST_LINES], reference.cells[..., 0], strict=False)
    ):
        unit = reference.unit
        lines.append(
            f"Grain {grain}: {np.sum(lattice.grain == grain)} columns on {_sites(cell)}; "
            f"a = {abs(a):.4g} {unit} at {np.angle(a, True):z.1f}°, "
            f"b = {abs(b):.4g} {unit} at {np.angle(b, True):z.1f}°."
        )
    if len(lattice.cells) > _MOST_LINES:
        lines.append(f"There are {len(lattice.cells)} grains in all. measures.json lists them.")
    if strays := np.sum(lattice.grain == NONE):
        lines.append(f"Columns on no lattice: {strays}.")
    return lines + turn_lines(measured) + calibration_lines(measured)


def turn_lines(measured: Measurement) -> list[str]:
    """The misorientations, unless there are too many grains to list."""
    pairs = measured.misorientations if len(measured.lattice.cells) <= _MOST_LINES else {}
    return [
        f"Grain {other} is turned by {value_text(*turn, '°')} against grain {one}."
        for (one, other), turn in list(pairs.items())[:_MOST_LINES]
    ]


def calibration_lines(measured: Measurement) -> list[str]:
    """What lattice constants made of the pixel size, if they set it."""
    reference = measured.reference
    if not (reference.calibrated and (size := reference.pixel_size_nm)):
        return []
    return [
        f"Calibrated: a pixel is {1000 * size[0]:.4g} pm high and {1000 * size[1]:.4g} pm wide, "
        f"and a shear of {reference.shear:z.2f}° was taken out."
    ]


def cage_lines(measured: Measurement) -> list[str]:
    """Each site that has offsets with its cage, such as "Ti among 4 Sr"."""
    lines = []
    for cage in measured.cages:
        cell = measured.lattice.cells[cage.grain]
        around = [cell.names[s] if cell.names else f"of site {s}" for s in sorted(cage.sites)]
        ring = " and ".join(f"{around.count(each)} {each}" for each in dict.fromkeys(around))
        lines.append(f"{cell.label(cage.site)} among {ring}")
    return list(dict.fromkeys(lines))


def bond_lines(measured: Measurement) -> list[str]:
    """For each example: how many sets are like it, their mean length, and their mean angle."""
    lines = []
    for bond in measured.bonds:
        angles = [name for name in bond.measures if name.endswith("angle")]
        names = [measured.physical(bond.measures[0]), *angles[-1:] * (len(bond.example) == 3)]
        means = " and ".join(value_text(*measured.mean(n), measured[n].unit) for n in names)
        lines.append(
            f"{bond.label[0].upper()}{bond.label[1:]}: {len(bond.rows)} sets, mean {means}."
        )
    return lines


def methods(measured: Measurement) -> str:
    """How the numbers were obtained."""
    result, choices = measured.result, measured.choices
    motion = result.estimate.motion
    frames = f"{len(motion.used)} frames" if len(motion.used) > 1 else "one frame"
    scans = "one direction" if motion.slow_axis is not None else "several directions"
    parts = [
        f"The positions of {len(result.atoms)} atom columns and the scan distortion were fitted "
        f"together to {frames}, scanned in {scans}, with SteadySTEM {__version__} ({CITATION}), "
        f"assuming {result.estimate.noise.model.title()} noise."
    ]
    if result.estimate.first is not None:
        parts.append(
            "Two detectors recorded these scans. The distortion was fitted to the first and held "
            "for the second. Columns that both show have the first one's positions."
        )
    if size := measured.pixel_size_nm:
        parts.append(
            f"A pixel measures {1000 * size[0]:.4g} pm in y and {1000 * size[1]:.4g} in x."
        )
    if measured.lattice.cells:
        cell = measured.lattice.cells[0]
        origin = "chosen by hand" if choices.lattice_hints else "found from the columns"
        parts.append(
            f"The unit cell, {origin}, has {_sites(cell)}. "
            "Rotation and strain are the polar decomposition of the linear map from the reference "
            f"lattice to the nearest equivalent neighbours of each column of {cell.label(0)}. "
            f"The reference is {_reference(measured)}."
        )
    if choices.straighten:
        parts.append(
            "The scan's unevenness, a function of x plus one of y fitted to the reference, was "
            "subtracted from all positions."
        )
    if measured.cages:
        less = ", less its site's mean in the reference" * choices.subtract_offset
        sign = ", with the sign reversed" * (choices.offset_sign < 0)
        parts.append(
            f"An offset is a column's position minus the centre of its cage{less}{sign}: "
            f"{'; '.join(cage_lines(measured))}."
        )
    if measured.bonds:
        sets = "; ".join(f"{bond.label}, {len(bond.rows)} sets" for bond in measured.bonds)
        parts.append(
            "Bonds were measured in every set of columns of an example's species that stand about "
            f"as it does{', and in its direction' * choices.parallel_bonds} ({sets})."
        )
    if any(bond.straight for bond in measured.bonds):
        parts.append(
            "A tilt is half of a bond angle's departure from 180°. A mean inner angle is 180° less "
            "the root mean square departure, from which the noise's share was taken out."
        )
    parts.append(
        f"Intensities are integrated above {measured.level.value:.5g}, {measured.level.source}: "
        "the sum over neighbouring Voronoi cells is divided in proportion to the columns' cores. "
        "Ellipticity is the ratio of the axes of a Gaussian fitted to the corrected image."
    )
    if choices.beam_level is not None:
        parts.append(f"Cross-sections refer to an incident beam of level {choices.beam_level:g}.")
    if choices.count and measured.counts.given:
        counts = measured.counts
        parts.append(
            f"Atoms were counted with a mixture of {len(counts.means)} normal distributions of one "
            f"width (the ICL criterion proposes {counts.proposed}), the first holding "
            f"{counts.first}. Single atoms are {'' if counts.resolved else 'not '}resolved."
        )
    if draws := result.error_draws.shape[-1]:
        parts.append(
            f"Error bars are one standard deviation, from {draws} draws of the joint posterior of "
            "positions and distortion, and for intensity and ellipticity from the image's noise."
        )
    if draws and measured.unevenness:
        parts.append("They include the unevenness of the scan, as the reference shows it.")
    parts.append(
        f'The program\'s verdict is "{result.verdict}" on the fit and "{measured.verdict}" on the '
        "measurement."
    )
    findings = [finding for finding in result.findings if finding.level != NOTE]
    if limits := [_first_sentence(f.text) for f in (*findings, *measured.findings())]:
        parts.append(f"These limits apply. {' '.join(limits)}")
    return " ".join([*parts, f"Axes: {AXES}."])


def _sites(cell: Cell) -> str:
    """Such as "2 sites (Sr, Ti)"."""
    names = f" ({', '.join(cell.names)})" if cell.names else ""
    return f"{len(cell.sites)} site{'s' * (len(cell.sites) > 1)}{names}"


def _first_sentence(text: str) -> str:
    """A finding says what is so in its first sentence, and then what to do."""
    return f"{text.partition('. ')[0].removesuffix('.')}."


def _physical(measured: Measurement) -> dict[str, Quantity]:
    return {name: measured[name] for name in measured if measured.physical(name) == name}


def _reference(measured: Measurement) -> str:
    region, constants = measured.choices.reference, measured.choices.constants
    where = "the whole image"
    if region is not None:
        (top, left), (bottom, right) = np.sort(np.reshape(region, (-1, 2)), axis=0)[[0, -1]]
        where = f"a region within y = {top:.0f} to {bottom:.0f}, x = {left:.0f} to {right:.0f} px"
    if constants is None:
        return f"the mean lattice of {where}"
    known = ", ".join(map("{:g}{}".format, constants, (" nm", " nm", "°"), strict=False))
    if measured.reference.calibrated:
        return f"the mean lattice of {where}, whose constants ({known}) set the scale and shear"
    return f"a lattice with the constants {known}"
