"""The noise-free image: columns on a background (the paper's u)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates, spline_filter
from scipy.spatial import KDTree

from steadystem.density.columns import Columns, at_points
from steadystem.density.grid import Grid
from steadystem.density.shape import REACH, TERMS, rounding

GAUSSIAN_REACH = 5.0  # widths, where a Gaussian has fallen to 4 millionths


@dataclass(frozen=True, eq=False)
class Density:
    """The sample as a perfect microscope would see it, in the input's intensity units.

    Attributes
    ----------
    positions, heights, widths : (N, 2), (N,), (N,); every column, those outside the view too
    background : (ny, nx) the coefficients of a B-spline of this ``order``; 1 is bilinear
    origin, spacing : where its first node is, and the distance between nodes, in pixels
    ellipticity, weights : the shape that all columns share, see `shape`; no weights for a Gaussian
    sign : 1 for bright atoms, -1 for dark ones
    strides : (ny, nx) which of its nodes are unknowns, see `quadtree`; None if all are
    stiffness : (unknowns, 3, 3) its prior, once learnt: see `background`
    warp : (n, 2, 2) points along the slow axis, and the misfit there: see `warp`. It is not drawn.
    detail : the width of its finest features, which stands in for the columns' if it has none
    """

    positions: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    background: np.ndarray
    origin: tuple[float, float] = (0.0, 0.0)
    spacing: float = 1.0
    ellipticity: tuple[float, float] = (0.0, 0.0)
    sign: int = 1
    weights: tuple[float, ...] = ()
    order: int = 1
    strides: np.ndarray | None = None
    stiffness: np.ndarray | None = None
    warp: np.ndarray | None = None
    detail: float = 0.0

    @classmethod
    def of_image(cls, grid: Grid, image: np.ndarray, detail: float, sign: int = 1) -> Density:
        """No columns, on the cubic spline through an image's values at the nodes of a grid."""
        none, nodes = np.zeros(0), spline_filter(image, 3, mode="nearest")
        return cls(
            np.zeros((0, 2)),
            none,
            none,
            nodes,
            grid.origin,
            grid.spacing,
            sign=sign,
            order=3,
            detail=detail,
        )

    @cached_property
    def elbow_room(self) -> float:
        """The usual distance from a column to its fourth neighbour."""
        return float(np.median(KDTree(self.positions).query(self.positions[::8], [5])[0]))

    @property
    def grid(self) -> Grid:
        """The background's nodes."""
        rows, columns = self.background.shape
        return Grid(self.origin, self.spacing, (rows, columns))

    @property
    def width(self) -> float:
        """The typical width of a column."""
        return float(np.median(self.widths)) if len(self.widths) else self.detail

    def rescaled(self, factor: float, level: float) -> Density:
        """The same sample in intensities that are ``factor`` × ours + ``level``."""
        heights, background = self.heights * factor, self.background * factor + level
        stiffness = None if self.stiffness is None else self.stiffness / factor
        return replace(self, heights=heights, background=background, stiffness=stiffness)

    def moved(self, offset: np.ndarray) -> Density:
        """The same sample at coordinates that are larger by ``offset``."""
        y, x = (self.origin + offset).tolist()
        warp = None if self.warp is None else self.warp + np.outer([1, 0], offset)
        return replace(self, positions=self.positions + offset, origin=(y, x), warp=warp)

    def only(self, kept: np.ndarray) -> Density:
        """The same background with some of the columns."""
        positions, heights, widths = self.positions[kept], self.heights[kept], self.widths[kept]
        return replace(self, positions=positions, heights=heights, widths=widths, detail=self.width)

    def joined(self, other: Density) -> Density:
        """The same background with another's columns after ours."""
        return replace(
            self,
            positions=np.vstack([self.positions, other.positions]),
            heights=np.append(self.heights, other.heights),
            widths=np.append(self.widths, other.widths),
        )

    def apart_from(self, other: Density, distance: float) -> Density:
        """The same without the columns within this distance of another's."""
        return self.only(KDTree(other.positions).query(self.positions)[0] > distance)

    def background_at(self, points: np.ndarray) -> np.ndarray:
        """The background at (..., 2) points."""
        last = np.array(self.background.shape) - 1
        nodes = np.moveaxis(
            np.clip((points - np.array(self.origin)) / self.spacing, 0, last), -1, 0
        )
        return map_coordinates(self.background, nodes, None, self.order, "nearest", prefilter=False)

    def columns_at(self, points: np.ndarray) -> np.ndarray:
        """What the columns add to the background at (..., 2) points."""
        if len(self.positions) == 0:
            return np.zeros(points.shape[:-1])
        table = np.column_stack([self.positions, self.sign * self.heights, self.widths])
        weights, reach = np.zeros(TERMS), REACH if self.weights else GAUSSIAN_REACH
        weights[: len(self.weights)] = self.weights
        columns = Columns(table.astype(float), rounding(self.ellipticity), weights, reach)
        flat = np.ascontiguousarray(points, float).reshape(-1, 2)
        return at_points(columns, flat).reshape(points.shape[:-1])

    def at(self, points: np.ndarray) -> np.ndarray:
        """The intensity at (..., 2) points of the sample."""
        return self.background_at(points) + self.columns_at(points)
