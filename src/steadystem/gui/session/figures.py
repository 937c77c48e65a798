"""The figures of a session: what they are of, and which are exported. No Qt and no napari."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from steadystem.errors import InputError
from steadystem.gui.session.measuring import shown_map
from steadystem.gui.session.state import Session
from steadystem.io.measures import write_measures
from steadystem.plots.figure import COUNT_PLOTS, HISTOGRAM, all_figures, plot_named
from steadystem.plots.maps import title_of
from steadystem.plots.subject import PLAIN, Subject

_subject = lru_cache(1)(Subject)  # it keeps what it has measured


def subject_of(session: Session, frame: int) -> Subject:
    """The session's fit as Measure has it, with the frame whose distortion is drawn."""
    measured, remove_shift = session.measurement, session.options.remove_shift
    result = measured.result if measured else session.result
    return _subject(result, session.choices, measured, frame, remove_shift)


def exportable(session: Session) -> dict[str, str]:
    """The title of each figure that can be exported with the measures, by its name."""
    assert session.measurement
    subject, titles = Subject.of(session.measurement), {}
    for name in filter(None, [session.options.figure, *all_figures(subject), *PLAIN]):
        with suppress(InputError):  # the dialog's last figure may be of a measure that is gone
            titles[name] = _title(subject, name)
    return titles


def exported(session: Session) -> list[str]:
    """The figures that the user chose to export; until then the map, and the dialog's figure."""
    assert session.measurement
    options, subject = session.options, Subject.of(session.measurement)
    names, chosen = [], options.exported
    if chosen is None:
        chosen = (shown_map(session.measurement, options.map, True), options.figure or "")
    for name in dict.fromkeys(filter(None, chosen)):
        with suppress(InputError):
            _title(subject, name)
            names.append(name)
    return names


def measures_writer(session: Session) -> Callable[[Any], None]:
    """What writes the measures and the chosen figures to a folder, in any thread."""
    assert session.measurement
    return partial(
        write_measures,
        measured=session.measurement,
        overwrite=True,
        formats=session.options.export_formats,
        figures=exported(session),
        style=session.style,
    )


def restyle(session: Session, **changes: Any) -> None:
    """Change these fields of the session's style. If nothing changes, nothing is unsaved."""
    style = replace(session.style, **changes)
    session.style = session.style if style == session.style else style


def _title(subject: Subject, name: str) -> str:
    if name in COUNT_PLOTS and not subject.choices.count:
        raise InputError("The atoms are no longer counted.")
    if plot_named(subject, name):
        if name.startswith(HISTOGRAM):
            return f"Histogram: {title_of(subject.measured, name.removeprefix(HISTOGRAM))}"
        return name.replace("_", " ").capitalize()
    picture, curves = subject.parts_of(name)
    profiles = ", ".join(subject.curves[curve] for curve in curves)
    parts = [picture and subject.pictures[picture], profiles and f"Profile: {profiles}"]
    return " + ".join(filter(None, parts))
