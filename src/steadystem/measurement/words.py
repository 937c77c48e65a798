"""A measurement in words: its summary, its limits, one column's values and a methods paragraph."""

from typing import TYPE_CHECKING

import numpy as np

from steadystem import __version__
from steadystem.measurement.choices import inside
from steadystem.measurement.grains import NONE
from steadystem.measurement.intensity import EMPTY, GIVEN
from steadystem.measurement.offsets import symmetric_weights
from steadystem.measurement.quantity import SIGNIFICANT, Quantity
from steadystem.model.finding import FINE

if TYPE_CHECKING:
    from steadystem.measurement.measures import Measurement

AXES = "x to the right, y down; angles from +x towards +y, clockwise"
_CITATION = (
    "B. Berkels and B. Wirth, Joint denoising and distortion correction of atomic scale scanning "
    "transmission electron microscopy images, arXiv:1612.08170"
)
_OF_THE_LATTICE = ("exx", "eyy", "exy", "rotation", "spacing", "cell_angle")


def as_shown(unit: str) -> tuple[float, str]:
    """The factor and unit in which people read a measure: % for a fraction, ° for radians."""
    return {"": (100.0, "%"), "rad": (180 / np.pi, "°")}.get(unit, (1.0, unit))


def value_text(value: float, error: float, unit: str) -> str:
    """Such as "1.23 ± 0.15 %", with two digits of the error."""
    factor, unit = as_shown(unit)
    value, error = factor * value, factor * error
    if not error > 1e-9 * abs(value):
        return f"{value:.5g} {unit}"
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 12))
    return f"{value:z.{digits}f} ± {error:.{digits}f} {unit}"


def column(measured: "Measurement", row: int, names: list[str]) -> str:
    """These measures of one column."""
    lattice = measured.lattice
    place = f"sublattice {lattice.sublattice[row]} of grain {lattice.grain[row]}"
    place = "on no lattice" if lattice.grain[row] == NONE else place
    lines = [f"Column {measured.result.atoms.ids[row]}, {place}"]
    for name in names:
        quantity = measured[name]
        value = quantity.values[row]
        if name == "count" and np.isfinite(value):
            lines.append(f"atoms: {value:.0f}, probability {measured.counts.probability[row]:.0%}")
        elif np.isfinite(value):
            text = value_text(value, quantity.errors[row], quantity.unit)
            doubt = "" if quantity.significant[row] else " (not significant)"
            lines.append(f"{quantity.label}: {text}{doubt}")
    return "\n".join(lines)


def means(measured: "Measurement", region: list[float], names: list[str]) -> str:
    """The means of these measures in a rectangle."""
    rows = inside(region, measured.result.atoms.positions)
    lines = [f"Means over {rows.sum()} columns"]
    for quantity in (measured[name] for name in names):
        mean, error = quantity.mean(rows)
        if np.isfinite(mean):
            lines.append(f"{quantity.label}: {value_text(mean, error, quantity.unit)}")
    return "\n".join(lines)


def summary(measured: "Measurement") -> str:
    """The lattice, each measure's range, and the notes."""
    lines = [*lattice_lines(measured)]
    for quantity in _physical(measured).values():
        known = np.isfinite(quantity.values)
        if known.any() and quantity.period is None:
            factor, unit = as_shown(quantity.unit)
            low, high = factor * np.percentile(quantity.values[known], [5, 95])
            lines.append(
                f"{quantity.label}: {low:.4g} to {high:.4g} {unit} in 90 % of {known.sum()} "
                f"columns, typical error {factor * np.median(quantity.errors[known]):.2g}"
            )
    if measured.choices.count:
        counts = measured.counts
        lines.append(
            f"{counts.total} atoms in all, from {len(counts.means)} components "
            f"(the criterion proposes {counts.proposed})."
        )
    return "\n".join([*lines, *measured.notes()])


def lattice_lines(measured: "Measurement") -> list[str]:
    """Each grain's reference cell, and the calibration."""
    lattice, reference, lines = measured.lattice, measured.reference, []
    for grain, (cell, (a, b)) in enumerate(
        zip(lattice.cells, reference.cells[..., 0], strict=True)
    ):
        unit, sites = reference.unit, len(cell.sites)
        lines.append(
            f"Grain {grain}: {np.sum(lattice.grain == grain)} columns on {sites} "
            f"sublattice{'s' * (sites > 1)}; a = {abs(a):.4g} {unit} at {np.angle(a, True):z.1f}°, "
            f"b = {abs(b):.4g} {unit} at {np.angle(b, True):z.1f}°."
        )
    if strays := np.sum(lattice.grain == NONE):
        lines.append(f"Columns on no lattice: {strays}.")
    if reference.calibrated and (size := reference.pixel_size_nm):
        lines.append(
            f"Calibrated: a pixel is {1000 * size[0]:.4g} pm high and {1000 * size[1]:.4g} pm "
            f"wide, and a shear of {reference.shear:z.2f}° was taken out."
        )
    return lines


def notes(measured: "Measurement", names: list[str]) -> tuple[str, ...]:
    """The limits of the measures with these names."""

    def asked(*stems: str) -> bool:
        return any(name.startswith(stems) for name in names)

    result, found = measured.result, []
    if result.verdict != FINE:
        found.append(f'The verdict on the fit is "{result.verdict}". Read its warnings first.')
    if not result.error_draws.shape[-1]:
        found.append("The fit has no error bars, so strain and offsets have none. Refine again.")
    if not measured.lattice.cells and asked(*_OF_THE_LATTICE, "offset", "sublattice"):
        found.append(
            "No lattice was found, so there is no strain, spacing or offset. If there is one, "
            "give a lattice hint: a column and its nearest equivalents in two directions."
        )
    if measured.lattice.cells and asked(*_OF_THE_LATTICE):
        found += [*measured.reference.notes, *_scan_notes(measured)]
    if asked("offset"):
        found += _offset_notes(measured)
    if asked("ellip"):
        found.append(
            "Ellipticity is that of the image: astigmatism, tilt and a slow detector add to it in "
            "every column alike. Compare columns with each other."
        )
    if asked("intensity", "cross_section", "count"):
        level = measured.level
        value = value_text(level.value, level.error, " ").strip()
        text = f"Intensities are measured from {value}, {level.source}."
        if level.source not in (EMPTY, GIVEN):
            text += " No vacuum or bare support is in view, so give its level if you know it."
        found.append(f"{text} A bias in it shifts them all, beyond the error bars.")
    if asked("count"):
        found += measured.counts.notes
        if measured.lattice.sublattice.max() > 0:
            found.append("Counting assumes one element, but this crystal has several sublattices.")
    return tuple(found)


def methods(measured: "Measurement") -> str:
    """How the numbers were obtained."""
    result, choices = measured.result, measured.choices
    motion = result.estimate.motion
    frames = f"{len(motion.used)} frames" if len(motion.used) > 1 else "one frame"
    scans = "one direction" if motion.slow_axis is not None else "several directions"
    parts = [
        f"The positions of {len(result.atoms)} atom columns and the scan distortion were fitted "
        f"together to {frames}, scanned in {scans}, with SteadySTEM {__version__} ({_CITATION}), "
        f"assuming {result.estimate.noise.model.title()} noise."
    ]
    if size := measured.pixel_size_nm:
        parts.append(
            f"A pixel measures {1000 * size[0]:.4g} pm in y and {1000 * size[1]:.4g} in x."
        )
    if measured.lattice.cells:
        parts.append(
            "Strain and rotation are those of the linear map from the reference lattice to each "
            f"column's nearest equivalent neighbours. The reference is {_reference(measured)}."
        )
    if measured.lattice.sublattice.max() > 0:
        parts.append("An offset is a column's position minus its ideal site in the local cell.")
    parts.append(
        f"Intensities are integrated above {measured.level.value:.5g}, {measured.level.source}: "
        "the sum over neighbouring Voronoi cells is divided in proportion to the columns' cores. "
        "Ellipticity is the ratio of the axes of a Gaussian fitted to the corrected image."
    )
    if choices.beam_level is not None:
        parts.append(f"Cross-sections refer to an incident beam of level {choices.beam_level:g}.")
    if choices.count:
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
    return " ".join([*parts, f"Axes: {AXES}."])


def _physical(measured: "Measurement") -> dict[str, Quantity]:
    return {name: measured[name] for name in measured if measured.physical(name) == name}


def _reference(measured: "Measurement") -> str:
    region, constants = measured.choices.reference, measured.choices.constants
    where = "the whole image"
    if region is not None:
        (top, left), (bottom, right) = np.sort(np.reshape(region, (-1, 2)), axis=0)[[0, -1]]
        where = f"a region within y = {top:.0f} to {bottom:.0f}, x = {left:.0f} to {right:.0f} px"
    if constants is None:
        return f"the mean lattice of {where}"
    known = ", ".join(map("{:g}{}".format, constants, (" nm", " nm", "°")))
    if measured.reference.calibrated:
        return f"the mean lattice of {where}, whose constants ({known}) set the scale and shear"
    return f"a lattice with the constants {known}"


def _scan_notes(measured: "Measurement") -> list[str]:
    motion = measured.result.estimate.motion
    if motion.slow_axis is None:
        return []
    slow = "xy"[motion.fast_axis]
    if len(motion.used) == 1:
        exx, eyy, exy = (f"{100 * measured[name].limit:.2g} %" for name in ("exx", "eyy", "exy"))
        return [
            "In one frame, drift and an uneven scan cannot be told from strain. They make bands "
            "along and across the scan lines, beyond the error bars. The reference scatters by "
            f"{exx} in εxx, {eyy} in εyy and {exy} in εxy, and less than twice that counts as not "
            "significant. Choose an unstrained reference, or alternate 0° and 90° scans."
        ]
    uneven = "A scan that is uneven in every frame, as after flyback, passes for bands of strain."
    if measured.reference.calibrated:
        return [f"All scans ran one way. {uneven}"]
    return [
        f"All scans ran one way, so steady drift adds an unknown stretch along {slow} and a shear "
        "to absolute spacings and angles. Lattice constants in a reference region take them out. "
        + uneven
    ]


def _offset_notes(measured: "Measurement") -> list[str]:
    cells, found = measured.lattice.cells, []
    if any(symmetric_weights(cell, site) is None for cell in cells for site in cell.sites[1:]):
        found.append(
            "A sublattice is on no centre of symmetry, as in a dumbbell, so its offsets are "
            "measured from its mean place in the reference."
        )
    if np.isfinite(measured["offset"].values).any():
        text = "Specimen tilt and coma offset all columns alike, and are not in the error bars."
        y, x = (measured.physical(f"offset_{axis}") for axis in "yx")
        means = [measured.mean(name, measured.choices.reference) for name in (y, x)]
        if any(abs(mean) > SIGNIFICANT * error for mean, error in means):
            down, right = (value_text(*mean, measured[y].unit) for mean in means)
            text += (
                f" The mean offset in the reference is {down} down and {right} to the right. If "
                "that region is not polar, trust only differences from this."
            )
        length = measured[measured.physical("offset")]
        if length.limit:
            text += (
                f" With one frame, offsets like the reference's, {length.limit:.2g} {length.unit} "
                "rms, count as not significant."
            )
        found.append(text)
    return found
