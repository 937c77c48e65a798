"""The image of columns and their background on a grid, and its Jacobian."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from steadystem.density.columns import Slopes, add_changed, draw, pulled, reached
from steadystem.density.grid import Grid, spline_basis
from steadystem.density.shape import TERMS
from steadystem.numerics.lanes import LANES
from steadystem.numerics.parallel import Workers
from steadystem.numerics.sparse import compact, even_rows
from steadystem.samples.columns.parameters import Parameters
from steadystem.scanfit.model import Drawn

_NUDGE = 1e-6  # of an unknown's unit, for the second derivatives
_CORE_REACH = 4.0  # widths; enough for an approximate Hessian, and much sparser than the tails


class Drawing:
    """Draws vectors of ``parameters`` on a ``grid``, in a ``precision``.

    Attributes
    ----------
    splines : along y and x, the sparse matrices from the background's nodes to the grid's
    warps : the same from the warp's unknowns to the lines' shifts in y and x, if there is a warp
    """

    def __init__(
        self,
        parameters: Parameters,
        grid: Grid,
        precision: type = np.float32,
        workers: Workers | None = None,
    ) -> None:
        self._workers = workers or Workers(1)
        self.parameters, self.grid, self.precision = parameters, grid, precision
        nodes, warp = parameters.density.grid, parameters.freedom.warp
        self.splines = [spline_basis(nodes.places(grid, i), nodes.shape[i]) for i in range(2)]
        self.warps = [warp.basis(grid.axis(warp.axis), i) for i in range(2)] if warp else []
        self.across = 1 - warp.axis if warp else 0  # the axis along which a shift is constant

    def image(self, vector: np.ndarray) -> np.ndarray:
        return self.linearised(vector, differentiate=False).image

    def thinned(self, vector: np.ndarray) -> Linearised:
        """`linearised` with a sparser `Linearised.matrix`: each column's own slopes are cut short.

        Those by the shape lie mostly beyond the cut, and are kept whole, which halves a solver's
        iterations. Among crowded columns it does not: there the tails only mimic other unknowns.
        """
        core, density = self.linearised(vector, _CORE_REACH), self.parameters.density
        if self.parameters.freedom.gaussian or density.elbow_room < _CORE_REACH * density.width:
            return core
        return replace(core, by_shape=self.linearised(vector).by_shape)

    def background(self, nodes: np.ndarray) -> np.ndarray:
        """The image of these values at the background's nodes."""
        return self.splines[0] @ (nodes @ self.splines[1].T)

    def shifts(self, vector: np.ndarray) -> list[np.ndarray]:
        """The warp's shifts in y and x, to be broadcast to the grid."""
        own = vector[self.parameters.parts["warp"]]
        return [np.expand_dims(basis @ own, self.across) for basis in self.warps]

    def blank(self, *count: int, precision: type | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Zeros as the kernels' (..., tiles, 8), and the same memory as (..., rows, columns)."""
        size = math.prod(self.grid.shape)
        tiled: np.ndarray = np.zeros(
            (*count, -(-size // LANES), LANES), precision or self.precision
        )
        return tiled, tiled.reshape(*count, -1)[..., :size].reshape(*count, *self.grid.shape)

    def linearised(
        self, vector: np.ndarray, reach: float = np.inf, differentiate: bool = True
    ) -> Linearised:
        """The image and its Jacobian, with the columns cut off at ``reach`` widths at most."""
        parameters, grid = self.parameters, self.grid
        points, (y, x) = self.blank(2, precision=float)
        dy, dx = self.shifts(vector) or (0, 0)
        y[:], x[:] = grid.axis(0)[:, None] + dy, grid.axis(1) + dx
        columns = parameters.columns(vector)
        columns = columns._replace(reach=min(reach, columns.reach))
        centres = grid.cells(parameters.positions(vector))
        extents = np.outer(columns.table[:, 3], columns.extent()) / grid.spacing
        boxes = np.ceil(np.stack([centres - extents, centres + extents], 1))
        boxes = np.clip(boxes, 0, grid.shape).astype(np.int64)
        heights, lengths = (boxes[:, 1] - boxes[:, 0]).T
        tiles = np.empty(heights @ (lengths // LANES + 2), np.uint32)
        starts = reached(boxes, grid.shape[1], tiles)
        values = np.empty((starts[-1] * differentiate, 4, LANES), self.precision)
        slopes = Slopes(starts, tiles[: starts[-1]], values)
        columns = columns._replace(
            rounding=columns.rounding.astype(self.precision),
            weights=columns.weights.astype(self.precision),
        )
        tiled, sums = self.blank(5 + TERMS if differentiate else 1)
        ends = np.linspace(0, tiled.shape[1], self._workers.threads + 1).astype(int).tolist()
        self._workers.map(
            lambda i: draw(columns, points, slopes, tiled, ends[i], ends[i + 1]), len(ends) - 1
        )
        image = sums[0] + self.background(parameters.background(vector))
        by_shape = sums[3:][: parameters.shape.stop - parameters.shape.start]
        return Linearised(self, vector, image, slopes, sums[1:3], by_shape.reshape(-1, image.size))


@dataclass(frozen=True, eq=False)
class Linearised(Drawn):
    """An image, and its Jacobian J."""

    drawing: Drawing
    vector: np.ndarray
    image: np.ndarray
    by_columns: Slopes
    by_shift: np.ndarray  # (2, rows, columns) the gradient of the columns' image
    by_shape: np.ndarray  # (`Parameters.shape`, nodes)

    def times(self, change: np.ndarray) -> np.ndarray:
        """J change: how the image changes."""
        drawing, parameters = self.drawing, self.drawing.parameters
        tiled, image = drawing.blank()
        image += (change[parameters.shape].astype(image.dtype) @ self.by_shape).reshape(image.shape)
        image += drawing.background(parameters.background(change))
        for slope, shift in zip(self.by_shift, drawing.shifts(change), strict=False):
            image += slope * shift.astype(image.dtype)
        own = change[parameters.entries] * parameters.signs
        add_changed(self.by_columns, own.astype(image.dtype), tiled)
        return image

    def transposed(self, image: np.ndarray) -> np.ndarray:
        """Jᵀ image: a gradient by the vector, from one by the image."""
        drawing, parameters = self.drawing, self.drawing.parameters
        image, (rows, columns) = image.astype(drawing.precision, copy=False), drawing.splines
        own = self.column_pulls(image) * parameters.signs
        gradient = np.bincount(parameters.entries.ravel(), own.ravel(), parameters.size)
        gradient[parameters.shape] = self.by_shape @ image.ravel()
        nodes = rows.T @ image @ columns
        gradient[parameters.parts["background"]] = nodes.ravel() @ parameters.quadtree.to_nodes
        for slope, basis in zip(self.by_shift, drawing.warps, strict=False):
            gradient[parameters.parts["warp"]] += (slope * image).sum(drawing.across) @ basis
        return gradient

    def column_pulls(self, image: np.ndarray) -> np.ndarray:
        """(N, 4) the same gradient by each column's own y, x, signed height and log width."""
        tiled, inside = self.drawing.blank()
        inside[:], pulls = image, np.empty((self.drawing.parameters.count, 4, LANES), tiled.dtype)
        pulled(self.by_columns, tiled, pulls)
        return pulls @ np.ones(LANES, pulls.dtype)

    def slopes(self) -> np.ndarray:
        """(nodes, 2) the image's gradient."""
        parameters, slopes = self.drawing.parameters, self.by_shift.astype(float)
        nodes, spacing = parameters.background(self.vector), parameters.density.spacing
        for axis in np.flatnonzero(np.array(nodes.shape) > 1):
            slopes[axis] += self.drawing.background(np.gradient(nodes, spacing, axis=axis))
        return slopes.reshape(2, -1).T

    def matrix(self) -> sparse.csr_array:
        """J."""
        drawing, parameters = self.drawing, self.drawing.parameters
        background = sparse.kron(*drawing.splines, format="csr") @ parameters.quadtree.to_nodes
        blocks = [*self._column_blocks(), background]
        if drawing.warps:
            lines = np.indices(self.image.shape)[1 - drawing.across].ravel()
            pairs = zip(self.by_shift, drawing.warps, strict=True)
            blocks.append(sum(sparse.diags_array(s.ravel()) @ basis[lines] for s, basis in pairs))
        rest = parameters.size - parameters.shape.start
        blocks.append(even_rows(self.by_shape.T, range(len(self.by_shape)), rest))
        return sparse.hstack([compact(block, drawing.precision) for block in blocks], "csr")

    def curvature(self, pulls: np.ndarray) -> sparse.csr_array:
        """Σ pulls × the image's second derivatives by the columns' y, x, height and width.

        Columns do not depend on each other, so one finite difference serves the same entry of all.
        """
        parameters = self.drawing.parameters
        entries, here, blocks = parameters.entries, self.column_pulls(pulls), []
        for own in entries.T:
            nudge = np.zeros(parameters.size)
            nudge[own] = _NUDGE * parameters.units()[own]
            ahead = self.drawing.linearised(self.vector + nudge).column_pulls(pulls)
            blocks.append((ahead - here) * parameters.signs / nudge[own, None])
        values = np.stack(blocks, 1)
        rows, columns = np.broadcast_arrays(entries[:, :, None], entries[:, None])
        halves = (values + values.mT).ravel() / 2
        return sparse.csr_array((halves, (rows.ravel(), columns.ravel())), (parameters.size,) * 2)

    def _column_blocks(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The parts of J for the atoms and for the widths."""
        (starts, tiles, values), parameters = self.by_columns, self.drawing.parameters
        seen = np.flatnonzero(values[:, 2])
        at, lanes = np.divmod(seen, LANES)
        nodes, count = LANES * tiles[at] + lanes, self.image.size
        arrays = (4 * LANES * at + lanes, nodes, np.searchsorted(at, starts))
        hits = sparse.csc_array(arrays, (count + LANES, parameters.count)).tocsr()[:count]
        entries = values.take(hits.data[:, None] + LANES * np.arange(4))
        entries[:, 2] *= parameters.density.sign
        columns = 3 * hits.indices[:, None] + np.arange(3, dtype=np.int32)
        atoms = entries[:, :3].ravel(), columns.ravel(), 3 * hits.indptr
        widths = entries[:, 3], parameters.groups[hits.indices], hits.indptr
        shared = sparse.csr_array(widths, (count, parameters.groups.max() + 1))
        shared.sum_duplicates()
        return sparse.csr_array(atoms, (count, 3 * parameters.count)), shared
