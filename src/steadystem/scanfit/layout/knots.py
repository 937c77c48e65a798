"""The unknowns of one frame's motion: knots along the scan path, and the nodes behind them.

Each line is cut into segments of ``spacing`` pixels, with a knot at both ends of each; the
displacement is linear in between. The nodes, each a (dy, dx) pair, are in scan order: for each
line its drift state and then its knots, and last of all the frame's steady rate.
"""

import numpy as np

from steadystem.model.scan import ScanPath


class Knots:
    """Knots every ``spacing`` pixels of a path through a window of this ``shape``.

    With ``mid_dwell`` the knots mark the ends of dwell times, and a pixel sees the sample where it
    was half a dwell time earlier than its displacement says.

    Attributes
    ----------
    pixels : (N,) flat index of the path's pixels
    segment, place : (N,) each pixel's segment, and its position in that
    segment_node, segment_line, segment_time : (S,) first node, line, and duration in dwell times
    drift_nodes, knot_nodes : which nodes are drift states, and which knots
    knot_pixels : flat index of the pixel nearest to each knot
    line, along : each knot's line, and its distance from that line's start
    index : (h, w) fractional knot number of each pixel
    """

    def __init__(
        self, path: ScanPath, shape: tuple[int, int], spacing: int, mid_dwell: bool = False
    ) -> None:
        intervals = path.intervals()
        starts = np.flatnonzero(np.isinf(intervals))
        lengths = np.diff(starts, append=len(intervals))
        self.shape, self.mid_dwell = shape, mid_dwell
        self.spacing = spacing = min(spacing, int(lengths.max()))
        self.pixels = path.positions[:, 0] * shape[1] + path.positions[:, 1]

        counts = -(-lengths // spacing)
        firsts = np.cumsum(counts) - counts
        lines = np.arange(len(starts))
        within, self.place = np.divmod(
            np.arange(len(intervals)) - np.repeat(starts, lengths), spacing
        )
        self.segment = np.repeat(firsts, lengths) + within
        self.segment_line = np.repeat(lines, counts)
        segments = np.arange(counts.sum())
        self.segment_node = segments + 2 * self.segment_line + 1
        to_next = np.append(intervals[1:], 1.0)
        to_next[np.isinf(to_next)] = 1.0
        self.segment_time = spacing + np.bincount(self.segment, to_next - 1)

        self.count = len(segments) + 2 * len(lines) + 1
        self.drift_nodes = firsts + 2 * lines
        self.knot_nodes = np.delete(np.arange(self.count - 1), self.drift_nodes)
        self.knot_pixels = np.repeat(self.pixels[starts + lengths - 1], counts + 1)
        first_knot = segments + self.segment_line
        self.knot_pixels[first_knot] = self.pixels[self.place == 0]
        self.line = np.repeat(lines, counts + 1)
        knots = np.arange(len(self.knot_nodes)) - np.repeat(firsts + lines, counts + 1)
        self.along = spacing * knots
        self.index = np.zeros(shape)
        self.index.flat[self.pixels] = first_knot[self.segment] + (self.place + mid_dwell) / spacing
        self.pixels, self.segment, self.place = (
            array.astype(np.int32) for array in (self.pixels, self.segment, self.place)
        )
