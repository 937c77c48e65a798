"""The numbers behind the marks, as CSV in the sample's coordinates, whichever frame is shown."""

from pathlib import Path
from typing import Any

from steadystem import io
from steadystem.io.tracks import write_tracks
from steadystem.plots.export import Table, table_csv


def tracks(session: Any, path: Path) -> None:
    write_tracks(path, session.tracks, session.series.pixel_size_nm)


def measures(session: Any, path: Path) -> None:
    _write(path, session.measurement.table())


def changes(session: Any, path: Path) -> None:
    found = session.result.changes
    y, x = zip(*(change.place for change in found), strict=True)
    names = ("id", "frame", "kind")
    _write(path, {name: [getattr(one, name) for one in found] for name in names} | {"y": y, "x": x})


def _write(path: Path, table: Table) -> None:
    with io.atomic(path) as draft:
        draft.write_text(table_csv(table, "nan"), encoding="utf-8")
