"""Controls for `Settings`, made from the label, unit, choices and help of each field."""

from dataclasses import Field, fields, replace
from functools import partial
from typing import Any

import numpy as np
from magicgui import widgets
from qtpy.QtWidgets import QFormLayout, QLabel, QWidget

from steadystem.errors import InputError
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import Fold, Note, parse_list, parse_number
from steadystem.model.settings import Settings

_HINTS = {
    "angles": "from the file, or e.g. 0, 90",
    "leave_out": "none, or e.g. 0, 4-6",
    "roi": "top, left, bottom, right",
    "threads": "all",
}
_OF_ATOMS = ("invert", "widths", "background", "solver", "tracks")  # hidden without atoms


def _form_layout(parent: QWidget) -> QFormLayout:
    layout = QFormLayout(parent)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setVerticalSpacing(4)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return layout


class SettingsForm:
    """The settings of one stage: the ``basic`` ones, and the rest in the fold ``advanced``."""

    def __init__(self, panel: Panel, stage: str) -> None:
        self._panel = panel
        self.controls: dict[str, Any] = {}
        self.basic, rest = QWidget(), QWidget()
        self.advanced = Fold("Advanced settings", "Settings that most series do not need.")
        self.advanced.column.addWidget(rest)
        self.rows = _form_layout(self.basic)
        self._layouts = {True: self.rows, False: _form_layout(rest)}
        self.complaints = {True: Note(), False: Note()}
        self._labels: dict[str, QLabel] = {}
        self._shown: dict[str, str] = {}
        for spec in fields(Settings):
            rules = spec.metadata
            if rules["stage"] == stage and not rules.get("python_only"):
                self._add(spec)
        for basic, layout in self._layouts.items():
            layout.addRow(self.complaints[basic])
        panel.while_idle(self.basic)
        panel.while_idle(rest)

    def refresh(self) -> None:
        session = self._panel.session
        for name, control in self.controls.items():
            if name in _OF_ATOMS:
                for widget in (self._labels[name], control.native):
                    widget.setVisible(session.settings.has_atoms)
            value = getattr(session.settings, name)
            if name == "invert":
                control.text = "" if value is not None else "auto"
                value = session.has_dark_atoms
            if not isinstance(control, widgets.LineEdit):
                with control.changed.blocked():
                    control.value = value
                continue
            if self._shown.get(name) != _text(value):  # leave what is being typed alone
                control.value = self._shown[name] = _text(value)
            found = _estimated(session, name)
            automatic = "auto" if found is None else f"auto: {_text(found, 3)}"
            control.native.setPlaceholderText(_HINTS.get(name, automatic))

    def _add(self, spec: Field) -> None:
        rules = spec.metadata
        control: Any
        if rules["switch"]:
            control = widgets.CheckBox(text="")
        elif "choices" in rules:
            control = widgets.ComboBox(choices=rules["choices"])
        else:
            control = widgets.LineEdit()
        self.controls[spec.name] = control
        change = partial(self._panel.act, self._change, spec)
        if isinstance(control, widgets.LineEdit):
            control.native.editingFinished.connect(change)
        else:
            control.changed.connect(lambda: change())
        native = control.native
        label = QLabel(rules["label"] + (f" ({rules['unit']})" if "unit" in rules else ""))
        layout = self._layouts[rules.get("basic", False)]
        layout.addRow(label, native)
        self._labels[spec.name] = label
        for widget in (native, label):
            widget.setToolTip(tooltip(rules["help"]))

    def _change(self, spec: Field) -> None:
        session, rules = self._panel.session, spec.metadata
        control, complaint = self.controls[spec.name], self.complaints[rules.get("basic", False)]
        if self._shown.get(spec.name) == control.value:
            return
        self._shown.pop(spec.name, None)
        try:
            typed = isinstance(control, widgets.LineEdit)
            value = _parsed(spec, control.value) if typed else control.value
            session.settings = replace(session.settings, **{spec.name: value})
        except InputError as error:
            cause = str(error).replace(spec.name, "it", 1)
            complaint.say(f"{rules['label']} was not changed: {cause}", "error")
        else:
            complaint.say("")


def _parsed(spec: Field, text: str) -> Any:
    if spec.metadata.get("sequence"):
        return parse_list(text, ranges=spec.name == "leave_out") or spec.default
    number = parse_number(text)
    return spec.default if number is None else number


def _text(value: Any, digits: int = 12) -> str:
    return "" if value is None else ", ".join(f"{item:.{digits}g}" for item in np.ravel(value))


def _estimated(session: Any, name: str) -> Any:
    """The value that the last detection or fit arrived at for a setting that was left to it."""
    found = getattr(session.detection, name, None)
    if found is None and session.result is not None:
        found = session.result.estimated.get(name)
    return found
