"""The question which figures go with the exported measures."""

from qtpy.QtCore import QObject

from steadystem.gui.control import dialogs
from steadystem.gui.session.figures import exportable, exported
from steadystem.gui.session.state import Session

_FORMATS = {"pdf": "PDF", "png": "PNG", "svg": "SVG", "csv": "Their numbers as CSV"}


def choose_figures(parent: QObject, session: Session) -> bool:
    """Ask for the figures and their formats, which the session keeps. False if cancelled."""
    lists = {"Figures, in the style of the figure dialog": exportable(session), "As": _FORMATS}
    before = [*exported(session), *session.options.export_formats]
    text = "The table of all measures and the methods text are always written."
    if (chosen := dialogs.ticked(parent, text, lists, before)) is None:
        return False
    session.options.exported = tuple(name for name in chosen if name not in _FORMATS)
    session.options.export_formats = tuple(name for name in chosen if name in _FORMATS)
    return True
