"""Find the header, coordinate columns and rows in a text table of points from any program."""

import csv
import re
import shlex
import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from steadystem.errors import InputError
from steadystem.io.units import nanometres

_SEPARATORS = ("\t", ";", ",", "|", " ")
_MOST_TITLE_LINES = 200
_AXES = {"y": 0, "row": 0, "y0": 0, "ym": 0, "x": 1, "col": 1, "column": 1, "x0": 1, "xm": 1}
_FILLERS = {"pos", "position", "coord", "coordinate", "center", "centre", "centroid", "atom", "in"}
_PIXELS = {"px", "pix", "pixel", "pixels"}
_NO_UNIT = {"-", "--", "–", "—", "", "/", "a.u.", "none", "n/a"}
_STATISTICS = {"mean", "average", "sd", "min", "max", "sum", "total"}  # rows under a table
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Coordinate:
    """A column of positions. ``unit`` is "px", a length, or "" if the header names none."""

    index: int
    axis: int
    unit: str


@dataclass(frozen=True)
class PointTable:
    """Lower-case column names, the y and x columns, and the rows by their line numbers."""

    names: list[str]
    y: Coordinate
    x: Coordinate
    rows: dict[int, list[str]]

    def cells(self, name: str) -> list[str]:
        """A column by its name; empty if there is none."""
        if name not in self.names:
            return []
        return [row[self.names.index(name)] for row in self.rows.values()]

    def positions(self) -> np.ndarray:
        """(N, 2) the y and x columns, in their own units."""
        cells = [
            (line, row[column.index])
            for line, row in self.rows.items()
            for column in (self.y, self.x)
        ]
        values = np.array([number(cell) for _, cell in cells])
        if not np.isfinite(values).all():
            line, cell = cells[int(np.isfinite(values).argmin())]
            found = f"{cell[:30]!r} is not a number" if cell else "a position is missing"
            raise InputError(f"in line {line}, {found}. Correct or delete that line.")
        marks = {_decimal_mark(cell): (line, cell) for line, cell in reversed(cells)}
        if "," in marks and "." in marks:
            raise InputError(
                "it mixes decimal commas (line {}: {}) and points (line {}: {}), so one may mark "
                "thousands. Use one of them throughout.".format(*marks[","], *marks["."])
            )
        return values.reshape(-1, 2)


def parse_table(text: str) -> PointTable:
    """Split ``text`` at the first line that names an x and a y column."""
    lines = text.split("\n")
    for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for separator in _SEPARATORS:
            names = _names(line, separator)
            pair = _coordinates(names)
            if pair and not _is_title(lines[start + 1 :], separator, pair):
                if line.startswith(("#", "%")):
                    separator = _rows_separator(lines[start + 1 :], len(names), pair) or separator
                rows = _rows(lines, start, separator, names)
                return _with_unit_row(PointTable(names, *pair, rows))
    raise InputError(
        "no header names the x and y columns above rows of numbers, so the two could be swapped. "
        "Start the table with a line such as x,y or y_nm,x_nm."
    )


def number(cell: str) -> float:
    """A number with a decimal point or comma; NaN if it is none."""
    text = re.sub(r"^'|(?<=\d)[ '’](?=\d{3}\b)", "", cell.replace("−", "-"))
    if text.endswith(","):  # a separator that the header does not have
        return np.nan
    if _decimal_mark(text) == ",":
        text = text.replace(".", "").replace(",", ".")
    else:
        text = text.replace(",", "")
    return float(text) if _NUMBER.fullmatch(text) else np.nan


def _decimal_mark(cell: str) -> str:
    return re.sub(r"[^.,]", "", cell)[-1:]


def _split(line: str, separator: str) -> list[str]:
    line = unicodedata.normalize("NFKC", line).replace("\u200b", "")
    try:
        if separator == " ":
            return shlex.split(line)
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except ValueError, csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _names(line: str, separator: str) -> list[str]:
    line = line.lstrip("#%")
    if separator == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line)  # keep "x (nm)" in one piece
    return [name.lower() for name in _split(line, separator)]


def _coordinates(names: list[str]) -> tuple[Coordinate, Coordinate] | None:
    """The best y and x columns: in pixels, then without a unit, then in a length."""
    for prefix in ("axis-", "centroid-"):  # napari and scikit-image count the array's axes
        axes = sorted((name, i) for i, name in enumerate(names) if re.match(rf"{prefix}\d$", name))
        if len(axes) >= 2:
            return Coordinate(axes[-2][1], 0, ""), Coordinate(axes[-1][1], 1, "")
    ranked: tuple[list, list] = ([], [])
    for index, name in enumerate(names):
        words = [word for word in re.findall(r"[^\W_]+", name) if word not in _FILLERS]
        if not words or words[0] not in _AXES or len(words) > 2 or re.search(r"1\s*/|-1", name):
            continue
        unit = "px" if words[-1] in _PIXELS else "".join(words[1:])
        if unit in ("px", "") or nanometres(unit):
            rank = (len(words[0]) > 2, {"px": 0, "": 1}.get(unit, 2), len(words[0]), unit)
            ranked[_AXES[words[0]]].append((rank, index, unit))
    if not all(ranked):
        return None
    for options in ranked:
        options.sort()
        if len(options) > 1 and options[0][0] == options[1][0]:
            first, second = (names[option[1]] for option in options[:2])
            raise InputError(f"the columns {first!r} and {second!r} mean the same. Keep one.")
    y, x = (Coordinate(options[0][1], axis, options[0][2]) for axis, options in enumerate(ranked))
    return y, x


def _is_title(below: list[str], separator: str, pair: tuple[Coordinate, Coordinate]) -> bool:
    """Whether a line only mentions x and y, as in "Positions, x, y" above the real header."""
    for line in below[:_MOST_TITLE_LINES]:
        cells = _split(line, separator)
        if all(c.index < len(cells) and np.isfinite(number(cells[c.index])) for c in pair):
            return False
        if any(_coordinates(_names(line, other)) for other in _SEPARATORS):
            return True
    return False


def _rows_separator(
    below: list[str], count: int, pair: tuple[Coordinate, Coordinate]
) -> str | None:
    """A header in a comment is free text, so ``np.savetxt``'s need not be split like its rows."""
    first = next((line for line in below if line.strip() and line.lstrip()[0] not in "#%"), "")
    for separator in _SEPARATORS:
        cells = _split(first, separator)
        if len(cells) == count and all(np.isfinite(number(cells[c.index])) for c in pair):
            return separator
    return None


def _rows(lines: list[str], start: int, separator: str, names: list[str]) -> dict[int, list[str]]:
    rows: dict[int, list[str]] = {}
    for line_number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _split(line, separator)
        if not any(cells) or line.lstrip().startswith("#") or _names(line, separator) == names:
            continue
        if _STATISTICS.intersection(cell.lower().rstrip(":") for cell in cells[:2]):
            continue
        # Without a separator at its end, a short row has lost a cell that may be any of them.
        if any(cells[len(names) :]) or len(cells) < len(names) - _blank_tail(names):
            raise InputError(
                f"line {line_number} has {len(cells)} values under {len(names)} column names. "
                "Is it cut short, or are commas both separators and decimal marks?"
            )
        rows[line_number] = cells + [""] * (len(names) - len(cells))
    if not rows:
        raise InputError("it has a header but no atoms.")
    return rows


def _with_unit_row(table: PointTable) -> PointTable:
    """Origin and others put the units in a row of their own under the names."""
    (_, first), *rest = table.rows.items()
    units = [first[column.index].strip("()[]").lower() for column in (table.y, table.x)]
    units = ["px" if unit in _PIXELS else unit for unit in units]
    is_units = all(unit == "px" or unit in _NO_UNIT or nanometres(unit) for unit in units)
    # A first atom whose position is missing is no row of units: it has other numbers.
    if not (is_units and rest) or (
        _NO_UNIT & {*units} and np.isfinite([*map(number, first)]).any()
    ):
        return table
    columns = []
    for column, unit in zip((table.y, table.x), units, strict=True):
        if column.unit and unit not in _NO_UNIT and nanometres(unit) != nanometres(column.unit):
            raise InputError(f"the header says {column.unit}, and the row under it {unit}.")
        columns.append(column if unit in _NO_UNIT else replace(column, unit=unit))
    return PointTable(table.names, columns[0], columns[1], dict(rest))


def _blank_tail(names: list[str]) -> int:
    return next(count for count, name in enumerate(reversed(names)) if name)
