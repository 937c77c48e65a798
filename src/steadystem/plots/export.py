"""A plot as the contents of a PNG, PDF, SVG or CSV file."""

import csv
import io
from collections.abc import Mapping
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from steadystem.errors import InputError

Table = Mapping[str, Any]  # columns of equal length, by heading
SUFFIXES = (".png", ".pdf", ".svg", ".csv")


def table_csv(table: Table, unknown: str = "") -> str:
    """The table as CSV text with one header line, and ``unknown`` for each unknown number."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    for row in zip(*table.values(), strict=True):
        writer.writerow(_cell(value) or unknown for value in row)
    return text.getvalue()


def plot_bytes(figure: Figure, table: Table, suffix: str, dpi: float = 300) -> bytes:
    """The picture for ".png", ".pdf" or ".svg", and the numbers behind it for ".csv"."""
    kind = suffix.lower().lstrip(".")
    if kind == "csv":
        return table_csv(table).encode("utf-8-sig")  # with the mark, spreadsheets read "°" right
    if kind not in ("png", "pdf", "svg"):
        raise InputError(f"A plot can be saved as .png, .pdf, .svg or .csv, not as {suffix!r}.")
    picture = io.BytesIO()
    # Journals refuse the default fonts, Type 3. A user's "tight" box would change the size.
    with rc_context({"pdf.fonttype": 42, "savefig.bbox": "standard"}):
        figure.savefig(picture, format=kind, dpi=dpi)
    return picture.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if value is None or value != value else f"{value:.9g}"
