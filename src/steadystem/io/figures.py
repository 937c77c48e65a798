"""Figures for a paper as files, and the files that hold their style."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from steadystem.errors import InputError
from steadystem.io.safety import PathLike, atomic, reading
from steadystem.io.work import is_work_file, load_extras
from steadystem.measurement.measures import Measurement
from steadystem.model.result import Result
from steadystem.plots.figure import Drawn, draw_figure
from steadystem.plots.style import FigureStyle, styled
from steadystem.plots.subject import MICROGRAPH, Subject

FORMATS = {".pdf": "Document", ".png": "Picture", ".svg": "Drawing", ".csv": "The numbers"}


def save_figure(
    path: PathLike,
    source: Result | Measurement,
    name: str = MICROGRAPH,
    style: FigureStyle | None = None,
    *,
    overwrite: bool = False,
    **options: Any,
) -> Figure:
    """Write one figure at its true size, with its fonts embedded.

    Parameters
    ----------
    path : a .pdf, .png or .svg file, or a .csv for the numbers behind the figure
    source : a measurement, or a fit, which is then measured with the default choices
    name : a measure such as "eyy" for its map, or "micrograph", "power_spectrum" or "displacement".
        Each "+" and measure adds its profile, as in "offset+eyy+exx", and "+line_profile" adds the
        image's own. "profile_eyy" and "line_profile" are profiles without a picture.
    style : how it looks
    overwrite : replace the file if it exists
    **options : any of the fields of `FigureStyle`, which override ``style``

    Returns
    -------
    The Matplotlib figure, to add to if you wish.

    Examples
    --------
    >>> import steadystem
    >>> result = steadystem.fit(steadystem.simulate(frames=2, shape=96).series)
    >>> figure = steadystem.save_figure("strain.pdf", result, "eyy+eyy", width_mm=127)
    >>> float(figure.get_figwidth())
    5.0
    """
    drawn = draw_figure(Subject.of(source), name, styled(style, options))
    write_figure(path, drawn, overwrite=overwrite)
    return drawn.figure


def write_figure(path: PathLike, drawn: Drawn, *, overwrite: bool) -> None:
    """Write a figure in the format that the file's suffix names."""
    path = Path(path).expanduser()
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or overwrite it.")
    content = drawn.as_file(path.suffix)
    with atomic(path) as draft:
        draft.write_bytes(content)


def style_record(style: FigureStyle) -> dict[str, Any]:
    """What differs from the default style, as plain values."""
    changed = [spec.name for spec in fields(style) if getattr(style, spec.name) != spec.default]
    record = {name: getattr(style, name) for name in changed}
    return record | {name: dict(record[name]) for name in ("limits", "colours") if name in record}


def saved_style(extras: dict[str, Any]) -> FigureStyle:
    """The style in the extras of saved work. What a later version added to it is left out."""
    record = {"only_significant": extras.get("options", {}).get("only_significant", False)}
    record |= extras.get("style", {})
    return FigureStyle(**{s.name: record[s.name] for s in fields(FigureStyle) if s.name in record})


def write_style(path: PathLike, style: FigureStyle) -> None:
    """Write a style as JSON."""
    text = json.dumps({"style": style_record(style)}, indent=2, ensure_ascii=False)
    with atomic(path) as draft:
        draft.write_text(f"{text}\n", encoding="utf-8")


def read_style(path: PathLike) -> FigureStyle:
    """The style in a file of `write_style`, in a measures.json or in saved work."""
    path = Path(path).expanduser()
    if is_work_file(path):
        return saved_style(load_extras(path))
    with reading(path, "a figure style"):
        record = json.loads(path.read_text("utf-8-sig"))
        return styled(None, record.get("style", record))
