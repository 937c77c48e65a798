"""Labels that spread from neighbour to neighbour.

Only single bonds are compared with the cell, so the labels follow strain, bending and interfaces,
pass round vacancies and dislocations, and stop at another grain or at amorphous matter.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from steadystem.measurement.cells import NONE, Cell, Columns, Grain
from steadystem.measurement.lattice import pairing_radius, reduced

_LONGEST_BOND = 1.6  # in cell vectors: longer ones span holes, and gather too much strain
# A grain surrounds a column if its columns leave no wider gap around it. Beside a boundary they
# leave half a turn or more.
_WIDEST_GAP = np.radians(150)
_MOST = 0.85  # of the columns around a seed must fit the cell of an earlier grain
_MOST_POINTS = 600  # among which sites are sought
# What a bond's misfit, over the spacing, and a height's logarithm scatter by in a good image.
_USUAL_MISFIT, _USUAL_BRIGHTNESS = 0.04, 0.1
_FEWEST_WRONG = 8  # columns that make a domain
_BETTER = 0.3  # another labelling must leave less than this share of the squared misfit


def from_vectors(
    columns: Columns, free: np.ndarray, patch: np.ndarray, vectors: np.ndarray, hinted: bool = False
) -> Grain:
    """The grain with about these vectors. If ``hinted``, the patch's first column is on site 0."""
    points = columns.positions[patch]
    tree, radius = KDTree(points), pairing_radius(points)
    vectors, links = np.array(vectors if hinted else reduced(vectors) @ vectors, float), []
    for vector in vectors:
        for _ in range(3):
            misses, partners = tree.query(points + vector)
            rows = np.flatnonzero(misses < 1.5 * radius)
            if len(rows):
                vector[:] = np.mean(points[partners[rows]] - points[rows], axis=0)
        links.append([rows, partners[rows]])
    parts = _parts(len(points), *np.hstack(links))
    anchors = patch[parts == (parts[0] if hinted else np.bincount(parts).argmax())]
    origins = columns.positions[anchors]
    lengths, nearest = KDTree(origins).query(points)
    cell = Cell(vectors, np.zeros((1, 2)))
    around = (points - origins[nearest])[lengths < 0.5 * np.hypot(*vectors.T).sum()]
    cell = _with_sites_at(cell, cell.fractions(around), radius, max(2, len(anchors) / 2))
    misfit = tree.query(origins[:, None] + np.vstack([vectors, -vectors]))[0].sum(axis=1)
    return grown(columns, free, cell, anchors[misfit.argmin()], 0)


def like(model: Grain, free: np.ndarray, seed: int) -> Grain | None:
    """The grain at ``seed`` with the cell of ``model``, turned or mirrored; None if unlike."""
    columns, cell = model.columns, model.cell
    patch = columns.nearest(seed, 20 + 2 * len(cell.sites), free)
    steps = (columns.positions[patch] - columns.positions[seed]) @ [1j, 1]
    vectors, levels = cell.vectors @ [1j, 1], _levels(model, model.rows)
    # Each step that is as long as the shorter cell vector may be that vector, or its opposite.
    shortest = vectors[np.abs(vectors).argmin()]
    ends = np.angle(steps[np.abs(np.abs(steps) - abs(shortest)) < cell.tolerance])
    ends = abs(shortest) * np.exp(1j * np.unique(np.round(ends % np.pi, 1)))
    options = []
    for mirrored, image in enumerate([vectors / shortest, np.conj(vectors / shortest)]):
        for turned in np.outer([ends, -ends], image):
            turns, site, misses = _placed(cell, turned, steps)
            unlike = np.std(columns.brightness[patch] - levels[site], axis=1, keepdims=True)
            costs = _cost(np.minimum(misses / cell.spacing, 0.3), unlike).mean(axis=1)
            for start in np.flatnonzero(np.mean(misses < cell.tolerance, axis=1) > _MOST):
                turn = round(abs(np.angle(turns[start] * turned[0] / vectors[0])), 1)
                options.append((mirrored, turn, costs[start], start, turns[start] * turned))
    if not options:
        return None
    # Of the turns that the crystal's symmetry makes about equal, the least is taken.
    good = 1.4 * min(option[2] for option in options)
    *_, start, turned = min((o for o in options if o[2] < good), key=lambda option: option[:3])
    return grown(columns, free, replace(cell, vectors=_as_rows(turned)), seed, int(start))


def _placed(cell: Cell, vectors: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """How a cell with these complex vectors fits the (n,) steps from a column on each of M sites.

    It gives the (M,) further turn that fits best, and the (M, n) site and miss of each step.
    """
    cell = replace(cell, vectors=_as_rows(vectors))
    site, cells, misses = cell.nearest_sites(cell.sites[:, None] + cell.fractions(_as_rows(steps)))
    ideal, near = (
        (cells + cell.sites[site] - cell.sites[:, None]) @ vectors,
        misses < 2 * cell.tolerance,
    )
    turns = np.exp(1j * np.angle(np.sum(steps * ideal.conj() * near, axis=1)))
    apart = steps - turns[:, None] * ideal
    return turns, site, np.abs(apart - (np.sum(apart * near, 1) / near.sum(1))[:, None])


def _as_rows(vectors: np.ndarray) -> np.ndarray:
    return np.column_stack([vectors.imag, vectors.real])


def grown(columns: Columns, free: np.ndarray, cell: Cell, seed: int, site: int) -> Grain:
    """A column joins where two labelled neighbours, and half of them, put it on one site."""
    grain = Grain(columns, cell, np.full(len(columns), NONE), np.zeros((len(columns), 2), int))
    grain.site[seed] = site
    first = _join(grain, columns.bonds(np.array([seed]), free)[1], needed=1)
    return _spread(grain, free, first)


def completed(grain: Grain, free: np.ndarray) -> Grain:
    """The grain with the columns that it surrounds: far from their site, or on one that it lacked.

    So a sublattice is labelled even if few of its columns were found, or only in one domain.
    """
    grain = _spread(replace(grain, site=grain.site.copy()), free, grain.rows)
    for _ in range(3):
        grain, before = grain.averaged(), grain.members.sum()
        columns, cell = grain.columns, grain.cell
        left = np.flatnonzero(free & ~grain.members)
        bonded = columns.bonded[left]
        labelled = (bonded != NONE) & grain.members[bonded]
        steps = (columns.positions[bonded] - columns.positions[left, None]) @ [1j, 1]
        inner = _widest_gaps(np.angle(steps), labelled) < _WIDEST_GAP
        rows, voters = left[inner], bonded[inner, labelled[inner].argmax(axis=1)]
        if not len(rows):
            break
        places = cell.sites[grain.site[voters]]
        places += cell.fractions(columns.positions[rows] - columns.positions[voters])
        site, cells, misses = cell.nearest_sites(places)
        cells += grain.indices[voters]
        taken = np.column_stack([grain.site, grain.indices])[grain.members]
        vacant = KDTree(taken).query(np.column_stack([site, cells]))[0] > 0
        adopted = vacant & (misses < 1.7 * cell.tolerance)
        grain.site[rows[adopted]], grain.indices[rows[adopted]] = site[adopted], cells[adopted]
        # Columns that lie at random gather this many in one place by chance.
        chance = np.sum(~adopted) * np.pi * cell.tolerance**2 / cell.area
        fewest = max(3 + chance + 3 * np.sqrt(chance), 0.03 * grain.counts.max())
        grain = replace(grain, cell=_with_sites_at(cell, places[~adopted], cell.tolerance, fewest))
        grain = _spread(grain, free, grain.rows)
        if grain.members.sum() == before:
            break
    return grain


def _widest_gaps(angles: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(n,) the widest angle between those of (n, K) directions that are ``counted``."""
    first = np.take_along_axis(angles, counted.argmax(axis=1)[:, None], axis=1)
    turns = np.sort((angles - first) % (2 * np.pi) * counted, axis=1)
    return np.diff(turns, axis=1, append=2 * np.pi).max(axis=1)


def purest(grain: Grain, seed: int) -> int:
    """Of the seed and a few other columns, the one around which each site is most evenly bright.

    A seed that lies on a stacking fault would pass its mixed sites for the crystal's own.
    """

    def unevenness(row: int) -> float:
        near = _around(grain, row)
        return np.abs(
            grain.columns.brightness[near] - _levels(grain, near)[grain.site[near]]
        ).mean()

    return int(min([seed, *np.random.default_rng(0).permutation(grain.rows)[:8]], key=unevenness))


def _around(grain: Grain, seed: int) -> np.ndarray:
    """The rows of a few cells around a column."""
    away = np.hypot(*(grain.columns.positions[grain.rows] - grain.columns.positions[seed]).T)
    return grain.rows[np.argsort(away)[: 20 + 6 * len(grain.cell.sites)]]


def one_domain(grain: Grain, seed: int) -> Grain:
    """The grain up to its stacking faults, and its antiphase and inversion boundaries."""
    wrong = _out_of_step(grain, seed) | _rearranged(grain)
    if wrong.sum() < _FEWEST_WRONG:
        return grain
    starts, ends = grain.columns.bonds(
        np.flatnonzero(grain.members & ~wrong), grain.members & ~wrong
    )
    parts = _parts(len(wrong), starts, ends)
    return grain.without(np.flatnonzero(parts != np.bincount(parts[grain.rows]).argmax()))


def _rearranged(grain: Grain) -> np.ndarray:
    """(N,) the columns of a domain in which one site is empty and another filled instead."""
    counts, positions = grain.counts, grain.columns.positions
    partial = np.flatnonzero((counts < 0.95 * counts.max()) & (counts >= _FEWEST_WRONG))
    partial = partial[np.argsort(-counts[partial])]
    away = [KDTree(positions[grain.site == s]).query(positions)[0] for s in partial]
    wrong, reach = np.zeros(len(positions), bool), 0.7 * np.hypot(*grain.cell.vectors.T).sum()
    for one, other in combinations(range(len(partial)), 2):
        first, second = grain.site == partial[one], grain.site == partial[other]
        apart = min(np.median(away[one][second]), np.median(away[other][first])) > reach
        if apart and np.sum(first | second) > 0.7 * counts.max() and wrong[first].mean() < 0.5:
            wrong |= away[other] < away[one]
    return wrong & grain.members


def _out_of_step(grain: Grain, seed: int) -> np.ndarray:
    """(N,) the columns that lie near sites, but each on another site than its like.

    They fit the cell at ``seed`` if it is shifted. Behind an interface, columns fit neither way.
    """
    columns, rows, near = grain.columns, grain.rows, _around(grain, seed)
    local = grain.averaged(near)
    cell, levels = local.cell, _levels(grain, near)
    starts, ends = columns.bonds(rows, grain.members)
    count, costs = np.bincount(starts, minlength=len(columns)).clip(1), []
    around = coo_array((1 / count[starts], (starts, ends)), shape=(len(columns),) * 2).tocsr()
    misfits = local.misfits(starts, ends)
    for shift in cell.sites - cell.sites[0]:
        other, _, misses = cell.nearest_sites(cell.sites + shift)
        if misses.max() < 2 * cell.tolerance:
            moved = cell.wrapped(cell.sites[other] - cell.sites - shift)[grain.site]
            squares = np.sum((misfits - moved[ends] + moved[starts]) ** 2, axis=1)
            misfit = np.sqrt(np.bincount(starts, squares, len(columns)) / count) / cell.spacing
            costs.append(_cost(misfit, columns.brightness - levels[other][grain.site]))
    # A neighbourhood says whether there is such a domain, and each column where it ends.
    own = np.transpose(costs)
    shared = around @ (around @ own)
    domain = (shared.min(axis=1) < _BETTER * shared[:, 0]).astype(float)
    return (domain > 0) | ((around @ (around @ domain) > 0) & (own.min(axis=1) < 0.7 * own[:, 0]))


def _cost(misfit: np.ndarray, unlike: np.ndarray | float) -> np.ndarray:
    return 1 + (misfit / _USUAL_MISFIT) ** 2 + (unlike / _USUAL_BRIGHTNESS) ** 2


def _levels(grain: Grain, rows: np.ndarray) -> np.ndarray:
    """(M,) the usual brightness of each site among these columns."""
    brightness, site = grain.columns.brightness[rows], grain.site[rows]
    sites = range(len(grain.cell.sites))
    return np.array(
        [np.median(brightness[site == s]) if s in site else brightness.min() for s in sites]
    )


def _parts(count: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(count,) the same number for all that these links connect."""
    links = coo_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _spread(grain: Grain, free: np.ndarray, rows: np.ndarray) -> Grain:
    """Label the free columns onwards from these, in place."""
    while len(rows):
        rows = _join(
            grain, np.unique(grain.columns.bonds(rows, free & ~grain.members)[1]), needed=2
        )
    return grain


def _join(grain: Grain, rows: np.ndarray, needed: int) -> np.ndarray:
    """Label those of ``rows`` that their neighbours agree on, in place, and return them."""
    cell, positions = grain.cell, grain.columns.positions
    voters = grain.columns.bonded[rows]
    steps = positions[rows, None] - positions[voters]
    voting = (voters != NONE) & (grain.site[voters] != NONE)
    voting &= np.sum(steps**2, axis=-1) < _LONGEST_BOND**2 * np.sum(cell.vectors**2, axis=1).max()
    said, cells, misses = cell.nearest_sites(cell.sites[grain.site[voters]] + cell.fractions(steps))
    fits = voting & (misses < cell.tolerance)
    votes = fits * np.sum((said[:, None] == said[..., None]) & fits[:, None], axis=-1)
    joins = np.flatnonzero(votes.max(axis=1) >= np.maximum(needed, voting.sum(axis=1) / 2))
    best = joins, np.argmax(votes - misses / cell.tolerance * fits, axis=1)[joins]
    grain.site[rows[joins]] = said[best]
    grain.indices[rows[joins]] = grain.indices[voters[best]] + cells[best]
    return rows[joins]


def _with_sites_at(cell: Cell, places: np.ndarray, radius: float, fewest: float) -> Cell:
    """The cell with a further site wherever so many of the (P, 2) fractions gather."""
    if len(places) > _MOST_POINTS:
        fewest *= _MOST_POINTS / len(places)
        places = np.random.default_rng(0).permutation(places)[:_MOST_POINTS]
    apart = cell.wrapped(places - places[:, None])
    near, sites = np.sum(apart**2, axis=-1) < radius**2, list(cell.sites)
    left = cell.nearest_sites(places)[2] > radius
    while left.any() and (density := left * (near @ left.astype(np.float32))).max() >= fewest:
        densest = int(density.argmax())
        site = places[densest] + cell.fractions(apart[densest, near[densest] & left].mean(axis=0))
        left &= (np.hypot(*cell.wrapped(places - site).T) > radius) & ~near[densest]
        if np.hypot(*cell.wrapped(np.array(sites) - site).T).min() > 1.6 * radius:
            sites.append(site % 1)
    return Cell(cell.vectors, np.array(sites)) if len(sites) > len(cell.sites) else cell
