"""The picture of a figure: the micrograph, a map on it, its power spectrum or the distortion.

Each painter fills a `Panel`, adds the keys that it needs, and returns the numbers that it drew.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.patches import Polygon
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Affine2D
from scipy import fft

from steadystem.errors import InputError
from steadystem.measurement.choices import corners_of
from steadystem.measurement.measures import AXES_COLUMN
from steadystem.model.scan import pixel_grid
from steadystem.plots import legends
from steadystem.plots.export import Table
from steadystem.plots.maps import GREY, SITES, Map, cell_arrows, cells_about, colours_named
from steadystem.plots.page import MM_PER_POINT, THIN, Box, Page
from steadystem.plots.style import CORNERS, FigureStyle
from steadystem.plots.subject import DISPLACEMENT, MICROGRAPH, SPECTRUM, Subject
from steadystem.plots.view import View
from steadystem.plots.wheel import even_colours, field_scale, length_text, shown_field

_AGAINST_REFERENCE = ("exx", "eyy", "exy", "rotation")
_LINES_ORDER = 2  # above discs and cells, and beneath arrows and numbers
_OUTLINE = "#f0e442"
# Under a map, so that the columns do not outshine its colours.
_DIMMED = LinearSegmentedColormap.from_list("dimmed", ["black", "0.68"])
_SAMPLES_PER_LINE = 64  # in the table: the motion is smooth along a line, and not across lines
_SMALLEST_TEXT, _SMALLEST_ARROW = 4.0, 2.0  # points and mm, that can still be made out in print
# The spectrum ends at this many cycles per column width σ. A Gaussian's power is e⁻¹⁴ there.
_FINEST = 0.6


@dataclass(eq=False)
class Panel:
    """Where a picture goes, and what it then needs: its ``keys``, and ``notes`` for the user."""

    page: Page
    box: Box
    view: View
    subject: Subject
    style: FigureStyle
    axes: Axes
    keys: list[legends.Key] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def mm_per_pixel(self) -> float:
        return self.box.width / self.view.size.real

    def xy(self, points: Any) -> np.ndarray:
        """(..., 2) points (y, x) of the fit, as the axes take them."""
        places = self.view.places(points)
        return np.stack([places.real, places.imag], axis=-1)

    def outline(self, points: Any, colour: str = _OUTLINE, line: str = "--") -> None:
        """A thin line through points of the fit, which shows on any picture."""
        edge = [withStroke(linewidth=1.2, foreground=(0, 0, 0, 0.6))]
        look: dict[str, Any] = {"color": colour, "ls": line, "lw": 0.6, "path_effects": edge}
        look["zorder"] = _LINES_ORDER
        self.axes.add_patch(Polygon(self.xy(points), closed=False, fill=False, **look))


def paint(panel: Panel, name: str) -> Table:
    """Draw the picture of this name, with its scale bar and the directions of its axes."""
    view, axes, size = panel.view, panel.axes, panel.subject.pixel_size_nm
    axes.set(xlim=(view.start.real, view.end.real), ylim=(view.end.imag, view.start.imag))
    axes.set_autoscale_on(False)
    axes.set_axis_off()
    if name == SPECTRUM:
        return _spectrum(panel)
    _add_scale_bar(panel, view.size.real * (size[1] if size else 1), "nm" if size else "px")
    _add_compass(panel, needed=name != MICROGRAPH)
    if name == DISPLACEMENT:
        return _displacement(panel)
    if name == MICROGRAPH:
        _micrograph(panel, colours_named(panel.style.colours_of(MICROGRAPH) or "gray"))
        return {}
    _micrograph(panel, _DIMMED)
    return _map(panel, Map(panel.subject.measured, name, panel.style))


def _add_scale_bar(panel: Panel, span: float, unit: str) -> None:
    where, page, width = panel.style.scale_bar, panel.page, panel.box.width
    if where in CORNERS:
        bar = legends.scale_bar(page, width, span, unit, "white")
        legends.put_in_corner(page, bar, panel.box, where)
    elif where != "none":
        panel.keys.append(legends.scale_bar(page, width, span, unit))


def _add_compass(panel: Panel, *, needed: bool) -> None:
    """The crystal's axes if they are named. Otherwise x and y, which give the signs a meaning."""
    names, view = panel.style.crystal_axes, panel.view
    directions = {"x": view.turn, "y": 1j * view.turn} if needed else {}
    if names and (vectors := panel.subject.cell_in(view)) is not None:
        # As in print, a vector that is about horizontal points to the right, and any other up.
        wrong = np.where(abs(vectors.real) > abs(vectors.imag), -vectors.real, vectors.imag) > 0
        directions = dict(zip(names, np.where(wrong, -vectors, vectors), strict=True))
    elif names:
        panel.notes.append("There is no lattice, so the crystal axes are not drawn.")
    if directions:
        panel.keys.append(legends.compass(panel.page, directions))


def _show(panel: Panel, image: np.ndarray, **look: Any) -> None:
    to_page = panel.view.transform + panel.axes.transData
    panel.axes.imshow(image, origin="upper", aspect="auto", transform=to_page, **look)


def _micrograph(panel: Panel, colours: Colormap) -> None:
    image = panel.subject.result.corrected
    seen = image[panel.view.slices]
    seen = seen[np.isfinite(seen)]
    usual = np.percentile(seen, [0.5, 99.8]) if seen.size else (0, 1)
    low, high = panel.style.limits_of(MICROGRAPH) or usual
    _show(panel, image, cmap=colours.with_extremes(bad="black"), vmin=low, vmax=high)


def _map(panel: Panel, shown: Map) -> Table:
    seen = panel.view.shows(shown.points, margin=shown.spacing)
    if not seen.any():
        panel.notes.append("No column in view has this measure.")
        return shown.table()
    _add_fills(panel, shown, seen)
    if shown.name == SITES:
        panel.keys += [legends.swatch(panel.page, c, name) for name, c in shown.sites.items()]
        _add_cell_vectors(panel, shown)
    else:
        _add_strokes(panel, shown)
        _add_map_keys(panel, shown)
    if panel.style.numbers:
        _add_numbers(panel, shown)
    if (region := shown.measured.choices.reference) and shown.name in _AGAINST_REFERENCE:
        corners = corners_of(region)
        panel.outline([*corners, corners[0]])
        panel.keys.append(legends.swatch(panel.page, "#b8a900", "reference", "", "--"))
    return shown.table()


def _add_fills(panel: Panel, shown: Map, seen: np.ndarray) -> None:
    axes, fills = panel.axes, shown.fills[seen]
    if shown.symbols == "cells":
        # They are found in the view, where oblong pixels have their true shape.
        cells = cells_about(panel.xy(shown.points), shown.spacing)
        cells = [cell for cell, is_seen in zip(cells, seen, strict=True) if is_seen]
        axes.add_collection(PolyCollection(cells, facecolors=fills, lw=0, antialiased=False))
    elif shown.symbols == "discs":
        place: dict[str, Any] = {"offsets": panel.xy(shown.points[seen]), "units": "xy"}
        size = shown.diameter
        discs = EllipseCollection(size, size, 0, offset_transform=axes.transData, **place)
        discs.set(facecolor=fills, linewidth=0)
        axes.add_collection(discs)


def _add_strokes(panel: Panel, shown: Map) -> None:
    if not len(shown.strokes):
        return
    seen = panel.view.shows(shown.strokes.mean(axis=1), margin=shown.spacing)
    colours, alone = shown.stroke_colours[seen], shown.symbols == "arrows"
    points = shown.shaft * panel.mm_per_pixel / MM_PER_POINT
    if not shown.has_heads:
        bars = LineCollection(list(panel.xy(shown.strokes[seen])), colors=colours, lw=points)
        panel.axes.add_collection(bars)
        return
    tails, tips = panel.view.places(shown.strokes[seen]).T
    outlines = legends.arrow_outlines(tails, tips, shown.shaft)
    edge = min(points / 6, THIN) if alone else 0
    arrows = PolyCollection(list(outlines), facecolors=colours, edgecolors="black", lw=edge)
    arrows.set(gid="arrows", zorder=_LINES_ORDER + 0.5)  # an interface may run along a row of them
    panel.axes.add_collection(arrows)
    if shown.parts and shown.key_arrow[0] * panel.mm_per_pixel < _SMALLEST_ARROW:
        panel.notes.append("The arrows will be hard to see in print. Crop, or draw cells.")


def _add_map_keys(panel: Panel, shown: Map) -> None:
    page, seen = panel.page, panel.view.shows(shown.points)
    keys = [legends.words(page, shown.measured[shown.name].label, 9 * page.em)]
    if shown.parts:
        (pixels, text), scale = shown.key_arrow, panel.mm_per_pixel
        keys.append(legends.key_arrow(page, pixels * scale, shown.shaft * scale, text))
    if shown.scale is None:
        keys = [legends.wheel(page, panel.view.turn, legends.column(*keys))]
    elif shown.scale.cmap.N > 1:
        about = shown.values[seen], shown.label, panel.box.width, shown.is_count
        keys[0] = legends.colour_bar(page, shown.scale, *about)
    else:
        keys = [legends.column(*keys)]
    panel.keys += keys
    if panel.style.only_significant:
        panel.keys.append(legends.swatch(page, GREY, "not significant"))


def _add_numbers(panel: Panel, shown: Map) -> None:
    page, numbers = panel.page, np.array(shown.numbers)
    seen = panel.view.shows(shown.points, margin=-shown.spacing / 3)
    room = 0.85 * shown.spacing * panel.mm_per_pixel
    size = page.font_size * min(1, room / page.width_of(max(numbers[seen], key=len, default="0")))
    if size < _SMALLEST_TEXT:
        panel.notes.append("The numbers would be too small to read. Crop, or widen the figure.")
        return
    places, colours = panel.xy(shown.points[seen]), shown.number_colours[seen]
    for (x, y), text, colour in zip(places, numbers[seen], colours, strict=True):
        panel.axes.text(x, y, text, size=size, color=colour, ha="center", va="center_baseline")


def _add_cell_vectors(panel: Panel, shown: Map) -> None:
    box = {"facecolor": "black", "alpha": 0.6, "pad": 1, "linewidth": 0}
    look: dict[str, Any] = {"ha": "center", "va": "center", "bbox": box, "clip_on": True}
    for arrows in cell_arrows(shown.measured):
        for name, ends in zip("ab", arrows, strict=True):
            panel.outline(ends, "white", "-")
            start, end = panel.xy(ends)
            beyond = 0.8 * panel.page.em / panel.mm_per_pixel / np.hypot(*(end - start))
            x, y = end + beyond * (end - start)
            panel.axes.text(x, y, name, color="white", size=panel.page.font_size, **look)


def _displacement(panel: Panel) -> Table:
    """Each pixel's displacement on an even colour wheel, with one scale for all frames."""
    subject, motion = panel.subject, panel.subject.result.estimate.motion
    frame = motion.used[0] if subject.frame is None else subject.frame
    if frame not in motion.used:
        raise InputError(f"Frame {frame} was not fitted, so it has no displacement.")
    if motion.placements is not None:
        raise InputError("A slow scan's distortion is not on the sample's pixels. See its report.")
    moved = shown_field(motion, frame, subject.remove_shift)
    rim = field_scale(motion, subject.remove_shift)
    _show(panel, even_colours(moved @ np.array([1j, 1]) / rim))
    what = f"scan distortion of frame {frame}" + ", with its shift" * (not subject.remove_shift)
    at_rim = f"{length_text(rim, subject.pixel_size_nm)} at the rim"
    room = panel.box.width - 3.5 * panel.page.em
    lines = (legends.words(panel.page, line, room) for line in (what, at_rim))
    panel.keys.append(legends.wheel(panel.page, panel.view.turn, legends.column(*lines)))
    pixels = [np.arange(side) for side in motion.shape]
    along = pixels[motion.fast_axis]
    pixels[motion.fast_axis] = along[:: -(-len(along) // _SAMPLES_PER_LINE)]
    y, x = (grid.ravel() for grid in np.meshgrid(*pixels, indexing="ij"))
    dy, dx = moved[y, x].T
    return {"y": y, "x": x, "dy_px": dy, "dx_px": dx, AXES_COLUMN: np.ones(len(y), int)}


def power_spectrum(image: np.ndarray, view: View) -> np.ndarray:
    """The decimal logarithm of the power of what is in view, with zero frequency in the middle.

    The view is tapered by a Hann window on the image's own pixels, so turning it blurs nothing.
    The shape is odd and square, and the frequencies are those of `fftfreq` for each pixel axis.
    """
    part = image[view.slices]
    pixels = pixel_grid(part.shape) + [each.start for each in view.slices]
    places = view.places(pixels) - view.start
    shares = np.clip([places.real / view.size.real, places.imag / view.size.imag], 0, 1)
    window = np.prod(np.sin(np.pi * shares) ** 2, axis=0) * np.isfinite(part)
    if not window.sum() > 1:
        raise InputError("The crop holds almost nothing of the picture. Choose another.")
    part = np.nan_to_num(part)
    side = max(*part.shape, 512) | 1
    tapered = window * (part - np.average(part, weights=window))
    power = np.abs(fft.fftshift(fft.fft2(tapered, (side, side)))) ** 2
    return np.log10(power + np.finfo(float).tiny)


def _spectrum(panel: Panel) -> Table:
    result, view, size = panel.subject.result, panel.view, panel.subject.pixel_size_nm
    power = power_spectrum(result.corrected, view)
    reach = 0.5 / max(view.aspect, 1) / (abs(view.turn.real) + abs(view.turn.imag))
    if len(result.atoms):
        reach = min(reach, _FINEST / result.atom_width)
    low, high = panel.style.limits_of(SPECTRUM) or np.percentile(power, [60, 99.995])
    to_view = Affine2D().scale(1, 1 / view.aspect).rotate(float(np.angle(view.turn)))
    look: dict[str, Any] = {"vmin": low, "vmax": high, "extent": (-0.5, 0.5, 0.5, -0.5)}
    look["cmap"] = colours_named(panel.style.colours_of(SPECTRUM) or "gray")
    axes = panel.axes
    axes.imshow(power, origin="upper", aspect="auto", transform=to_view + axes.transData, **look)
    axes.set(xlim=(-reach, reach), ylim=(reach, -reach))
    _add_scale_bar(panel, 2 * reach / (size[1] if size else 1), "nm⁻¹" if size else "px⁻¹")
    return {}
