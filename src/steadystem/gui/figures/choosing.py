"""The question which figures go with the exported measures."""

from qtpy.QtCore import QObject

from steadystem.gui.control import dialogs
from steadystem.gui.session.figures import exportable, exported
from steadystem.gui.session.state import Session

_FORMATS = {"pdf": "PDF", "png": "PNG", "svg": "SVG", "csv": "Their numbers as CSV"}
_COMPOSED, _PICTURES = "As in the figure dialog", "Maps and pictures"


def choose_figures(parent: QObject, session: Session) -> bool:
    """Ask for the figures and their formats, which the session keeps. False if cancelled."""
    lists = {**by_kind(exportable(session)), "As": _FORMATS}
    before = [*exported(session), *session.options.export_formats]
    text = (
        "The table of all measures and the methods text are always written. "
        "Tick the figures to go with them, in the style of the figure dialog."
    )
    if (chosen := dialogs.ticked(parent, text, lists, before)) is None:
        return False
    session.options.exported = tuple(name for name in chosen if name not in _FORMATS)
    session.options.export_formats = tuple(name for name in chosen if name in _FORMATS)
    return True


def by_kind(titles: dict[str, str]) -> dict[str, dict[str, str]]:
    """The figures' titles under headings, which take the place of a title's first word."""
    lists: dict[str, dict[str, str]] = {_COMPOSED: {}, _PICTURES: {}}
    for name, title in titles.items():
        kind, _, rest = title.partition(": ")
        if "+" in name:
            lists[_COMPOSED][name] = title
        elif rest:
            lists.setdefault(f"{kind}s", {})[name] = rest
        else:
            lists[_PICTURES][name] = title
    return {heading: texts for heading, texts in lists.items() if texts}
