"""Specimens that change under the beam, and still ones that must not seem to."""

import sys
import time
from argparse import Namespace

import numpy as np
from scipy.spatial import KDTree
from specimens import DATA, simulated
from tables import Rows, chosen, parser_for, rms, run
from truth import specimen

from steadystem import Atoms, Result, Series, fit, read, simulate
from steadystem.changes.survey import survey
from steadystem.model.frames import Frames
from steadystem.model.scan import pixel_grid, rotation
from steadystem.numerics.parallel import Workers

_EDGE = 24  # pixels that are not judged
_MATCH = 3.0  # pixels between a fitted column and its true one
_KINDS = ("crystal", "film", "superlattice", "cap", "surface", "wedge", "support")


def _table(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A shared specimen's true columns, and the last field of each."""
    table = np.loadtxt(DATA / "specimens" / f"{name}.csv", delimiter=",", skiprows=1)
    return table[:, :2], table[:, -1]


def _matched(result: Result, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each fitted atom's true row, and where that lies after an affine map; NaN at the edge."""
    positions = result.atoms.positions
    design = np.column_stack([true, np.ones(len(true))])
    inside = np.all((positions > _EDGE) & (positions < np.array(result.corrected.shape) - _EDGE), 1)
    for _ in range(3):
        gaps, rows = KDTree(true).query(positions)
        good = inside & (gaps < _MATCH)
        true = design @ np.linalg.lstsq(design[rows[good]], positions[good])[0]
    return rows, np.where(good[:, None], true[rows], np.nan)


def _damaged(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A perovskite that loses six heavy and two light columns, each at a time of its own.

    Returns its frames, the same without the damage, the columns, and the frame that loses each.
    """
    rng, cells = np.random.default_rng(seed), pixel_grid((21, 21)).reshape(-1, 2) - 10
    sites = 21.67 * np.vstack([cells, cells + 0.5]) @ rotation(rng.uniform(0, 90)).T + 128
    sites += rng.normal(0, 0.1, sites.shape)
    heights, lost = np.repeat([60.0, 30.0], len(cells)), np.full(len(sites), -1)
    inside = np.all(np.abs(sites - 128) < 128 - _EDGE, axis=1)
    for height, count in ((60, 6), (30, 2)):
        victims = rng.choice(np.flatnonzero(inside & (heights == height)), count, replace=False)
        lost[victims] = rng.integers(1, 8, count)

    def scanned(frame: int) -> np.ndarray:
        atoms = Atoms(sites, heights * ((lost < 0) | (frame < lost)))
        options = {"width": 2.3, "background": 15, "angles": (0, 90) if seed % 2 else None}
        return simulate("gentle", frames=8, seed=seed, atoms=atoms, **options).series.frames

    return np.array([scanned(k)[k] for k in range(8)]), scanned(0), sites, lost


def damage(args: Namespace) -> Rows:
    """Lost columns, and the error of the others beside that in an undamaged series."""
    for name, seed in chosen(args, {"damage.tif": None} | {f"seed {n}": n for n in range(6)}):
        if seed is None:
            frames, whole, (true, lost) = DATA / "specimens" / name, None, _table("damage")
        else:
            frames, whole, true, lost = _damaged(seed)
        options = {"angles": (0, 90)} if seed and seed % 2 else {}
        results = [fit(each, **options) for each in (frames, whole) if each is not None]
        errors = []
        for result in results[::-1]:
            rows, places = _matched(result, true)
            others = np.isfinite(places[:, 0]) & (lost[rows] < 0)
            errors.append(rms((result.atoms.positions - places)[others].ravel()))
        frame_of = dict(zip(result.atoms.ids, lost[rows], strict=True))
        right = sum(c.kind == "vanished" and c.frame == frame_of[c.id] for c in result.changes)
        count = int(np.sum(lost >= 0))
        yield {
            "Series": name,
            "Lost / named with their frame": [count, right],
            "Other changes": len(result.changes) - right,
            "Error of the others (px)": errors[-1],
            "Over undamaged": errors[-1] / errors[0] if whole is not None else None,
            "Met": right == count and errors[-1] <= 1.1 * errors[0],
        }


def still(args: Namespace) -> Rows:
    """False changes in still specimens, and the share of the fit's time that looking takes."""

    def physical(n: int) -> tuple[Series, dict]:
        options = {"dose": (50, 500, 5000)[n % 3], "frames": (8, 4, 2, 16)[n % 4], "coma": n % 2}
        options |= {"fade": 0.1 * (n % 3 == 1), "rise": 0.1 * (n % 5 == 2), "dark": n % 6 == 5}
        options |= {"angles": (0, 90)} if n % 5 == 1 else {}
        frames, _, settings = simulated(_KINDS[n % 7], shape=160, seed=n, tilt=13 * n, **options)
        return Series(frames), settings

    def preset(n: int) -> tuple[Series, dict]:
        return specimen(("mixed", "jitter", "walk")[n % 3], 16, n).series, {}

    def shared(n: int) -> tuple[Series, dict]:
        name = (*_KINDS[1:-1], "strained", "domains", "particle", "flyback")[n]
        settings = {"angles": (0, 90)} if name == "flyback" else {}
        return read(DATA / "specimens" / f"{name}.tif"), settings

    groups = {"physical": (physical, 28), "presets": (preset, 6), "shared": (shared, 9)}
    for name, (make, count) in chosen(args, groups):
        false, shares = 0, []
        for series, settings in map(make, range(count)):
            began = time.process_time()
            result = fit(series, threads=1, **settings)
            fitted, frames = time.process_time(), Frames(series, result.estimate.motion.used)
            survey(frames, result.estimate, result.atoms, Workers(1))
            looking = time.process_time() - fitted
            shares.append(looking / (fitted - began - looking))
            false += len(result.changes) + sum("comes or goes" in text for text in result.warnings)
        yield {
            "Series": f"{count} {name}",
            "False changes": false,
            "Added time (%), median / most": 100 * np.percentile(shares, (50, 100)),
            "Met": false <= count / 10 and np.median(shares) <= 0.15,
        }


def dopant(args: Namespace) -> Rows:
    """One silicon atom that hops in graphene: its site, and all errors over their bars."""
    result, (true, since) = fit(DATA / "specimens" / "dopant.tif", tracks=True), _table("dopant")
    tracks, (rows, places) = result.tracks, _matched(result, true)
    frames, silicon = np.arange(len(tracks.heights)), np.nanargmax(tracks.heights, axis=1)
    right = np.sum(since[rows[silicon]] == frames - frames % 3)
    ratios = (tracks.positions - places) / tracks.position_errors
    spread = np.nanstd(ratios, axis=(0, 1))
    steps = np.linalg.norm(np.diff(result.estimate.motion.knots.mean(1), axis=0), axis=1)
    yield {
        "Frames / silicon on its site": [len(frames), right],
        "Largest step between frames (px)": steps.max(),
        "Error over bar, y / x": spread,
        "Of the silicon atom": rms(ratios[frames, silicon]),
        "Met": right == len(frames) and steps.max() < 6 and np.all((spread > 0.7) & (spread < 1.4)),
    }


def silicon(args: Namespace) -> Rows:
    """A real movie of three silicon atoms that turn in graphene."""
    result = fit(DATA / "series" / "graphene_Si3.tif", tracks=True)
    heights = result.tracks.heights
    # Halfway from carbon, the median, to the third highest column of a typical frame.
    level = (np.nanmedian(heights) + np.median(np.sort(np.nan_to_num(heights))[:, -3])) / 2
    three = int(np.sum(np.sum(heights > level, axis=1) == 3))
    knots = result.estimate.motion.knots
    swing = np.abs(knots - knots.mean(1, keepdims=True)).max()
    yield {
        "Frames / with three silicon atoms": [len(heights), three],
        "Columns that change": len({change.id for change in result.changes}),
        "Frames of change": sorted({change.frame for change in result.changes}),
        "Farthest line from its frame's mean (px)": swing,
        "Met": three >= 22 and swing < result.atom_width,
    }


if __name__ == "__main__":
    CASES = [damage, still, dopant, silicon]
    sys.exit(run(parser_for(__doc__, CASES), CASES))
