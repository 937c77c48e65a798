"""Simulated series that come with a companion: a second detector, or a slow scan with spectra."""

from dataclasses import dataclass, replace

import numpy as np

from steadystem.model.atoms import Atoms
from steadystem.model.scan import ScanPath, pixel_grid, rotation
from steadystem.model.series import Series
from steadystem.simulation import scanning
from steadystem.simulation.probe import Grid, Probe

A_SITE, B_SITE, OXYGEN = range(3)  # the true atoms' kinds
_CELL = np.array([27.86, 19.70])  # px: a perovskite along [110], at 14 pm a pixel
_DARK_FIELD = np.array([1.0, 0.45, 0.0])  # the peak of each kind
_BRIGHT_FIELD = np.array([0.4, 0.28, 0.14])  # the share of the beam that each takes away
_CUBE = 21.67  # px: the same crystal along [100], at 18 pm a pixel
_CHANNELS, _PEAKS = 32, (8, 22)  # of a spectrum, and the channels of the A and the B element


@dataclass(frozen=True, eq=False)
class TwoDetectors(scanning.SimulatedSeries):
    """A dark-field ``series``, and the ``bright_field`` record of the same scans."""

    bright_field: Series


@dataclass(frozen=True, eq=False)
class WithSlowScan(scanning.SimulatedSeries):
    """A fast ``series``, and one ``slow`` scan of the same place.

    Attributes
    ----------
    spectra : (1, h, w, channels) the counts that were recorded with the slow scan
    places : (h, w, 2) where each of its pixels truly lay, in the coordinates of the series
    """

    slow: Series
    spectra: np.ndarray
    places: np.ndarray


def tilted_octahedra(
    seed: int = 1,
    *,
    frames: int = 12,
    shape: int = 256,
    dose: float = 60.0,
    beam: float = 60.0,
    bond_angle: float = 168.0,
    shift: tuple[float, float] = (0.0, 0.0),
    preset: str = "mixed",
) -> TwoDetectors:
    """A perovskite along [110], whose B–O–B bonds have the ``bond_angle`` in its upper half.

    Oxygen shows only in bright field, whose columns are displaced by ``shift``. In electrons a
    pixel, ``dose`` is the dark field's peak and ``beam`` is the bright field's vacuum.
    """
    sample_rng, motion_rng, noise_rng = np.random.default_rng(seed).spawn(3)
    cells = _cells(shape, _CELL.min())
    b_sites = cells * _CELL
    oxygen = b_sites + _CELL * (0, 0.5)
    rise = _CELL[1] / 2 * np.tan(np.radians(180 - bond_angle) / 2)
    oxygen[:, 0] += rise * (-1.0) ** cells.sum(1) * (cells[:, 0] < 0)
    sites = np.vstack([b_sites + _CELL / 2, b_sites, oxygen])
    sites += shape / 2 + sample_rng.uniform(0, 1, 2) * _CELL / 2
    sites += sample_rng.normal(0, 0.05, sites.shape)
    kinds = np.repeat([A_SITE, B_SITE, OXYGEN], len(cells))

    fields, probe = _fields(preset, frames, shape, motion_rng), Probe(2.6)
    points = pixel_grid((shape, shape)) + fields
    scattered = 0.1 + _seen(probe, sites, _DARK_FIELD[kinds], points)
    passed = 1 - _seen(probe, sites + shift, _BRIGHT_FIELD[kinds], points)
    dark, bright = (
        Series(noise_rng.poisson(mean).astype(np.float32), pixel_size_nm=(0.014, 0.014), name=name)
        for mean, name in ((dose * scattered, "HAADF"), (beam * passed, "ABF"))
    )
    truth = scanning.in_frame(Atoms(sites, kinds=kinds), (shape, shape))
    return TwoDetectors(dark, truth, fields, bright)


def slow_scan(
    seed: int = 1,
    *,
    frames: int = 8,
    shape: int = 256,
    side: int = 160,
    drift: float = 25.0,
    angle: float = 0.0,
    step: float = 1.0,
    jitter: float = 0.4,
    dose: float = 200.0,
    vacancies: float = 0.04,
    off_site: float = 0.1,
) -> WithSlowScan:
    """A perovskite along [100] in fast scans, and a slow scan of ``side``² pixels with spectra.

    The slow scan is turned by ``angle`` degrees, and its pixels are ``step`` of the others wide.
    It drifts by ``drift`` of those, ever more slowly. The A columns' element has its peak at
    channel 8, and the B columns' at channel 22.
    """
    sample_rng, motion_rng, noise_rng = np.random.default_rng(seed).spawn(3)
    cells = _cells(shape + 2 * drift, _CUBE)
    sites = _CUBE * np.vstack([cells, cells + 0.5]) @ rotation(sample_rng.uniform(-10, 10)).T
    sites += shape / 2 + sample_rng.normal(0, off_site, sites.shape)
    kinds = np.repeat([A_SITE, B_SITE], len(cells))
    atoms = Atoms(sites, _DARK_FIELD[kinds], kinds=kinds)
    atoms = atoms[sample_rng.random(len(atoms)) >= vacancies]

    fields, probe = _fields("gentle", frames, shape, motion_rng), Probe(2.3)
    fast = 0.1 + _seen(probe, atoms.positions, atoms.heights, pixel_grid((shape, shape)) + fields)
    series = Series(noise_rng.poisson(50 * fast).astype(np.float32), name="Fast scans")

    elapsed = np.linspace(0, 1, side * side).reshape(side, side, 1)
    heading = rotation(motion_rng.uniform(0, 360))[0]
    moved = drift * heading * np.expm1(-elapsed) / np.expm1(-1)
    moved += np.cumsum(motion_rng.normal(0, 0.1, (side, 1, 2)), axis=0)
    moved += motion_rng.normal(0, jitter, (side, 1, 2))
    raster = step * (pixel_grid((side, side)) - (side - 1) / 2) @ rotation(angle).T
    places = raster + moved - moved.mean((0, 1)) + shape * motion_rng.uniform(0.42, 0.58, 2)
    image = noise_rng.poisson(dose * (0.1 + _seen(probe, atoms.positions, atoms.heights, places)))
    slow = Series(image.astype(np.float32), pixel_size_nm=(0.018 * step,) * 2, name="Slow scan")
    rates = np.full((side, side, _CHANNELS), 0.02)
    for kind, channel in enumerate(_PEAKS):
        element = _seen(Probe(3.0), atoms.positions, 1.0 * (atoms.kinds == kind), places)
        rates += element[..., None] * np.exp(-((np.arange(_CHANNELS) - channel) ** 2) / 4)
    return WithSlowScan(
        replace(series, pixel_size_nm=(0.018, 0.018)),
        scanning.in_frame(atoms, (shape, shape)),
        fields,
        slow,
        noise_rng.poisson(rates.clip(0))[None].astype(np.uint8),
        places,
    )


def _cells(side: float, spacing: float) -> np.ndarray:
    """(N, 2) the numbers of enough cells around the origin to fill a frame and its surroundings."""
    count = int(side / spacing / 2) + 6
    return pixel_grid((2 * count + 1,) * 2).reshape(-1, 2) - count


def _fields(preset: str, frames: int, side: int, rng: np.random.Generator) -> np.ndarray:
    size, motion = (side, side), scanning.preset_named(preset)
    path, angles = ScanPath.raster(size), np.zeros(frames)
    return scanning.wandering_fields(motion, path, size, angles, (0, 0), False, rng)


def _seen(probe: Probe, sites: np.ndarray, peaks: np.ndarray, points: np.ndarray) -> np.ndarray:
    """What the probe sees of these columns at (..., 2) points."""
    grid = Grid.around(points, probe)
    return grid.read(grid.image(probe, np.zeros(grid.shape), sites, peaks), points)
