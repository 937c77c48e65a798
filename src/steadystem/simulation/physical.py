"""A physical specimen, scanned by a probe with tails. None of this uses the fit's sample model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from steadystem.errors import InputError
from steadystem.model.scan import ScanPath, pixel_grid, to_sample
from steadystem.model.series import Series
from steadystem.simulation import scanning
from steadystem.simulation.probe import Grid, Probe
from steadystem.simulation.specimens import KINDS, Specimen

_SETTLING = 20.0  # pixels after which 1/e of the flyback's error is left
_BRIGHT_FIELD = 1.25  # the incident beam over the most that the specimen scatters out of it
# What the grid can draw, in a few gigabytes at most.
_LIMITS = {
    "frames": (1, 10_000),
    "shape": (2, 2048),
    "seed": (0, np.inf),
    "spacing": (2, 1000),
    "width": (0.6, 20),
    "dose": (0, 1e9),
    "tilt": (-360, 360),
    "contrast": (0, 10),
    "second_kind": (0, 100),
    "polar": (-100, 100),
    "off_site": (0, 100),
    "oval": (1, 3),
    "coma": (-10, 10),
    "threefold": (-10, 10),
    "angles": (-3600, 3600),
    "drift": (-1000, 1000),
    "flyback": (-100, 100),
    "fade": (0, 1),
    "rise": (0, 100),
    "correlation": (0, 0.99),
}


def simulate_specimen(
    specimen: str = "film",
    *,
    preset: str = "gentle",
    frames: int = 8,
    shape: int | tuple[int, int] = 256,
    seed: int = 0,
    spacing: float = 21.67,
    tilt: float = 0.0,
    contrast: float = 1.0,
    second_kind: float = 0.2,
    polar: tuple[float, float] = (0.0, 0.0),
    off_site: float = 0.1,
    width: float = 2.3,
    oval: float = 1.0,
    coma: float = 0.0,
    threefold: float = 0.0,
    dose: float = 50.0,
    dark: bool = False,
    fade: float = 0.0,
    rise: float = 0.0,
    correlation: float = 0.0,
    angles: Sequence[float] | None = None,
    drift: tuple[float, float] = (0.0, 0.0),
    flyback: float = 0.0,
) -> scanning.SimulatedSeries:
    """Scan a perovskite, or single atoms, with a probe that has long tails.

    Parameters
    ----------
    specimen : "crystal", "film" (heavy, on a light substrate), "superlattice", "cap" (amorphous,
        on a crystal), "surface", "wedge" or "support" (single heavy atoms on amorphous matter)
    preset, frames, shape, seed, angles, drift, correlation : as in `simulate`
    spacing : the side of the square cell, in pixels
    tilt : degrees by which the lattice and its interfaces are turned anticlockwise
    contrast : how much the specimen's parts differ: 0 is least, and 2 twice the usual
    second_kind : height of the B column in the cell's centre, relative to the A columns
    polar : offset (dy, dx) of every B column from that centre, in pixels
    off_site : standard deviation of the columns about their sites, in pixels on each axis
    width : σ of the Gaussian that has the probe's half maximum, in pixels
    oval : the probe's long axis over its short one. The seed picks the direction.
    coma, threefold : aberrations that make it lopsided, in radians at the aperture's edge
    dose : electrons per pixel at the peak of the heaviest column, above its surroundings
    dark : bright field, in which what scatters is missing from the beam
    fade : the share of the beam current that is lost by the end of the series
    rise : the share by which the background, the image's median, has risen by then
    flyback : pixels by which each line starts off; 1/e of it is left after 20 pixels

    Returns
    -------
    An object with the ``series`` in electrons, the true ``atoms`` inside the first frame, and the
    true ``displacement``, (K, H, W, 2). Heights are those before any fading.

    Examples
    --------
    >>> film = simulate_specimen("film", frames=2, shape=96, tilt=25)
    >>> film.series.shape
    (2, 96, 96)
    >>> sorted(set(film.atoms.heights.round().tolist()))
    [8.0, 10.0, 20.0, 50.0]
    """
    _check(locals())
    size = (shape, shape) if isinstance(shape, int) else (shape[0], shape[1])
    sample_rng, motion_rng, noise_rng = np.random.default_rng(seed).spawn(3)

    turns = scanning.frame_angles(angles, frames)
    motion, path = scanning.preset_named(preset), ScanPath.raster(size)
    fields = scanning.wandering_fields(motion, path, size, turns, drift, False, motion_rng)
    _bend(fields, turns, flyback)
    moved = zip(pixel_grid(size) + fields, turns, strict=True)
    points = np.array([to_sample(pixels, turn, size) for pixels, turn in moved])

    origin = np.array(size) / 2 + spacing * sample_rng.uniform(-0.5, 0.5, 2)
    sample = Specimen(specimen, size, origin, spacing, tilt, contrast, second_kind, polar, off_site)
    probe = Probe(width, oval, coma, threefold, direction=sample_rng.uniform(0, 360))
    grid = Grid.around(points, probe)
    nodes = grid.nodes()
    columns = sample.columns(np.linalg.norm(nodes - origin, axis=-1).max(), sample_rng)
    level = sample.level(nodes, grid.node_area, sample_rng)
    seen = dose * grid.read(grid.image(probe, level, columns.positions, columns.heights), points)
    if dark:
        seen = _BRIGHT_FIELD * seen.max() - seen

    elapsed = np.linspace(0, 1, seen.size).reshape(seen.shape)
    mean = np.maximum((seen + rise * np.median(seen) * elapsed) * (1 - fade * elapsed), 0)
    stack = mean + scanning.correlated(noise_rng.poisson(mean) - mean, correlation)
    series = Series(
        stack.astype(np.float32),
        angles=None if angles is None else tuple(turns.tolist()),
        name=f"simulated {specimen}",
    )
    truth = replace(columns, heights=dose * columns.heights, widths=np.full(len(columns), width))
    return scanning.SimulatedSeries(series, scanning.in_frame(truth, size), fields)


def _bend(fields: np.ndarray, angles: np.ndarray, flyback: float) -> None:
    """Add the flyback's error to the fields, keeping the first one's mean at zero."""
    bend = flyback * np.exp(-np.arange(fields.shape[2]) / _SETTLING)
    fields[..., 1] += bend
    for field, angle in zip(fields, angles, strict=True):
        field -= to_sample((0, bend.mean()), -angle, (1, 1))


def _check(given: dict[str, Any]) -> None:
    if given["specimen"] not in KINDS:
        kinds = ", ".join(KINDS)
        raise InputError(f"The specimen must be one of {kinds}, not {given['specimen']!r}.")
    for name in ("polar", "drift"):
        if np.shape(given[name]) != (2,):
            raise InputError(f"A specimen's {name} needs two numbers, dy and dx.")
    for name, (low, high) in _LIMITS.items():
        if given[name] is not None and not all(low <= v <= high for v in np.ravel(given[name])):
            raise InputError(f"A specimen's {name} must be between {low:g} and {high:g}.")
