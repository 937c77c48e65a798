"""The controls of the figure dialog: what the figure shows, and each field of its style."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QGridLayout, QLabel, QLineEdit, QSizePolicy, QWidget

from steadystem.errors import InputError
from steadystem.gui.control import dialogs
from steadystem.gui.figures.preview import Rendering
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import parse_list, parse_number
from steadystem.gui.session.figures import restyle
from steadystem.io.figures import read_style, write_style
from steadystem.plots.maps import SITES
from steadystem.plots.style import DEFAULT_STYLE, FigureStyle
from steadystem.plots.subject import (
    DISPLACEMENT,
    MICROGRAPH,
    PLAIN,
    SPECTRUM,
    figure_name,
    split_name,
)

_SPECS = {spec.name: spec for spec in fields(FigureStyle)}
_MOST_PROFILES = 3
# Matplotlib's perceptually even maps, rising, diverging and cyclic; then plain colours for arrows.
_COLOUR_MAPS = "viridis magma inferno cividis gray gray_r RdBu_r coolwarm PuOr_r BrBG twilight"
_ARROW_COLOURS = "yellow white"


class FigureForm(Panel):
    """The figure's name is kept in the session's options, and its style in the session."""

    needs = "result"
    waiting = "Refine first. Figures are made of a fit."

    def build(self) -> None:
        self.offered = Rendering()
        self.controls: dict[str, Any] = {}
        self._grid = QGridLayout()
        self._grid.setSpacing(4)
        for column in (1, 3):
            self._grid.setColumnStretch(column, 1)
        self.picture = self.choice("The map or image.", lambda _: self._compose())
        tip = "A measure plane by plane, on the picture's own scale. Like measures share a plot."
        self.profiles = [self.choice(tip, lambda _: self._compose()) for _ in range(_MOST_PROFILES)]
        self.column.addWidget(self.stale_note())
        self.column.addLayout(self._grid)
        self._row(("Picture", self.picture))
        for number, box in enumerate(self.profiles):
            self._row(("and" if number else "Profile", box))

        self._section("Map")
        self.colours = self.choice("The colour map, or one colour for arrows.", self._recolour)
        self.limits = self._text_field(
            "The lowest and highest value of the colours, in the key's unit.",
            lambda: self.session.style.limits_of(self._picture),
            self._limit,
        )
        self.limits.setPlaceholderText("auto, or low, high")
        self._row("symbols", "opacity")
        self._row(("Colours", self.colours), "arrow_scale")
        self._row(("Limits", self.limits))
        self._row("numbers")
        self._row("only_significant")
        self._section("View and profiles")
        self._row("turn", "scale_bar")
        self._row("profile_runs", "line_width")
        self._row("crop")
        self._row("crystal_axes")
        self._section("Page")
        self._row("width_mm", "font_size")
        self._row("dpi", "captions")
        self._row("letters")
        self.controls["crystal_axes"].setPlaceholderText("none, or such as [100], [001]")
        self.controls["crop"].setPlaceholderText("top, left, bottom, right")

        def has_map() -> bool:
            return self._picture not in ("", *PLAIN)

        for name in ("symbols", "opacity", "arrow_scale", "numbers", "only_significant"):
            self.only_when(self.controls[name], has_map)
        for control in (self.colours, self.limits):
            self.only_when(control, lambda: self._picture not in ("", SITES, DISPLACEMENT))
        for control in self.profiles:
            self.only_when(control, lambda: self._picture != SPECTRUM)
        self.save_style = self.button(
            "Save style…", "For other series, and for the command's --style.", self._save_style
        )
        self.load_style = self.button(
            "Load style…", "From a saved style, saved work or a measures.json.", self._load_style
        )
        self.reset = self.button(
            "Defaults", "Go back to the default style.", partial(self._use, DEFAULT_STYLE)
        )
        self.add(self.save_style, self.load_style, self.reset)

    @property
    def parts(self) -> tuple[str, list[str]]:
        """The picture, or "" for none, and the profiles of the session's figure."""
        picture, curves = split_name(self.session.options.figure or MICROGRAPH)
        return picture or "", curves

    @property
    def _picture(self) -> str:
        return self.parts[0]

    def show_figure(self, picture: str, curves: list[str]) -> None:
        """Make the figure of these parts the session's."""
        curves = [] if picture == SPECTRUM else list(dict.fromkeys(filter(None, curves)))
        if not picture and not curves:
            raise InputError("A figure needs a picture or a profile. Choose a profile first.")
        self.session.options.figure = figure_name(picture or None, curves)

    def refresh(self) -> None:
        picture, curves = self.parts
        titles = self.offered.pictures | {"": "none: profiles alone"}
        self.picture.offer([(title, name) for name, title in titles.items()], picture)
        titles = {"": "none"} | self.offered.curves
        for box, curve in zip(self.profiles, [*curves, *[""] * _MOST_PROFILES], strict=False):
            box.offer([(title, name) for name, title in titles.items()], curve)
        chosen = self.session.style.colours_of(picture)
        names = [None, *_COLOUR_MAPS.split(), *(() if picture in PLAIN else _ARROW_COLOURS.split())]
        self.colours.offer([(n or "auto", n) for n in dict.fromkeys([*names, chosen])], chosen)

    def _compose(self) -> None:
        self.workspace.message = ("", "info")
        curves = [box.currentData() for box in self.profiles]
        self.show_figure(self.picture.currentData() or "", curves)

    def _section(self, title: str) -> None:
        label = QLabel(f"<b>{title}</b>")
        label.setContentsMargins(0, 4, 0, 0)
        self._grid.addWidget(label, self._grid.rowCount(), 0, 1, 4)

    def _row(self, *items: str | tuple[str, QWidget]) -> None:
        """One or two labelled controls. A string names a field of the style."""
        row, span = self._grid.rowCount(), 4 // len(items)
        for column, item in zip((0, 2), items, strict=False):
            text, control = self._control_for(item) if isinstance(item, str) else item
            control.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            if text:
                self._grid.addWidget(QLabel(text), row, column)
            self._grid.addWidget(control, row, column + bool(text), 1, span - bool(text))

    def _control_for(self, name: str) -> tuple[str, QWidget]:
        """The label and control of a field of the style, as its metadata describe it."""
        rules = _SPECS[name].metadata
        label = rules["label"] + (f" ({rules['unit']})" if "unit" in rules else "")
        control: Any

        def read() -> Any:
            return getattr(self.session.style, name)

        def write(value: Any) -> None:
            self.workspace.message = ("", "info")
            restyle(self.session, **{name: value})

        if isinstance(_SPECS[name].default, bool):
            label, control = "", self.check(label, rules["help"], read, write)
        elif "choices" in rules:
            control = self.choice(rules["help"], write)
            items = [(choice, choice) for choice in rules["choices"]]
            self._followers.append(lambda: control.offer(items, read()))
        else:
            control = self._text_field(rules["help"], read, lambda t: write(_parsed(name, t)))
            control.setPlaceholderText("auto")
        self.controls[name] = control
        return label, control

    def _text_field(self, tip: str, read: Callable[[], Any], write: Callable[[str], Any]) -> Any:
        field = QLineEdit()
        field.setToolTip(tooltip(tip))

        def typed() -> None:
            if field.isModified():
                field.setModified(False)
                self.act(write, field.text())

        def follow() -> None:
            if not field.isModified():
                parts = () if (value := read()) is None else np.ravel(value).tolist()
                field.setText(", ".join(p if isinstance(p, str) else f"{p:g}" for p in parts))

        field.editingFinished.connect(typed)
        self._followers.append(follow)
        return field

    def _recolour(self, colours: str | None) -> None:
        self._use(self.session.style.with_entry("colours", self._picture, colours))

    def _limit(self, text: str) -> None:
        ends = [end for end in parse_list(text, ranges=False) if end is not None]
        self._use(self.session.style.with_entry("limits", self._picture, ends or None))

    def _use(self, style: FigureStyle) -> None:
        self.workspace.message = ("", "info")
        restyle(self.session, **vars(style))

    def _save_style(self) -> None:
        name, folder = self.session.series.name, self.workspace.folder
        if path := dialogs.save_path_for(self, "style", name, folder, {".json": "Figure style"}):
            write_style(path, self.session.style)
            self.workspace.say(f"Saved {path}", "good")

    def _load_style(self) -> None:
        kinds = "Figure style or saved work (*.json *.h5)"
        if path := dialogs.open_path(self, "Load a figure style", self.workspace.folder, kinds):
            self._use(read_style(path))


def _parsed(name: str, text: str) -> Any:
    """A typed value of a field of the style; its default for nothing."""
    spec = _SPECS[name]
    if name == "crystal_axes":
        return [part.strip() for part in text.split(",") if part.strip()]
    if "numbers" in spec.metadata:
        return parse_list(text, ranges=False) or None
    number = parse_number(text)
    return spec.default if number is None else number
