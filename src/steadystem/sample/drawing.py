"""The sample's image on a grid, and its Jacobian. A fit knows the sample only through these."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from steadystem.sample.columns import Slopes, on_grid
from steadystem.sample.grid import Grid, spline_basis
from steadystem.sample.parameters import Parameters

CORE_REACH = 4.0  # widths; enough for an approximate Hessian, and much sparser than the whole tails


@dataclass(frozen=True, eq=False)
class Linearised:
    """An image, and its Jacobian J as a sum of products ``block @ pick``."""

    image: np.ndarray
    blocks: list[tuple[Any, sparse.csr_array]]
    column_slopes: np.ndarray  # (nodes, 2) the gradient of the columns' image

    @property
    def by_columns(self) -> sparse.csc_array:
        """(nodes, 4 N) the derivatives by each column's own y, x, signed height and log width."""
        return self.blocks[0][0]

    def times(self, change: np.ndarray) -> np.ndarray:
        """J change: how the image changes."""
        parts = (block @ (pick @ change) for block, pick in self.blocks)
        return np.reshape(sum(parts), self.image.shape)

    def transposed(self, image: np.ndarray) -> np.ndarray:
        """Jᵀ image: a gradient by the vector, from one by the image."""
        return np.sum([(image.ravel() @ block) @ pick for block, pick in self.blocks], axis=0)

    def matrix(self) -> sparse.csr_array:
        """J."""
        blocks, picks = zip(*self.blocks, strict=True)
        joined = sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
        return joined @ sparse.vstack(picks, format="csr")


class Drawing:
    """Draws vectors of ``parameters`` on a ``grid``."""

    def __init__(self, parameters: Parameters, grid: Grid) -> None:
        self.parameters, self.grid, self._points = parameters, grid, grid.points()
        nodes = parameters.density.grid
        self._splines = [spline_basis(nodes.places(grid, i), nodes.shape[i]) for i in range(2)]
        self._background = sparse.kron(*self._splines, format="csr") @ parameters.quadtree.to_nodes
        widths = parameters.parts["widths"].start + parameters.groups
        signs = np.tile([1.0, 1, parameters.density.sign, 1], parameters.count)
        own = parameters.pick(np.column_stack([parameters.rows, widths]))
        self._picks = {name: parameters.pick(name) for name in ("background", "warp")}
        self._picks |= {"columns": sparse.diags_array(signs) @ own}
        self._picks |= {"shape": parameters.pick(parameters.shape)}
        self._warps = []
        if warp := parameters.freedom.warp:
            along = self._points[..., warp.axis].ravel()
            self._warps = [warp.basis(along, direction) for direction in range(2)]

    def image(self, vector: np.ndarray) -> np.ndarray:
        return self._draw(vector, np.inf, False)[0]

    def linearised(self, vector: np.ndarray, reach: float = np.inf) -> Linearised:
        """The image and its Jacobian, with the columns cut off at ``reach`` widths at most."""
        image, slopes = self._draw(vector, reach, True)
        picks, size = self._picks, (image.size, len(slopes.starts) - 1)
        blocks: list[tuple[Any, sparse.csr_array]] = [
            (
                sparse.csc_array((slopes.values, slopes.nodes, slopes.starts), size),
                picks["columns"],
            ),
            (self._background, picks["background"]),
        ]
        if not self.parameters.freedom.gaussian:
            blocks.append((np.ascontiguousarray(slopes.shared[:, 2:]), picks["shape"]))
        for direction, basis in enumerate(self._warps):
            entries = basis.data * slopes.shared[:, direction].repeat(np.diff(basis.indptr))
            scaled = sparse.csr_array((entries, basis.indices, basis.indptr), basis.shape)
            blocks.append((scaled, picks["warp"]))
        return Linearised(image, blocks, slopes.shared[:, :2].copy())

    def slopes(self, sample: Linearised, vector: np.ndarray) -> np.ndarray:
        """(nodes, 2) the gradient of a linearised image."""
        nodes = self.parameters.density.grid
        values = self.parameters.background(vector)
        slopes = [
            self._splines[0] @ np.gradient(values, nodes.spacing, axis=i) @ self._splines[1].T
            if nodes.shape[i] > 1
            else np.zeros(self.grid.shape)
            for i in range(2)
        ]
        return sample.column_slopes + np.reshape(slopes, (2, -1)).T

    def _draw(self, vector: np.ndarray, reach: float, slopes: bool) -> tuple[np.ndarray, Slopes]:
        parameters, grid, points = self.parameters, self.grid, self._points.copy()
        for direction, basis in enumerate(self._warps):
            points[..., direction] += (basis @ vector[parameters.parts["warp"]]).reshape(grid.shape)
        columns = parameters.columns(vector)
        columns = columns._replace(reach=min(reach, columns.reach))
        centres = (parameters.positions(vector) - grid.origin) / grid.spacing
        extents = np.outer(columns.table[:, 3], columns.extent()) / grid.spacing
        boxes = np.ceil(np.stack([centres - extents, centres + extents], 1))
        boxes = np.clip(boxes, 0, grid.shape).astype(np.int64)
        image, found = on_grid(columns, points, boxes, slopes)
        image += (self._background @ vector[parameters.parts["background"]]).reshape(grid.shape)
        return image, found
