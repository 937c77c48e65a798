"""Many fits measured with one set of choices, and summed up in one table."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from steadystem import io
from steadystem.errors import InputError
from steadystem.measurement.measures import FIRST_MEASURES, Measurement
from steadystem.plots.export import table_csv

TABLE = "measured.csv"
_FIT = "result.h5"
_FIRST = ("fit", "status", "error", "verdict", "columns", "grains", "atoms")


def fits_among(names: Sequence[str]) -> list[Path]:
    """Each fit that is named, and those in each batch's folder."""
    paths = []
    for path in (Path(name).expanduser() for name in names):
        inner = [] if (path / _FIT).exists() else [fit.parent for fit in path.glob(f"*/{_FIT}")]
        paths += io.natural_order(inner) or [path]
    return list(dict.fromkeys(paths))


def measure_all(
    fits: list[Path], folder: Path, measure_one: Callable[[Path, Path], Measurement]
) -> Iterator[dict[str, Any]]:
    """Call ``measure_one`` with each fit and its own folder, and yield its row of the table."""
    rows: list[dict[str, Any]] = []
    for fit, name in zip(fits, _folder_names(fits), strict=True):
        row: dict[str, Any] = {"fit": io.csv_text(name)}
        try:
            row |= _figures(measure_one(fit, folder / name))
        except InputError as error:
            row |= {"status": "failed", "error": io.csv_text(str(error))}
        rows.append(row)
        yield row
    headings = dict.fromkeys([*_FIRST, *(heading for row in rows for heading in row)])
    ordered = sorted(headings, key=lambda heading: heading not in _FIRST and _is_later(heading))
    text = table_csv({heading: [row.get(heading) for row in rows] for heading in ordered})
    with io.atomic(folder / TABLE) as draft:
        draft.write_text(text, "utf-8-sig")


def _is_later(heading: str) -> bool:
    return heading.removesuffix("_err") not in FIRST_MEASURES


def _folder_names(fits: list[Path]) -> list[str]:
    names: list[str] = []
    for fit in (path.absolute() for path in fits):
        stem = fit.parent.name if fit.name == _FIT else fit.name if fit.is_dir() else fit.stem
        options = [stem, *(f"{stem}_{number + 2}" for number in range(len(fits)))]
        names.append(next(n for n in options if n.casefold() not in map(str.casefold, names)))
    return names


def _figures(measured: Measurement) -> dict[str, Any]:
    row: dict[str, Any] = {
        "status": "done",
        "verdict": measured.result.verdict,
        "columns": len(measured.result.atoms),
        "grains": len(measured.lattice.cells),
        "atoms": measured.counts.total
        if measured.choices.count and measured.counts.given
        else None,
    }
    later: dict[str, Any] = {"measurement_verdict": measured.verdict}
    for name, quantity in measured.items():
        if name != "count" and np.isfinite(quantity.values).any():
            row[name], row[f"{name}_err"] = measured.mean(name)
            if len(sites := measured.site_means(name)) > 1:
                for site, mean in sites.items():
                    later |= zip((f"{name} of {site}", f"{name}_err of {site}"), mean, strict=True)
    return row | later
