"""Columns and their background as one vector (the paper's p), with bounds and penalties."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from steadystem.density import shape
from steadystem.density.background import has_detail
from steadystem.density.columns import Columns
from steadystem.density.density import GAUSSIAN_REACH, Density
from steadystem.density.quadtree import Quadtree
from steadystem.density.warp import Warp
from steadystem.numerics.sparse import even_rows
from steadystem.scanfit.model import Penalty, Unknowns

# Standard deviations before anything is known: of the ellipticity, and of the warp, in widths.
_OVAL, _WARP = 0.3, 0.03
# Where most columns lie on texture, that can hide any halo, which would then grow to mend the core.
_MOSTLY, _TAILS_ON_TEXTURE = 0.7, 0.005
_MOST_OVAL = 3.0  # of the ellipticity, for an axis ratio of 6
_WIDTH_RANGE = (0.5, 3.0)  # times the typical width; a narrower column falls between the nodes
_ANY_INTENSITY = 10.0  # heights: a prior so wide that it only keeps the algebra sound
_OUTER_PLACE, _OUTER_HEIGHT = 1.8, 0.3  # widths and heights by which an outer column may change
_PIN = 0.05  # widths by which the pinned column may give
STRETCH = "stretch"  # the `Parameters.optional` group that holds the sample's stretch and shear
_STRETCH_SPREAD, _STRETCH_COLUMNS = 3e-5, 48  # how firmly, and by how many columns
_SHORTEST_LEVER = 3.0  # widths by which they must be spread along the axis
RELEASED = 1.0  # a spread at which that group is free
# A column under this share of a neighbour's height is on a leash to that one. Without it, the
# oxygen in real bright-field images wanders off to whatever its neighbours' shape leaves over.
_FAINT = 0.4
_LONGEST_MOVE = 0.5  # widths in one step, of a column too faint to be placed


@dataclass(frozen=True, eq=False)
class Freedom:
    """What may change about a density.

    Attributes
    ----------
    groups : (N,) columns with the same number share a width
    anchors : (N, 2) inverse variances that hold each column's position and height at their start
    width_spread : standard deviation of a log width about its start
    shape_spread : the same for the ellipticity and the weights of the shape
    gaussian : whether the columns are round Gaussians, as in the paper
    leash : widths by which a faint column may move against a tall neighbour
    warp : the misfit along the slow axis, if all frames were scanned along the same one
    slope : with a warp, by how much the start is stretched and sheared along that axis
    """

    groups: np.ndarray
    anchors: np.ndarray
    width_spread: float = 0.25
    shape_spread: float = np.inf
    gaussian: bool = False
    leash: float = 0.5
    warp: Warp | None = None
    slope: np.ndarray | None = None


def held(density: Density, outer: np.ndarray) -> np.ndarray:
    """The anchors that hold the ``outer`` columns, of which only a flank is seen."""
    height = max(np.percentile(density.heights, 90), 1e-3)
    return np.outer(outer, [(_OUTER_PLACE * density.width) ** -2, (_OUTER_HEIGHT * height) ** -2])


def pinned(density: Density, anchors: np.ndarray) -> np.ndarray:
    """The anchors, with one clear column in the middle held in place.

    Moving all columns and all frames alike changes nothing, so something must be.
    """
    heights = density.heights * (anchors[:, 0] == 0)
    clear = np.flatnonzero(heights >= np.percentile(heights, 75))
    away = np.abs(density.positions[clear] - np.median(density.positions[clear], axis=0))
    anchors = anchors.copy()
    anchors[clear[away.sum(1).argmin()], 0] = (_PIN * density.width) ** -2
    return anchors


class Parameters(Unknowns):
    """Maps between a `Density` and the vector.

    Attributes
    ----------
    parts : the slice of the vector for each kind of unknown. "atoms" is (y, x, height) of each
        column, with the position that it is drawn at: see `positions`. "widths" are logarithms.
    entries : (N, 4) where each column's y, x, height and width are. They are drawn with ``signs``.
    marks : (N, 3) the first three of those
    """

    def __init__(
        self, density: Density, freedom: Freedom, spreads: dict[str, float] | None = None
    ) -> None:
        self.density, self.freedom, self.count = density, freedom, len(density.heights)
        self.width, self.quadtree = density.width, Quadtree(density)
        self.height = max(float(np.percentile(density.heights, 90)), 1e-3)
        warp, self.groups = freedom.warp, np.unique(freedom.groups, return_inverse=True)[1]

        optional = self._shape()
        defaults = {name: spread for name, (_, spread) in optional.items()}
        if warp:
            defaults |= dict.fromkeys(warp.terms, _WARP) | {STRETCH: _STRETCH_SPREAD}
        self.spreads = {name: (spreads or {}).get(name, value) for name, value in defaults.items()}
        values = {
            "atoms": np.column_stack([density.positions, density.heights]).ravel(),
            "widths": np.bincount(self.groups, np.log(density.widths)) / np.bincount(self.groups),
            "background": self.quadtree.start,
            "warp": warp.restored(density.warp) if warp else np.zeros(0),
            **{name: start for name, (start, _) in optional.items()},
        }
        ends = np.cumsum([0, *map(len, values.values())]).tolist()
        self.parts = dict(zip(values, map(slice, ends, ends[1:], strict=False), strict=True))
        self.start = start = np.concatenate(list(values.values()))
        self.optional = {name: self.pick(name) for name in optional}
        for name in [name for name in optional if name in shape.GROUPS]:
            self.optional[name] = sparse.csr_array(shape.effects(name)) @ self.pick(name)
        if warp:
            self.optional |= {name: t @ self.pick("warp") for name, t in warp.terms.items()}

        self.marks = np.arange(3 * self.count).reshape(-1, 3)
        self.entries = np.column_stack([self.marks, self.parts["widths"].start + self.groups])
        self.signs = np.array([1, 1, density.sign, 1])
        self.warp_means = sparse.csr_array((2 * self.count, self.size))
        if warp:
            self.warp_means = warp.means(density.positions, density.widths) @ self.pick("warp")
        start[self.marks[:, :2].ravel()] += self.warp_means @ start
        self.bounds = self._bounds()
        self.start = self.clipped(start)
        self._fixed, self._means = self._fixed_penalty(), {}
        if warp and freedom.slope is not None:
            self.optional[STRETCH] = self._stretch(warp.axis)
            self._means[STRETCH] = self.optional[STRETCH] @ self.start - freedom.slope

    def _stretch(self, axis: int) -> sparse.csr_array:
        """The slopes of y and x along an axis, from clear columns. Zero if they lie in one row."""
        heights = self.density.heights * (self.freedom.anchors[:, 1] == 0)
        clear = np.flatnonzero(heights >= np.percentile(heights, 60))
        clear = clear[np.argsort(self.density.positions[clear, axis])]
        clear = np.unique(clear[np.linspace(0, len(clear) - 1, _STRETCH_COLUMNS).astype(int)])
        lever = self.density.positions[clear, axis] - self.density.positions[clear, axis].mean()
        lever *= (lever.std() > _SHORTEST_LEVER * self.width) / (lever @ lever + 1e-9)
        places = (
            self.pick(self.marks[clear, :2])
            - self.warp_means[(2 * clear[:, None] + [0, 1]).ravel()]
        )
        return sparse.csr_array(np.kron(lever, np.eye(2))) @ places

    def _shape(self) -> dict[str, tuple[np.ndarray, float]]:
        if self.freedom.gaussian:
            return {}
        groups = {"ellipticity": (np.array(self.density.ellipticity, float), _OVAL)}
        weights = np.zeros(shape.TERMS)
        weights[: len(self.density.weights)] = self.density.weights
        for name, (count, spread) in shape.GROUPS.items():
            groups[name], weights = (weights[:count], spread), weights[count:]
        if has_detail(self.density, self.density.positions).mean() > _MOSTLY:
            groups["tails"] = groups["tails"][0], _TAILS_ON_TEXTURE
        return groups

    @property
    def shape(self) -> slice:
        """Where the ellipticity and then the weights of the columns' shape are."""
        begin = self.parts["warp"].stop
        return slice(begin, begin + (0 if self.freedom.gaussian else 2 + shape.TERMS))

    def pick(self, which: str | slice | np.ndarray) -> sparse.csr_array:
        """The sparse matrix that takes a part of the vector, or these entries."""
        entries = np.arange(self.size, dtype=np.int32)
        entries = entries[self.parts[which] if isinstance(which, str) else which].ravel()
        return even_rows(np.ones((len(entries), 1)), entries[:, None], self.size)

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[self.marks[:, 2]] = 0
        widths = self.parts["widths"]
        lower[widths], upper[widths] = np.log(self.width * np.array(_WIDTH_RANGE))
        lower[self.shape][:2], upper[self.shape][:2] = -_MOST_OVAL, _MOST_OVAL
        return lower, upper

    def _fixed_penalty(self) -> tuple[sparse.csr_array, np.ndarray]:
        anchors, weak = np.sqrt(self.freedom.anchors), 1 / (_ANY_INTENSITY * self.height)
        places = self.pick(self.marks[:, :2]) - self.warp_means
        held = np.flatnonzero(anchors[:, 0].repeat(2))
        about_start = [
            sparse.diags_array(anchors[:, 0].repeat(2)[held]) @ places[held],
            sparse.diags_array(anchors[:, 1] + weak) @ self.pick(self.marks[:, 2]),
            self.pick("widths") / self.freedom.width_spread,
            self.pick(self.shape) / self.freedom.shape_spread,
            self.pick("background") * weak,
            self._leashes(places),
        ]
        curvature = self.quadtree.penalty_roots(self.height) @ self.pick("background")
        roots = sparse.vstack([*about_start, curvature], format="csr")
        targets = roots @ self.start
        targets[len(targets) - curvature.shape[0] :] = 0
        return roots, targets

    def _leashes(self, places: sparse.csr_array) -> sparse.csr_array:
        """The offsets of faint columns from a tall neighbour. No slow warp changes them."""
        positions, heights = self.density.positions, self.density.heights
        near = KDTree(positions).query(positions, range(1, min(self.count, 5) + 1))[1]
        tall = np.take_along_axis(near, heights[near].argmax(1)[:, None], 1)[:, 0]
        faint = np.flatnonzero((heights < _FAINT * heights[tall]) & (not self.freedom.gaussian))
        own, other = (np.add.outer(2 * rows, (0, 1)).ravel() for rows in (faint, tall[faint]))
        return (places[own] - places[other]) / (self.freedom.leash * self.width)

    def penalty(self, spreads: dict[str, float]) -> Penalty:
        """The penalty, with these standard deviations for the `optional` groups."""
        roots, targets = [self._fixed[0]], [self._fixed[1]]
        for name, terms in self.optional.items():
            roots.append(terms / spreads[name])
            targets.append(self._means.get(name, np.zeros(terms.shape[0])) / spreads[name])
        return Penalty(sparse.vstack(roots, format="csr"), np.concatenate(targets))

    def positions(self, vector: np.ndarray) -> np.ndarray:
        """(N, 2, ...) where the columns are, for a vector (size, ...) or a change of it."""
        drawn = vector[self.marks[:, :2]]
        return drawn - (self.warp_means @ vector).reshape(drawn.shape)

    def background(self, vector: np.ndarray) -> np.ndarray:
        """(ny, nx) all of the background's nodes."""
        nodes = self.quadtree.to_nodes @ vector[self.parts["background"]]
        return nodes.reshape(self.density.background.shape)

    def columns(self, vector: np.ndarray) -> Columns:
        """The columns for the kernels, at the positions that they are drawn at."""
        widths = np.exp(vector[self.parts["widths"]])[self.groups]
        table = np.column_stack([vector[self.marks] * [1, 1, self.density.sign], widths])
        if self.freedom.gaussian:
            return Columns(table, shape.rounding((0, 0)), np.zeros(shape.TERMS), GAUSSIAN_REACH)
        form = vector[self.shape]
        return Columns(table, shape.rounding(form[:2]), form[2:].copy(), shape.REACH)

    def damping(self, diagonal: np.ndarray) -> np.ndarray:
        """Curvature to add so that a column too faint to be placed takes only short steps."""
        needed = np.zeros(self.size)
        needed[self.marks[:, :2]] = (_LONGEST_MOVE * self.width) ** -2
        return np.maximum(needed - diagonal, 0)

    def units(self) -> np.ndarray:
        """For each entry, the change that alters the image as much as a column's move by 1 px."""
        units = np.ones(self.size)
        units[self.parts["widths"]] = units[self.shape] = 1 / self.width
        units[self.marks[:, 2]] = units[self.parts["background"]] = self.height / self.width
        return units

    def to_density(self, vector: np.ndarray) -> Density:
        a, b, *weights = vector[self.shape].tolist() or (0.0, 0.0)
        warp, old = self.freedom.warp, self.density
        return replace(
            old,
            positions=self.positions(vector),
            heights=vector[self.marks[:, 2]],
            widths=np.exp(vector[self.parts["widths"]])[self.groups],
            background=self.background(vector),
            ellipticity=(a, b),
            weights=tuple(weights),
            warp=warp.stored(vector[self.parts["warp"]]) if warp else old.warp,
        )
