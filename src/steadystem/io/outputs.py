"""The folder that a fit leaves behind."""

import json
import math
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from steadystem import __version__
from steadystem.errors import InputError
from steadystem.io.atom_lists import write_atoms
from steadystem.io.locks import claimed
from steadystem.io.own_files import is_our_output
from steadystem.io.safety import PathLike, atomic_together, check_replaceable, protect_inputs
from steadystem.io.settings_files import given_settings
from steadystem.io.tiff_writing import write_tiff
from steadystem.io.tracks import remove_tracks, write_tracks
from steadystem.io.work import save_result
from steadystem.measurement.dispersion import dispersion, is_dispersed
from steadystem.measurement.without_atoms import correction_methods
from steadystem.model.result import Result
from steadystem.model.series import Series
from steadystem.writable import try_writing

# summary.json takes its place last, so a folder that has it is complete.
OUTPUTS = ("atoms.csv", "corrected.tif", "report.png", "result.h5", "summary.json")
TRACKS = "tracks.csv"
# measures.json takes its place last, so a folder that has it is complete.
MEASURE_OUTPUTS = ("measures.csv", "methods.txt", "measures.json")


def check_output_folder(
    folder: PathLike, overwrite: bool = False, names: Sequence[str] = OUTPUTS
) -> None:
    """Refuse a folder that cannot be written to or, without ``overwrite``, holds ``names``."""
    folder = Path(folder).expanduser()
    protect_inputs(folder / name for name in names)
    try:
        nearest = next(
            path for path in (folder, *folder.absolute().parents) if os.path.lexists(path)
        )
        if not nearest.is_dir():
            raise InputError(f"Cannot write to {folder}: {nearest} is a file, not a folder.")
        _try_making(folder, nearest)
        taken = [name for name in names if (folder / name).exists()]
        _protect_fitted(folder, taken)
        if taken and not overwrite:
            raise InputError(
                f"{folder} already holds {', '.join(taken)}. Choose another folder, or "
                "replace them with --overwrite (in Python, overwrite=True)."
            )
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from error
    for name in taken:
        check_replaceable(folder / name)


def _protect_fitted(folder: Path, names: list[str]) -> None:
    """Refuse to replace the frames of a fit that lies in this folder, or one folder down."""
    for record in (folder / OUTPUTS[-1], *folder.glob(f"*/{OUTPUTS[-1]}")) if names else ():
        try:
            files = json.loads(record.read_text("utf-8"))["input"]["files"]
            protect_inputs((folder / name for name in names), files)
        except InputError as refusal:
            raise InputError(f"{refusal} The fit in {record.parent} was made from it.") from None
        except OSError, ValueError, KeyError, TypeError:
            continue


@contextmanager
def output_folder(
    folder: PathLike, overwrite: bool = False, names: Sequence[str] = OUTPUTS
) -> Iterator[None]:
    """`check_output_folder`, and meanwhile refuse other runs that end with the same last name."""
    with claimed(Path(folder).expanduser() / names[-1]):
        check_output_folder(folder, overwrite, names)
        yield


def _try_making(folder: Path, nearest: Path) -> None:
    """Try a folder of this name in the ``nearest`` that exists, and leave no trace."""
    if folder.exists():
        return try_writing(folder)
    trial = nearest / f".trial-{secrets.token_hex(6)}"
    trial.mkdir()
    try:
        (trial / folder.name).mkdir(exist_ok=True)
        try_writing(trial / folder.name)
    finally:
        shutil.rmtree(trial, ignore_errors=True)


def write_outputs(
    folder: PathLike,
    series: Series,
    result: Result,
    overwrite: bool = False,
    *,
    images: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write atoms.csv, corrected.tif, report.png, result.h5 and summary.json into ``folder``.

    A result with tracks adds tracks.csv. Nothing is replaced until all are written.

    Parameters
    ----------
    folder : made if it does not exist
    series, result : the frames and their fit
    overwrite : replace earlier outputs. An input is never replaced.
    images : further images to write as calibrated TIFFs, by file name

    Examples
    --------
    >>> import steadystem
    >>> series = steadystem.simulate(frames=2, shape=64).series
    >>> steadystem.write_outputs("results", series, steadystem.fit(series))
    >>> sorted(path.name for path in Path("results").iterdir())
    ['atoms.csv', 'corrected.tif', 'report.png', 'result.h5', 'summary.json']
    """
    folder, images = Path(folder).expanduser(), images or {}
    names = list(dict.fromkeys([*images, *[TRACKS] * (result.tracks is not None), *OUTPUTS]))
    targets, inputs = [folder / name for name in names], (*series.sources, *result.sources)
    protect_inputs(targets, inputs)
    with output_folder(folder, overwrite, names):
        outdated = [folder / name for name in _listed_images(folder) if name not in names]
        with atomic_together(targets) as drafts:
            _write_drafts(dict(zip(names, drafts, strict=True)), series, result, images)
        if overwrite and result.tracks is None:
            remove_tracks(folder / TRACKS)
        for path in filter(is_our_output, outdated):  # they would pass for images of this fit
            with suppress(InputError, OSError):
                protect_inputs([path], inputs)
                path.unlink()


def _write_drafts(
    drafts: dict[str, Path], series: Series, result: Result, images: Mapping[str, np.ndarray]
) -> None:
    from steadystem.plots.report import report_figure  # Matplotlib is slow to import

    write_atoms(drafts["atoms.csv"], result.atoms, result.pixel_size_nm)
    if result.tracks is not None:
        write_tracks(drafts[TRACKS], result.tracks, result.pixel_size_nm)
    for name, image in {**images, "corrected.tif": result.corrected}.items():
        write_tiff(drafts[name], image, result.pixel_size_nm)
    report_figure(series, result).savefig(drafts["report.png"], pil_kwargs={"compress_level": 2})
    save_result(drafts["result.h5"], series, result)
    record = summary(series, result) | {"images": list(images)}
    text = json.dumps(record, indent=2, allow_nan=False)
    drafts["summary.json"].write_text(text + "\n", encoding="utf-8")


def _listed_images(folder: Path) -> list[str]:
    """The further images that the fit in ``folder`` wrote."""
    try:
        listed = json.loads((folder / OUTPUTS[-1]).read_text("utf-8"))["images"]
        return [name for name in os.listdir(folder) if name in listed]
    except OSError, ValueError, KeyError, TypeError:
        return []


def outdated_outputs(folder: PathLike, *, measures: bool = True) -> str:
    """What to say of earlier outputs beside a fit that was just written; empty if there is none."""
    folder = Path(folder).expanduser()
    current = {*OUTPUTS, *_listed_images(folder)}
    names = sorted(p.name for p in folder.glob("*") if p.name not in current and is_our_output(p))
    names += [name for name in ("distances.csv", "precision.csv") if (folder / name).exists()]
    texts = [f"Made earlier, and not from this fit: {', '.join(names)}."] * bool(names)
    if measures and (folder / MEASURE_OUTPUTS[-1]).exists():
        texts.append(
            f"{MEASURE_OUTPUTS[0]} and the figures in that folder were made earlier, and not from "
            "this fit. Measure again to replace them."
        )
    return " ".join(texts)


def summary(series: Series, result: Result) -> dict[str, Any]:
    """The content of summary.json, as plain values with None for every unknown number."""
    size, estimate = result.pixel_size_nm, result.estimate
    used = estimate.motion.used
    settings = asdict(result.settings)
    strengths = asdict(estimate.strengths)
    motion = {"px": strengths, "pm": None}
    if (pixel := result.frame_pixel_size_nm) is not None:
        across_along = np.array(pixel if estimate.motion.fast_axis else pixel[::-1])
        motion["pm"] = {name: 1000 * across_along * value for name, value in strengths.items()}
    return _plain(
        {
            "frames": len(used),
            "atoms": len(result.atoms),
            "atom_width": result.atom_width if result.settings.has_atoms else None,
            "converged": result.converged,
            "reason": result.reason,
            "pixel_size_nm": size[0] if size and size[0] == size[1] else size,
            "warnings": result.warnings,
            "seconds": result.seconds,
            "stage_seconds": result.stage_seconds,
            "frames_left_out": np.setdiff1d(np.arange(series.shape[0]), used),
            "motion": motion,
            "settings": settings | {k: v for k, v in result.estimated.items() if k in settings},
            "settings_given": given_settings(result.settings),
            "input": {
                "files": series.sources,
                "shape": series.shape,
                "detector": series.detector,
                "dwell_time_s": series.dwell_time,
                "line_time_s": series.line_time,
            },
            "version": __version__,
            "verdict": result.verdict,
            "findings": [
                {name: getattr(finding, name) for name in ("text", "level", "place", "frames")}
                for finding in result.findings
            ],
            "changes": [asdict(change) for change in result.changes],
            "frames_before_change": result.frames_before_change,
            "single_atoms": dispersion(result).summary() if is_dispersed(result) else None,
            "methods": None if result.settings.has_atoms else correction_methods(result),
            **_held(result),
        }
    )


def _held(result: Result) -> dict[str, Any]:
    """What a second detector, or a scan that was put onto a sample, adds to the summary."""
    motion = result.estimate.motion
    if motion.placements is not None:
        return {"held": "sample", "placements": motion.placements}
    if result.estimate.first is None:
        return {}
    names, counts = np.unique(result.atoms.detectors, return_counts=True)
    return {
        "held": "motion",
        "detectors": dict(zip(names.tolist(), counts, strict=True)),
        "detector_shifts": [
            {"kind": kind, "shift": shift, "shift_err": error}
            for kind, (shift, error) in result.detector_shifts.items()
        ],
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
