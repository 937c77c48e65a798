"""The folder that a measurement leaves behind."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from steadystem.errors import InputError
from steadystem.io.outputs import MEASURE_OUTPUTS, check_output_folder
from steadystem.io.safety import PathLike, atomic_together, reading
from steadystem.measurement.choices import MeasureChoices
from steadystem.measurement.measures import Measurement
from steadystem.measurement.words import AXES
from steadystem.plots.curves import draw_criterion, draw_histogram, draw_profile
from steadystem.plots.displacement import draw_displacement
from steadystem.plots.export import SUFFIXES, Table, plot_bytes, table_csv
from steadystem.plots.maps import draw_map, map_names
from steadystem.plots.pictures import figure_inches

_FIGURES = "figures"
_PLOT_INCHES = (4.5, 3.0)
_ALL = tuple(suffix[1:] for suffix in SUFFIXES)

Drawing = tuple[Callable[[Figure], Table], tuple[float, float]]  # and the figure's size


def write_measures(
    folder: PathLike,
    measured: Measurement,
    overwrite: bool = False,
    *,
    formats: Sequence[str] = _ALL,
    only_significant: bool = False,
) -> None:
    """Write measures.csv, methods.txt, measures.json and the figures into ``folder``.

    Nothing is replaced until all are written.

    Parameters
    ----------
    folder : where to write; it may be the fit's own folder
    measured : from `measure`
    overwrite : whether to replace an earlier measurement there, with all its figures
    formats : of the figures, among "png", "pdf", "svg" and "csv"; empty for no figures
    only_significant : whether the maps grey out what is not significant

    Examples
    --------
    >>> import tempfile, steadystem
    >>> result = steadystem.fit(steadystem.simulate(shape=112).series)
    >>> steadystem.write_measures(tempfile.mkdtemp(), steadystem.measure(result), formats=["pdf"])
    """
    if unknown := set(formats) - set(_ALL):
        raise InputError(f"Figures can be saved as {', '.join(_ALL)}, not as {min(unknown)!r}.")
    folder = Path(folder).expanduser()
    drawings = _drawings(measured, only_significant) if formats else {}
    figures = [f"{_FIGURES}/{stem}.{kind}" for stem in drawings for kind in dict.fromkeys(formats)]
    names = [*figures, *MEASURE_OUTPUTS]
    check_output_folder(folder, overwrite, MEASURE_OUTPUTS)
    check_output_folder(folder, overwrite, figures)
    stale = _earlier_figures(folder) - set(figures)
    with atomic_together(folder / name for name in names) as paths:
        drafts = dict(zip(names, paths, strict=True))
        for stem, (draw, inches) in drawings.items():
            figure = Figure(inches)
            table = draw(figure)
            figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
            figure.set_layout_engine(None)  # or each format would work it out again
            for kind in formats:
                drafts[f"{_FIGURES}/{stem}.{kind}"].write_bytes(plot_bytes(figure, table, kind))
        record = json.dumps(_record(measured, figures), indent=2, allow_nan=False)
        texts = (table_csv(measured.table(), "nan"), f"{measured.methods()}\n", f"{record}\n")
        for name, text in zip(MEASURE_OUTPUTS, texts, strict=True):
            drafts[name].write_text(text, encoding="utf-8")
    for name in stale:  # they would pass for figures of this measurement
        (folder / name).unlink(missing_ok=True)


def check_measures_replaceable(folder: PathLike) -> None:
    """Refuse a folder whose earlier measurement cannot be replaced, before anything else is."""
    figures = sorted(_earlier_figures(Path(folder).expanduser()))
    check_output_folder(folder, True, [*MEASURE_OUTPUTS, *figures])


def read_choices(path: PathLike) -> MeasureChoices:
    """The choices in a measures.json."""
    path = Path(path).expanduser()
    with reading(path, "a measures.json"):
        return MeasureChoices(**json.loads(path.read_text("utf-8-sig"))["choices"])


def _drawings(measured: Measurement, only_significant: bool) -> dict[str, Drawing]:
    """Every figure that has something to show, by the stem of its files."""
    result, drawings = measured.result, dict[str, Drawing]()
    inches = figure_inches(result.corrected.shape)
    for name in map_names(measured):
        if name == "sublattice" or np.isfinite(measured[name].values).any():
            draw = partial(
                draw_map, measured=measured, name=name, only_significant=only_significant
            )
            drawings[name] = draw, inches
            if measured.choices.profile and name != "sublattice":
                draw = partial(draw_profile, measured=measured, name=name)
                drawings[f"profile_{name}"] = draw, _PLOT_INCHES
    if measured.choices.count:
        drawings["count_histogram"] = partial(draw_histogram, measured=measured), _PLOT_INCHES
        drawings["count_criterion"] = partial(draw_criterion, measured=measured), _PLOT_INCHES
    first = int(result.estimate.motion.used[0])
    drawings["displacement"] = partial(draw_displacement, result=result, frame=first), inches
    return drawings


def _record(measured: Measurement, figures: list[str]) -> dict[str, object]:
    lattice, reference = measured.lattice, measured.reference
    record: dict[str, object] = {
        "axes": AXES,
        "choices": asdict(measured.choices),
        "pixel_size_nm": measured.pixel_size_nm,
        "shear_removed_degrees": reference.shear if reference.calibrated else None,
        "grains": [
            {
                "columns": int(np.sum(lattice.grain == grain)),
                "vectors_dy_dx_px": cell.vectors.tolist(),
                "sites": cell.sites.tolist(),
            }
            for grain, cell in enumerate(lattice.cells)
        ],
        "vacuum_level": measured.level.value,
        "units": {name: quantity.unit or "fraction" for name, quantity in measured.items()},
        "notes": measured.notes(),
        "figures": figures,
    }
    if measured.choices.count:
        counts = measured.counts
        record["counts"] = {"components": len(counts.means)} | {
            name: getattr(counts, name) for name in ("proposed", "first", "total", "resolved")
        }
    return record


def _earlier_figures(folder: Path) -> set[str]:
    """The figures that the measurement already in ``folder`` wrote, and no other file."""
    try:
        listed = set(json.loads((folder / MEASURE_OUTPUTS[-1]).read_text("utf-8"))["figures"])
        return listed & {f"{_FIGURES}/{path.name}" for path in (folder / _FIGURES).iterdir()}
    except (OSError, ValueError, KeyError, TypeError):
        return set()
