"""A Python script that repeats what was done by clicking."""

from dataclasses import asdict

from steadystem import __version__, io
from steadystem.gui.session.figures import exported
from steadystem.gui.session.state import Session
from steadystem.io.figures import style_record
from steadystem.model.series import Series

_SIMULATORS = ("companions", "showcase", "textures")  # modules that a sample's recipe may name


def fit_lines(session: Session, layer_name: str) -> list[str]:
    """The lines that make the session's ``result``, or the fit that is set up if there is none."""
    result = session.result
    settings = result.settings if result else session.fit_settings
    given, lines, held = _keywords(io.given_settings(settings)), [], ""
    if session.first is not None:
        saved = [path for path in session.inputs if io.is_work_file(path)]
        loading = f"result = steadystem.load({min(saved, default='first/result.h5')!r})"
        lines, held = [*(session.first_script or [loading]), "first = result"], ", motion=first"
    lines += _series_lines(session.series, session.recipe, layer_name)
    lines.append(f"settings = steadystem.Settings({given})")
    by_hand = session.by_hand if result else session.edits and session.edits.hand_edits
    if by_hand := by_hand and settings.has_atoms:
        atoms = result.atoms if result else session.atoms
        rows = zip(atoms.ids, atoms.positions, strict=True)
        lines += [
            "start = {  # the atoms as they were left, id: (y, x) in pixels",
            *(f"    {number}: ({y:.3f}, {x:.3f})," for number, (y, x) in rows),
            "}",
            "atoms = steadystem.Atoms(list(start.values()), ids=list(start))",
        ]
    marked = ", atoms=atoms" if by_hand else ""
    return [*lines, f"result = steadystem.fit(series, settings{marked}{held})"]


def python_script(session: Session, layer_name: str) -> str:
    """The script for the session's fit, its slow scan and its measures."""
    lines = fit_lines(session, layer_name)
    lines.append('steadystem.write_outputs("steadystem-result", series, result)')
    if session.scan is not None:
        lines += _series_lines(session.scan, None, session.scan.name, "scan")
        lines.append("placed = steadystem.fit(scan, sample=result)")
        lines.append('steadystem.write_outputs("steadystem-result/slow-scan", scan, placed)')
    used = [name for name in _SIMULATORS if any(f"= {name}." in line for line in lines)]
    imports = [f"from steadystem.simulation import {name}" for name in used]
    lines[:0] = [f"# Made by SteadySTEM {__version__}", "import steadystem", *imports, ""]
    if session.measurement:
        choices = asdict(session.choices).items()
        given = "".join(
            f", {k}={v!r}" for k, v in choices if v is not False and v not in (None, ())
        )
        folder = "steadystem-result"
        if frames := list(session.options.measured_frames):
            lines.append(f"result = steadystem.in_frames(result, series, {frames})")
            folder += "/some-frames"
        lines += [
            f"measured = steadystem.measure(result{given})",
            f"style = steadystem.FigureStyle({_keywords(style_record(session.style))})",
            f"figures = {exported(session)}",
            f'steadystem.write_measures("{folder}", measured, figures=figures, style=style)',
        ]
    return "\n".join(lines) + "\n"


def _keywords(values: dict[str, object]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in values.items())


def _series_lines(
    series: Series, recipe: str | None, layer_name: str, name: str = "series"
) -> list[str]:
    size = f"pixel_size_nm={series.pixel_size_nm}"
    if series.sources:
        detector = f", detector={series.detector!r}" if series.detector else ""
        files = [f"    {source!r}," for source in series.sources]
        return ["files = [", *files, "]", f"{name} = steadystem.read(files{detector}, {size})"]
    frames = recipe or f"viewer.layers[{layer_name!r}].data  # in napari's console"
    angles = f", angles={series.angles}" if series.angles else ""
    return [f"frames = {frames}", f"{name} = steadystem.Series(frames, {size}{angles})"]
