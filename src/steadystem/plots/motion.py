"""Plots of the motion. Each clears the figure it is given and returns the numbers it drew."""

import numpy as np

from steadystem.measurement.spectrum import Spectrum
from steadystem.plots.export import Table
from steadystem.plots.theme import LIGHT, Canvas, Theme, add_legend, add_title, new_axes
from steadystem.plots.units import PIXELS, LengthUnit
from steadystem.plots.wheel import wheel_image

_COMPONENTS = ((1, "horizontal"), (0, "vertical"))
_MAINS_HZ = (50, 60)
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def draw_wheel(
    figure: Canvas,
    scale: float,
    unit: LengthUnit = PIXELS,
    theme: Theme = LIGHT,
) -> None:
    """The legend of `field_to_rgb`, whose rim is a displacement of ``scale`` pixels."""
    (axes,) = new_axes(figure, theme)
    axes.imshow(wheel_image(), extent=(-scale, scale, scale, -scale), origin="upper")
    for dy, dx, name in ((0, 0.72, "+x"), (0.72, 0, "+y")):
        axes.text(dx * scale, dy * scale, name, ha="center", va="center", fontsize=7, color="k")
    axes.set_axis_off()
    add_title(axes, theme, f"rim: {unit.text(scale)}")


def draw_row(
    figure: Canvas,
    field: np.ndarray,
    line: int,
    fast_axis: int = 1,
    theme: Theme = LIGHT,
    unit: LengthUnit = PIXELS,
) -> Table:
    """The displacement along one scan line of an (H, W, 2) field: a row, or else a column."""
    (axes,) = new_axes(figure, theme)
    values = unit.of(np.take(field, line, axis=1 - fast_axis))
    for number, (axis, name) in enumerate(_COMPONENTS):
        axes.plot(values[:, axis], color=theme.colour(number), lw=1, label=name)
    along = "yx"[fast_axis]
    axes.set(xlabel=f"{along} (pixel number)", ylabel=f"scan distortion ({unit.name})")
    axes.margins(x=0)
    add_title(axes, theme, f"scan line at {'xy'[fast_axis]} = {line}")
    add_legend(axes, theme, columns=2)
    return {
        f"{along}_px": range(len(values)),
        f"dy_{unit.name}": values[:, 0],
        f"dx_{unit.name}": values[:, 1],
    }


def draw_spectrum(
    figure: Canvas, spectrum: Spectrum, theme: Theme = LIGHT, unit: LengthUnit = PIXELS
) -> Table:
    """The motion's power spectrum, with the mains frequencies marked where the unit is Hz."""
    (axes,) = new_axes(figure, theme)
    frequencies, rate = spectrum.frequencies, spectrum.unit
    density = spectrum.power * np.square(unit.per_pixel)
    power = np.maximum(density, 1e-7 * density.max() or 1e-12)
    for number, (axis, name) in enumerate(_COMPONENTS):
        axes.loglog(frequencies, power[:, axis], color=theme.colour(number), lw=0.8, label=name)
    if spectrum.line_rate is not None:
        within = (spectrum.line_rate / 2, frequencies[-1])
        axes.axvspan(*within, color="grey", alpha=0.15, lw=0, label="within lines")
    if rate == "Hz":
        for hum, label in zip(_MAINS_HZ, ("50 and 60 Hz", None), strict=True):
            if frequencies[0] < hum < frequencies[-1]:
                axes.axvline(hum, color=theme.text, lw=0.6, ls=":", label=label)
    axes.margins(x=0)
    axes.yaxis.minorticks_off()
    axes.xaxis.set_major_formatter(_power_of_ten)
    axes.yaxis.set_major_formatter(_power_of_ten)
    axes.set_xlabel(f"frequency ({rate})")
    axes.set_ylabel(
        f"power ({unit.name}²/Hz)" if rate == "Hz" else f"power ({unit.name}² per frequency)"
    )
    add_title(axes, theme, spectrum.note.replace(": ", ":\n"))
    add_legend(axes, theme)
    suffix = "" if unit == PIXELS else f"_{unit.name}2"
    return {
        f"frequency_{rate.replace(' ', '_')}": frequencies,
        f"power_dy{suffix}": density[:, 0],
        f"power_dx{suffix}": density[:, 1],
    }


def _power_of_ten(value: float, _: float) -> str:
    """Without Matplotlib's formulas, whose parser takes longer to build than the plot to draw."""
    exponent = round(np.log10(value))
    is_power = np.isclose(value / 10.0**exponent, 1)
    return "10" + str(exponent).translate(_RAISED) if is_power else f"{value:g}"
