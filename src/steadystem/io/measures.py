"""The folder that a measurement leaves behind."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from steadystem.errors import InputError
from steadystem.io.figures import style_record
from steadystem.io.outputs import MEASURE_OUTPUTS, check_output_folder, output_folder
from steadystem.io.safety import PathLike, atomic_together, reading
from steadystem.measurement.choices import MeasureChoices
from steadystem.measurement.measures import Measurement
from steadystem.measurement.words import AXES, cage_lines
from steadystem.plots.export import SUFFIXES, table_csv
from steadystem.plots.figure import all_figures, draw_figure, has_numbers
from steadystem.plots.style import FigureStyle, styled
from steadystem.plots.subject import Subject

BONDS, _FIGURES = "bonds.csv", "figures"
_ALL = tuple(suffix[1:] for suffix in SUFFIXES)


def write_measures(
    folder: PathLike,
    measured: Measurement,
    overwrite: bool = False,
    *,
    formats: Sequence[str] = _ALL,
    only_significant: bool = False,
    figures: Sequence[str] | None = None,
    style: FigureStyle | None = None,
) -> None:
    """Write measures.csv, methods.txt, measures.json, any bonds.csv and the figures to a folder.

    Nothing is replaced until all are written.

    Parameters
    ----------
    folder : where to write; it may be the fit's own folder
    measured : from `measure`
    overwrite : whether to replace an earlier measurement there, with all its figures
    formats : of the figures, among "png", "pdf", "svg" and "csv"; empty for no figures
    only_significant : whether the maps grey out what is not significant
    figures : their names, as for `save_figure`. Default: every map, and its profile.
    style : how they look

    Examples
    --------
    >>> import tempfile, steadystem
    >>> result = steadystem.fit(steadystem.simulate(shape=112).series)
    >>> steadystem.write_measures(tempfile.mkdtemp(), steadystem.measure(result), formats=["pdf"])
    """
    if unknown := set(formats) - set(_ALL):
        raise InputError(f"Figures can be saved as {', '.join(_ALL)}, not as {min(unknown)!r}.")
    folder = Path(folder).expanduser()
    style = styled(style, {"only_significant": True} if only_significant else {})
    subject = Subject.of(measured)
    wanted = all_figures(subject) if figures is None else figures
    files = {
        f"{_FIGURES}/{stem}.{kind}": stem
        for stem in (wanted if formats else ())
        for kind in formats
        if has_numbers(subject, stem) or kind != "csv"
    }
    names = [*files, *[BONDS] * bool(measured.bonds), *MEASURE_OUTPUTS]
    check_output_folder(folder, overwrite, MEASURE_OUTPUTS)
    stale = _earlier_extras(folder) - set(names)
    with (
        output_folder(folder, overwrite, names),
        atomic_together(folder / n for n in names) as paths,
    ):
        drafts = dict(zip(names, paths, strict=True))
        for stem, own in groupby(files, files.__getitem__):
            drawn = draw_figure(subject, stem, style)
            for name in own:
                drafts[name].write_bytes(drawn.as_file(Path(name).suffix))
        if measured.bonds:
            drafts[BONDS].write_text(table_csv(measured.bond_table(), "nan"), encoding="utf-8")
        facts = _record(measured, list(files)) | {"style": style_record(style)}
        record = json.dumps(facts, indent=2, allow_nan=False)
        texts = (table_csv(measured.table(), "nan"), f"{measured.methods()}\n", f"{record}\n")
        for name, text in zip(MEASURE_OUTPUTS, texts, strict=True):
            drafts[name].write_text(text, encoding="utf-8")
    for name in stale:  # they would pass for figures of this measurement
        (folder / name).unlink(missing_ok=True)


def check_measures_replaceable(folder: PathLike) -> None:
    """Refuse a folder whose earlier measurement cannot be replaced, before anything else is."""
    figures = sorted(_earlier_extras(Path(folder).expanduser()))
    check_output_folder(folder, True, [*MEASURE_OUTPUTS, *figures])


def read_choices(path: PathLike) -> MeasureChoices:
    """The choices in a measures.json."""
    path = Path(path).expanduser()
    with reading(path, "a measures.json"):
        return MeasureChoices(**json.loads(path.read_text("utf-8-sig"))["choices"])


def _record(measured: Measurement, figures: list[str]) -> dict[str, object]:
    lattice, reference = measured.lattice, measured.reference
    record: dict[str, Any] = {
        "axes": AXES,
        "choices": asdict(measured.portable_choices),
        "pixel_size_nm": measured.pixel_size_nm,
        "shear_removed_degrees": reference.shear if reference.calibrated else None,
        "grains": [
            {
                "columns": int(np.sum(lattice.grain == grain)),
                "vectors_dy_dx_px": cell.vectors.tolist(),
                "sites": cell.sites.tolist(),
                "species": cell.species.tolist(),
                "names": cell.names,
            }
            for grain, cell in enumerate(lattice.cells)
        ],
        "vacuum_level": measured.level.value,
        "units": {name: quantity.unit or "fraction" for name, quantity in measured.items()},
        "notes": measured.notes(),
        "figures": figures,
        "verdict": measured.verdict,
        "verdict_of_the_fit": measured.result.verdict,
        "misorientations": [
            {"grains": pair, "degrees": turn, "degrees_err": _number(error)}
            for pair, (turn, error) in measured.misorientations.items()
        ],
        "other_cells": [
            {"grain": other.grain, "sites": other.sites, "lattice_hint": other.hint.tolist()}
            for other in measured.candidates
        ],
        "cages": cage_lines(measured),
        "bonds": [
            {
                "label": bond.label,
                "sets": len(bond.rows),
                "means": {
                    name: list(map(_number, measured.mean(name)))
                    for name in measured
                    if measured.bond_of(name) is bond
                },
            }
            for bond in measured.bonds
        ],
        "site_means": {
            name: {
                site: list(map(_number, mean)) for site, mean in measured.site_means(name).items()
            }
            for name in measured
            if not measured.bond_of(name)
        },
    }
    if measured.choices.count:
        counts = measured.counts
        record["counts"] = {"components": len(counts.means)} | {
            name: getattr(counts, name) for name in ("proposed", "first", "total", "resolved")
        }
        if not counts.given:
            record["counts"] |= {"first": None, "total": None}
    return record


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _earlier_extras(folder: Path) -> set[str]:
    """The figures and bonds that the measurement already in ``folder`` wrote, and no other file."""
    try:
        record = json.loads((folder / MEASURE_OUTPUTS[-1]).read_text("utf-8"))
        listed = {*record["figures"], *[BONDS] * bool(record.get("bonds"))}
        present = [*folder.glob(BONDS), *folder.glob(f"{_FIGURES}/*")]
        return listed & {path.relative_to(folder).as_posix() for path in present}
    except OSError, ValueError, KeyError, TypeError:
        return set()
