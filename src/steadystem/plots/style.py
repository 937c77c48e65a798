"""How a figure for a paper looks. The dialog's controls are made from the fields here."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import is_color_like

from steadystem.errors import InputError

CORNERS = ("lower left", "lower right", "upper left", "upper right")
_NUMBERS = {"crop": "top, left, bottom and right", "line": "two points y, x", "zero": "y, x"}


def _option(default: Any, label: str, text: str, **rules: Any) -> Any:
    """Declare a field. ``rules`` may hold ``unit``, ``choices``, ``range`` and ``numbers``."""
    return field(default=default, metadata={"label": label, "help": text, **rules})


@dataclass(frozen=True, kw_only=True)
class FigureStyle:
    """How figures look. Figures of one style match, whatever they show.

    Attributes
    ----------
    width_mm, font_size, dpi : of the whole figure; in points; of a PNG and of the micrograph
    symbols : "discs", filled "cells", or "arrows" alone. "auto" is arrows for a vector, else discs.
    opacity : of discs and cells, from 0 to 1
    arrow_scale : how many times longer than life the arrows are. Default: about a cell at most.
    numbers : whether each column's value is written on it
    only_significant : whether values that chance could give are grey
    limits : the ends of the colour scale by measure, in the key's unit: ``{"eyy": (-2, 4)}``
    colours : a Matplotlib colour map by measure, ``{"eyy": "PuOr"}``, or one colour for its arrows
    turn : degrees by which the picture is turned clockwise
    crop : (top, left, bottom, right) in pixels of the turned picture
    scale_bar : "outside" the picture, in a corner such as "lower right", or "none"
    crystal_axes : names for the cell's vectors a and b, such as ``("[100]", "[001]")``
    zero : a point (y, x) in the fit's pixels, whose plane is the zero of the profiles
    line, line_width : (y, x, y, x) for the profiles, and their band. Default: the measurement's.
    profile_runs : "up" or to the "right" through all the picture. "auto" is the line, or else up.
    captions, letters : whether panels have titles, and whether several are lettered a, b, …

    Examples
    --------
    >>> import steadystem
    >>> style = steadystem.FigureStyle(width_mm=183, symbols="cells", limits={"eyy": (-2, 4)})
    >>> style.limits_of("eyy")
    (-2.0, 4.0)
    """

    width_mm: float = _option(
        89.0, "Width", "One column is about 89 mm, and a page 183 mm.", unit="mm", range=(30, 1000)
    )
    font_size: float = _option(
        7.0, "Font size", "Most journals ask for 5 to 8 points.", unit="pt", range=(4, 36)
    )
    dpi: float = _option(
        600.0, "Resolution", "Of a PNG, and of the micrograph.", unit="dpi", range=(50, 2400)
    )
    symbols: str = _option(
        "auto",
        "Draw as",
        "Discs on the columns, filled cells, or arrows alone. auto is arrows where there are some.",
        choices=("auto", "discs", "cells", "arrows"),
    )
    opacity: float = _option(
        0.85, "Opacity", "Of discs and cells, from 0 to 1 for opaque.", range=(0, 1)
    )
    arrow_scale: float | None = _option(
        None, "Arrow scale", "How many times longer than life.", unit="×", range=(0.01, 10_000)
    )
    numbers: bool = _option(False, "Numbers on the columns", "Crop until they can be read.")
    only_significant: bool = _option(
        False, "Grey out what is not significant", "What chance gives more than one time in twenty."
    )
    limits: Any = ()  # given as a mapping, and kept as sorted pairs so that a style is hashable
    colours: Any = ()
    turn: float = _option(0.0, "Turn", "Clockwise.", unit="°", range=(-360, 360))
    crop: tuple[float, ...] | None = _option(
        None, "Crop", "Top, left, bottom and right of the turned picture.", unit="px", numbers=4
    )
    scale_bar: str = _option(
        "outside", "Scale bar", "Outside, it covers no data.", choices=("outside", *CORNERS, "none")
    )
    crystal_axes: tuple[str, ...] = _option(
        (), "Crystal axes", "Names for a, the more horizontal cell vector, and b: [100], [001]."
    )
    zero: tuple[float, ...] | None = _option(
        None, "Zero", "A point y, x on the interface, where distances start.", unit="px", numbers=2
    )
    line: tuple[float, ...] | None = _option(
        None, "Line", "The start y, x and the end y, x of the profiles.", unit="px", numbers=4
    )
    line_width: float | None = _option(
        None, "Band", "The width that is averaged about the line.", unit="px", range=(1, 100_000)
    )
    profile_runs: str = _option(
        "auto",
        "Profile runs",
        "auto follows the line that you drew, or else runs up through all of the picture.",
        choices=("auto", "up", "right"),
    )
    captions: bool = _option(False, "Captions", "Say above each panel what it shows.")
    letters: bool = _option(True, "Panel letters", "Letter several panels a, b and so on.")

    def __post_init__(self) -> None:
        for spec in fields(self):
            object.__setattr__(self, spec.name, _checked(spec, getattr(self, spec.name)))

    def limits_of(self, name: str) -> tuple[float, float] | None:
        """The ends of a measure's colour scale, if they were chosen."""
        return dict(self.limits).get(name)

    def colours_of(self, name: str) -> str | None:
        """A measure's colour map or colour, if one was chosen."""
        return dict(self.colours).get(name)

    def with_entry(self, table: str, name: str, value: Any) -> FigureStyle:
        """The same with another of the "limits" or "colours" for one measure; None for its own."""
        entries = dict(getattr(self, table)) | {name: value}
        changes: dict[str, Any] = {table: {k: v for k, v in entries.items() if v is not None}}
        return replace(self, **changes)


def styled(style: FigureStyle | None, options: Mapping[str, Any]) -> FigureStyle:
    """The style, or the default one, with these of its fields changed."""
    names = [spec.name for spec in fields(FigureStyle)]
    if unknown := set(options) - set(names):
        raise InputError(f"A figure style has no {min(unknown)!r}. Use {', '.join(names)}.")
    return replace(style or FigureStyle(), **options)


def _checked(spec: Field, value: Any) -> Any:
    """The value as plain, hashable numbers and texts, so that a style survives JSON."""
    rules, rule = spec.metadata, "true or false"
    if value is None and spec.default is None:
        return None
    with suppress(TypeError, ValueError):
        if "choices" in rules:
            rule = f"one of {', '.join(rules['choices'])}"
            return rules["choices"][rules["choices"].index(value)]
        if "range" in rules:
            low, high = rules["range"]
            rule = f"a number from {low} to {high}"
            return _provided(float(value), low <= float(value) <= high)
        if "numbers" in rules:
            rule = _NUMBERS[spec.name]
            numbers = _numbers(value, rules["numbers"], rising=spec.name == "crop")
            return _provided(numbers, numbers[:2] != numbers[2:])
        if spec.name == "limits":
            rule = "a lower and a higher number for each measure"
            ends = {str(name): _numbers(pair, 2, rising=True) for name, pair in dict(value).items()}
            return tuple(sorted(ends.items()))
        if spec.name == "colours":
            rule = "a Matplotlib colour map, such as viridis, or a colour, for each measure"
            named = {str(name): str(colours) for name, colours in dict(value).items()}
            known = all(each in colormaps or is_color_like(each) for each in named.values())
            return _provided(tuple(sorted(named.items())), known)
        if spec.name == "crystal_axes":
            rule = "two names, such as [100], [001]"
            good = len(value) in (0, 2) and not isinstance(value, str)
            return _provided(tuple(map(str, value)), good)
        return _provided(bool(value), value in (True, False))
    raise InputError(f"The {rules.get('label', spec.name).lower()} must be {rule}, not {value!r}.")


def _numbers(value: Any, count: int, *, rising: bool) -> tuple[float, ...]:
    """So many finite numbers. If ``rising``, those of the second half exceed those of the first."""
    first, second = numbers = np.array(value, float).reshape(2, count // 2)
    good = np.isfinite(numbers).all() and not (rising and np.any(second <= first))
    return _provided(tuple(numbers.ravel().tolist()), good)


def _provided(value: Any, good: Any) -> Any:
    if not good:
        raise ValueError(value)
    return value


DEFAULT_STYLE = FigureStyle()
