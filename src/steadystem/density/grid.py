"""Square grids on the sample, and quadratic splines along their axes."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.interpolate import interpn

from steadystem.numerics.sparse import even_rows

_BAND = 2**14  # nodes


@dataclass(frozen=True)
class Grid:
    """``shape`` nodes from ``origin`` on, ``spacing`` pixels apart."""

    origin: tuple[float, float]
    spacing: float
    shape: tuple[int, int]

    @classmethod
    def covering(cls, box: np.ndarray, spacing: float, margin: float = 0.0) -> Grid:
        """The grid around a (2, 2) ``box`` of the least and the greatest (y, x), and a margin."""
        rows, columns = (np.ceil((box[1] - box[0] + 2 * margin) / spacing) + 1).astype(int).tolist()
        y, x = (box.mean(0) - (np.array([rows, columns]) - 1) * spacing / 2).tolist()
        return cls((y, x), float(spacing), (rows, columns))

    @property
    def box(self) -> np.ndarray:
        """(2, 2) the first node and the last."""
        return np.array([self.origin, self.origin + (np.array(self.shape) - 1) * self.spacing])

    def divided(self, parts: int) -> Grid:
        """The grid with each cell cut into this many along both axes."""
        rows, columns = ((count - 1) * parts + 1 for count in self.shape)
        return Grid(self.origin, self.spacing / parts, (rows, columns))

    def bands(self) -> list[tuple[slice, Grid]]:
        """Runs of rows that are worth a thread each: their nodes' flat indices, and their grid."""
        (rows, columns), (y, x) = self.shape, self.origin
        count = min(-(-rows * columns // _BAND), rows)
        ends = [rows * i // count for i in range(count + 1)]
        return [
            (
                slice(top * columns, end * columns),
                Grid((y + top * self.spacing, x), self.spacing, (end - top, columns)),
            )
            for top, end in pairwise(ends)
        ]

    def at(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Values (rows, columns, ...) at our nodes, interpolated linearly at (N, 2) points."""
        axes = self.axis(0), self.axis(1)
        return interpn(
            axes, values, np.clip(points, *self.box), bounds_error=False, fill_value=None
        )

    def cells(self, points: np.ndarray) -> np.ndarray:
        """(..., 2) points as fractional numbers of nodes."""
        return (points - self.origin) / self.spacing

    def axis(self, axis: int) -> np.ndarray:
        """Where the nodes are along y (0) or x (1)."""
        return self.origin[axis] + self.spacing * np.arange(self.shape[axis])

    def points(self) -> np.ndarray:
        """(rows, columns, 2) the nodes."""
        return np.stack(np.meshgrid(self.axis(0), self.axis(1), indexing="ij"), -1)

    def places(self, other: Grid, axis: int) -> np.ndarray:
        """The nodes of another grid along one axis, as fractional numbers of ours."""
        return (other.axis(axis) - self.origin[axis]) / self.spacing

    def resampled(self, values: np.ndarray, other: Grid) -> np.ndarray:
        """Values (rows, columns, ...) at our nodes, interpolated linearly at those of another."""
        for axis in range(2):
            places = np.clip(self.places(other, axis), 0, self.shape[axis] - 1)
            before = places.astype(int)
            share = (places - before).reshape(-1, *[1] * (values.ndim - axis - 1))
            after = values.take(before + 1, axis, mode="clip")
            values = (1 - share) * values.take(before, axis) + share * after
        return values


def spline_basis(places: np.ndarray, count: int) -> sparse.csr_array:
    """(places, count) quadratic B-splines at fractional node numbers. The end nodes repeat."""
    places = np.clip(places, 0, count - 1)
    nearest = np.rint(places)
    away = places - nearest
    shares = np.column_stack([(0.5 - away) ** 2 / 2, 0.75 - away**2, (0.5 + away) ** 2 / 2])
    nodes = np.clip(nearest[:, None] + [-1, 0, 1], 0, count - 1).astype(np.int32)
    return even_rows(shares, nodes, count)
