"""Candidates for the columns that a fit still lacks."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from steadystem.density.density import Density
from steadystem.detect.accept import ripples_at
from steadystem.detect.detail import SHARP, Detail, round_peaks
from steadystem.detect.order import Order
from steadystem.samples.columns.fitting import Picture

CLEARANCE = 2.2  # widths from a column, within which a peak is a part of that
_ON_SITE = 1.6  # the same on a site that the crystal mostly fills
_FAINTEST = 1.7  # errors, for a peak to be worth judging
_SURE_TO_SHOW = 8.0  # errors, from which a column leaves a peak wherever it is missing
_POOLED = 4.0  # errors of the mean over like places, for a site to be worth fitting

# Pairs of points on either side of a peak, in widths, at which the image must be lower.
_STEP = 0.8
_ACROSS = _STEP * np.outer(np.exp(1j * np.pi * np.arange(4) / 4), (1, -1))[..., None].view(float)


class Leftover:
    """What the columns of a density leave of a picture."""

    def __init__(self, density: Density, picture: Picture) -> None:
        self._density, self._picture = density, picture
        rest = density.sign * picture.without_columns(density)
        self.detail = Detail(rest, picture, density.width, SHARP)

    def peaks(self) -> Density:
        """Its round peaks, as columns."""
        places = self.detail.peaks(_FAINTEST)
        return self._distinct(self._as_columns(places, self.detail.at(places)[0]))

    def sites(self, proposed: Density) -> Density:
        """The sites that a crystal repeats, and that have no column yet.

        They are the ``proposed`` columns that have their like in other cells, and the peaks of the
        mean over like places, which may not show one by one.
        """
        picture, detail, known = self._picture, self.detail, self._density
        pooled, counts = Order(known, picture).pooled(detail.heights, picture.weights > 0)
        clear = (pooled * np.sqrt(counts) > _POOLED * detail.errors) & (pooled > detail.noise / 2)
        places = round_peaks(pooled, clear, picture)
        sites = self._as_columns(places, picture.grid.at(pooled, places))
        sites = sites.apart_from(known, CLEARANCE * known.width)
        more = self._distinct(self._as_columns(proposed.positions, proposed.heights))
        order = Order(known.joined(more), picture)
        ordered = order.expected_heights() + order.continued_heights() > 0
        more = more.only(ordered[len(known.heights) :])
        return more.joined(sites.apart_from(more, CLEARANCE * known.width))

    def empty_sites(self, known: Density) -> Density:
        """Columns for the empty sites inside a crystal, where its columns are faint.

        Each fit then has them all, and those that an earlier one dropped by chance come back.
        """
        noise = self._picture.grid.at(self.detail.noise, known.positions)
        faint = known.heights < _SURE_TO_SHOW * noise
        if not faint.any():
            return known.only(faint)
        places = Order(known, self._picture).empty_sites(faint)
        none = np.zeros(len(places))
        sites = replace(known, positions=places, heights=none, widths=none + known.width)
        sites = sites.apart_from(known, _ON_SITE * known.width)
        expected = Order(known.joined(sites), self._picture).expected_heights()[len(faint) :]
        # They start low: from full height, a site that is empty in every cell would stay filled.
        return replace(sites, heights=expected / 10).only(expected > 0)

    def _distinct(self, more: Density) -> Density:
        """Without the peaks that may be part of a column.

        Those are close to one, or only fill the saddle between two, as their side lobes do. But a
        peak is distinct if most of the sites like it already have a column.
        """
        known = self._density
        gaps = KDTree(known.positions).query(more.positions)[0] / known.width
        sides = more.positions[:, None, None] + known.width * _ACROSS
        saddle = np.ptp(known.columns_at(sides).mean(2), axis=1)
        rounded = self.detail.at(more.positions)[0] * (1 - np.exp(-(_STEP**2) / 2))
        order = Order(known.joined(replace(more, heights=0 * more.heights)), self._picture)
        filled = order.expected_heights()[len(known.heights) :] > 0
        return more.only(np.where(filled, gaps > _ON_SITE, (gaps > CLEARANCE) & (saddle < rounded)))

    def _as_columns(self, places: np.ndarray, heights: np.ndarray) -> Density:
        known = self._density
        width = known.widths[known.heights.argmin()] if len(known.widths) else known.width
        more = replace(known, positions=places, heights=heights, widths=np.full(len(places), width))
        # Its neighbours have taken up about half of a column that they lack.
        return more.only(heights > ripples_at(places, known) / 2)
