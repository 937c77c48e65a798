"""Series without atoms, corrected by the method "image": the error of each line's displacement.

The series have 12 frames of 256² and 1 px of line jitter. Errors are rms over both axes, 16 lines
from the edges, after the slow warp that all frames share is taken out. The limit is the Bayesian
Cramér-Rao bound for a line on a known sample, under the true jitter. The error between frames
leaves out any warp of the sample, which scans in one direction cannot tell from the sample itself.
"""

import sys
import time
from argparse import Namespace

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter, shift
from skimage.registration import optical_flow_ilk, optical_flow_tvl1, phase_cross_correlation
from specimens import DATA
from tables import Rows, chosen, parser_for, rms, run

from steadystem import fit, read
from steadystem.model.scan import pixel_grid, rotation, to_sample
from steadystem.simulation.scanning import PRESETS, Preset
from steadystem.simulation.textures import SimulatedTexture, simulate_texture

_JITTER, _MARGIN = 1.0, 16  # px and lines
_SLOW, _FINE = 16, 4  # lines between the knots of the slow warp, and of any warp
_FILE_LIMIT = 0.12  # px, for specimens/porous.tif
PRESETS["lines"] = Preset(drift=0.05, jitter=_JITTER, shift=0.5)


def line_error(found: np.ndarray, true: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Without each scan direction's slow warp, and without any warp of the sample."""
    misses, rests = (found - true)[:, _MARGIN:-_MARGIN], []
    places = (np.arange(true.shape[1]) + true[..., 0])[:, _MARGIN:-_MARGIN]
    for angle in np.unique(angles):
        own, seen = misses[angles == angle].reshape(-1, 2), places[angles == angle].ravel()
        rests.append([_without_warp(own, seen, step) for step in (_SLOW, _FINE)])
    return np.sqrt(np.mean(np.concatenate(rests, axis=1) ** 2, axis=(1, 2)))


def _without_warp(misses: np.ndarray, places: np.ndarray, step: int) -> np.ndarray:
    """Less a spline of the place that each line saw, and scaled for what that takes of noise."""
    knots = np.arange(places.min() - 3 * step, places.max() + 4 * step, step)
    basis = BSpline.design_matrix(places, knots, 3).toarray()
    rest = misses - basis @ np.linalg.lstsq(basis, misses)[0]
    return rest * np.sqrt(len(basis) / (len(basis) - basis.shape[1]))


def limit(made: SimulatedTexture, angles: np.ndarray) -> float:
    variances = []
    for field, angle in zip(made.displacement[:2], angles, strict=False):
        points = to_sample(pixel_grid(field.shape[:2]) + field, angle, field.shape[:2])
        steps = 0.05 * rotation(angle).T
        at = made.texture.at
        slopes = np.stack([(at(points + s) - at(points - s)) / 0.1 for s in steps], axis=-1)
        information = np.einsum("lxa,lxb,lx->lab", slopes, slopes, 1 / at(points))
        covariance = np.linalg.inv(information + np.eye(2) / _JITTER**2)[_MARGIN:-_MARGIN]
        variances.append(np.trace(covariance, axis1=1, axis2=2).mean() / 2)
    return float(np.sqrt(np.mean(variances)))


def ours(frames: object, count: int) -> np.ndarray:
    result = fit(frames, method="image")
    return np.array([result.displacement(k).mean(1) for k in range(count)])


def lines(args: Namespace) -> Rows:
    """Lines within 1.3 times the limit."""
    series = {
        "one direction": {},
        "0°/90°": {"angles": (0, 90)},
        "one direction, a tenth of the dose": {"dose": 8},
        "0°/90°, a tenth of the dose": {"angles": (0, 90), "dose": 8},
    }
    for name, options in chosen(args, series):
        angles, found = np.resize(options.get("angles", 0), 12), []
        for seed in range(args.first_seed, args.first_seed + 3):
            made = simulate_texture("lines", seed=seed, **options)
            error = line_error(ours(made.series, 12), made.displacement.mean(2), angles)
            found.append((*error, limit(made, angles)))
        error, own, best = rms(found)
        yield {
            "Series": name,
            "Error (px)": error,
            "Between frames (px)": own,
            "Limit (px)": best,
            "Ratios": (error / best, own / best),
            "Met": error <= 1.3 * best,
        }


def peers(args: Namespace) -> Rows:
    """The file specimens/porous.tif, beside rigid alignment and scikit-image's optical flow."""
    frames = np.asarray(read(DATA / "specimens" / "porous.tif").frames, np.float32)
    true, frames = np.load(DATA / "specimens" / "porous_lines.npy"), frames / frames.max()
    shifts = [
        phase_cross_correlation(frames[0], f, upsample_factor=10, normalization=None)[0]
        for f in frames
    ]
    mean = np.mean([shift(f, s, mode="nearest") for f, s in zip(frames, shifts, strict=True)], 0)
    methods = {
        "Rigid": lambda: np.broadcast_to(np.array(shifts)[:, None], true.shape),
        "Optical flow, TV-L1": lambda: [optical_flow_tvl1(f, mean).mean(2).T for f in frames],
        "Optical flow, Lucas-Kanade": lambda: [optical_flow_ilk(f, mean).mean(2).T for f in frames],
        "SteadySTEM": lambda: ours(frames, len(frames)),
    }
    for name, method in chosen(args, methods):
        error, own = line_error(np.array(method()), true, np.zeros(len(frames)))
        met = error <= 1.3 * _FILE_LIMIT if name == "SteadySTEM" else None
        yield {"Method": name, "Error (px)": error, "Between frames (px)": own, "Met": met}


def speed(args: Namespace) -> Rows:
    """16 frames of 256² in at most 40 blurs."""
    frames, times = simulate_texture("lines", frames=16).series.frames, []
    ours(frames[:2], 2)
    for _ in range(3):
        began = time.perf_counter()
        fit(frames, method="image")
        middle = time.perf_counter()
        gaussian_filter(frames.astype(float), (0, 3, 3))
        times.append((middle - began, time.perf_counter() - middle))
    seconds, blur = np.median(times, axis=0)
    yield {"Seconds": seconds, "Blurs": seconds / blur, "Met": seconds <= 40 * blur}


CASES = [lines, peers, speed]

if __name__ == "__main__":
    parser = parser_for(__doc__, CASES)
    parser.add_argument("--first-seed", type=int, default=0)
    sys.exit(run(parser, CASES))
