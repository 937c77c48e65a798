"""Many series with one set of settings, on Dask.

Each series gets a folder with the outputs of a fit and a record of what was asked and what came of
it. The records are all the state there is: a rerun reads them to skip what is finished.
"""

import glob
import json
import os
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, count, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from steadystem import io, pipeline
from steadystem.batch import cluster
from steadystem.errors import InputError
from steadystem.io.sources import emi_of, list_sources, sers_of
from steadystem.measurement.precision import precision
from steadystem.model.result import Result
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.plots.export import table_csv

TABLE = "batch.csv"
_RECORD = "batch.json"
_COLUMNS = (
    "series",
    "status",
    "frames",
    "atoms",
    "atom_width_px",
    "converged",
    "y_err_px",
    "x_err_px",
    *(
        name
        for n in (1, 2, 3)
        for name in (f"direction_{n}", f"precision_{n}_px", f"precision_{n}_pm")
    ),
    "seconds",
    "warnings",
    "error",
    "source",
    "verdict",
)

Row = dict[str, Any]


@dataclass(frozen=True)
class _Job:
    """One series, and how to fit it. Paths are absolute, since workers run elsewhere."""

    source: Path
    folder: Path
    settings: Settings
    reading: dict[str, Any]
    overwrite: bool
    earlier: dict[str, Path]  # the fit or batch that is held, under "motion" or "sample"

    def held(self) -> dict[str, Any]:
        """The arguments of `fit` that name this series' own earlier fit."""
        return {name: _partner(path, self.source) for name, path in self.earlier.items()}

    def request(self) -> Any:
        """Everything that the result depends on, as it reads back from JSON."""
        files = [self.source]
        with suppress(InputError, OSError):  # the reader will say what is wrong
            files = list_sources(self.source)[0]
            files += [ser for f in files if f.suffix.lower() == ".emi" for ser in sers_of(f)]
        with suppress(InputError):
            files += self.held().values()
        stamps = [(f.name, f.stat().st_size, int(f.stat().st_mtime)) for f in files if f.exists()]
        settings = io.given_settings(replace(self.settings, threads=None))
        more = self.reading | {name: str(path) for name, path in self.earlier.items()}
        return json.loads(json.dumps({"files": stamps, "settings": settings, **more}))

    def row(self, status: str, **more: Any) -> Row:
        return {"series": self.folder.name, "status": status, "source": str(self.source), **more}


def run_batch(
    inputs: Iterable[str | Path],
    folder: str | Path,
    settings: Settings,
    *,
    detector: str | None = None,
    pixel_size_nm: tuple[float, float] | None = None,
    motion: str | Path | None = None,
    sample: str | Path | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    stop: threading.Event | None = None,
) -> Iterator[tuple[Row, float]]:
    """Fit each input, and yield its row of the table with the share of the inputs dealt with.

    A row's status is "done", "skipped" (done before) or "failed". Raises `Stopped` on ``stop``.
    """
    if workers is not None and (workers < 1 or scheduler is not None):
        raise InputError("The number of workers must be at least 1, and is not for a scheduler.")
    folder = Path(folder).expanduser().resolve()
    reading = {"detector": detector, "pixel_size_nm": pixel_size_nm}
    given = {"motion": motion, "sample": sample}
    earlier = {name: Path(p).expanduser().resolve() for name, p in given.items() if p is not None}
    if len(earlier) > 1:
        raise InputError("Hold either an earlier fit's motion or its sample, but not both.")
    for path in earlier.values():
        if not path.exists():
            raise InputError(f"{path} does not exist. Give a fit's folder, or a batch's.")
        if folder == path:
            raise InputError(f"{folder} holds the earlier fits. Choose another output folder.")
    with io.output_folder(folder, overwrite or _has_our_table(folder), [TABLE]):
        job = _Job(folder, folder, settings, reading, overwrite, earlier)
        yield from _run(_series_paths(inputs, folder), job, scheduler, workers, stop)


def _run(
    sources: list[Path],
    common: _Job,
    scheduler: str | None,
    workers: int | None,
    stop: threading.Event | None,
) -> Iterator[tuple[Row, float]]:
    """`run_batch`, with a job like ``common`` for each source, in a folder within its folder."""
    folder, overwrite = common.folder, common.overwrite
    records = {path.parent.name: _read_record(path.parent) for path in folder.glob(f"*/{_RECORD}")}
    rows = {name: record["row"] for name, record in records.items() if _is_whole(folder / name)}
    jobs = [
        replace(common, source=source, folder=folder / name)
        for source, name in _folder_names(sources, records).items()
    ]
    finished = [job for job in jobs if not overwrite and _is_finished(job)]
    waiting = [job for job in jobs if job not in finished]
    names = (*io.OUTPUTS, io.TRACKS, _RECORD)
    io.protect_inputs((job.folder / name for job in waiting for name in names), sources)
    rows |= {job.folder.name: job.row("waiting") for job in waiting}
    for number, job in enumerate(finished, 1):
        yield rows[job.folder.name] | {"status": "skipped"}, number / len(jobs)
    outcomes = _fit_all(waiting, scheduler, workers, stop) if waiting else ()
    for number, row in enumerate(outcomes, len(finished) + 1):
        rows[row["series"]] = row
        with suppress(InputError):  # a table that is open in a spreadsheet must not end the run
            _write_table(folder, rows)
        yield row, number / len(jobs)
    _write_table(folder, rows)


def _has_our_table(folder: Path) -> bool:
    with suppress(OSError):
        return (folder / TABLE).read_text("utf-8-sig", "replace").startswith(",".join(_COLUMNS[:4]))
    return False


def _series_paths(inputs: Iterable[str | Path], output: Path) -> list[Path]:
    """One path for each series, without the notes and companion files that a pattern catches."""
    paths: list[Path] = []
    for name in map(os.path.expanduser, inputs):
        matches = [] if os.path.lexists(name) else glob.glob(name.replace("[", "[[]"))
        paths += [Path(os.path.abspath(path)) for path in io.natural_order(matches or [name])]
    named = set(paths)
    paths = [
        path
        for path in dict.fromkeys(paths)
        if path.resolve() != output and emi_of(path) not in named
    ]
    files = list({path.resolve(): path for path in paths if path.is_file()}.values())
    images = set(list_sources(files, keep_outputs=True)[0]) if files else set()
    paths = [path for path in paths if path in images or not path.is_file()]
    if not any(path.exists() for path in paths):
        cause = f"{paths[0]} does not exist" if paths else "No series was given"
        raise InputError(f"{cause}. Name one stack, or one folder of frames, for each series.")
    return paths


def _folder_names(sources: list[Path], records: dict[str, Any]) -> dict[Path, str]:
    """A folder name for each source: the one it had before, or else one that no other has."""
    earlier = {record["source"]: name for name, record in records.items() if record}
    taken = {name.casefold() for name in (*earlier.values(), TABLE)}
    names = {}
    for source in sources:
        stem = source.name if source.is_dir() else source.stem
        numbered = (f"{stem}_{number}" for number in count(2))
        options = chain([stem, f"{source.parent.name}_{stem}"], numbered)
        name = earlier.get(str(source)) or next(n for n in options if n.casefold() not in taken)
        taken.add(name.casefold())
        names[source] = name
    return names


def _partner(earlier: Path, source: Path) -> Path:
    """The result that a series builds on: the one that was named, or its own in a batch.

    That is the fit of the same file, or of one whose path differs in a single word.
    """
    if earlier.is_file() or (earlier / "result.h5").exists():
        return earlier if earlier.is_file() else earlier / "result.h5"
    own, found = _words(source), dict[Path, int]()
    for folder in filter(_is_whole, earlier.iterdir()):
        theirs = _words(Path(_read_record(folder)["source"]))
        unlike = [a + b for a, b in zip_longest(own, theirs, fillvalue="0") if a != b]
        if len(unlike) < 2 and all(map(str.isalpha, unlike)):
            found[folder] = len(unlike)
    best = [folder for folder in found if found[folder] == min(found.values())]
    if len(best) != 1:
        raise InputError(
            f"{len(best)} fits in {earlier} go with {source.name}, and it needs one. The files "
            "must be the same, or differ in one word, as site1_HAADF.tif and site1_ABF.tif do."
        )
    return best[0] / "result.h5"


def _words(path: Path) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", str(path if path.is_dir() else path.with_suffix("")))


def _read_record(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads((folder / _RECORD).read_text("utf-8"))
        return {key: record[key] for key in ("source", "request", "row")}
    except OSError, ValueError, KeyError, TypeError:
        return {}


def _write_record(job: _Job, request: Any, row: Row | None) -> None:
    record = {"source": str(job.source), "request": request, "row": row}
    with io.atomic(job.folder / _RECORD) as draft:
        draft.write_text(json.dumps(record, indent=2) + "\n", "utf-8")


def _is_whole(folder: Path) -> bool:
    return bool(_read_record(folder).get("row")) and all((folder / n).exists() for n in io.OUTPUTS)


def _is_finished(job: _Job) -> bool:
    return _is_whole(job.folder) and _read_record(job.folder)["request"] == job.request()


def _fit_all(
    jobs: list[_Job], scheduler: str | None, workers: int | None, stop: threading.Event | None
) -> Iterator[Row]:
    cores, threads = Workers().threads, jobs[0].settings.threads
    workers = min(workers or max(cores // (threads or 2), 1), len(jobs))
    if scheduler is None:
        threads = threads or max(cores // workers, 1)
    with cluster.connect(scheduler, workers) as client:
        tasks = ((job, threads) for job in jobs)
        for number, outcome in cluster.completed(client, _fit_one, tasks, stop):
            job = jobs[number]
            if not isinstance(outcome, Exception) and not (job.folder / _RECORD).exists():
                outcome = InputError(f"The worker's {job.folder} is not ours. Use a shared drive.")
            if isinstance(outcome, Exception):
                outcome = job.row("failed", error=cluster.describe(outcome))
            yield outcome


def _fit_one(job: _Job, threads: int | None) -> Row | InputError:
    """Runs on a worker, perhaps again after one was lost. Bad input is returned, not logged."""
    request, earlier = job.request(), _read_record(job.folder).get("request")
    try:
        if not job.overwrite and earlier not in (None, request) and _is_whole(job.folder):
            raise InputError(
                f"{job.folder} holds a result from other settings, or {job.source.name} has "
                "changed since. Choose another folder, or replace it with --overwrite."
            )
        with io.output_folder(job.folder, job.overwrite or earlier == request):
            series = io.read_series(job.source, **job.reading)
            result = pipeline.fit(series, replace(job.settings, threads=threads), **job.held())
            as_given = replace(result.settings, threads=job.settings.threads)
            result = replace(result, settings=as_given)
            _write_record(job, request, None)  # whatever is written next, a rerun may replace
            io.write_outputs(job.folder, series, result, overwrite=True)
            row = job.row("done", **_figures(result))
            _write_record(job, request, row)
    except InputError as error:
        return error
    return row


def _figures(result: Result) -> Row:
    errors = result.atoms.position_errors
    y_err, x_err = np.nanmedian(errors, axis=0) if np.isfinite(errors).any() else (None, None)
    row: Row = {
        "frames": len(result.estimate.motion.used),
        "atoms": len(result.atoms),
        "atom_width_px": float(result.atom_width) if len(result.atoms) else None,
        "converged": "yes" if result.converged else "no",
        "y_err_px": y_err,
        "x_err_px": x_err,
        "seconds": round(result.seconds, 2),
        "verdict": result.verdict,
    }
    warnings = list(result.warnings)
    with suppress(InputError):  # not every specimen is a crystal
        measured = precision(result)
        warnings += measured.notes
        for n, direction in enumerate(measured.directions, 1):
            row[f"direction_{n}"] = direction.name
            row[f"precision_{n}_px"] = direction.precision
            row[f"precision_{n}_pm"] = direction.precision_pm if result.pixel_size_nm else None
    return row | {"warnings": " | ".join(warnings)}


def _write_table(folder: Path, rows: dict[str, Row]) -> None:
    """One row for each series of this run and each result of an earlier one."""
    ordered = [
        {key: io.csv_text(cell) if isinstance(cell, str) else cell for key, cell in row.items()}
        for row in (rows[path.name] for path in io.natural_order(rows))
    ]
    text = table_csv({name: [row.get(name) for row in ordered] for name in _COLUMNS})
    with io.atomic(folder / TABLE) as draft:
        draft.write_text(text, "utf-8-sig")
