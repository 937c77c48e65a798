"""What every panel has: the workspace, a scrolling column of controls, and error handling."""

from collections.abc import Callable
from html import escape
from typing import Any

from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtWidgets import (
    QApplication,
    QCheckBox,
    QComboBox,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from steadystem.errors import InputError
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.layers.pictures import AVERAGE, PICTURES
from steadystem.gui.panels.controls import Choice, Note, make_checkable
from steadystem.gui.panels.status import StatusBar

WIDTH = 400
WITHOUT_ATOMS = "This step needs atom columns, and the series is corrected without atoms."


def tooltip(text: str) -> str:
    """Qt wraps a long tooltip only if it is rich text."""
    return f"<p>{escape(text)}</p>"


def finish_typing() -> None:
    """Make a half-typed value count. On macOS a button does not take the focus from it."""
    if isinstance(typing := QApplication.focusWidget(), QLineEdit):
        typing.clearFocus()


class Panel(QWidget):
    """A step of the work. Subclasses fill it in `build` and follow the session in `refresh`."""

    title = ""
    tip = ""  # the tooltip of its tab
    invitation = ""  # what the Next button says to lead here from the tab before, after a fit
    needs = "series"  # the part of the session without which there is nothing to do here
    waiting = ""  # what to say until then
    needs_atoms = False  # whether it has nothing to do for a series that is corrected without them

    def __init__(self, napari_viewer: Any, *, alone: bool = True) -> None:
        super().__init__()
        self.workspace = Workspace.of(napari_viewer)
        self._conditions: dict[QWidget, Callable[[], object]] = {}
        self._followers: list[Callable[[], None]] = []
        self._waiting = Note(self.waiting)
        self.body = QWidget()
        self.column = QVBoxLayout(self.body)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(5)

        page = QWidget()
        self.top = QVBoxLayout(page)
        self.top.setContentsMargins(4, 4, 6, 4)
        self.top.addWidget(self._waiting)
        self.top.addWidget(self.body)
        self.scroller = QScrollArea()
        self.scroller.setWidgetResizable(True)
        self.scroller.setFrameShape(QFrame.Shape.NoFrame)
        self.scroller.setWidget(page)
        outer = QVBoxLayout(self)
        outer.setContentsMargins(0, 0, 0, 0)
        outer.addWidget(self.scroller)
        if alone:
            outer.addWidget(StatusBar(self.workspace))
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.build()
        self.top.addStretch()
        self.workspace.changed.connect(self._follow)
        self._follow()

    @property
    def session(self) -> Any:
        return self.workspace.session

    @property
    def applies(self) -> bool:
        """False for a step about atoms, while the series is corrected without them."""
        return not (self.needs_atoms and self.session and self.session.is_without_atoms)

    def build(self) -> None:
        raise NotImplementedError

    def refresh(self) -> None:
        raise NotImplementedError

    def arrive(self) -> None:
        """Put on the canvas what this panel is about. Called only once there are atoms."""
        display = self.workspace.display
        display.atoms.show(True)
        if display.shows_field:
            display.show(AVERAGE)

    def leave(self) -> None:
        """Take off the canvas what only this panel is about."""

    def sizeHint(self) -> QSize:
        return QSize(WIDTH, 500)

    def showEvent(self, event: Any) -> None:
        self._follow()

    def add(self, *widgets: QWidget | str, to: Any = None) -> QWidget:
        """Append a row of widgets to the column, or to the layout ``to``. A string is a label."""
        row = QWidget()
        layout = QHBoxLayout(row)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(5)
        for widget in widgets:
            if isinstance(widget, str):
                layout.addWidget(QLabel(widget))
            else:
                layout.addWidget(widget, 1)
        (self.column if to is None else to).addWidget(row)
        return row

    def heading(self, text: str) -> None:
        label = QLabel(f"<b>{text}</b>")
        label.setContentsMargins(0, 6, 0, 0)
        self.column.addWidget(label)

    def reveal(self, widget: QWidget) -> None:
        """Scroll to a widget, once the layout has made room for it."""
        QTimer.singleShot(100, lambda: self.scroller.ensureWidgetVisible(widget, 0, 0))

    def stale_note(self) -> Note:
        """A note that appears when the result no longer matches the inputs."""
        note = Note()

        def follow() -> None:
            changed = self.session.stale_result
            note.say(changed and f"Stale. Changed since this fit: {changed}.", "warning")

        self._followers.append(follow)
        return note

    def act(self, action: Callable[..., object], *values: Any) -> None:
        """Do what the user asked for, with a message if it fails."""
        with self.workspace.reporting():
            action(*values)

    def while_idle(self, widget: Any, when: Callable[[], object] = lambda: True) -> Any:
        """Enable ``widget`` only while no job runs and ``when()`` holds."""
        return self.only_when(widget, lambda: not self.workspace.busy and when())

    def only_when(self, widget: Any, when: Callable[[], object]) -> Any:
        """Enable ``widget`` only while ``when()`` holds, whatever was said of it before."""
        self._conditions[widget] = when
        return widget

    def button(
        self,
        text: str,
        tip: str,
        action: Callable[[], object],
        when: Callable[[], object] = lambda: True,
    ) -> QPushButton:
        def clicked() -> None:
            finish_typing()
            self.act(action)

        button = QPushButton(text)
        button.setToolTip(tooltip(tip))
        button.clicked.connect(clicked)
        return self.while_idle(button, when)

    def tool(
        self, text: str, tip: str, take: Callable[[], object], in_use: Callable[[], bool]
    ) -> QPushButton:
        """A button that gives the mouse a job, and is lit while it has it. Again puts it down."""

        def toggle() -> None:
            was_in_use = in_use()
            self.put_down_tools()
            self.workspace.say("")
            if not was_in_use:
                take()

        button = make_checkable(self.button(text, tip, toggle))
        self._followers.append(lambda: button.setChecked(in_use()))
        return button

    def put_down_tools(self) -> None:
        """Take from the mouse whatever job a `tool` gave it."""
        self.workspace.pointer.ask_drag(None)

    def check(
        self, text: str, tip: str, read: Callable[[], bool], write: Callable[[bool], object]
    ) -> QCheckBox:
        box = QCheckBox(text)
        box.setToolTip(tooltip(tip))
        box.clicked.connect(lambda checked: self.act(write, checked))
        self._followers.append(lambda: box.setChecked(bool(read())))
        return box

    def option_check(self, text: str, tip: str, name: str) -> QCheckBox:
        """A check box for one of the session's `Options`."""
        return self.check(
            text,
            tip,
            lambda: getattr(self.session.options, name),
            lambda checked: setattr(self.session.options, name, checked),
        )

    def mark_check(self, text: str, tip: str, name: str) -> QCheckBox:
        """A check box for one of the marks."""
        return self.check(
            text,
            tip,
            lambda: self.workspace.display.has_mark(name),
            lambda checked: self.workspace.display.set_mark(name, checked),
        )

    def choice(self, tip: str, chosen: Callable[[Any], object]) -> Choice:
        box = Choice()
        box.setToolTip(tooltip(tip))
        box.activated.connect(lambda _: self.act(chosen, box.currentData()))
        return box

    def picture_choice(self) -> QComboBox:
        def show(name: str) -> None:
            needs_kernels = name in PICTURES and PICTURES[name].needs_kernels
            if needs_kernels and self.workspace.compiler.running:
                raise InputError(f"{name} can be shown once the preparation is done.")
            self.workspace.display.show(name)

        box = self.choice("The picture under the columns.", show)

        def follow() -> None:
            names = self.workspace.display.pictures
            box.offer([(name, name) for name in names], self.workspace.display.picture)
            for index, name in enumerate(names):
                text = PICTURES[name].help if name in PICTURES else "The frames as recorded."
                box.setItemData(index, tooltip(text), Qt.ItemDataRole.ToolTipRole)

        self._followers.append(follow)
        return box

    def _follow(self) -> None:
        ready = self.session is not None and getattr(self.session, self.needs) is not None
        ready = ready and self.applies
        self._waiting.setText(self.waiting if self.applies else WITHOUT_ATOMS)
        self._waiting.setVisible(not ready)
        self.body.setVisible(ready)
        for widget, when in self._conditions.items():
            usable = ready or not self.body.isAncestorOf(widget)
            widget.setEnabled(bool(usable and when()))
        if ready:
            for follow in self._followers:
                follow()
            self.refresh()
